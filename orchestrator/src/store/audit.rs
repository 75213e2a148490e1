//! The record of actions.

use chrono::{DateTime, Utc};
use rusqlite::{Row, params};
use serde::{Deserialize, Serialize};

use super::{
    Db,
    columns::{Read, Sql},
};
use crate::names::GroupName;

#[derive(Clone, Debug, Serialize, Deserialize, schemars::JsonSchema)]
pub struct AuditEntry {
    pub at: DateTime<Utc>,
    /// The group from which the caller spoke.
    pub group: GroupName,
    pub caller: String,
    /// As JSON.
    pub action: String,
    pub refused: bool,
    pub result: String,
}

impl AuditEntry {
    fn read(row: &Row<'_>) -> rusqlite::Result<Self> {
        Ok(Self {
            at: row.value("at")?,
            group: row.value("group_name")?,
            caller: row.get("caller")?,
            action: row.get("action")?,
            refused: row.get("refused")?,
            result: row.get("result")?,
        })
    }
}

impl Db {
    pub fn record_action(&self, entry: &AuditEntry, key: Option<&str>) -> anyhow::Result<()> {
        self.changed(&entry.group);
        self.execute(
            "INSERT INTO audit VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)",
            params![Sql(entry.at), Sql(&entry.group), entry.caller, entry.action, entry.refused, entry.result, key],
        )
        .map(drop)
    }

    pub fn recorded_action(&self, key: &str) -> anyhow::Result<Option<AuditEntry>> {
        self.one("SELECT * FROM audit WHERE key = ?", [key], AuditEntry::read)
    }

    /// Newest first.
    pub fn latest_actions(&self, limit: u32, offset: u32) -> anyhow::Result<Vec<AuditEntry>> {
        self.all("SELECT * FROM audit ORDER BY id DESC LIMIT ? OFFSET ?", [limit, offset], AuditEntry::read)
    }
}
