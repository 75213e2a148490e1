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

    /// Files a removed group's history under `label` and drops its plans, so that a new group of that name starts empty.
    pub fn archive_group(&self, group: &GroupName, label: &str) -> anyhow::Result<()> {
        self.tasks(Some(group), u32::MAX)?.iter().try_for_each(|task| self.remove_task(task.id))?;
        self.webhooks(Some(group))?.iter().try_for_each(|hook| self.remove_webhook(&hook.name))?;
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
