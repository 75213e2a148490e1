//! The chats that channels have seen, and what channels keep.

use chrono::{DateTime, TimeDelta, Utc};
use rusqlite::params;

use super::{
    Db,
    columns::{Read, Sql},
    now,
};
use crate::names::ChatId;

/// Anyone can write to a bot, so only this many chats and threads are remembered.
const KEPT_CHATS: u32 = 20_000;
/// After a gap, a chat's threads are read again if they are this recent, up to this many.
const LIVE_THREADS: (TimeDelta, u32) = (TimeDelta::days(7), 20);

#[derive(Clone)]
pub struct SeenChat {
    pub chat: ChatId,
    pub title: String,
    pub private: bool,
    pub seen_at: DateTime<Utc>,
    pub cursor: Option<String>,
}

impl Db {
    /// For a thread, this notes its chat too.
    pub fn see_chat(&self, seen: &SeenChat) -> anyhow::Result<()> {
        // A late repeat must not move a cursor back.
        let sql = "INSERT INTO chats VALUES (?, ?, ?, ?, ?) ON CONFLICT DO UPDATE
                   SET title = excluded.title, seen_at = excluded.seen_at, cursor = iif(
                       cursor IS NULL OR (length(excluded.cursor), excluded.cursor) > (length(cursor), cursor),
                       excluded.cursor, cursor)";
        let known = self.count("SELECT count(*) FROM chats WHERE chat = ?", [Sql(&seen.chat)])? > 0;
        let whole = seen.chat.thread().map(|_| (seen.chat.whole(), None));
        for (chat, cursor) in whole.into_iter().chain([(seen.chat.clone(), seen.cursor.as_ref())]) {
            self.execute(sql, params![Sql(&chat), seen.title, seen.private, Sql(seen.seen_at), cursor])?;
        }
        if !known {
            self.execute(
                "DELETE FROM chats WHERE chat IN (SELECT chat FROM chats ORDER BY seen_at DESC LIMIT -1 OFFSET ?)",
                [KEPT_CHATS],
            )?;
        }
        Ok(())
    }

    /// The newest, without threads.
    pub fn seen_chats(&self) -> anyhow::Result<Vec<SeenChat>> {
        self.all("SELECT * FROM chats WHERE chat NOT LIKE '%#%' ORDER BY seen_at DESC LIMIT 1000", [], |row| {
            Ok(SeenChat {
                chat: row.value("chat")?,
                title: row.get("title")?,
                private: row.get("private")?,
                seen_at: row.value("seen_at")?,
                cursor: row.get("cursor")?,
            })
        })
    }

    /// The chat and its live threads, each with its cursor.
    pub fn cursors(&self, chat: &ChatId) -> anyhow::Result<Vec<(ChatId, Option<String>)>> {
        let own = self.one("SELECT cursor FROM chats WHERE chat = ?", [Sql(chat)], |row| row.get(0))?.flatten();
        let threads = self.all(
            "SELECT chat, cursor FROM chats WHERE chat > ?1 || '#' AND chat < ?1 || '$' AND seen_at > ? ORDER BY seen_at DESC LIMIT ?",
            params![Sql(chat), Sql(Utc::now() - LIVE_THREADS.0), LIVE_THREADS.1],
            |row| Ok((row.value("chat")?, row.get("cursor")?)),
        )?;
        Ok([(chat.clone(), own)].into_iter().chain(threads).collect())
    }

    /// How many notices whose key starts with `kind` were given in the last hour.
    pub fn notices_this_hour(&self, kind: &str) -> anyhow::Result<u64> {
        let sql = "SELECT count(*) FROM outbox CROSS JOIN messages USING (seq) WHERE key > ?1 || '/' AND key < ?1 || '0' AND at > ?2 - 3600000";
        self.count(sql, params![kind, now()])
    }

    /// Gives a chat's history, waiting replies, tasks, webhooks and workflow runs its new id.
    pub fn move_chat(&self, from: &ChatId, to: &ChatId) -> anyhow::Result<()> {
        let ids = params![Sql(from), Sql(to)];
        self.execute("UPDATE conversations SET current = FALSE WHERE chat = ?2 AND EXISTS (SELECT 1 FROM conversations WHERE chat = ?1)", ids)?;
        for table in ["messages", "conversations", "outbox", "chats", "workflow_runs"] {
            self.execute(&format!("UPDATE OR REPLACE {table} SET chat = ?2 WHERE chat = ?1"), ids)?;
        }
        self.execute(
            "UPDATE tasks SET plan = json_set(plan, '$.work.chat', ?2) WHERE plan ->> '$.work.chat' = ?1",
            ids,
        )?;
        self.execute("UPDATE webhooks SET work = json_set(work, '$.chat', ?2) WHERE work ->> '$.chat' = ?1", ids)?;
        self.stir(to);
        Ok(())
    }

    pub fn recall(&self, channel: &str, key: &str) -> anyhow::Result<Option<String>> {
        self.one("SELECT value FROM channel_memory WHERE channel = ? AND key = ?", [channel, key], |row| row.get(0))
    }

    pub fn remember(&self, channel: &str, key: &str, value: &str) -> anyhow::Result<()> {
        self.execute("INSERT OR REPLACE INTO channel_memory VALUES (?, ?, ?)", [channel, key, value]).map(drop)
    }
}
