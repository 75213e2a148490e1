//! The real Claude Code and Codex, in real sandboxes, against the fake model APIs.

use creel_tests::{
    assert_has,
    creel::Creel,
    docker,
    model::{Api, INPUT_TOKENS, KEY, Model, OUTPUT_TOKENS, Part},
    until,
};
use serde_json::json;

use crate::{WAIT_FOR_GO, has_started, tool};

async fn engine(name: &str, api: Api) -> (Creel, Model) {
    let model = Model::start(api, creel_tests::model::obey).await;
    let mut creel = Creel::new(Some(&model));
    creel.write("groups/main/group.toml", format!("engine = '{name}'\nnetwork = 'none'"));
    creel.write("groups/main/AGENTS.md", "The owner's own rule.");
    creel.start().await;
    creel.warm_up("main").await;
    (creel, model)
}

async fn a_turn_a_task_and_a_resume(creel: &Creel, model: &Model) {
    assert_eq!(creel.ask("main", "remember <this>").await, "echo: remember <this>");
    assert_has!(model.seen().last().unwrap().raw, "The owner's own rule.");
    let calls = model.seen().len() as u64;
    assert_eq!(creel.get("groups/main").await["today"]["tokens"], calls * (INPUT_TOKENS + OUTPUT_TOKENS));

    let add = tool("mcp__creel__add_task", json!({"schedule": "0 9 1 1 *", "prompt": "wish a good year"}));
    assert_has!(creel.ask("main", &add).await, "01-01 09:00");
    assert_eq!(creel.get("tasks/1").await["prompt"], "wish a good year");
    assert!(
        !creel.ask("main", "/sh cat /proc/[0-9]*/environ | tr '\\0' ' '; grep -rh canary ~ /tmp").await.contains(KEY)
    );

    let old = creel.container("main").await;
    assert!(docker::kill(old.as_ref().unwrap()).await);
    until("the sandbox is gone", async || creel.container("main").await != old).await;
    assert_eq!(creel.ask("main", "again").await, "echo: again");
    assert_eq!(model.seen().last().unwrap().history[0], Part::Said("remember <this>".into()));
}

async fn an_ended_conversation_leaves_no_file_of_the_runners(creel: &Creel) {
    creel.ask("main", "/new").await;
    until("it is archived", async || creel.get("groups/main").await["backlog"] == 0).await;
    assert_eq!(creel.ask("main", "/sh ls -A /tmp | grep -c '^.creel-.*-.*-.*-'; true").await, "0");
}

#[tokio::test]
async fn claude_code_answers_schedules_resumes_and_takes_follow_ups_interrupts_and_agents() {
    let (creel, model) = engine("claude-code", Api::Anthropic).await;
    a_turn_a_task_and_a_resume(&creel, &model).await;
    assert!(!model.seen().last().unwrap().tools().contains(&"CronCreate"));

    let process = creel.ask("main", "/sh pgrep -x claude").await;
    let wait = tool("Bash", json!({"command": WAIT_FOR_GO}));
    let first = creel.send("main", &wait).await;
    has_started(&creel, "main").await;
    let second = creel.send("main", "and also this").await;
    creel.write("groups/main/workspace/go", "");
    let replies = [creel.replies("main", first).await, creel.replies("main", second).await].concat().concat();
    assert_has!(replies, "went");
    assert!(model.seen().iter().any(|seen| seen.raw.contains("and also this")));
    assert_eq!(creel.ask("main", "/sh pgrep -x claude; rm go started").await, process);

    creel.send("main", &wait).await;
    has_started(&creel, "main").await;
    assert_eq!(creel.ask("main", "/stop").await, "Stopped.");
    assert_has!(creel.ask("main", "after the stop").await, "after the stop");
    assert_eq!(creel.ask("main", "/sh pgrep -fc 'unti[l] '; true").await, "0");

    creel.ask("main", "/sh pkill -9 -x claude; sleep 0.2").await;
    creel.ask("main", "after a kill").await;
    assert_has!(model.seen().last().unwrap().raw, "remember &lt;this&gt;");
    creel.output(&["memory", "add", "A new lesson."]).await;
    creel.ask("main", "after a lesson").await;
    assert_has!(model.seen().last().unwrap().raw, "remember &lt;this&gt;", "A new lesson.");

    let task = format!("<message >{}</message>", tool("Bash", json!({"command": "sleep 1; touch helped"})));
    let agent =
        json!({"description": "Help", "prompt": task, "subagent_type": "general-purpose", "run_in_background": true});
    assert!(creel.replies("main", creel.send("main", &tool("Agent", agent)).await).await.len() >= 2);
    assert!(creel.home.join("groups/main/workspace/helped").exists());
    an_ended_conversation_leaves_no_file_of_the_runners(&creel).await;
}

#[tokio::test]
async fn codex_answers_schedules_and_resumes() {
    let (creel, model) = engine("codex", Api::OpenAi).await;
    a_turn_a_task_and_a_resume(&creel, &model).await;
    an_ended_conversation_leaves_no_file_of_the_runners(&creel).await;
}
