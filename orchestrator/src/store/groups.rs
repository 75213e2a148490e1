//! What the store holds about a group as a whole.

use chrono::{DateTime, Utc};
use rusqlite::params;

use super::{
    Db,
    columns::{Read, Sql},
    now,
};
use crate::names::GroupName;

impl Db {
    pub fn set_paused(&self, group: &GroupName, paused: bool) -> anyhow::Result<()> {
        self.wake(group);
        match paused {
            true => self.execute("INSERT OR IGNORE INTO paused_groups VALUES (?, ?)", params![Sql(group), now()]),
            false => self.execute("DELETE FROM paused_groups WHERE group_name = ?", [Sql(group)]),
        }
        .map(drop)
    }

    pub fn paused_since(&self, group: &GroupName) -> anyhow::Result<Option<DateTime<Utc>>> {
        self.one("SELECT since FROM paused_groups WHERE group_name = ?", [Sql(group)], |row| row.value("since"))
    }

    /// Whether anything is stored under this name that a new group would take over.
    pub fn knows_group(&self, group: &GroupName) -> anyhow::Result<bool> {
        for table in ["paused_groups", "webhooks", "tasks", "messages"] {
            let sql = format!("SELECT EXISTS (SELECT 1 FROM {table} WHERE group_name = ?)");
            if self.count(&sql, [Sql(group)])? > 0 {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Files a removed group's history under `label` and drops its plans, so that a new group of that name starts empty.
    pub fn archive_group(&self, group: &GroupName, label: &str) -> anyhow::Result<()> {
        for task in self.all("SELECT id FROM tasks WHERE group_name = ?", [Sql(group)], |row| row.value("id"))? {
            self.remove_task(task)?;
        }
        for hook in self.all("SELECT name FROM webhooks WHERE group_name = ?", [Sql(group)], |row| row.value("name"))? {
            self.remove_webhook(&hook)?;
        }
        self.drop_questions(group, None)?;
        let own = "SELECT id FROM conversations WHERE group_name = ?1";
        self.execute(&format!("DELETE FROM approvals WHERE conversation IN ({own})"), [Sql(group)])?;
        self.execute(&format!("DELETE FROM teammates WHERE conversation IN ({own}) OR lead IN ({own})"), [Sql(group)])?;
        for table in ["messages", "conversations", "inbox", "refusals"] {
            self.execute(
                &format!("UPDATE {table} SET group_name = ? WHERE group_name = ?"),
                params![label, Sql(group)],
            )?;
        }
        // Its workflow runs may have had steps in any group, so they stay on view, as `main`'s.
        self.execute(
            "UPDATE workflow_runs SET group_name = 'main', chat = 'local:main' WHERE group_name = ?",
            [Sql(group)],
        )?;
        self.changed(group);
        self.set_paused(group, false)
    }
}
