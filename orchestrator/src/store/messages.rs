//! The log of everything said in every chat.

use std::path::PathBuf;

use chrono::{DateTime, Utc};
use creel_protocol::{Seq, TurnId};
use rusqlite::{Row, params};
use serde::{Deserialize, Serialize};

use super::{
    Db,
    columns::{Read, Sql},
    now,
};
use crate::names::{ChatId, GroupName};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, schemars::JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    User,
    Assistant,
    /// Creel itself: a notice, or the result of a command.
    System,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, schemars::JsonSchema)]
pub struct Attachment {
    pub name: String,
    pub bytes: u64,
    /// The host's own copy, from the home folder.
    pub path: PathBuf,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, schemars::JsonSchema)]
pub struct Message {
    #[schemars(with = "i64")]
    pub seq: Seq,
    pub role: Role,
    pub text: String,
    pub sender: String,
    pub at: DateTime<Utc>,
    pub file: Option<Attachment>,
    /// The turn that sent it.
    #[schemars(with = "Option<String>")]
    pub turn: Option<TurnId>,
}

impl Message {
    pub(super) fn read(row: &Row<'_>) -> rusqlite::Result<Self> {
        Ok(Self {
            seq: row.value("seq")?,
            role: row.value("role")?,
            text: row.get("text")?,
            sender: row.get("sender")?,
            at: row.value("at")?,
            file: row.optional("file")?,
            turn: row.optional("turn")?,
        })
    }
}

/// A message that comes in.
pub struct NewMessage<'a> {
    pub group: &'a GroupName,
    pub chat: &'a ChatId,
    pub sender: &'a str,
    pub text: &'a str,
    pub external_id: Option<&'a str>,
}

impl Db {
    /// The message that the channel has given us before under this id.
    pub fn known_message(&self, group: &GroupName, chat: &ChatId, id: &str) -> anyhow::Result<Option<Seq>> {
        self.one(
            "SELECT seq FROM messages WHERE group_name = ? AND chat = ? AND external_id = ?",
            params![Sql(group), Sql(chat), id],
            |row| row.value("seq"),
        )
    }

    pub fn add_message(&self, message: &NewMessage<'_>) -> anyhow::Result<Seq> {
        self.execute(
            "INSERT INTO messages (group_name, chat, role, sender, text, at, external_id) VALUES (?, ?, 'user', ?, ?, ?, ?)",
            params![Sql(message.group), Sql(message.chat), message.sender, message.text, now(), message.external_id],
        )?;
        self.changed(message.group);
        Ok(Seq(self.connection.last_insert_rowid()))
    }

    /// The group's local chat, oldest first.
    pub fn messages_after(&self, group: &GroupName, after: Seq, limit: u32) -> anyhow::Result<Vec<Message>> {
        self.all(
            "SELECT * FROM messages WHERE group_name = ? AND chat = ? AND seq > ? AND NOT hidden ORDER BY seq LIMIT ?",
            params![Sql(group), Sql(&ChatId::local(group)), Sql(&after), limit],
            Message::read,
        )
    }

    /// The place after which the group's local chat has `count` messages.
    pub fn before_last(&self, group: &GroupName, count: u16) -> anyhow::Result<Seq> {
        let sql = "SELECT seq FROM messages WHERE group_name = ? AND chat = ? AND NOT hidden ORDER BY seq DESC LIMIT 1 OFFSET ?";
        Ok(self
            .one(sql, params![Sql(group), Sql(&ChatId::local(group)), count], |row| row.value("seq"))?
            .unwrap_or_default())
    }

    /// What people and the agent said in any of the group's chats, oldest first.
    pub fn history_after(&self, group: &GroupName, after: Seq, limit: u32) -> anyhow::Result<Vec<Message>> {
        let sql = "SELECT * FROM messages WHERE seq > ? AND group_name = ? AND role <> 'system' AND text NOT LIKE '/%' ORDER BY seq LIMIT ?";
        self.all(sql, params![Sql(&after), Sql(group), limit], Message::read)
    }

    pub fn message(&self, group: &GroupName, seq: Seq) -> anyhow::Result<Option<Message>> {
        self.one(
            "SELECT * FROM messages WHERE group_name = ? AND seq = ?",
            params![Sql(group), Sql(&seq)],
            Message::read,
        )
    }

    pub fn latest_seq(&self) -> anyhow::Result<Seq> {
        Ok(self
            .one("SELECT seq FROM messages ORDER BY seq DESC LIMIT 1", [], |row| row.value("seq"))?
            .unwrap_or_default())
    }
}
