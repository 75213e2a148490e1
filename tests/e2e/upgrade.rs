//! A home folder that the released commit bdb5bb9 wrote goes on working. `tests/fixtures/README.md` says what it holds.

use creel_tests::{
    assert_has,
    creel::{Creel, answer},
    model::{Api, KEY, Model, Part, obey},
    until,
};
use serde_json::json;

const FIXTURE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/home-format-8-two-apis.tar.gz");
/// Made up for the fixture.
const WEBHOOK_SECRET: &str = "55e7a9b5f4204ffeb9c59cd952fcc452";

#[tokio::test]
async fn conversations_a_question_a_workflow_tasks_and_a_webhook_all_go_on() {
    let anthropic = Model::obedient().await;
    let openai = Model::start(Api::OpenAi, obey).await;
    let mut creel = Creel::new(Some(&anthropic));
    creel.set("OPENAI_API_KEY", KEY).set("OPENAI_BASE_URL", format!("{}/v1", openai.url));
    // The released version did not know this variable, so it must not change the provider now.
    creel.set("OLLAMA_HOST", &openai.url);
    creel.output(&["restore", FIXTURE]).await;
    creel.start().await;
    assert_has!(creel.output(&["usage", "--days", "60000"]).await, "work: 360 tokens in 3 calls, no price");

    creel.send("main", "/answer 2 Send").await;
    until("the run is done", async || creel.get("runs/1").await["state"] == "done").await;
    assert_eq!(openai.seen()[0].body["model"], "gpt-5.4-mini");

    // Each conversation goes on at its own provider, with its replies in the form in which they came.
    for (group, model, earlier, raw_field) in
        [("main", &anthropic, "from-messages\n", "\"signature\""), ("work", &openai, "from-chat\n", "Let me think.")]
    {
        assert_has!(creel.ask(group, "still here").await, "still here");
        let seen = model.seen().pop().unwrap();
        assert!(seen.history.contains(&Part::Result(earlier.into())));
        assert_has!(seen.raw, raw_field);
        assert_eq!(model.rejections(), [""; 0]);
    }

    assert_has!(creel.ask("family", "2").await, "Salad");

    assert_has!(creel.output(&["task", "list"]).await, "`0 9 1 1 *`, next", "`0 9 1 7 *`, next");
    for (task, group, result) in [("1", "main", "Wish a happy new year"), ("2", "work", "half a year")] {
        creel.output(&["task", "run", task]).await;
        let has_reported = async || creel.texts(group, "assistant").await.last().unwrap().contains(result);
        until("the task has reported", has_reported).await;
    }

    let delivery = creel.http.post(format!("{}/hooks/ci", creel.url)).header("x-creel-secret", WEBHOOK_SECRET);
    assert_eq!(answer(delivery.json(&json!({"build": "green"}))).await.0, 202);
    assert_has!(creel.hears("family", "Report this build").await, "green");

    creel.stop().await;
    creel.start().await;
    let notices = creel.texts("main", "system").await;
    let about_prices: Vec<_> = notices.iter().filter(|notice| notice.contains("money budget applies")).collect();
    assert!(matches!(about_prices[..], [only] if only.contains("25.00 in all")), "{notices:?}");
}
