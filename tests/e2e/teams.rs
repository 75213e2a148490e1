//! Teammates, and work that is handed to a linked group.

use creel_tests::{
    assert_has,
    creel::Creel,
    model::{Api, Model, Reply, order},
    until,
};
use serde_json::json;

use crate::{WAIT_FOR_GO, bash, has_started, tool};

#[tokio::test]
async fn teammates_work_side_by_side_under_their_own_names_and_the_lead_gets_one_report() {
    let model = Model::obedient().await;
    let creel = Creel::started(Some(&model), "").await;
    creel.write("groups/main/group.toml", "models = ['claude-small']");
    let speak = order(&[
        ("send_message", json!({"text": "I am on it"})),
        ("bash", json!({"command": "touch go; echo opened"})),
    ]);
    let team = [
        ("delegate", json!({"name": "Waiter", "task": bash(WAIT_FOR_GO), "wait": true})),
        (
            "delegate",
            json!({"name": "Opener", "task": speak, "wait": true, "model": "claude-small", "instructions": "Open doors."}),
        ),
    ];
    creel.ask("main", "a secret of the lead's").await;
    creel.send("main", &order(&team)).await;
    assert_has!(creel.hears("main", "Your team reports").await, "Opener reports", "opened", "Waiter reports:\nwent");
    let spoken = creel.messages("main").await.into_iter().find(|message| message["text"] == "I am on it").unwrap();
    assert_eq!(spoken["sender"], "Opener");
    assert_eq!(creel.texts("main", "assistant").await.len(), 3);
    let own = model.seen().into_iter().find(|seen| seen.system.contains("Open doors.")).unwrap();
    assert!(own.body["model"] == "claude-small" && !own.raw.contains("a secret of the lead's"));
    let dear = tool("delegate", json!({"name": "Dear", "task": "x", "model": "claude-dear"}));
    assert_has!(creel.ask("main", &dear).await, "This group may use");
}

#[tokio::test]
async fn a_background_teammate_keeps_the_sandbox_and_wakes_the_lead_even_after_a_restart() {
    let mut creel = Creel::started(Some(&Model::obedient().await), "idle_timeout = '1ms'").await;
    assert_has!(
        creel.ask("main", &tool("delegate", json!({"name": "Slow", "task": bash(WAIT_FOR_GO)}))).await,
        "is working"
    );
    has_started(&creel, "main").await;
    assert_eq!(creel.ask("main", "meanwhile").await, "echo: meanwhile");
    creel.kill().await;
    creel.start().await;
    creel.write("groups/main/workspace/go", "");
    creel.hears("main", "Slow reports:\nwent").await;
    assert_eq!(creel.read("groups/main/workspace/started"), "ran\n");
}

#[tokio::test]
async fn two_agents_that_answer_each_other_are_stopped_by_the_hop_limit() {
    let model = Model::start(Api::Anthropic, |seen| match (seen.said().last(), seen.system.contains("You work as")) {
        (Some(&"begin"), _) => Reply::call("delegate", json!({"name": "Echo", "task": "ping"})),
        (Some(_), true) => Reply::call("message_teammate", json!({"to": "lead", "message": "pong"})),
        (Some(_), false) => Reply::call("message_teammate", json!({"to": "echo", "message": "ping"})),
        (None, _) => Reply::text("<internal></internal>"),
    })
    .await;
    let creel = Creel::started(Some(&model), "").await;
    creel.send("main", "begin").await;
    until("the limit is met", async || model.seen().iter().any(|seen| seen.raw.contains("has passed 40 messages")))
        .await;
    until("all is quiet", async || creel.get("groups/main").await["backlog"] == 0).await;
}

#[tokio::test]
async fn stop_ends_a_whole_team_in_linked_groups_too_and_later_reports_arrive() {
    let creel = Creel::started(Some(&Model::obedient().await), "").await;
    creel.write("groups/library/group.toml", "");
    creel.write("groups/main/group.toml", "links = ['library']");
    let far =
        tool("delegate", json!({"name": "Far", "linked_group": "library", "task": bash(WAIT_FOR_GO), "wait": true}));
    creel.send("main", &tool("delegate", json!({"name": "Middle", "task": far, "wait": true}))).await;
    has_started(&creel, "library").await;
    assert_eq!(creel.ask("main", "/stop").await, "Stopped.");
    assert_eq!(creel.get("groups/library").await["backlog"], 0);
    let moved = tool("delegate", json!({"name": "middle", "linked_group": "library", "task": "x"}));
    assert_has!(creel.ask("main", &moved).await, "Choose a new name");
    creel.send("main", &tool("delegate", json!({"name": "New", "task": "hi", "wait": true}))).await;
    assert!(!creel.hears("main", "New reports").await.contains("stopped"));
}

#[tokio::test]
async fn a_lead_is_told_when_a_linked_group_is_stopped_or_removed_while_its_teammate_only_waits() {
    let creel = Creel::started(Some(&Model::obedient().await), "").await;
    creel.write("groups/main/group.toml", "links = ['library', 'shop']");
    for (group, action) in [("library", "stop"), ("shop", "remove_group")] {
        creel.add_group(group).await;
        let inner = tool("delegate", json!({"name": "Inner", "task": bash(WAIT_FOR_GO), "wait": true}));
        let outer = tool("delegate", json!({"name": group, "linked_group": group, "task": inner, "wait": true}));
        creel.send("main", &outer).await;
        has_started(&creel, group).await;
        until("only the inner one works", async || creel.get(&format!("groups/{group}")).await["backlog"] == 1).await;
        assert_eq!(creel.post("actions", json!({action: {"group": group}})).await.0, 200);
        creel.hears("main", &format!("{group} was stopped")).await;
    }
}

#[tokio::test]
async fn a_team_is_at_most_two_deep() {
    let creel = Creel::started(Some(&Model::obedient().await), "").await;
    let nested = ["Third", "Second", "First"]
        .into_iter()
        .fold("work".to_owned(), |task, name| tool("delegate", json!({"name": name, "task": task})));
    creel.send("main", &nested).await;
    creel.hears("main", "at most 2 deep").await;
}

#[tokio::test]
async fn work_goes_only_to_a_linked_group_and_is_done_in_its_sandbox() {
    let creel = Creel::started(Some(&Model::obedient().await), "").await;
    creel.write("groups/family/group.toml", "");
    creel.write("groups/library/workspace/shelf.txt", "Moby-Dick");
    creel.write("groups/library/group.toml", "");
    let ask = tool(
        "delegate",
        json!({"name": "Librarian", "linked_group": "library", "task": bash("cat shelf.txt"), "wait": true}),
    );
    assert_has!(creel.ask("family", &ask).await, "is not linked to `library`");
    creel.write("groups/family/group.toml", "links = ['library']");
    creel.send("family", &ask).await;
    creel.hears("family", "Librarian reports:\nMoby-Dick").await;
    assert!(creel.texts("library", "assistant").await.is_empty());
}
