//! The `bash` tool.

use creel_protocol::{ScriptJob, ToolSpec};
use serde::Deserialize;
use serde_json::json;

use crate::{
    shell::{self, Streams},
    transcript::ToolResult,
};

const DEFAULT_SECONDS: u64 = 120;
const MAX_SECONDS: u64 = 3600;

#[derive(Deserialize)]
pub struct Bash {
    command: String,
    timeout: Option<u64>,
}

pub fn spec() -> ToolSpec {
    super::spec(
        "bash",
        "Run a command in a new shell in /workspace. Jobs started with & live on until the sandbox closes.",
        &["command"],
        json!({
            "command": {"type": "string"},
            "timeout": {"type": "integer", "description": format!("Seconds; default {DEFAULT_SECONDS}")},
        }),
    )
}

pub async fn run(bash: Bash, limit: usize) -> anyhow::Result<ToolResult> {
    let timeout_seconds = bash.timeout.unwrap_or(DEFAULT_SECONDS).clamp(1, MAX_SECONDS);
    let job = ScriptJob { command: bash.command, timeout_seconds, ..ScriptJob::default() };
    let ran = shell::run(&job, Streams::Merged, limit).await?;
    Ok(match ran.exit.fault() {
        None => ToolResult::ok(ran.stdout),
        Some(fault) => ToolResult::error(format!("{}\n[{fault}]", ran.stdout.trim_end()).trim_start()),
    })
}
