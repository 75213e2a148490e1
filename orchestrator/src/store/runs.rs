//! Runs of tasks and webhooks: how one enters the inbox, and what is kept of it.
//!
//! A run has a conversation of its own, which is why it never blocks the chat.

use std::collections::BTreeMap;

use chrono::{DateTime, Utc};
use creel_protocol::{ConversationId, Enclosures, TurnId, text::one_line};
use rusqlite::{Row, params};
use serde::{Deserialize, Serialize};

use super::{
    Conversation, Db, Ending, InputKind, Note, Outgoing, Spent, Task,
    columns::{Read, Sql},
    now,
    usage::SUMS,
};
use crate::{
    names::{ChatId, GroupName, HookName, InputName, RunId, TaskId, WorkflowName, choice, serde_as_text},
    workflow::Graph,
};

/// How many runs of each task and webhook are kept.
const HISTORY: u32 = 200;
const RESULT_BYTES: usize = 300;

choice! {
    /// What the agent knows at the start of a run.
    Context { Chat, Isolated }
}

choice! {
    RunState { Running, Answered, Silent, Failed, Stopped, Missed, Skipped }
}

// The doc comments serve as the tool's description. This is a stored format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct WorkflowCall {
    pub name: WorkflowName,
    /// A text for each input's name
    #[serde(default)]
    pub inputs: BTreeMap<InputName, String>,
}

impl WorkflowCall {
    pub fn new(name: WorkflowName, inputs: &[Assignment]) -> Self {
        Self { name, inputs: inputs.iter().map(|Assignment(name, value)| (name.clone(), value.clone())).collect() }
    }
}

/// `NAME=VALUE`
#[derive(Clone, Debug, PartialEq)]
pub struct Assignment(InputName, String);

impl std::str::FromStr for Assignment {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (name, value) = text.split_once('=').ok_or("Write an input as NAME=VALUE.")?;
        Ok(Self(name.parse()?, value.into()))
    }
}

impl std::fmt::Display for Assignment {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}={}", self.0, self.1)
    }
}

serde_as_text!(Assignment);

/// Either `workflow` is set, or at least one of `prompt` and `script`. This is a stored format.
#[derive(Clone, Debug, Default, Serialize, Deserialize, schemars::JsonSchema)]
pub struct Work {
    pub prompt: Option<String>,
    pub script: Option<String>,
    pub context: Context,
    /// `None` for whichever chat of the group comes first at the time.
    pub chat: Option<ChatId>,
    pub workflow: Option<WorkflowCall>,
}

#[derive(Clone, Copy)]
pub enum Cause<'a> {
    Task(&'a Task),
    Webhook(&'a HookName),
}

impl<'a> Cause<'a> {
    fn columns(self) -> (Option<Sql<&'a TaskId>>, Option<Sql<&'a HookName>>) {
        match self {
            Self::Task(task) => (Some(Sql(&task.id)), None),
            Self::Webhook(name) => (None, Some(Sql(name))),
        }
    }
}

pub struct OpenRun {
    id: RunId,
    task: Option<TaskId>,
    label: String,
    pub work: Work,
}

#[derive(Clone, Debug, Serialize, Deserialize, schemars::JsonSchema)]
pub struct PastRun {
    pub due_at: DateTime<Utc>,
    pub started_at: DateTime<Utc>,
    pub state: RunState,
    /// The start of its answer, or why it has none.
    pub result: String,
    pub seconds: Option<f64>,
    pub usage: Spent,
}

impl Db {
    /// Claims the occurrence and puts its work in the inbox. Does nothing if it has been claimed before.
    pub fn start_run(
        &self,
        cause: Cause<'_>,
        due_at: DateTime<Utc>,
        (group, chat): (&GroupName, &ChatId),
        work: &Work,
        payload: Option<String>,
    ) -> anyhow::Result<()> {
        let Some(run) = self.claim(cause, due_at, work)? else { return Ok(()) };
        if let Some(WorkflowCall { name, mut inputs }) = work.workflow.clone() {
            inputs.extend(payload.map(|payload| (InputName::payload(), payload)));
            return self.add_workflow_run(&name, (group, chat), &Graph::unread(inputs), Some(run.id)).map(drop);
        }
        match &work.script {
            Some(script) => {
                self.enter(&run, &self.side_conversation(group, chat, None)?, InputKind::Script, script, payload)
            }
            None => self.wake_agent(&run, group, chat, payload),
        }
    }

    /// Records an occurrence that does not run.
    pub fn pass_over(&self, task: &Task, due_at: DateTime<Utc>, state: RunState, why: &str) -> anyhow::Result<()> {
        let run = self.claim(Cause::Task(task), due_at, &task.plan.work)?;
        run.map_or(Ok(()), |run| self.close_run(&run, state, why, None))
    }

    pub fn wake_agent(
        &self,
        run: &OpenRun,
        group: &GroupName,
        chat: &ChatId,
        data: Option<String>,
    ) -> anyhow::Result<()> {
        let fork_of = match run.work.context {
            Context::Chat => Some(self.chat_conversation(group, chat)?.id),
            Context::Isolated => None,
        };
        let prompt = run.work.prompt.as_deref().unwrap_or_default();
        self.enter(run, &self.side_conversation(group, chat, fork_of)?, InputKind::Prompt, prompt, data)
    }

    pub fn open_run(&self, conversation: ConversationId) -> anyhow::Result<Option<OpenRun>> {
        self.one("SELECT * FROM runs WHERE conversation = ? AND ended_at IS NULL", [Sql(&conversation)], read_open)
    }

    /// The task whose run began this conversation, which goes on after a question.
    pub fn task_of(&self, conversation: ConversationId) -> anyhow::Result<Option<TaskId>> {
        Ok(self
            .one("SELECT task FROM runs WHERE conversation = ?", [Sql(&conversation)], |row| row.optional("task"))?
            .flatten())
    }

    pub fn is_running(&self, task: TaskId) -> anyhow::Result<bool> {
        Ok(self.count("SELECT count(*) FROM runs WHERE task = ? AND ended_at IS NULL", [Sql(&task)])? > 0)
    }

    /// Newest first.
    pub fn past_runs(&self, cause: Cause<'_>, limit: u32) -> anyhow::Result<Vec<PastRun>> {
        let (task, webhook) = cause.columns();
        let sql = "SELECT * FROM runs WHERE task = ? OR webhook = ? ORDER BY id DESC LIMIT ?";
        let usage = format!("SELECT {SUMS} FROM usage WHERE turn = ?");
        self.all(sql, params![task, webhook, limit], |row| {
            let (started_at, ended_at) = (row.value("started_at")?, row.optional::<DateTime<Utc>>("ended_at")?);
            let turn: Option<String> = row.get("turn")?;
            Ok(PastRun {
                due_at: row.value("due_at")?,
                started_at,
                state: row.value("state")?,
                result: row.get("result")?,
                seconds: ended_at.map(|ended_at| (ended_at - started_at).as_seconds_f64()),
                usage: self.connection.prepare_cached(&usage)?.query_row([turn], Spent::read)?,
            })
        })
    }

    /// Says whether it was still open.
    pub fn end_run_by_id(&self, id: RunId, at: (&GroupName, &ChatId), ending: &Ending) -> anyhow::Result<bool> {
        let run = self.one("SELECT * FROM runs WHERE id = ? AND ended_at IS NULL", [Sql(&id)], read_open)?;
        run.map_or(Ok(false), |run| self.end_run(&run, None, at, ending).map(|()| true))
    }

    /// Ends the run with its turn. A task's failure is told when it is the first in a row, and when it pauses the task.
    pub(super) fn end_run(
        &self,
        run: &OpenRun,
        turn: Option<TurnId>,
        (group, chat): (&GroupName, &ChatId),
        ending: &Ending,
    ) -> anyhow::Result<()> {
        let (state, result) = match ending {
            Ending::Answer(text)
                if text.trim().is_empty() && turn.map_or(Ok(0), |turn| self.sent_in_turn(turn))? == 0 =>
            {
                (RunState::Silent, "")
            }
            Ending::Answer(text) => (RunState::Answered, text.as_str()),
            Ending::Failure(text) => (RunState::Failed, text.as_str()),
            Ending::Stopped => (RunState::Stopped, ""),
        };
        self.close_run(run, state, result, turn)?;
        let (failed, label) = (state == RunState::Failed, &run.label);
        let mut notice = failed.then(|| format!("A run of {label} failed: {result}"));
        if let Some(id) = run.task {
            let mut task = Task { waiting: false, ..self.task(id)? };
            task.failures = if failed { task.failures + 1 } else { 0 };
            if task.failures >= task.plan.max_failures.get() && task.next_at.is_some() && !task.paused {
                task.paused = true;
                notice = Some(format!(
                    "Paused {label} after {} failures in a row; `/resume task {id}` starts it again. The last one: {result}",
                    task.failures
                ));
            } else if task.failures > 1 {
                notice = None;
            }
            self.save_task(&task)?;
        } else if self.follows_a_failure(run)? {
            notice = None;
        }
        notice.map_or(Ok(()), |notice| self.send(&Outgoing::notice(group, chat, &notice)).map(drop))
    }

    fn follows_a_failure(&self, run: &OpenRun) -> anyhow::Result<bool> {
        let sql = "SELECT state = 'failed' FROM runs WHERE webhook = (SELECT webhook FROM runs WHERE id = ?1)
                   AND id <> ?1 AND ended_at IS NOT NULL ORDER BY ended_at DESC LIMIT 1";
        Ok(self.count(sql, [Sql(&run.id)])? > 0)
    }

    fn claim(&self, cause: Cause<'_>, due_at: DateTime<Utc>, work: &Work) -> anyhow::Result<Option<OpenRun>> {
        let (task, webhook) = cause.columns();
        let label = match cause {
            Cause::Task(task) => task.label(),
            Cause::Webhook(name) => format!("webhook {name}"),
        };
        self.execute(
            "DELETE FROM runs WHERE ended_at IS NOT NULL AND id IN
             (SELECT id FROM runs WHERE task = ? OR webhook = ? ORDER BY id DESC LIMIT -1 OFFSET ?)",
            params![task, webhook, HISTORY - 1],
        )?;
        self.one(
            "INSERT INTO runs (task, webhook, label, work, due_at, started_at, state, result)
             VALUES (?, ?, ?, ?, ?, ?, 'running', '') ON CONFLICT DO NOTHING RETURNING *",
            params![task, webhook, label, Sql(work), Sql(due_at), now()],
            read_open,
        )
    }

    fn enter(
        &self,
        run: &OpenRun,
        conversation: &Conversation,
        kind: InputKind,
        text: &str,
        data: Option<String>,
    ) -> anyhow::Result<()> {
        self.require_room(&conversation.group)?;
        self.execute("UPDATE runs SET conversation = ? WHERE id = ?", params![Sql(&conversation.id), Sql(&run.id)])?;
        let enclosures = Enclosures { data, ..Enclosures::default() };
        self.add_note(conversation, &Note { kind, sender: &run.label, text, enclosures })
    }

    fn close_run(&self, run: &OpenRun, state: RunState, result: &str, turn: Option<TurnId>) -> anyhow::Result<()> {
        self.execute(
            "UPDATE runs SET state = ?, result = ?, turn = ?, ended_at = ?, work = NULL WHERE id = ?",
            params![Sql(&state), one_line(result, RESULT_BYTES), turn.as_ref().map(Sql), now(), Sql(&run.id)],
        )
        .map(drop)
    }
}

fn read_open(row: &Row<'_>) -> rusqlite::Result<OpenRun> {
    Ok(OpenRun {
        id: row.value("id")?,
        task: row.optional("task")?,
        label: row.get("label")?,
        work: row.value("work")?,
    })
}
