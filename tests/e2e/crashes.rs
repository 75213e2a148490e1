//! No request, and no damaged row or file, stops Creel or stalls a group.

use creel_tests::{assert_has, creel::Creel, model::Model, until};
use reqwest::Method;
use serde_json::{Value, json};
use tokio::process::Command;

use crate::{succeeds, tool};

fn database(creel: &Creel) -> rusqlite::Connection {
    rusqlite::Connection::open(creel.home.join("state/creel.db")).unwrap()
}

async fn problems(creel: &Creel) -> String {
    creel.get("status").await["problems"].to_string()
}

async fn start_armed(creel: &mut Creel, variable: &str, point: &str) {
    creel.start_with(creel.command(&["serve"]).env(variable, point)).await;
}

async fn dies(creel: &mut Creel) {
    until("creel reaches its fail point", async || creel.has_ended()).await;
    creel.kill().await;
}

#[tokio::test]
async fn a_date_at_the_end_of_time_is_refused_and_one_that_was_stored_can_be_edited() {
    let mut creel = Creel::started(Some(&Model::obedient().await), "").await;
    let add = |schedule| tool("add_task", json!({"schedule": schedule, "timezone": "Asia/Tokyo", "prompt": "x"}));
    assert_has!(creel.ask("main", &add("+262142-12-31T23:00Z")).await, "That date is out of range");
    assert_has!(creel.ask("main", &add("9000-01-01T00:00Z")).await, "Task 1");

    creel.stop().await;
    let as_it_could_be_stored = "UPDATE tasks SET next_at = 8210266873200000,
                                 plan = json_set(plan, '$.schedule.rule.once', '+262142-12-31T23:00:00Z')";
    assert_eq!(database(&creel).execute(as_it_could_be_stored, []).unwrap(), 1);
    creel.start().await;
    assert_has!(creel.ask("main", &tool("edit_task", json!({"id": 1, "set": {"timezone": "UTC"}}))).await, "in UTC");
    assert_has!(creel.ask("main", "/tasks").await, "262142");
}

#[tokio::test]
async fn a_panic_in_an_action_undoes_it_fails_that_request_and_is_reported() {
    let mut creel = Creel::new(Some(&Model::obedient().await));
    creel.write("groups/work/group.toml", "");
    start_armed(&mut creel, "PANIC_POINT", "action-carried-out").await;
    let task = json!({"schedule": "in 2h", "prompt": "x"});

    assert_has!(creel.ask("work", &tool("add_task", task.clone())).await, "internal error");
    assert_eq!(creel.post("tasks", task).await.0, 500);
    assert_has!(creel.ask("work", "/pause").await, "internal error");
    assert_eq!(creel.ask("work", "hello").await, "echo: hello");
    creel.hears("main", "reached action-carried-out").await;

    creel.stop().await;
    creel.start().await;
    assert_eq!(creel.ask("main", "/tasks").await, "No tasks.");
    assert_has!(creel.output(&["audit"]).await, "agent in work: {\"add_task\"", "refused: That failed");
}

#[tokio::test]
async fn a_request_that_was_under_way_at_two_crashes_is_refused_instead_of_replayed() {
    let mut creel = Creel::new(Some(&Model::obedient().await));
    start_armed(&mut creel, "FAIL_POINT", "action-carried-out").await;
    let seq = creel.send("main", &tool("add_task", json!({"schedule": "in 2h", "prompt": "x"}))).await;
    dies(&mut creel).await;
    start_armed(&mut creel, "FAIL_POINT", "action-carried-out").await;
    dies(&mut creel).await;

    start_armed(&mut creel, "FAIL_POINT", "action-carried-out").await;
    assert_has!(creel.replies("main", seq).await.concat(), "Creel stopped 2 times");
    creel.hears("main", "was under way at 2 crashes").await;
    assert_eq!(creel.ask("main", "hello").await, "echo: hello");
}

#[tokio::test]
async fn an_action_that_a_crash_cuts_off_after_its_files_is_repeated_with_one_effect() {
    let mut creel = Creel::new(Some(&Model::obedient().await));
    creel.write("groups/work/group.toml", "network = ['a.example', 'b.example']");
    creel.write("groups/old/group.toml", "");
    let calls: [(&str, Value, &str); 4] = [
        ("add_lesson", json!({"group": "work", "text": "once"}), "Added to the memory"),
        ("configure", json!({"group": "work", "remove": {"network": ["a.example"]}}), "Changed `work`"),
        ("add_group", json!({"group": "new"}), "Group: new"),
        ("remove_group", json!({"group": "old"}), "Removed `old`"),
    ];
    creel.output(&["task", "add", "-g", "old", "--schedule", "in 2h", "--prompt", "x"]).await;
    for (name, arguments, expected) in calls {
        start_armed(&mut creel, "FAIL_POINT", "action-prepared").await;
        let seq = creel.send("main", &tool(name, arguments)).await;
        dies(&mut creel).await;
        creel.start().await;
        assert_has!(creel.replies("main", seq).await.concat(), expected);
        creel.stop().await;
    }
    assert_eq!(creel.read("groups/work/workspace/MEMORY.md").trim(), "- once");
    assert_has!(creel.output(&["group", "show", "work"]).await, "Network: b.example\n");
    assert_has!(creel.output(&["task", "list"]).await, "No tasks.");
}

#[tokio::test]
async fn an_approval_that_a_crash_cuts_off_can_be_given_again() {
    let mut creel = Creel::started(Some(&Model::obedient().await), "").await;
    let ask = tool("add_group", json!({"group": "family", "chats": ["telegram:5"]}));
    creel.replies("main", creel.send("main", &ask).await).await;
    creel.stop().await;
    start_armed(&mut creel, "FAIL_POINT", "action-prepared").await;
    assert!(
        creel.request(Method::POST, "groups/main/messages").json(&json!({"text": "/approve 1"})).send().await.is_err()
    );
    dies(&mut creel).await;

    creel.start().await;
    assert_has!(creel.ask("main", "/approve 1").await, "is applied");
    assert_has!(creel.ask("main", "/approvals").await, "No request is waiting");
}

#[tokio::test]
async fn a_damaged_row_is_reported_and_holds_up_nothing_else() {
    let mut creel = Creel::new(Some(&Model::obedient().await));
    creel.write("groups/work/group.toml", "");
    creel.write("workflows/flow.yaml", "steps:\n  one: {ask: Well?}\n");
    creel.start().await;
    creel.ask("work", "/pause").await;
    let sent =
        [creel.send("work", "first").await, creel.send("work", "second").await, creel.send("work", "third").await];
    creel.ask("main", "/run flow").await;
    for script in ["echo damaged", "echo sound"] {
        creel.output(&["task", "add", "--schedule", "in 2h", "--script", script]).await;
    }
    creel.stop().await;
    let damage = format!(
        "UPDATE inbox SET enclosures = '{{' WHERE seq = {};
         UPDATE tasks SET next_at = id, plan = iif(id = 1, '{{', plan);
         UPDATE workflow_runs SET graph = '[]', attend_at = 0",
        sent[1]
    );
    database(&creel).execute_batch(&damage).unwrap();
    creel.start().await;

    creel.ask("work", "/resume").await;
    assert_eq!(creel.replies("work", sent[0]).await.last().unwrap(), "echo: first");
    assert_eq!(creel.replies("work", sent[2]).await, ["echo: third"]);
    creel.hears("work", "could not read or store this turn").await;
    creel.hears("main", "sound").await;
    creel.hears("main", "task 1 cannot be run, and is paused").await;
    creel.hears("main", "workflow run 1 cannot go on").await;
    assert_has!(problems(&creel).await, "some work of `work` was given up", "task 1 cannot be run");
    assert_has!(creel.ask("main", "/tasks").await, "echo sound");
    assert_has!(creel.output(&["task", "remove", "1"]).await, "Removed task 1");
    assert!(!creel.log().contains("trying again"), "{}", creel.log());
}

#[tokio::test]
async fn a_workflow_of_nested_aliases_is_a_visible_problem_and_stops_no_turn() {
    let creel = Creel::started(Some(&Model::obedient().await), "").await;
    let mut nested = "a0: &a0 [x, x, x, x, x, x, x, x, x]\n".to_owned();
    for level in 1..9 {
        nested.push_str(&format!("a{level}: &a{level} [{}]\n", vec![format!("*a{}", level - 1); 9].join(", ")));
    }
    creel.write("workflows/bomb.yaml", nested);
    let pipe = creel.home.join("workflows/pipe.yaml");
    succeeds(Command::new("mkfifo").arg(&pipe)).await;
    assert_eq!(creel.ask("main", "hello").await, "echo: hello");
    assert_has!(problems(&creel).await, "the workflow bomb cannot run", "with its aliases written out", "is a pipe");
    std::fs::remove_file(pipe).unwrap();
    creel.write("workflows/bomb.yaml", "steps:\n  one: {script: 'true'}\n");
    assert_eq!(problems(&creel).await, "[]");
}
