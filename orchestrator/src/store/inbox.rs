//! What is still to be done about the messages that came in.

use creel_protocol::{ConversationId, Seq, Source, TurnId};
use rusqlite::params;
use serde::{Deserialize, Serialize};

use super::{
    Conversation, Db, Message, Outgoing,
    columns::{Read, Sql},
};
use crate::{
    names::{ChatId, GroupName},
    refusal::refuse,
};

/// The most unanswered messages that one group may have.
const MAX_BACKLOG: u64 = 10_000;

/// The condition of the partial index `inbox_unsettled`, which a query must repeat to use it.
pub(super) const UNSETTLED: &str = "state IN ('waiting', 'running') AND kind <> 'context'";

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum InputKind {
    /// Wakes the agent.
    Prompt,
    /// Goes along with the next prompt.
    Context,
    /// `/sh`: a turn of its own, without a model.
    Shell,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum InputState {
    Waiting,
    Running,
    Done,
    Failed,
    Stopped,
}

impl InputState {
    pub fn is_settled(self) -> bool {
        !matches!(self, Self::Waiting | Self::Running)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Priority {
    Person,
    Background,
}

pub struct NewInput<'a> {
    pub seq: Seq,
    pub conversation: &'a Conversation,
    pub kind: InputKind,
    pub source: Source,
    pub priority: Priority,
}

/// A conversation that has a turn to run or to finish.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Due {
    pub conversation: ConversationId,
    pub priority: Priority,
    /// Whether it has input that no turn has been offered.
    pub waiting: bool,
}

/// What became of a message.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Trail {
    pub state: InputState,
    pub turn: Option<TurnId>,
    pub replies: Vec<Message>,
}

impl Db {
    pub fn add_input(&self, input: &NewInput<'_>) -> anyhow::Result<()> {
        let NewInput { seq, conversation: Conversation { id, group, .. }, kind, source, priority } = input;
        if *kind != InputKind::Context {
            if self.backlog(group)? >= MAX_BACKLOG {
                refuse!(TooMany, "`{group}` has {MAX_BACKLOG} unanswered messages. Wait, or drop them with /stop.");
            }
            self.wake(group);
        }
        self.execute(
            "INSERT INTO inbox (seq, group_name, conversation, kind, source, priority, state) VALUES (?, ?, ?, ?, ?, ?, 'waiting')",
            params![Sql(seq), Sql(group), Sql(id), Sql(kind), Sql(source), Sql(priority)],
        )
        .map(drop)
    }

    pub fn backlog(&self, group: &GroupName) -> anyhow::Result<u64> {
        self.count(&format!("SELECT count(*) FROM inbox WHERE group_name = ? AND {UNSETTLED}"), [Sql(group)])
    }

    /// Whether the chat has a turn running or waiting.
    pub fn is_busy(&self, group: &GroupName, chat: &ChatId) -> anyhow::Result<bool> {
        let sql = format!(
            "SELECT EXISTS (SELECT 1 FROM inbox JOIN conversations ON id = conversation
                            WHERE inbox.group_name = ? AND chat = ? AND {UNSETTLED})"
        );
        Ok(self.count(&sql, params![Sql(group), Sql(chat)])? > 0)
    }

    pub fn groups_with_work(&self) -> anyhow::Result<Vec<GroupName>> {
        self.all(&format!("SELECT DISTINCT group_name FROM inbox WHERE {UNSETTLED}"), [], |row| row.value("group_name"))
    }

    /// Oldest first.
    pub fn due(&self, group: &GroupName) -> anyhow::Result<Vec<Due>> {
        let sql = format!(
            "SELECT conversation, max(priority = 'person') AS person, max(state = 'waiting') AS waiting
             FROM inbox WHERE group_name = ? AND {UNSETTLED} GROUP BY conversation ORDER BY min(seq)"
        );
        self.all(&sql, [Sql(group)], |row| {
            let priority = if row.get("person")? { Priority::Person } else { Priority::Background };
            Ok(Due { conversation: row.value("conversation")?, priority, waiting: row.get("waiting")? })
        })
    }

    /// Tells each chat that waits on this group why. A chat is told once, however long it waits and however often
    /// Creel restarts meanwhile.
    pub fn explain_delay(&self, group: &GroupName, cause: &str) -> anyhow::Result<()> {
        let sql = format!(
            "SELECT chat, min(seq) AS seq FROM inbox JOIN conversations ON id = conversation
             WHERE inbox.group_name = ? AND {UNSETTLED} GROUP BY chat"
        );
        let text = format!(
            "The sandbox cannot start: {cause}. Your messages are kept, and will be answered once this is mended."
        );
        for (chat, seq) in self.all(&sql, [Sql(group)], |row| Ok((row.value("chat")?, row.value::<Seq>("seq")?)))? {
            let key = Some(format!("delay/{seq}"));
            self.send(&Outgoing { key, reply_to: Some(seq), ..Outgoing::notice(group, &chat, &text) })?;
        }
        Ok(())
    }

    /// A message with no entry in the inbox was dealt with as it came in.
    pub fn trail(&self, group: &GroupName, seq: Seq) -> anyhow::Result<Trail> {
        if self.message(group, seq)?.is_none() {
            refuse!(NotFound, "`{group}` has no message {seq}.");
        }
        let input = self.one("SELECT state, turn FROM inbox WHERE seq = ?", [Sql(&seq)], |row| {
            Ok((row.value("state")?, row.optional::<TurnId>("turn")?))
        })?;
        let (state, turn) = input.unwrap_or((InputState::Done, None));
        let replies = self.all(
            "SELECT * FROM messages WHERE (turn = ? OR reply_to = ?) AND +group_name = ? AND seq > ?2 ORDER BY seq",
            params![turn.as_ref().map(Sql), Sql(&seq), Sql(group)],
            Message::read,
        )?;
        Ok(Trail { state, turn, replies })
    }
}
