//! Actions that wait for the owner's yes.

use chrono::{DateTime, Utc};
use creel_protocol::ConversationId;
use rusqlite::{Row, params};
use serde::{Deserialize, Serialize};

use super::{
    Db, Hint, Note,
    columns::{Read, Sql},
};
use crate::names::{ApprovalId, GroupName};

#[derive(Clone, Debug, Serialize, Deserialize, schemars::JsonSchema)]
pub struct Approval {
    pub id: ApprovalId,
    /// Whose agent asked, and where.
    pub group: GroupName,
    #[schemars(with = "String")]
    pub conversation: ConversationId,
    /// As JSON.
    pub action: String,
    /// All that it does, in words.
    pub summary: String,
    pub expires_at: DateTime<Utc>,
}

impl Approval {
    fn read(row: &Row<'_>) -> rusqlite::Result<Self> {
        Ok(Self {
            id: row.value("id")?,
            group: row.value("group_name")?,
            conversation: row.value("conversation")?,
            action: row.get("action")?,
            summary: row.get("summary")?,
            expires_at: row.value("expires_at")?,
        })
    }
}

impl Db {
    pub fn add_approval(
        &self,
        conversation: ConversationId,
        action: &str,
        summary: &str,
        expires_at: DateTime<Utc>,
    ) -> anyhow::Result<ApprovalId> {
        self.hint(Hint::Timetable);
        self.execute(
            "INSERT INTO approvals VALUES (NULL, ?, ?, ?, ?)",
            params![Sql(&conversation), action, summary, Sql(expires_at)],
        )?;
        Ok(ApprovalId(self.connection.last_insert_rowid()))
    }

    /// Oldest first.
    pub fn approvals(&self) -> anyhow::Result<Vec<Approval>> {
        let sql = "SELECT approvals.*, group_name FROM approvals JOIN conversations ON conversations.id = conversation
                   ORDER BY approvals.id";
        self.all(sql, [], Approval::read)
    }

    /// Wakes the agent that asked with the outcome.
    pub fn settle_approval(&self, approval: &Approval, outcome: &str) -> anyhow::Result<()> {
        self.execute("DELETE FROM approvals WHERE id = ?", [Sql(&approval.id)])?;
        let text = format!("Request {} {outcome}\n{}", approval.id, approval.summary);
        self.add_note(&self.conversation(approval.conversation)?, &Note::prompt(&text))
    }
}
