//! What is still to be done about the messages that came in.

use creel_protocol::{ConversationId, Enclosures, Seq, Source, TurnId};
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

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum InputKind {
    /// Wakes the agent.
    Prompt,
    /// Goes along with the next prompt.
    Context,
    /// `/sh`: a turn of its own, without a model.
    Shell,
    /// A task's or a webhook's script: likewise.
    Script,
    /// `/compact`: a turn of its own.
    Compact,
    /// After `/new`: the old conversation's last turn, which archives it.
    Close,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, schemars::JsonSchema)]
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
    pub enclosures: Enclosures,
}

/// Input that Creel itself writes, and that no chat shows.
pub struct Note<'a> {
    pub kind: InputKind,
    pub sender: &'a str,
    pub text: &'a str,
    pub enclosures: Enclosures,
}

impl<'a> Note<'a> {
    pub fn prompt(text: &'a str) -> Self {
        Self { kind: InputKind::Prompt, sender: "Creel", text, enclosures: Enclosures::default() }
    }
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
#[derive(Clone, Debug, Serialize, Deserialize, schemars::JsonSchema)]
pub struct Trail {
    pub state: InputState,
    #[schemars(with = "Option<String>")]
    pub turn: Option<TurnId>,
    pub replies: Vec<Message>,
}

impl Db {
    pub fn add_input(&self, input: &NewInput<'_>) -> anyhow::Result<()> {
        let NewInput { seq, conversation: Conversation { id, group, .. }, kind, source, priority, enclosures } = input;
        if *kind != InputKind::Context {
            // A request's outcome or a team's report must get through, and there are few of those.
            if *source != Source::Creel {
                self.require_room(group)?;
            }
            if *priority == Priority::Person {
                self.execute("UPDATE conversations SET hops = 0 WHERE id = ? AND hops > 0", [Sql(id)])?;
            }
            self.wake(group);
        }
        self.execute(
            "INSERT INTO inbox (seq, group_name, conversation, kind, source, priority, enclosures, state)
             VALUES (?, ?, ?, ?, ?, ?, ?, 'waiting')",
            params![
                Sql(seq),
                Sql(group),
                Sql(id),
                Sql(kind),
                Sql(source),
                Sql(priority),
                (*enclosures != Enclosures::default()).then_some(Sql(enclosures))
            ],
        )
        .map(drop)
    }

    pub fn add_note(&self, conversation: &Conversation, note: &Note<'_>) -> anyhow::Result<()> {
        self.execute(
        "INSERT INTO messages (group_name, chat, role, sender, text, at, hidden) VALUES (?, ?, 'system', ?, ?, ?, TRUE)",
        params![Sql(&conversation.group), Sql(&conversation.chat), note.sender, note.text, super::now()],
    )?;
        let (seq, enclosures) = (Seq(self.connection.last_insert_rowid()), note.enclosures.clone());
        self.add_input(&NewInput {
            seq,
            conversation,
            kind: note.kind,
            source: Source::Creel,
            priority: Priority::Background,
            enclosures,
        })
    }

    pub(super) fn require_room(&self, group: &GroupName) -> anyhow::Result<()> {
        if self.backlog(group)? >= MAX_BACKLOG {
            refuse!(TooMany, "`{group}` has {MAX_BACKLOG} unanswered messages. Wait, or drop them with /stop.");
        }
        Ok(())
    }

    pub fn backlog(&self, group: &GroupName) -> anyhow::Result<u64> {
        self.count("SELECT coalesce(sum(waiting + running), 0) FROM backlogs WHERE group_name = ?", [Sql(group)])
    }

    /// Whether a person in the chat is waiting for a turn.
    pub fn is_busy(&self, group: &GroupName, chat: &ChatId) -> anyhow::Result<bool> {
        let sql = "SELECT EXISTS (SELECT 1 FROM backlogs CROSS JOIN conversations ON id = conversation
                                  WHERE backlogs.group_name = ? AND chat = ? AND of_people > 0)";
        Ok(self.count(sql, params![Sql(group), Sql(chat)])? > 0)
    }

    /// The chats and threads in which the group has unsettled work.
    pub fn chats_with_work(&self, group: &GroupName) -> anyhow::Result<Vec<ChatId>> {
        let sql = "SELECT DISTINCT chat FROM backlogs CROSS JOIN conversations ON id = conversation
                   WHERE backlogs.group_name = ?";
        self.all(sql, [Sql(group)], |row| row.value("chat"))
    }

    pub fn groups_with_work(&self) -> anyhow::Result<Vec<GroupName>> {
        self.all("SELECT DISTINCT group_name FROM backlogs", [], |row| row.value("group_name"))
    }

    /// Oldest first. In a paused group, only the turns that have begun.
    pub fn due(&self, group: &GroupName) -> anyhow::Result<Vec<Due>> {
        self.unsettled(group, self.paused_since(group)?.is_none())
    }

    pub(super) fn unsettled(&self, group: &GroupName, also_waiting: bool) -> anyhow::Result<Vec<Due>> {
        let sql = "SELECT conversation, of_people > 0 AS person, ?2 AND waiting > 0 AS waiting FROM backlogs
                   WHERE group_name = ?1 AND (?2 OR running > 0) ORDER BY since";
        self.all(sql, params![Sql(group), also_waiting], |row| {
            let priority = if row.get("person")? { Priority::Person } else { Priority::Background };
            Ok(Due { conversation: row.value("conversation")?, priority, waiting: row.get("waiting")? })
        })
    }

    pub fn explain_delay(&self, group: &GroupName, cause: &str) -> anyhow::Result<()> {
        let text = format!(
            "The sandbox cannot start: {cause}. Your messages are kept, and will be answered once this is mended."
        );
        self.tell_waiting(group, "delay", &text)
    }

    /// Tells each chat that waits on this group. A chat hears one notice of a kind, however long it waits and however
    /// often Creel restarts meanwhile.
    pub fn tell_waiting(&self, group: &GroupName, kind: &str, text: &str) -> anyhow::Result<()> {
        let sql = "SELECT chat, min(seq) AS seq FROM backlogs CROSS JOIN conversations ON id = backlogs.conversation
                   CROSS JOIN inbox ON inbox.conversation = id AND seq >= since
                   WHERE backlogs.group_name = ? AND state IN ('waiting', 'running') AND kind <> 'context' GROUP BY chat";
        for (chat, seq) in self.all(sql, [Sql(group)], |row| Ok((row.value("chat")?, row.value::<Seq>("seq")?)))? {
            let key = Some(format!("{kind}/{seq}"));
            self.send(&Outgoing { key, reply_to: Some(seq), ..Outgoing::notice(group, &chat, text) })?;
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
