//! Codex: one `codex exec` for each turn, in the conversation's thread. A message that comes meanwhile opens the next.

use creel_protocol::{
    Outcome, Progress,
    sandbox::{GATEWAY_ADDRESS, TURN_HEADER},
    text::{clip, one_line},
};
use serde_json::json;
use tokio::process::Command;

use super::{Drive, PLACEHOLDER_KEY, Session, bridge::Bridge, failure};
use crate::piped::Piped;

/// The instructions are one argument, and the kernel takes 128 KB.
const INSTRUCTION_BYTES: usize = 100_000;

pub(super) async fn run(drive: &mut Drive<'_>, session: &Session, text: &str) -> anyhow::Result<Outcome> {
    let (mut bridge, model) = (Bridge::open(drive.transcript.conversation)?, &drive.job.model);
    let (program, arguments) = bridge.command();
    // A JSON string or list is TOML too.
    let settings = [
        ("model_provider", json!("creel")),
        ("model_providers.creel.name", json!("creel")),
        ("model_providers.creel.base_url", json!(format!("http://{GATEWAY_ADDRESS}/openai/v1"))),
        ("model_providers.creel.env_key", json!("OPENAI_API_KEY")),
        (&format!("model_providers.creel.http_headers.{TURN_HEADER}"), json!(drive.link.turn)),
        ("mcp_servers.creel.command", json!(program)),
        ("mcp_servers.creel.args", json!(arguments)),
        ("mcp_servers.creel.required", json!(true)),
        ("web_search", json!("disabled")),
        ("analytics.enabled", json!(false)),
        ("features.plugins", json!(false)),
        ("developer_instructions", json!(clip(&drive.instructions_and_memory(), INSTRUCTION_BYTES))),
        ("model_reasoning_effort", json!(model.effort)),
    ];
    let mut codex = Command::new("codex");
    codex.arg("exec").env("OPENAI_API_KEY", PLACEHOLDER_KEY);
    match session {
        Session::New => &mut codex,
        Session::Resume(id) => codex.args(["resume", id]),
        Session::Fork(id) => codex.args(["fork", id]),
    };
    codex.args(
        settings.iter().filter(|(_, value)| !value.is_null()).map(|(key, value)| format!("--config={key}={value}")),
    );
    codex.args([
        "--model",
        &model.name,
        "--json",
        "--skip-git-repo-check",
        "--dangerously-bypass-approvals-and-sandbox",
        "-",
    ]);
    let mut piped = Piped::start(&mut codex)?;
    tokio::select! {
        never = bridge.serve(drive.toolbox, drive.first_call) => never,
        outcome = follow(drive, &mut piped, text) => outcome,
    }
}

async fn follow(drive: &mut Drive<'_>, piped: &mut Piped, text: &str) -> anyhow::Result<Outcome> {
    piped.send_last(text).await?;
    let mut last = String::new();
    let outcome = loop {
        let event = piped.receive().await?;
        let (item, string) =
            (&event["item"], |value: &serde_json::Value| value.as_str().unwrap_or_default().to_owned());
        match event["type"].as_str().unwrap_or_default() {
            "thread.started" => drive.begin(&string(&event["thread_id"]))?,
            "item.started" => drive.link.progress(Progress::Tool {
                name: string(item.get("tool").unwrap_or(&item["type"])),
                summary: one_line(&string(&item["command"]), 160),
            }),
            "item.completed" if item["type"] == "agent_message" => last = string(&item["text"]),
            "turn.completed" => break Outcome::Answered(last),
            "turn.failed" => break failure(&string(&event["error"]["message"])),
            _ => {}
        }
    };
    // It finishes writing its history before it ends.
    let _ =
        tokio::time::timeout(std::time::Duration::from_secs(5), async { while piped.receive().await.is_ok() {} }).await;
    Ok(outcome)
}
