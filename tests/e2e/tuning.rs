//! What a group can set for its own agent.

use creel_tests::{
    assert_has,
    creel::Creel,
    model::{Api, KEY, Model, Reply, obey},
};
use serde_json::json;

use crate::{bash, tool};

#[tokio::test]
async fn a_group_has_its_own_provider_model_effort_and_fallback() {
    let anthropic = Model::obedient().await;
    let openai = Model::start(Api::OpenAi, |seen| match seen.body["model"].as_str() {
        Some("busy") => Reply::error(529, "Overloaded", Some(0)),
        _ => obey(seen),
    })
    .await;
    let mut creel = Creel::new(Some(&anthropic));
    creel.write("groups/main/group.toml", "effort = 'High'");
    creel.write(
        "groups/other/group.toml",
        "provider = 'openai'\nmodel = 'busy'\nfallback_model = 'spare'\neffort = 'low'",
    );
    creel.set("OPENAI_API_KEY", KEY).set("OPENAI_BASE_URL", format!("{}/v1", openai.url)).start().await;
    assert_eq!([creel.ask("main", "one").await, creel.ask("other", "two").await], ["echo: one", "echo: two"]);
    assert_eq!(anthropic.seen()[0].body["output_config"], json!({"effort": "high"}));
    let asked: Vec<_> =
        openai.seen().iter().map(|seen| json!([seen.body["model"], seen.body["reasoning_effort"]])).collect();
    assert_eq!(json!(asked), json!([["busy", "low"], ["busy", "low"], ["spare", "low"]]));
}

#[tokio::test]
async fn a_tool_that_is_off_is_neither_offered_nor_run_and_a_misspelled_one_stops_the_turn() {
    let model = Model::obedient().await;
    let creel = Creel::started(Some(&model), "").await;
    creel.write("groups/main/group.toml", "disabled_tools = ['bash', 'add_task']");
    assert_has!(creel.ask("main", &bash("true")).await, "no tool named bash");
    assert!(model.seen()[0].tools().contains(&"read") && !model.seen()[0].tools().contains(&"add_task"));
    creel.write("groups/main/group.toml", "disabled_tools = ['bash']");
    assert_has!(
        creel.ask("main", &tool("add_task", json!({"schedule": "in 1s", "script": "id"}))).await,
        "turned bash off"
    );
    creel.write("groups/main/group.toml", "disabled_tools = ['bsah']");
    assert_has!(creel.ask("main", "hello").await, "Did you mean `bash`?");
}

#[tokio::test]
async fn under_plan_an_agent_only_reads_until_the_chat_approves_and_then_for_one_turn() {
    let model = Model::start(Api::Anthropic, |seen| match seen.said()[..] {
        ["Approve the plan" | "Change it"] => Reply::call("write", json!({"path": "done", "content": "yes"})),
        _ => obey(seen),
    });
    let creel = Creel::started(Some(&model.await), "").await;
    creel.write("groups/main/group.toml", "plan = true");
    for (name, arguments) in
        [("bash", json!({"command": "touch done"})), ("delegate", json!({"name": "A", "task": "x"}))]
    {
        assert_has!(creel.ask("main", &tool(name, arguments)).await, "no tool named");
    }
    assert_has!(creel.ask("main", "Approve the plan").await, "no tool named write");
    for (answer, written) in [("2", ""), ("1", "yes")] {
        assert_has!(
            creel.ask("main", &tool("propose_plan", json!({"text": "I will write."}))).await,
            "1. Approve the plan"
        );
        creel.ask("main", answer).await;
        assert_eq!(creel.read("groups/main/workspace/done"), written);
    }
    assert_has!(creel.ask("main", &bash("true")).await, "no tool named bash");
}
