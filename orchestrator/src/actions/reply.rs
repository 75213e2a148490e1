//! The results of actions, and their one wording for chats, agents and the terminal.

use std::fmt::{self, Display, Formatter};

use chrono::{DateTime, Timelike, Utc};
use creel_protocol::text::one_line;
use serde::{Deserialize, Serialize};

use super::{configure::ChatView, groups::GroupView, status::Status, task_view::TaskView, webhooks::WebhookView};
use crate::{
    config::{Money, Zone},
    store::{Approval, AuditEntry, DayUsage, Owner, PastRun, Spent, Work},
};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reply {
    Done { message: String },
    Status(Status),
    Usage(Vec<DayUsage>),
    Audit(Vec<AuditEntry>),
    Groups(Vec<GroupView>),
    Group(Box<GroupView>),
    Chats(Vec<ChatView>),
    Tasks(Vec<TaskView>),
    Task(Box<TaskView>),
    Webhooks(Vec<WebhookView>),
    Webhook(Box<WebhookView>),
    Approvals(Vec<Approval>),
    Owners(Vec<Owner>),
    Workflows(super::run_view::Workflows),
    Run(Box<super::run_view::RunView>),
    Found(crate::memory::Found),
    Pairing { code: String },
}

impl Reply {
    pub fn done(message: impl Into<String>) -> Self {
        Self::Done { message: message.into() }
    }

    /// The wording for the owner's terminal. The usual one also reaches chats, agents and the audit log.
    pub fn with_secrets(&self) -> String {
        match self {
            Self::Pairing { code } => format!(
                "To become the owner, send this to the bot in a private chat within {} minutes (in Slack, with ! for /): /pair {code}",
                super::pairing::CODE_MINUTES
            ),
            Self::Webhook(hook) => hook
                .secret
                .iter()
                .fold(self.to_string(), |text, secret| format!("{text}\nSecret, shown only now: {secret}")),
            _ => self.to_string(),
        }
    }

    /// The JSON of what it holds, without the name of its kind.
    pub fn content(&self) -> serde_json::Value {
        match serde_json::to_value(self) {
            Ok(serde_json::Value::Object(kind)) => kind.into_values().next().unwrap_or_default(),
            _ => serde_json::Value::Null,
        }
    }
}

impl Display for Reply {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(&match self {
            Self::Done { message } => message.clone(),
            Self::Status(status) => status_text(status),
            Self::Usage(days) => list(days, "No model calls in that time.", |usage| {
                format!("{} {}: {}", usage.day, usage.group, spent(usage.spent))
            }),
            Self::Audit(entries) => list(entries, "No actions yet.", |entry| {
                let AuditEntry { at, group, caller, action, refused, result } = entry;
                let (at, verdict) = (at.format("%F %TZ"), if *refused { "refused: " } else { "" });
                format!("{at} {caller} in {group}: {} → {verdict}{}", one_line(action, 200), one_line(result, 120))
            }),
            Self::Groups(groups) => list(groups, "No groups.", group_line),
            Self::Group(group) => group_text(group),
            Self::Chats(chats) => {
                list(chats, "No channel has seen a chat yet.", |ChatView { chat, title, group, .. }| {
                    format!(
                        "`{chat}` {title:?}: {}",
                        group.as_ref().map_or("not registered".into(), |group| format!("in `{group}`"))
                    )
                })
            }
            Self::Tasks(tasks) => list(tasks, "No tasks.", TaskView::line),
            Self::Owners(owners) => list(owners, "No account is paired. `creel pair` pairs one.", |owner| {
                format!("{} {:?}", owner.sender, owner.name)
            }),
            Self::Pairing { .. } => "A pairing code was made.".into(),
            Self::Found(found) => found.to_string(),
            Self::Task(task) => task.to_string(),
            Self::Workflows(workflows) => workflows.to_string(),
            Self::Run(run) => run.to_string(),
            Self::Webhooks(hooks) => {
                list(hooks, "No webhooks.", |hook| format!("{} ({}): POST {}", hook.name, hook.group, hook.path))
            }
            Self::Webhook(hook) => hook.to_string(),
            Self::Approvals(approvals) => {
                list(approvals, "No request is waiting.", |Approval { id, group, summary, .. }| {
                    format!("Request {id}, from the agent of `{group}`:\n```\n{summary}\n```")
                })
            }
        })
    }
}

fn list<T>(items: &[T], empty: &str, line: impl Fn(&T) -> String) -> String {
    if items.is_empty() { empty.into() } else { items.iter().map(line).collect::<Vec<_>>().join("\n") }
}

pub(super) fn spent(spent: Spent) -> String {
    let Spent { calls, tokens, money, unpriced_calls } = spent;
    let cost = match unpriced_calls {
        0 if money == Money(0) => String::new(),
        0 => format!(", cost {money}"),
        _ if spent.has_no_price() => ", no price".into(),
        _ => format!(", cost {money} and no price for {unpriced_calls} of the calls"),
    };
    format!("{tokens} tokens in {calls} {}{cost}", if calls == 1 { "call" } else { "calls" })
}

pub(super) fn local(at: DateTime<Utc>, zone: Zone) -> String {
    let form = if at.second() == 0 { "%a %F %R %Z" } else { "%a %F %T %Z" };
    at.with_timezone(&zone.0).format(form).to_string()
}

/// What a task or a webhook does, and how its runs went.
pub(super) fn work_text(work: &Work, runs: &[PastRun], zone: Zone) -> String {
    let mut lines = Vec::from_iter(work.chat.iter().map(|chat| format!("Chat: {chat}")));
    if let Some(call) = &work.workflow {
        lines.push(
            call.inputs
                .iter()
                .fold(format!("Workflow: {}", call.name), |line, (name, value)| format!("{line} {name}={value:?}")),
        );
    }
    lines.extend(work.script.iter().map(|script| format!("Script: {script}")));
    lines.extend(work.prompt.iter().map(|prompt| format!("Prompt ({} context): {prompt}", work.context)));
    lines.extend(runs.iter().map(|PastRun { due_at, state, result, seconds, usage, .. }| {
        let took = seconds.map(|seconds| format!(", {seconds:.1} s, {}", spent(*usage))).unwrap_or_default();
        format!("- {}: {state}{took}. {result}", local(*due_at, zone)).trim_end().into()
    }));
    lines.join("\n")
}

fn group_line(group: &GroupView) -> String {
    let GroupView { name, sandbox, backlog, today, problems, .. } = group;
    let problem = if problems.is_empty() { "" } else { ", has a problem" };
    let paused = if group.paused { "paused, " } else { "" };
    format!("{name}: {paused}sandbox {sandbox}, {backlog} unanswered, {} tokens today{problem}", today.tokens)
}

fn group_text(group: &GroupView) -> String {
    let chats = group.settings.chats.iter().map(|chat| format!(", {chat}")).collect::<String>();
    let mut lines = vec![
        format!("Group: {}{}", group.name, if group.paused { ", paused" } else { "" }),
        format!("Folder: {}", group.folder.display()),
        format!("Chats: local{chats}"),
        format!("Model: {}", group.model.as_deref().unwrap_or("none")),
        format!("Sandbox: {}, image {}", group.sandbox, group.image),
        format!("Network: {}", group.settings.network),
        format!("Unanswered: {}", group.backlog),
        format!(
            "Today: {}, of a budget of {} tokens and {} in money",
            spent(group.today),
            group.budget.tokens,
            group.budget.money
        ),
    ];
    lines.extend(group.settings.services.iter().map(|service| format!("Service: {service}")));
    lines.extend(
        group.settings.mounts.iter().map(|mount| format!("Mount: {}, {}", mount.path.display(), mount.access())),
    );
    lines.extend(group.problems.iter().map(|problem| format!("Problem: {problem}")));
    lines.join("\n")
}

fn status_text(status: &Status) -> String {
    let mut lines = vec![
        format!("Creel {}", status.version),
        format!("Model: {}", status.model.as_deref().unwrap_or("none; run `creel setup`")),
        format!("Sandboxes: {} of {}", status.sandboxes, status.max_sandboxes),
        format!(
            "Today: {}, of a budget of {} tokens and {} in money",
            spent(status.today),
            status.budget.tokens,
            status.budget.money
        ),
    ];
    for (name, channel) in &status.channels {
        lines.push(format!(
            "Channel {name}: {}{}{}",
            channel.state,
            if channel.detail.is_empty() { "" } else { ", " },
            channel.detail
        ));
        lines.extend(channel.advice.iter().map(|advice| format!("Note on {name}: {advice}")));
    }
    lines.extend((status.unsent > 0).then(|| format!("Replies waiting for their channel: {}", status.unsent)));
    lines
        .extend((status.approvals > 0).then(|| format!("Requests waiting for you: {} (/approvals)", status.approvals)));
    lines.extend(status.problems.iter().map(|problem| format!("Problem: {problem}")));
    lines.push(String::new());
    lines.extend(status.groups.iter().map(group_line));
    lines.join("\n")
}
