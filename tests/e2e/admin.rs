//! Running Creel from the admin chat: commands, approvals and questions.

use std::fs;

use creel_tests::{
    assert_has,
    creel::Creel,
    model::{Api, Model, Part, Reply},
    until,
};
use serde_json::json;

use crate::tool;

#[tokio::test]
async fn a_mount_is_applied_only_after_approve_even_across_a_restart_and_the_agent_learns_of_it() {
    let mut creel = Creel::new(Some(&Model::obedient().await));
    let root = creel.scratch.path().join("shared");
    for folder in ["notes", "private"] {
        fs::create_dir_all(root.join(folder)).unwrap();
    }
    std::os::unix::fs::symlink("notes", root.join("link")).unwrap();
    creel.write("creel.toml", format!("mount_roots = ['{}']", root.display()));
    creel.write("groups/work/group.toml", "# keep me\nnetwork = 'none'\n");
    creel.start().await;
    let ask = async |creel: &Creel, arguments| {
        creel.replies("work", creel.send("work", &tool("configure", arguments)).await).await.concat()
    };

    assert_has!(ask(&creel, json!({"add": {"mounts": ["/usr"]}})).await, "cannot be mounted");
    assert_has!(
        ask(&creel, json!({"add": {"mounts": [root.join("link")]}, "privileged": true})).await,
        "unknown field `privileged`"
    );
    for _ in 0..2 {
        assert_has!(
            ask(&creel, json!({"add": {"mounts": [root.join("link")]}, "trigger": "x\n```"})).await,
            "Not applied yet",
            "request 1"
        );
    }
    let shown = format!(
        "In the group work:\nadd the mount \"{}/notes\", read-only\nset trigger to \"x\\n```\"\n",
        root.display()
    );
    assert!(
        matches!(&creel.texts("main", "system").await[..], [only] if only.contains(&shown) && only.contains("/approve 1"))
    );
    assert_has!(creel.ask("work", "/sh ls /mnt/notes").await, "No such file");

    fs::remove_file(root.join("link")).unwrap();
    std::os::unix::fs::symlink("private", root.join("link")).unwrap();
    creel.kill().await;
    creel.start().await;
    fs::remove_dir(root.join("notes")).unwrap();
    std::os::unix::fs::symlink("private", root.join("notes")).unwrap();
    assert_has!(creel.ask("main", "/approve 1").await, "leads somewhere else");
    fs::remove_file(root.join("notes")).and_then(|()| fs::create_dir(root.join("notes"))).unwrap();
    assert_has!(creel.ask("main", "/approve 1").await, "is applied");
    creel.hears("work", "echo: Request 1 was approved").await;
    assert_eq!(creel.ask("work", "/sh ls /mnt").await, "notes");
    assert!(creel.read("groups/work/group.toml").starts_with("# keep me\nnetwork = 'none'\n"));
    assert_has!(creel.ask("main", "/approve 1").await, "not waiting");
    assert_has!(creel.output(&["audit"]).await, "owner in main: {\"configure\"", "agent in work: {\"configure\"");
}

#[tokio::test]
async fn a_request_that_is_denied_or_expires_changes_nothing_and_the_agent_is_told() {
    let mut creel = Creel::started(Some(&Model::obedient().await), "").await;
    let request = async |creel: &Creel, name, arguments| {
        creel.replies("main", creel.send("main", &tool(name, arguments)).await).await
    };
    request(&creel, "add_group", json!({"group": "family", "chats": ["telegram:-5"]})).await;
    request(&creel, "configure", json!({"budget_money": 500})).await;
    assert_has!(creel.ask("main", "/approve").await, "Several requests", "add the chat telegram:-5", "money to 500.00");
    creel.ask("main", "/deny 2 too much").await;
    creel.hears("main", "echo: Request 2 was denied by the owner. Nothing was changed. The reason: too much").await;
    creel.ask("main", "/approve").await;
    creel.hears("main", "echo: Request 1 was approved").await;
    assert_eq!(creel.get("chats").await["chats"][0]["group"], "family");

    creel.stop().await;
    creel.write("creel.toml", "approval_timeout = '1s'");
    creel.start().await;
    request(&creel, "configure", json!({"image": "other"})).await;
    creel.hears("main", "Request 3 has expired").await;
    assert_has!(creel.ask("main", "/approve 3").await, "not waiting");
    let main = creel.get("groups/main").await;
    assert_eq!((&main["image"], &main["budget"]["money"]), (&json!("creel-agent"), &json!(10.0)));
}

#[tokio::test]
async fn a_question_gives_up_the_sandbox_and_its_answer_resumes_the_task_after_a_restart() {
    let model = Model::start(Api::Anthropic, |seen| match seen.last_said() {
        "plan dinner" => {
            Reply::call("ask_user", json!({"question": "Where?<internal>x</internal>", "choices": ["At home", "Out"]}))
        }
        said => Reply::text(format!("heard {said}")),
    });
    let model = model.await;
    let mut creel = Creel::started(Some(&model), "idle_timeout = '200ms'").await;
    creel.post("tasks", json!({"schedule": "in 1s", "prompt": "plan dinner"})).await;
    assert_eq!(creel.hears("main", "Where?").await, "Where?\n\n1. At home\n2. Out");
    until("the sandbox has gone", async || creel.container("main").await.is_none()).await;
    assert_eq!(model.seen().len(), 1);
    creel.stop().await;
    creel.start().await;

    let in_the_task = || model.seen().last().unwrap().history[0] == Part::Said("plan dinner".into());
    assert_eq!((creel.ask("main", "unrelated").await.as_str(), in_the_task()), ("heard unrelated", false));
    assert_eq!((creel.ask("main", "2").await.as_str(), in_the_task()), ("heard Out", true));
    assert_has!(creel.ask("main", "/answer 1 1").await, "not open");
    creel.ask("main", "plan dinner").await;
    assert_eq!(creel.ask("main", "/answer 2 at my sister's").await, "heard at my sister's");
}

#[tokio::test]
async fn commands_work_while_the_budget_is_spent_and_a_paused_group_keeps_its_messages() {
    let model = Model::obedient().await;
    let mut creel = Creel::started(Some(&model), "").await;
    creel.write("groups/main/group.toml", "[budget]\ntokens = 0");
    creel.add_group("family").await;
    creel.ask("family", "before").await;
    for (command, part) in [
        ("/help", "/approve"),
        ("/STATUS", "Sandboxes"),
        ("/groups", "family"),
        ("/tasks", "No tasks"),
        ("/usage", "family: 120"),
        ("/chatid", "`local:main`"),
        ("/model other", "set model"),
        ("/model", "`other`"),
        ("/deny", "No request"),
        ("/pause nobody", "no group `nobody`"),
        ("/pause task x", "not an id"),
        ("/pause family", "is paused"),
    ] {
        assert_has!(creel.ask("main", command).await, part);
    }
    creel.send("family", "one").await;
    let seq = creel.send("family", "two").await;
    creel.stop().await;
    creel.start().await;
    assert_has!(creel.ask("main", "/groups").await, "family: paused", "2 unanswered");
    assert_eq!((creel.texts("family", "system").await.len(), model.seen().len()), (1, 1));
    creel.ask("main", "/resume family").await;
    assert_eq!(creel.replies("family", seq).await, ["echo: one | two"]);
    assert_eq!(model.seen()[1].history[0], Part::Said("before".into()));
}

#[tokio::test]
async fn mains_agent_runs_the_groups_and_speaks_in_any_of_them() {
    let creel = Creel::started(Some(&Model::obedient().await), "").await;
    assert_has!(creel.ask("main", &tool("add_group", json!({"group": "family"}))).await, "Group: family");
    assert_eq!(
        creel.ask("main", &tool("send_message", json!({"group": "family", "text": "Dinner at 7"}))).await,
        "Sent."
    );
    assert_eq!(creel.ask("family", "when?").await, "echo: Dinner at 7 | when?");
    assert_has!(creel.ask("main", &tool("status", json!({}))).await, "family: sandbox idle");
    assert_has!(creel.ask("main", &tool("remove_group", json!({"group": "family"}))).await, "Removed");
}
