//! Kills the orchestrator at each step from receiving a message to clearing its sandbox away, and again as it recovers.

use std::{collections::BTreeSet, path::Path};

use creel_tests::{
    creel::Creel,
    model::{Api, Model, Part, Reply, Seen},
    until,
};
use reqwest::Method;
use serde_json::{Value, json};

use crate::WAIT_FOR_GO;

const TO_THE_RUNNER: &[&str] =
    &["message-received", "message-committed", "container-created", "container-started", "turn-opened", "turn-posted"];
const DURING_THE_TURN: &[&str] = &["model-call-reserved", "request-committed", "request-answered", "follow-up-taken"];
const TO_THE_CHAT: &[&str] = &["end-read", "end-committed", "end-settled", "close-posted", "sandbox-ended"];
/// The tests of actions, tasks, channels and workflows stop at these.
const ELSEWHERE: &[&str] = &[
    "action-prepared",
    "action-carried-out",
    "occurrence-claimed",
    "part-sent",
    "part-recorded",
    "step-handed",
    "step-collected",
];
const IN_RECOVERY: &[&str] = &["sandboxes-listed", "sandbox-adopted"];

fn think(seen: &Seen) -> Reply {
    if seen.history.contains(&Part::Replied) {
        return Reply::text(format!("done {}", seen.said().join(" ")));
    }
    Reply {
        calls: vec![
            ("send_message".into(), json!({"text": "early"})),
            ("bash".into(), json!({"command": WAIT_FOR_GO})),
        ],
        ..Reply::default()
    }
}

/// Moves the story on by as much as it can. It repeats its requests, as a client that got no answer would.
async fn is_over(creel: &Creel) -> Option<bool> {
    let state_of = async |text: &str| {
        let sent = creel
            .request(Method::POST, "groups/main/messages")
            .json(&json!({"text": text, "id": text}))
            .send()
            .await
            .ok()?;
        let seq = &sent.json::<Value>().await.ok()?["seq"];
        let trail: Value =
            creel.request(Method::GET, &format!("groups/main/messages/{seq}")).send().await.ok()?.json().await.ok()?;
        trail["state"].as_str().map(str::to_owned)
    };
    state_of("first").await?;
    if creel.read("groups/main/workspace/started").is_empty() {
        return Some(false);
    }
    let second = state_of("second").await?;
    if second != "waiting" {
        creel.write("groups/main/workspace/go", "");
    }
    Some(second == "done" && creel.container("main").await.is_none())
}

/// Runs with one fail point armed, until it is reached or the story is over. Says whether it was reached.
async fn dies_at(creel: &mut Creel, point: &str) -> bool {
    if creel.start_with(creel.command(&["serve"]).env("FAIL_POINT", point)).await {
        until(point, async || creel.has_ended() || is_over(creel).await == Some(true)).await;
    }
    let died = creel.has_ended();
    creel.kill().await;
    died
}

async fn sweep(points: &[&str]) {
    let model = Model::start(Api::Anthropic, think).await;
    let mut deaths_in_recovery = 0;
    for point in points {
        let mut creel = Creel::new(Some(&model));
        creel.write("creel.toml", "idle_timeout = '300ms'\nretry_delay = '20ms'");
        assert!(dies_at(&mut creel, point).await, "{point} was never reached");
        let had_container = creel.container("main").await.is_some();
        for again in IN_RECOVERY[..1 + usize::from(had_container)].iter().chain([point]) {
            deaths_in_recovery += usize::from(dies_at(&mut creel, again).await);
        }
        creel.start().await;
        until(point, async || is_over(&creel).await == Some(true)).await;

        let answers = creel.texts("main", "assistant").await;
        assert!(
            answers == ["early", "done second"] || answers == ["early", "done", "done second"],
            "{point}: {answers:?}"
        );
        assert_eq!(creel.texts("main", "user").await, ["first", "second"], "{point}");
        assert!(creel.texts("main", "system").await.is_empty(), "{point}");
        assert_eq!(creel.read("groups/main/workspace/started"), "ran\n", "{point}");
    }
    assert!(deaths_in_recovery > points.len());
}

#[tokio::test]
async fn a_kill_on_the_way_to_the_runner_loses_and_doubles_nothing() {
    sweep(TO_THE_RUNNER).await;
}

#[tokio::test]
async fn a_kill_during_the_turn_loses_and_doubles_nothing() {
    sweep(DURING_THE_TURN).await;
}

#[tokio::test]
async fn a_kill_on_the_way_to_the_chat_loses_and_doubles_nothing() {
    sweep(TO_THE_CHAT).await;
}

fn points_in(path: &Path) -> Vec<String> {
    match std::fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| points_in(&entry.unwrap().path())).collect(),
        Err(_) => {
            let source = std::fs::read_to_string(path).unwrap();
            source.split("fail_point::reach(\"").skip(1).map(|rest| rest.split('"').next().unwrap().into()).collect()
        }
    }
}

#[test]
fn the_sweep_knows_every_fail_point() {
    let in_source: BTreeSet<_> =
        points_in(&Path::new(env!("CARGO_MANIFEST_DIR")).join("../orchestrator/src")).into_iter().collect();
    assert_eq!(
        in_source,
        [TO_THE_RUNNER, DURING_THE_TURN, TO_THE_CHAT, ELSEWHERE, IN_RECOVERY]
            .concat()
            .into_iter()
            .map(String::from)
            .collect()
    );
}
