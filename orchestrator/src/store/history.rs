//! What happened, for the owner to look back on: chats, turns step by step, and the way of one message.

use chrono::{DateTime, Utc};
use creel_protocol::{Enclosures, Seq, TurnId, sandbox::WORKSPACE, text::one_line};
use rusqlite::{Row, params};

use super::{
    Db, InputKind, InputState, Message, Role,
    columns::{Read, Sql},
    now,
};
use crate::{
    names::{ChatId, GroupName, choice},
    refusal::Kind,
};

const KEPT_REFUSALS: u32 = 200;
/// One search reads this many messages at most, so that chats are not kept waiting.
const SEARCHED: i64 = 50_000;

choice! {
    /// Why a message from a channel woke the agent, or did not.
    Cue { Word, Addressed, NotRequired, Absent, Bot }
}

pub struct Said {
    /// For a removed group, this is no valid name.
    pub group: String,
    pub chat: ChatId,
    pub message: Message,
    /// The files that came with it, by their paths in the workspace. Only a chat's page reads them.
    pub attached: Vec<String>,
}

impl Said {
    pub fn group_is_removed(&self) -> bool {
        self.group.parse::<GroupName>().is_err()
    }
    fn read(row: &Row<'_>) -> rusqlite::Result<Self> {
        Ok(Self {
            group: row.get("group_name")?,
            chat: row.value("chat")?,
            message: Message::read(row)?,
            attached: Vec::new(),
        })
    }
}

/// A call of the model or of a tool.
pub struct Moment {
    pub at: DateTime<Utc>,
    pub name: String,
    pub summary: String,
    pub tokens: Option<u64>,
}

pub struct PastTurn {
    pub state: InputState,
    pub started_at: DateTime<Utc>,
    pub ended_at: Option<DateTime<Utc>>,
    pub moments: Vec<Moment>,
}

pub struct Delivery {
    pub reply: Message,
    pub sent_at: Option<DateTime<Utc>>,
    pub error: Option<String>,
}

pub struct Way {
    pub said: Said,
    pub cue: Option<Cue>,
    /// `None` for a message that was dealt with as it came in.
    pub input: Option<(InputKind, InputState)>,
    pub turn: Option<PastTurn>,
    pub deliveries: Vec<Delivery>,
}

impl Db {
    pub fn note_cue(&self, seq: Seq, cue: Cue) -> anyhow::Result<()> {
        self.execute("UPDATE messages SET cue = ? WHERE seq = ?", params![Sql(&cue), Sql(&seq)]).map(drop)
    }

    pub fn note_tool_call(&self, turn: TurnId, at: DateTime<Utc>, name: &str, summary: &str) -> anyhow::Result<()> {
        let values = params![Sql(&turn), Sql(at), one_line(name, 80), one_line(summary, 200)];
        self.execute("INSERT INTO tool_calls VALUES (?, ?, ?, ?)", values).map(drop)
    }

    pub fn note_refusal(&self, group: &GroupName, reason: &str) -> anyhow::Result<()> {
        self.execute("INSERT INTO refusals VALUES (NULL, ?, ?, ?)", params![Sql(group), now(), reason])?;
        self.changed(group);
        let old = "DELETE FROM refusals WHERE id IN (SELECT id FROM refusals WHERE group_name = ? ORDER BY id DESC LIMIT -1 OFFSET ?)";
        self.execute(old, params![Sql(group), KEPT_REFUSALS]).map(drop)
    }

    /// Newest first.
    pub fn refusals(&self, group: &GroupName) -> anyhow::Result<Vec<(DateTime<Utc>, String)>> {
        self.all("SELECT * FROM refusals WHERE group_name = ? ORDER BY id DESC", [Sql(group)], |row| {
            Ok((row.value("at")?, row.get("reason")?))
        })
    }

    /// In all of the group's chats, newest first.
    pub fn said_before(&self, group: &GroupName, before: Seq, limit: u32) -> anyhow::Result<Vec<Said>> {
        let sql = "SELECT messages.*, enclosures FROM messages LEFT JOIN inbox USING (seq)
                   WHERE messages.group_name = ? AND seq < ? AND NOT hidden ORDER BY seq DESC LIMIT ?";
        self.all(sql, params![Sql(group), Sql(&before), limit], |row| {
            let files = row.optional::<Enclosures>("enclosures")?.unwrap_or_default().files.into_iter();
            let attached = files.filter_map(|file| Some(file.path?.strip_prefix(WORKSPACE)?.strip_prefix('/')?.into()));
            Ok(Said { attached: attached.collect(), ..Said::read(row)? })
        })
    }

    /// Newest first, and where to go on if there may be more.
    pub fn search_messages(&self, text: &str, before: Seq, limit: u32) -> anyhow::Result<(Vec<Said>, Option<Seq>)> {
        let before = before.0.min(self.latest_seq()?.0 + 1);
        // SQLite folds the case of ASCII only, so the usual spellings are each tried.
        let capital: String =
            text.chars().take(1).flat_map(char::to_uppercase).chain(text.to_lowercase().chars().skip(1)).collect();
        let sql = "SELECT * FROM messages WHERE seq < ?1 AND seq >= ?1 - ?2 AND NOT +hidden
                   AND (instr(lower(text), lower(?3)) OR instr(text, ?4) OR instr(text, ?5)) ORDER BY seq DESC LIMIT ?6";
        let found = self.all(sql, params![before, SEARCHED, text, text.to_lowercase(), capital, limit], Said::read)?;
        let next = found
            .get(limit as usize - 1)
            .map(|last| last.message.seq)
            .or((before > SEARCHED).then_some(Seq(before - SEARCHED)));
        Ok((found, next))
    }

    /// Newest first, each with the message that opened it.
    pub fn turns_before(&self, group: &GroupName, before: Seq, limit: u32) -> anyhow::Result<Vec<(Said, PastTurn)>> {
        let sql = "SELECT messages.*, inbox.turn AS own FROM messages CROSS JOIN inbox USING (seq)
                   WHERE messages.group_name = ? AND seq < ? AND seq = (SELECT min(seq) FROM inbox AS other WHERE turn = inbox.turn AND kind <> 'context')
                   ORDER BY seq DESC LIMIT ?";
        let opened =
            self.all(sql, params![Sql(group), Sql(&before), limit], |row| Ok((Said::read(row)?, row.value("own")?)))?;
        opened
            .into_iter()
            .filter_map(|(said, turn)| Some(self.past_turn(turn).transpose()?.map(|turn| (said, turn))))
            .collect()
    }

    fn past_turn(&self, turn: TurnId) -> anyhow::Result<Option<PastTurn>> {
        let sql = "SELECT at, name, summary, NULL AS tokens FROM tool_calls WHERE turn = ?1 UNION ALL
                   SELECT at, 'model', model, input + output + cache_read + cache_write FROM usage WHERE turn = ?1 ORDER BY at";
        let moments = self.all(sql, [Sql(&turn)], |row| {
            Ok(Moment {
                at: row.value("at")?,
                name: row.get("name")?,
                summary: row.get("summary")?,
                tokens: row.get("tokens")?,
            })
        })?;
        self.one("SELECT * FROM turns WHERE id = ?", [Sql(&turn)], |row| {
            Ok(PastTurn {
                state: row.value("state")?,
                started_at: row.value("started_at")?,
                ended_at: row.optional("ended_at")?,
                moments,
            })
        })
    }

    pub fn way_of(&self, group: &GroupName, seq: Seq) -> anyhow::Result<Way> {
        let trail = self.trail(group, seq)?;
        let found = self.one("SELECT * FROM messages WHERE seq = ?", [Sql(&seq)], |row| {
            Ok((Said::read(row)?, row.optional("cue")?))
        })?;
        let (said, cue) = found.ok_or_else(|| Kind::NotFound.because("There is no such message."))?;
        let input = self.one("SELECT * FROM inbox WHERE seq = ?", [Sql(&seq)], |row| {
            Ok((row.value("kind")?, row.value("state")?))
        })?;
        // A message that goes out has a delivery of its own.
        let goes_out = said.message.role != Role::User && input.is_none();
        let (replies, turn) =
            if goes_out { (vec![said.message.clone()], said.message.turn) } else { (trail.replies, trail.turn) };
        let deliveries = replies.into_iter().map(|reply| {
            let sent = self.one("SELECT * FROM outbox WHERE seq = ?", [Sql(&reply.seq)], |row| {
                Ok((row.optional("sent_at")?, row.get("error")?))
            })?;
            let (sent_at, error) = sent.unwrap_or_default();
            Ok(Delivery { reply, sent_at, error })
        });
        let turn = turn.map(|turn| self.past_turn(turn)).transpose()?.flatten();
        Ok(Way { said, cue, input, turn, deliveries: deliveries.collect::<anyhow::Result<_>>()? })
    }

    /// The newest, each with its words.
    pub fn open_questions(&self) -> anyhow::Result<Vec<(super::Question, String)>> {
        let sql = "SELECT questions.id AS question, choices, asked, conversations.* FROM questions
                   CROSS JOIN conversations ON conversations.id = conversation ORDER BY question DESC LIMIT 50";
        self.all(sql, [], |row| Ok((super::Question::read(row)?, row.get("asked")?)))
    }
}
