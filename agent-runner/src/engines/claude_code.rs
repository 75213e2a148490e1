//! Claude Code: one long-lived process for each conversation, spoken to in stream JSON.
//!
//! A turn that is stopped drops its process, which ends all that it started. The next one resumes the session.

use std::{
    collections::{HashSet, VecDeque},
    sync::{Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use creel_protocol::{Answer, CallNumber, ConversationId, Outcome, Progress, sandbox::GATEWAY_ADDRESS};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::process::Command;

use super::{Drive, PLACEHOLDER_KEY, Session, bridge::Bridge, failure};
use crate::{internal, piped::Piped, tools, transcript::Call};

/// Each holds well over 100 MB.
const IDLE_PROCESSES: usize = 3;
/// Its own scheduler would die with the sandbox, and its web tools run at the provider, outside the network rule.
const DISALLOWED: &str =
    "CronCreate,CronDelete,CronList,ScheduleWakeup,RemoteTrigger,WebFetch,WebSearch,AskUserQuestion";
/// The end of an agent in the background is followed, within this time, by a turn that reports it.
const AFTERMATH: Duration = Duration::from_secs(3);

static IDLE: Mutex<VecDeque<Process>> = Mutex::new(VecDeque::new());

struct Process {
    conversation: ConversationId,
    /// All that it was started with and cannot change.
    setting: String,
    piped: Piped,
    bridge: Bridge,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Event {
    #[serde(rename = "type")]
    kind: String,
    subtype: String,
    session_id: String,
    command_uuid: String,
    state: String,
    task_id: String,
    task_type: String,
    parent_tool_use_id: Option<String>,
    message: Value,
    event: Value,
    is_error: bool,
    result: Option<String>,
}

fn idle() -> MutexGuard<'static, VecDeque<Process>> {
    IDLE.lock().unwrap_or_else(PoisonError::into_inner)
}

fn take(conversation: ConversationId) -> Option<Process> {
    let mut idle = idle();
    idle.iter().position(|process| process.conversation == conversation).and_then(|place| idle.remove(place))
}

pub fn forget(conversation: ConversationId) {
    take(conversation);
}

pub(super) async fn run(drive: &mut Drive<'_>, session: &Session, text: &str) -> anyhow::Result<Outcome> {
    let setting = json!([drive.job.model, drive.job.max_steps, drive.instructions_and_memory(), drive.toolbox.specs()])
        .to_string();
    let usable = take(drive.transcript.conversation)
        .take_if(|process| process.setting == setting && *session != Session::New && process.piped.is_alive());
    let mut process = usable.map_or_else(|| start(drive, session, setting), Ok)?;
    let outcome = tokio::select! {
        never = process.bridge.serve(drive.toolbox, drive.first_call) => never,
        outcome = converse(drive, &mut process.piped, text) => outcome?,
    };
    idle().push_front(process);
    idle().truncate(IDLE_PROCESSES);
    Ok(outcome)
}

fn start(drive: &Drive<'_>, session: &Session, setting: String) -> anyhow::Result<Process> {
    let (conversation, model) = (drive.transcript.conversation, &drive.job.model);
    let bridge = Bridge::open(conversation)?;
    let ((program, arguments), instructions) = (bridge.command(), bridge.folder.join("instructions.md"));
    std::fs::write(&instructions, drive.instructions_and_memory())?;
    let mut claude = Command::new("claude");
    claude.args([
        "--print",
        "--verbose",
        "--input-format",
        "stream-json",
        "--output-format",
        "stream-json",
        "--include-partial-messages",
    ]);
    claude.args(["--permission-mode", "bypassPermissions", "--disallowedTools", DISALLOWED, "--model", &model.name]);
    claude.args([
        "--strict-mcp-config",
        "--mcp-config",
        &json!({"mcpServers": {"creel": {"command": program, "args": arguments}}}).to_string(),
    ]);
    // It would otherwise resume with the instructions and the memory that the session began with.
    claude.args(["--system-prompt-snapshot", "off"]);
    claude.args(["--max-turns", &drive.job.max_steps.to_string(), "--append-system-prompt-file"]).arg(instructions);
    claude
        .args(model.effort.iter().flat_map(|effort| ["--effort", effort]))
        .args(model.fallback.iter().flat_map(|name| ["--fallback-model", name]));
    match session {
        Session::New => &mut claude,
        Session::Resume(id) => claude.args(["--resume", id]),
        Session::Fork(id) => claude.args(["--resume", id, "--fork-session"]),
    };
    claude.envs(["HAIKU", "SONNET", "OPUS"].map(|size| (format!("ANTHROPIC_DEFAULT_{size}_MODEL"), &model.name)));
    claude.envs([
        ("ANTHROPIC_BASE_URL", format!("http://{GATEWAY_ADDRESS}/anthropic").as_str()),
        ("ANTHROPIC_API_KEY", PLACEHOLDER_KEY),
        ("CLAUDE_CODE_MAX_OUTPUT_TOKENS", &model.max_output_tokens.to_string()),
        ("CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC", "1"),
        ("CLAUDE_CODE_EXPERIMENTAL_AGENT_TEAMS", "1"),
        ("ENABLE_TOOL_SEARCH", "false"),
        // Under a rootless engine the user is 0, which it otherwise refuses.
        ("IS_SANDBOX", "1"),
    ]);
    Ok(Process { conversation, setting, piped: Piped::start(&mut claude)?, bridge })
}

async fn say(piped: &mut Piped, text: &str) -> anyhow::Result<String> {
    let id = uuid::Uuid::new_v4().to_string();
    piped.send(&json!({"type": "user", "uuid": id, "message": {"role": "user", "content": text}})).await.map(|()| id)
}

/// The turn lasts until every message is answered and no agent works in the background.
async fn converse(drive: &mut Drive<'_>, piped: &mut Piped, text: &str) -> anyhow::Result<Outcome> {
    let (mut unanswered, mut agents) = (HashSet::from([say(piped, text).await?]), HashSet::new());
    let (mut busy, mut had_agents, mut last, mut filter) = (false, false, String::new(), internal::Filter::default());
    let (mut numbers, mut refused) = ((drive.first_call + 5000..).map(CallNumber), Vec::new());
    loop {
        let quiet = unanswered.is_empty() && agents.is_empty() && !busy;
        if quiet && !had_agents {
            return Ok(Outcome::Answered(last));
        }
        let event: Event = tokio::select! {
            event = piped.receive() => serde_json::from_value(event?).unwrap_or_default(),
            messages = drive.link.offered() => {
                unanswered.insert(say(piped, &drive.take_in(messages)?).await?);
                continue;
            }
            () = tokio::time::sleep(AFTERMATH), if quiet => return Ok(Outcome::Answered(last)),
        };
        match (event.kind.as_str(), event.subtype.as_str()) {
            ("system", "init") => busy = drive.begin(&event.session_id).map(|()| true)?,
            ("system", "task_started") if event.task_type != "local_bash" => had_agents |= agents.insert(event.task_id),
            ("system", "task_notification") => agents.retain(|id| *id != event.task_id),
            ("command_lifecycle", _) if !["queued", "started"].contains(&event.state.as_str()) => {
                unanswered.retain(|id| *id != event.command_uuid)
            }
            ("stream_event", _) if event.parent_tool_use_id.is_none() => {
                drive.link.stream_text(&filter.push(event.event["delta"]["text"].as_str().unwrap_or_default()))
            }
            ("assistant", _) => {
                for block in event.message["content"]
                    .as_array()
                    .into_iter()
                    .flatten()
                    .filter(|block| block["type"] == "tool_use")
                {
                    let call = Call {
                        id: String::new(),
                        name: block["name"].as_str().unwrap_or_default().into(),
                        arguments: Some(block["input"].clone()),
                    };
                    drive.link.progress(Progress::Tool { summary: tools::summary(&call), name: call.name });
                }
            }
            ("result", subtype) if event.is_error && !drive.began => anyhow::bail!("it did not start ({subtype})"),
            ("result", subtype) if event.is_error => return Ok(failure(event.result.as_deref().unwrap_or(subtype))),
            ("result", _) => {
                (busy, last) = (false, event.result.unwrap_or_default());
                // More is to come, so this goes out now. If it turns out to be the last, it is not sent twice.
                let text = internal::visible(&last);
                if let Some(number) =
                    numbers.next().filter(|_| !text.is_empty() && (had_agents || unanswered.len() > 1))
                {
                    let sent = drive.link.request(number, "send_message", json!({"text": text})).await?;
                    refused.extend(matches!(sent, Answer::Refused(_)).then_some(text));
                }
                // What could not go out by itself goes with the answer.
                let earlier = refused.iter().filter(|text| **text != internal::visible(&last));
                last = earlier.map(|text| format!("{text}\n\n")).collect::<String>() + &last;
            }
            _ => {}
        }
    }
}
