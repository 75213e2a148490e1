//! `creel top`, the MCP server, metrics, logs and the API's description, each read by a program that is not ours.

use creel_tests::{
    assert_has,
    creel::{self, Creel, TOKEN},
    model::Model,
};
use serde_json::{Value, json};
use tokio::process::Command;

use crate::succeeds;

fn python(creel: &Creel, script: &str) -> Command {
    let mut python = Command::new(creel::tool("python/bin/python"));
    python.args(["-c", script]).env_clear().env("CREEL_HOME", &creel.home).envs(&creel.env);
    python
}

#[tokio::test]
async fn top_filters_messages_and_pauses_and_restores_the_terminal_on_every_exit() {
    let creel = Creel::started(Some(&Model::obedient().await), "").await;
    creel.add_group("family").await;
    succeeds(python(&creel, include_str!("top.py")).arg(&creel.program)).await;
    assert_eq!(creel.get("groups/main").await["paused"], true);
    assert_has!(creel.run(&["top"], "").await.stderr, "needs a terminal");
}

#[tokio::test]
async fn an_outside_agent_steers_creel_by_mcp_over_stdio_and_http() {
    let creel = Creel::started(Some(&Model::obedient().await), "").await;

    creel.write("workflows/w.yaml", "steps: {a: {script: sleep 600}}");
    succeeds(python(&creel, include_str!("mcp_client.py")).arg(&creel.program).arg(&creel.url)).await;
    for id in [1, 2] {
        assert_eq!(creel.get(&format!("tasks/{id}")).await["state"], "paused");
        assert_eq!(creel.get(&format!("runs/{id}")).await["state"], "cancelled");
    }
}

#[tokio::test]
async fn prometheus_reads_the_metrics_and_each_line_of_the_log_is_json_on_request() {
    let mut creel = Creel::new(Some(&Model::obedient().await));
    creel.set("CREEL_LOG_FORMAT", "JSON").start().await;
    creel.ask("main", "hello").await;
    let metrics = || creel.http.get(format!("{}/metrics", creel.url));
    assert_eq!(metrics().send().await.unwrap().status(), 401);
    let text = metrics().bearer_auth(TOKEN).send().await.unwrap().text().await.unwrap();
    let read = "import sys\nfrom prometheus_client.parser import text_string_to_metric_families as read\n\
                for family in read(sys.argv[1]): [print(*sample[:3]) for sample in family.samples]";
    assert_has!(
        succeeds(python(&creel, read).arg(text)).await,
        "creel_tokens_today {'group': 'main'} 120",
        "creel_turn_seconds_count {} 1",
        "creel_sandboxes {} 1"
    );
    let lines: Vec<Value> = creel.log().lines().map(|line| serde_json::from_str(line).expect(line)).collect();
    assert_has!(json!(lines), "sandbox started");
}

#[tokio::test]
async fn a_list_comes_in_pages() {
    let creel = Creel::started(None, "").await;
    creel.add_group("a").await;
    creel.add_group("z").await;
    for _ in 0..3 {
        creel.post("tasks", json!({"schedule": "0 9 1 1 *", "script": "true"})).await;
    }
    for list in ["groups", "tasks"] {
        let all = creel.get(list).await[list].take();
        let first = creel.get(&format!("{list}?limit=2")).await;
        assert_eq!(first, json!({list: [all[0], all[1]], "next_offset": 2}));
        assert_eq!(creel.get(&format!("{list}?limit=2&offset=2")).await, json!({list: [all[2]], "next_offset": null}));
    }
}

#[tokio::test]
async fn status_has_each_of_many_groups_once_and_in_order() {
    let creel = Creel::started(None, "").await;
    let mut names: Vec<_> = (10..55).map(|number| format!("g{number}")).collect();
    names.iter().for_each(|name| creel.write(&format!("groups/{name}/group.toml"), "chats = []"));
    names.push("main".into());
    creel.write("groups/g54/group.toml", "chat = []");
    let status = creel.get("status").await;
    let listed: Vec<_> = status["groups"].as_array().unwrap().iter().map(|group| &group["name"]).collect();
    assert_eq!(json!(listed), json!(names));
    assert_has!(status["problems"], "g54: ");
}

#[tokio::test]
async fn schemathesis_finds_no_fault_with_the_description() {
    let mut creel = Creel::new(None);
    // Made-up messages and scripts must start nothing.
    let no_engine = format!("unix://{}/none", creel.scratch.path().display());
    creel.set("DOCKER_HOST", no_engine).start().await;
    creel.post("tasks", json!({"schedule": "0 9 1 1 *", "script": "true"})).await;
    creel.send("main", "/help").await;
    let settings = "[parameters]\n'query.wait' = 0\n'path.group' = 'main'\n";
    std::fs::write(creel.scratch.path().join("schemathesis.toml"), settings).unwrap();
    let mut run = Command::new(creel::tool("python/bin/schemathesis"));
    run.env_clear().current_dir(creel.scratch.path()).args(["run", &format!("{}/api/v1/openapi.json", creel.url)]);
    run.args(["--header", &format!("Authorization: Bearer {TOKEN}"), "--seed", "1", "--max-examples", "8"]);
    // A stream has no end. A schema cannot say which strings are schedules, so some that fit it are rightly refused.
    run.args(["--exclude-path-regex", "/events$", "--exclude-checks", "positive_data_acceptance"]);
    assert_has!(succeeds(run.args(["--phases", "examples,coverage,fuzzing"])).await, " passed");
}
