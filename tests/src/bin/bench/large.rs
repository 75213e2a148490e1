//! A store of 10,000 groups, 10,000 tasks and a million messages, beside an empty one.

use std::{
    cell::Cell,
    time::{Duration, Instant},
};

use chrono::{DateTime, SubsecRound, TimeDelta, Utc};
use creel_tests::{creel::Creel, model::Model, visitor::Visitor};
use reqwest::Method;
use serde_json::json;

use crate::figures::{Times, at_most};

const GROUPS: usize = 10_000;
/// Half a million finished turns, each with its message, reply and model call. A tenth are `main`'s.
const FILLING: &str = "
    CREATE TEMP TABLE n AS WITH RECURSIVE n(i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM n WHERE i < 499999)
    SELECT i, iif(i % 10 = 0, 'main', 'g' || (i % 10000)) AS g, 1000 + 2 * i AS seq, unixepoch() * 1000 - 500000 + i AS at,
           printf('00000000-0000-7000-8000-%012x', i) AS turn, printf('00000000-0000-7000-9000-%012x', i % 10000) AS talk FROM n;
    INSERT INTO conversations (id, group_name, chat, current) SELECT talk, g, 'local:' || g, 0 FROM n WHERE i < 10000;
    INSERT INTO turns SELECT turn, talk, 'done', at, at FROM n;
    INSERT INTO messages (seq, group_name, chat, role, sender, text, at, turn)
    SELECT seq + k, g, 'local:' || g, iif(k, 'assistant', 'user'), '', 'A stored message, of about the usual length, with the number ' || i, at,
           iif(k, turn, NULL) FROM n CROSS JOIN (SELECT 0 AS k UNION SELECT 1);
    INSERT INTO inbox (seq, group_name, conversation, kind, source, priority, state, turn)
    SELECT seq, g, talk, 'prompt', 'owner', 'person', 'done', turn FROM n;
    INSERT INTO outbox (seq, sent_at, chat) SELECT seq + 1, at, 'local:' || g FROM n;
    INSERT INTO usage SELECT NULL, g, turn, 'model', at, date('now', -(i % 10000 % 14) || ' days'), 'reserved', 1, 1, 0, 0, 0, 1 FROM n;
    UPDATE usage SET state = 'metered' WHERE state = 'reserved';
    INSERT INTO tasks SELECT NULL, 'g' || i, plan, paused, next_at + i, 0, 0 FROM tasks CROSS JOIN n WHERE i BETWEEN 1 AND 9999;";
const PAGES: [&str; 11] = [
    "/",
    "/groups",
    "/groups/main",
    "/groups/main/turns",
    "/groups/main/messages/1000",
    "/tasks",
    "/tasks/5000",
    "/runs",
    "/channels",
    "/audit",
    "/search?q=absent",
];

async fn fill(creel: &mut Creel) {
    creel.post("tasks", json!({"schedule": "in 1000h", "prompt": "Say hello."})).await;
    creel.stop().await;
    for number in 1..GROUPS {
        creel.write(&format!("groups/g{number}/group.toml"), format!("chats = ['telegram:{number}']"));
    }
    let db = rusqlite::Connection::open(creel.home.join("state/creel.db")).unwrap();
    db.execute_batch(&format!("BEGIN; {FILLING} COMMIT")).unwrap();
    rustix::fs::sync();
}

pub async fn store(model: &Model) {
    let (empty, mut large) = (crate::started(model).await, crate::started(model).await);
    fill(&mut large).await;
    let start = Instant::now();
    large.start().await;
    let first = large.send("main", "hello").await;
    at_most("start to a first accepted message, s", start.elapsed().as_secs_f64(), 1.0);
    large.replies("main", first).await;

    let (mut little, mut much) = (Times::default(), Times::default());
    for _ in 0..1000 {
        little.reply(&empty, "main").await;
        much.reply(&large, "main").await;
    }
    little.print("warm reply, empty store");
    much.print("warm reply, large store");
    at_most("p50, large / empty", much.at(50) / little.at(50), 1.2);

    let owner = Visitor::new(&large).await;
    for path in PAGES {
        let mut times = Times::default();
        for _ in 0..20 {
            times.time(owner.page(path)).await;
        }
        at_most(&format!("{path}, p95 ms"), times.at(95), 100.0);
    }
    let (mut status, mut beside, over) = (Times::default(), Times::default(), Cell::new(false));
    let survey = async {
        for _ in 0..5 {
            let call = large.request(Method::GET, "status");
            status.time(async { call.send().await.unwrap().error_for_status().unwrap().bytes().await.unwrap() }).await;
        }
        over.set(true);
    };
    let talk = async {
        while !over.get() {
            beside.reply(&large, "main").await;
        }
    };
    tokio::join!(survey, talk);
    status.print("GET status, which reads every group");
    beside.print("warm reply meanwhile");
    let late = lateness(&large).await;
    late.print("a due task to its answer");
    at_most("the slowest, ms", late.at(100), 50.0);
}

async fn lateness(creel: &Creel) -> Times {
    let mut times = Times::default();
    for number in 0..20 {
        let due = Utc::now().trunc_subsecs(0) + TimeDelta::seconds(2);
        let after = creel.get("groups/main/messages?last=1").await["messages"][0]["seq"].take();
        let task = json!({"schedule": due.to_rfc3339(), "prompt": format!("task {number}")});
        assert_eq!(creel.post("tasks", task).await.0, 201);
        let answer = creel.get(&format!("groups/main/messages?after={after}&wait=30")).await["messages"][0].take();
        assert_eq!(answer["text"], format!("echo: task {number}"));
        let at: DateTime<Utc> = answer["at"].as_str().unwrap().parse().unwrap();
        times.0.push((at - due).to_std().unwrap_or(Duration::MAX));
    }
    times
}
