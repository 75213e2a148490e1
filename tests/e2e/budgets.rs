//! Budgets hold, whoever makes the call and however it ends.

use creel_tests::{
    assert_has,
    creel::Creel,
    model::{Api, Gate, Model, obey},
    until,
};
use serde_json::json;

/// A model call made from the sandbox by hand. It prints the status.
fn by_hand(max_tokens: u32, options: &str) -> String {
    let body = json!({"model": "claude-sonnet-5-5", "max_tokens": max_tokens, "stream": true, "messages": [{"role": "user", "content": "hi"}]});
    format!(
        "curl -s {options} -o /dev/null -w '%{{http_code}}\\n' -H 'anthropic-version: 2023-06-01' -H 'authorization: Bearer mine' \
         -d '{body}' 127.0.0.1:7421/anthropic/v1/messages"
    )
}

async fn held_model() -> (Model, Gate) {
    let gate = Gate::default();
    let held = gate.clone();
    (Model::start(Api::Anthropic, move |seen| obey(seen).held(&held)).await, gate)
}

#[tokio::test]
async fn calls_by_hand_are_metered_and_a_spent_budget_is_one_notice_that_says_how_to_raise_it() {
    let model = Model::obedient().await;
    let creel = Creel::started(Some(&model), "[budget]\ngroup_tokens = 600").await;
    assert_eq!(
        creel.ask("main", &format!("/sh for _ in 1 2 3 4; do {}; done", by_hand(4000, ""))).await,
        "200\n200\n200\n402"
    );
    assert_eq!(creel.get("groups/main").await["today"]["tokens"], 360);
    assert_has!(
        creel.ask("main", "hello").await,
        "daily budget of tokens is spent",
        "`tokens` under [budget] in groups/main/group.toml"
    );
    assert_eq!(model.seen().len(), 3);
    creel.write("groups/main/group.toml", "[budget]\ntokens = 100_000");
    assert_has!(creel.ask("main", "again").await, "again");
}

#[tokio::test]
async fn parallel_calls_cannot_share_the_same_remainder() {
    let (model, gate) = held_model().await;
    let creel = Creel::started(Some(&model), "[budget]\ngroup_tokens = 5000").await;
    let seq = creel
        .send(
            "main",
            &format!("/sh for _ in $(seq 8); do {} >> codes & done; wait; sort codes | xargs", by_hand(2000, "")),
        )
        .await;
    until("five calls are refused", async || creel.read("groups/main/workspace/codes").lines().count() == 5).await;
    gate.open();
    assert_eq!(creel.replies("main", seq).await, ["200 200 200 429 429 429 429 429"]);
    assert!(model.seen().iter().map(|seen| seen.body["max_tokens"].as_u64().unwrap()).sum::<u64>() <= 5000);
}

#[tokio::test]
async fn a_stream_that_is_dropped_early_costs_all_that_it_could_have() {
    let (model, _gate) = held_model().await;
    let creel = Creel::started(Some(&model), "[budget]\ngroup_tokens = 4300").await;
    for spent in [2100, 4200] {
        assert_has!(creel.ask("main", &format!("/sh {}", by_hand(2000, "--max-time 2"))).await, "200");
        until("it is charged", async || creel.get("groups/main").await["today"]["tokens"] == spent).await;
    }
    assert_eq!(creel.ask("main", &format!("/sh {}", by_hand(2000, ""))).await, "402");
}

#[tokio::test]
async fn money_is_counted_where_a_price_is_set_and_the_overall_budget_binds_every_group() {
    let settings = "[budget]\ntotal_money = 2.05\n[prices.Claude-Sonnet-5-5]\ninput = 0\noutput = 5000\ncache_read = 10000\ncache_write = 0";
    let creel = Creel::started(Some(&Model::obedient().await), settings).await;
    creel.add_group("other").await;
    creel.ask("main", "one").await;
    creel.ask("other", "two").await;
    assert_eq!(creel.get("status").await["today"]["money"], 1.2);
    assert_has!(creel.ask("other", "three").await, "overall daily budget of money", "`total_money`");
    assert_has!(creel.output(&["usage", "main"]).await, "main: 120 tokens in 1 call, cost 0.60");
}

#[tokio::test]
async fn the_money_budget_holds_with_no_prices_set_and_a_model_without_one_is_not_shown_as_free() {
    let creel = Creel::started(Some(&Model::obedient().await), "").await;
    creel.add_group("other").await;
    creel.write("groups/other/group.toml", "model = 'unheard-of'\n[budget]\nmoney = 0.01");
    assert_eq!(creel.ask("other", "hello").await, "echo: hello");
    assert_has!(creel.output(&["usage"]).await, "other: 120 tokens in 1 call, no price");
    assert_has!(creel_tests::visitor::Visitor::new(&creel).await.page("/").await, "no price");

    creel.ask("main", "hello").await;
    assert_has!(creel.output(&["status"]).await, "cost 0.000", "no price for 1 of the calls");
    creel.write("groups/main/group.toml", "[budget]\nmoney = 0.01");
    assert_has!(creel.ask("main", "again").await, "daily budget of money is spent");
    assert!(creel.texts("main", "system").await.iter().all(|notice| !notice.contains("now knows")), "this home is new");
}
