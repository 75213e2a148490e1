//! The outbox as a chat's courier sees it.

use creel_channels::Button;
use creel_protocol::Seq;
use rusqlite::params;

use super::{
    Db, Hint, Message,
    columns::{Read, Sql},
    now,
};
use crate::names::{ChatId, GroupName};

/// Which chats a reply may still go to.
#[derive(Clone)]
pub enum Audience {
    AnyChat,
    ChatsOf(GroupName),
    /// Its group has been removed.
    Nobody,
}

pub struct Unsent {
    pub audience: Audience,
    pub message: Message,
    /// With its thread.
    pub chat: ChatId,
    pub buttons: Vec<Button>,
    /// Its file counts as the last part.
    pub parts_sent: usize,
}

impl Db {
    /// Has the chat's courier look again, after the commit.
    pub(super) fn stir(&self, chat: &ChatId) {
        if !chat.is_local() {
            self.hint(Hint::Chat(chat.whole()));
        }
    }

    /// The chats that replies are waiting for, and how many.
    pub fn unsent(&self) -> anyhow::Result<Vec<(ChatId, u64)>> {
        self.all("SELECT chat, count(*) FROM outbox WHERE sent_at IS NULL GROUP BY chat", [], |row| {
            Ok((row.value("chat")?, row.get(1)?))
        })
    }

    pub fn next_unsent(&self, chat: &ChatId) -> anyhow::Result<Option<Unsent>> {
        let sql = "SELECT messages.*, parts_sent, to_any_chat FROM outbox JOIN messages USING (seq)
                   WHERE outbox.chat = ? AND sent_at IS NULL ORDER BY seq LIMIT 1";
        self.one(sql, [Sql(chat)], |row| {
            let audience = if row.get("to_any_chat")? {
                Audience::AnyChat
            } else {
                row.get::<_, String>("group_name")?.parse().map_or(Audience::Nobody, Audience::ChatsOf)
            };
            Ok(Unsent {
                audience,
                message: Message::read(row)?,
                chat: row.value("chat")?,
                buttons: row.optional("buttons")?.unwrap_or_default(),
                parts_sent: row.get("parts_sent")?,
            })
        })
    }

    pub fn part_sent(&self, seq: Seq, parts_sent: usize) -> anyhow::Result<()> {
        self.execute("UPDATE outbox SET parts_sent = ? WHERE seq = ?", params![parts_sent, Sql(&seq)]).map(drop)
    }

    /// With an error, it is given up. Its text stays in the chat's history.
    pub fn settle_unsent(&self, seq: Seq, error: Option<&str>) -> anyhow::Result<()> {
        let group =
            self.one("SELECT group_name FROM messages WHERE seq = ?", [Sql(&seq)], |row| row.get::<_, String>(0))?;
        group.iter().flat_map(|name| name.parse()).for_each(|group| self.changed(&group));
        self.execute("UPDATE outbox SET sent_at = ?, error = ? WHERE seq = ?", params![now(), error, Sql(&seq)])
            .map(drop)
    }

    /// The chats and threads in which a turn is running for a person.
    pub fn working_in(&self) -> anyhow::Result<Vec<ChatId>> {
        let sql = "SELECT DISTINCT chat FROM turns CROSS JOIN conversations ON conversations.id = conversation
                   WHERE ended_at IS NULL AND EXISTS (SELECT 1 FROM inbox WHERE turn = turns.id AND priority = 'person')";
        self.all(sql, [], |row| row.value("chat"))
    }
}
