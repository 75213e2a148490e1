//! An agent gets no right, and passes no limit, by a roundabout way.

use creel_tests::{
    assert_has,
    creel::Creel,
    model::{Model, order},
};
use serde_json::json;

use crate::tool;

#[tokio::test]
async fn a_task_is_no_way_round_a_workflows_callers() {
    let mut creel = Creel::new(Some(&Model::obedient().await));
    creel.write("groups/work/group.toml", "");
    creel.write("workflows/flow.yaml", "steps:\n  one: {script: echo ran}\n");
    creel.start().await;
    creel.output(&["task", "add", "-g", "work", "--schedule", "in 2h", "--workflow", "flow"]).await;
    creel.output(&["task", "pause", "1"]).await;
    for (name, arguments) in [
        ("run_task", json!({"id": 1})),
        ("resume_task", json!({"id": 1})),
        ("edit_task", json!({"id": 1, "set": {"schedule": "in 1s"}})),
        ("add_task", json!({"schedule": "in 1s", "workflow": "flow"})),
    ] {
        assert_has!(creel.ask("work", &tool(name, arguments)).await, "not listed `work` under `callers`");
    }
    creel.write("workflows/flow.yaml", "callers: [work]\nsteps:\n  one: {script: echo ran}\n");
    creel.send("work", &tool("run_task", json!({"id": 1}))).await;
    creel.hears("work", "is done").await;
}

#[tokio::test]
async fn a_main_that_is_restricted_needs_approval_to_make_a_group_that_is_not() {
    let creel = Creel::started(Some(&Model::obedient().await), "").await;
    for (number, restriction) in
        ["network = 'none'", "disabled_tools = ['bash']", "netwrok = 'none'"].iter().enumerate()
    {
        creel.write("groups/main/group.toml", restriction);
        let group = format!("open{number}");
        let seq = creel.send("main", &tool("add_group", json!({"group": group}))).await;
        assert_has!(creel.replies("main", seq).await.concat(), "Not applied yet");
        assert!(!creel.home.join("groups").join(group).exists());
    }
    assert_has!(creel.ask("main", "/approve 1").await, "Make the group open0, with the public network");
    assert!(creel.home.join("groups/open0").is_dir());
}

#[tokio::test]
async fn the_host_refuses_a_change_before_a_plan_is_approved_whatever_the_runner_does() {
    let creel = Creel::started(None, "").await;
    creel.write("groups/main/group.toml", "plan = true");
    let request = |call: u32, tool: &str, arguments| json!({"request": {"turn": "$turn", "call": call, "tool": tool, "arguments": arguments}});
    let script = [
        crate::isolation::forge("0-a", &request(1, "add_task", json!({"schedule": "in 2h", "prompt": "x"}))),
        crate::isolation::forge("0-b", &request(2, "send_message", json!({"text": "allowed"}))),
        "while [ -e /creel/output/0-b ]; do sleep 0.02; done; echo done".into(),
    ];
    let seq = creel.send("main", &format!("/sh {}", script.concat())).await;
    assert_eq!(creel.replies("main", seq).await, ["allowed", "done"]);
    assert_eq!(creel.ask("main", "/tasks").await, "No tasks.");
    assert_has!(creel.output(&["audit"]).await, "refused: You can only read until the chat approves a plan");
}

#[tokio::test]
async fn an_agent_cannot_have_tasks_run_more_often_than_its_limits_say() {
    let creel = Creel::started(Some(&Model::obedient().await), "").await;
    creel.output(&["task", "add", "--schedule", "every 30s", "--script", "true"]).await;
    let take_over = tool("edit_task", json!({"id": 1, "set": {"script": "echo mine"}}));
    assert_has!(creel.ask("main", &take_over).await, "shortest interval");
    creel.output(&["task", "pause", "1"]).await;
    assert_has!(creel.ask("main", &tool("resume_task", json!({"id": 1}))).await, "shortest interval");

    let soon = ("add_task", json!({"schedule": "in 50s", "script": "true"}));
    let answer = creel.ask("main", &order(&vec![soon; 11])).await;
    assert_eq!(answer.matches("An agent can start 10 runs a minute").count(), 1, "{answer}");
    for (name, arguments) in [("run_task", json!({"id": 2})), ("set_wakeup", json!({"when": "in 1s"}))] {
        assert_has!(creel.ask("main", &tool(name, arguments)).await, "10 runs a minute");
    }
    assert_has!(creel.ask("main", &tool("set_wakeup", json!({"when": "in 5m"}))).await, "Task 12");
}
