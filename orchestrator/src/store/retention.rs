//! Deleting what is old. Nothing that is unanswered, unsent or still being waited on is ever old.

use chrono::{DateTime, Utc};
use creel_protocol::{ConversationId, Enclosures, Seq};
use rusqlite::params;

use super::{
    Attachment, Db,
    columns::{Read, Sql},
};
use crate::names::GroupName;

/// The most rows that one call deletes, so that chats are not kept waiting.
const BATCH: usize = 500;

impl Db {
    /// Messages of chats, or else the hidden ones of runs. Says whether there may be more.
    pub fn forget_messages(&self, hidden: bool, before: DateTime<Utc>) -> anyhow::Result<bool> {
        let sql = "SELECT seq FROM messages WHERE hidden = ? AND at < ?
                   AND NOT EXISTS (SELECT 1 FROM outbox WHERE seq = messages.seq AND sent_at IS NULL)
                   AND NOT EXISTS (SELECT 1 FROM inbox WHERE seq = messages.seq
                                   AND (state = 'running' OR state = 'waiting' AND kind <> 'context'))
                   LIMIT ?";
        let old: Vec<i64> = self.all(sql, params![hidden, Sql(before), BATCH], |row| row.get(0))?;
        for table in ["inbox", "outbox", "messages"] {
            old.iter()
                .try_for_each(|seq| self.execute(&format!("DELETE FROM {table} WHERE seq = ?"), [seq]).map(drop))?;
        }
        Ok(old.len() == BATCH)
    }

    /// The first message of a chat that is not yet old.
    pub fn first_message_since(&self, moment: DateTime<Utc>) -> anyhow::Result<Seq> {
        let sql = "SELECT min(seq) AS seq FROM messages WHERE hidden = 0 AND at >= ?";
        Ok(self.one(sql, [Sql(moment)], |row| row.optional("seq"))?.flatten().unwrap_or(Seq(i64::MAX)))
    }

    pub fn unsent_files(&self) -> anyhow::Result<Vec<Attachment>> {
        let sql = "SELECT file FROM outbox CROSS JOIN messages USING (seq) WHERE sent_at IS NULL AND file IS NOT NULL";
        self.all(sql, [], |row| row.value("file"))
    }

    /// What came with each message that is still to be answered.
    pub fn unanswered_enclosures(&self) -> anyhow::Result<Vec<(GroupName, Enclosures)>> {
        let sql = "SELECT inbox.group_name, enclosures FROM backlogs CROSS JOIN inbox USING (conversation)
                   WHERE seq >= since AND state IN ('waiting', 'running') AND enclosures ->> '$.files[0]' IS NOT NULL";
        self.all(sql, [], |row| Ok((row.value("group_name")?, row.value("enclosures")?)))
    }

    /// Conversations that are over, whose messages have gone, and whose last turn is older than `before`. Returns them,
    /// each with its group's name, which for a removed group is no valid one.
    pub fn forget_conversations(
        &self,
        of_runs: bool,
        before: DateTime<Utc>,
    ) -> anyhow::Result<Vec<(String, ConversationId)>> {
        let sql = "SELECT id, group_name FROM conversations WHERE NOT current AND of_a_run = ?
                   AND NOT EXISTS (SELECT 1 FROM inbox WHERE conversation = conversations.id)
                   AND NOT EXISTS (SELECT 1 FROM turns WHERE conversation = conversations.id AND coalesce(ended_at >= ?, TRUE))
                   AND id NOT IN (SELECT conversation FROM approvals UNION SELECT conversation FROM questions) LIMIT ?";
        let over =
            self.all(sql, params![of_runs, Sql(before), BATCH], |row| Ok((row.get("group_name")?, row.value("id")?)))?;
        for (_, id) in &over {
            self.execute("DELETE FROM turns WHERE conversation = ?", [Sql(id)])?;
            self.execute("DELETE FROM conversations WHERE id = ?", [Sql(id)])?;
        }
        Ok(over)
    }

    /// A finished task goes with the last of its history.
    pub fn forget_runs(&self, before: DateTime<Utc>) -> anyhow::Result<bool> {
        let sql = "DELETE FROM runs WHERE id IN (SELECT id FROM runs WHERE ended_at < ? LIMIT ?)";
        let deleted = self.execute(sql, params![Sql(before), BATCH])?;
        self.execute(
            "DELETE FROM tasks WHERE next_at IS NULL AND NOT EXISTS (SELECT 1 FROM runs WHERE task = tasks.id)",
            [],
        )?;
        Ok(deleted == BATCH)
    }

    /// The audit log, and single model calls. Each day's sums stay.
    pub fn forget_records(&self, before: DateTime<Utc>) -> anyhow::Result<bool> {
        let mut more = false;
        for table in ["audit", "usage"] {
            let sql =
                format!("DELETE FROM {table} WHERE id IN (SELECT id FROM {table} ORDER BY id LIMIT ?) AND at < ?");
            more |= self.execute(&sql, params![BATCH, Sql(before)])? == BATCH;
        }
        Ok(more)
    }
}
