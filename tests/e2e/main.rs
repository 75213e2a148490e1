//! End-to-end tests: the real programs, real Docker and real SQLite, against fake model APIs on loopback.
#![allow(clippy::unwrap_used, reason = "all of this is test code, and a panic is its way to fail")]

mod admin;
mod agent;
mod api;
mod authority;
mod backup;
mod budgets;
mod channels;
mod cli;
mod compaction;
mod crash_sweep;
mod crashes;
mod dashboard;
mod deploy;
mod disk;
mod engines;
mod import;
mod isolation;
mod mcp;
mod memory;
mod models;
mod network;
mod operations;
mod providers;
mod recovery;
mod rejections;
mod responsiveness;
mod revocation;
mod sandboxes;
mod skills;
mod tasks;
mod teams;
mod tuning;
mod upgrade;
mod web;
mod webhooks;
mod workflows;

use creel_tests::model::order;
use serde_json::{Value, json};

/// The message that makes the obedient model call one tool.
fn tool(name: &str, arguments: Value) -> String {
    order(&[(name, arguments)])
}

fn bash(command: &str) -> String {
    tool("bash", json!({"command": command}))
}

/// What another program prints.
async fn succeeds(command: &mut tokio::process::Command) -> String {
    let output = command.stdin(std::process::Stdio::null()).kill_on_drop(true).output();
    let output = tokio::time::timeout(creel_tests::PATIENCE * 5, output).await.unwrap().unwrap();
    let printed = String::from_utf8_lossy(&output.stdout).into_owned();
    assert!(output.status.success(), "{printed}{}", String::from_utf8_lossy(&output.stderr));
    printed
}

/// A command that marks its start in the workspace, and then waits there for a file named `go`.
const WAIT_FOR_GO: &str = "echo ran >> started; until [ -e go ]; do sleep 0.02; done; echo went";

async fn has_started(creel: &creel_tests::creel::Creel, group: &str) {
    let path = format!("groups/{group}/workspace/started");
    creel_tests::until("the command has started", async || !creel.read(&path).is_empty()).await;
}
