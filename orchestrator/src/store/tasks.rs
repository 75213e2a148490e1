//! Scheduled tasks.

use std::num::NonZero;

use chrono::{DateTime, Utc};
use rusqlite::{Row, params};
use serde::{Deserialize, Serialize};

use super::{
    Db, Hint, Work,
    columns::{Read, Sql},
};
use crate::{
    names::{GroupName, TaskId, choice},
    refusal::{Kind, Refusal},
    schedule::Schedule,
};

/// The default.
pub const MAX_FAILURES: NonZero<u32> = NonZero::new(5).expect("not zero");

choice! {
    /// What becomes of an occurrence that Creel was too late for.
    Missed { Run, Skip }
}

choice! {
    /// What becomes of an occurrence while the run before it goes on.
    Overlap { Skip, Wait }
}

/// What a task does, and when. This is a stored format.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Plan {
    pub name: String,
    pub schedule: Schedule,
    pub work: Work,
    pub missed: Missed,
    pub overlap: Overlap,
    pub max_failures: NonZero<u32>,
}

#[derive(Clone, Debug)]
pub struct Task {
    pub id: TaskId,
    pub group: GroupName,
    pub plan: Plan,
    pub paused: bool,
    pub next_at: Option<DateTime<Utc>>,
    /// In a row.
    pub failures: u32,
    /// It is due, and waits for its last run to end.
    pub waiting: bool,
}

impl Task {
    pub fn label(&self) -> String {
        format!("task {} ({})", self.id, self.plan.name)
    }

    fn read(row: &Row<'_>) -> rusqlite::Result<Self> {
        Ok(Self {
            id: row.value("id")?,
            group: row.value("group_name")?,
            plan: row.value("plan")?,
            paused: row.get("paused")?,
            next_at: row.optional("next_at")?,
            failures: row.get("failures")?,
            waiting: row.get("waiting")?,
        })
    }
}

fn no_such_task(id: TaskId) -> Refusal {
    Kind::NotFound.because(format!("There is no task {id}. /tasks lists them."))
}

impl Db {
    pub fn add_task(&self, group: &GroupName, plan: &Plan, next_at: Option<DateTime<Utc>>) -> anyhow::Result<Task> {
        self.execute(
            "INSERT INTO tasks VALUES (NULL, ?, ?, FALSE, ?, 0, FALSE)",
            params![Sql(group), Sql(plan), next_at.map(Sql)],
        )?;
        self.hint(Hint::Timetable);
        self.task(TaskId(self.connection.last_insert_rowid()))
    }

    pub fn save_task(&self, task: &Task) -> anyhow::Result<()> {
        self.hint(Hint::Timetable);
        self.execute(
            "UPDATE tasks SET plan = ?, paused = ?, next_at = ?, failures = ?, waiting = ? WHERE id = ?",
            params![Sql(&task.plan), task.paused, task.next_at.map(Sql), task.failures, task.waiting, Sql(&task.id)],
        )
        .map(drop)
    }

    /// Its history goes with it. A run that is under way goes on.
    pub fn remove_task(&self, id: TaskId) -> anyhow::Result<()> {
        self.execute("DELETE FROM runs WHERE task = ? AND ended_at IS NOT NULL", [Sql(&id)])?;
        self.execute("DELETE FROM tasks WHERE id = ?", [Sql(&id)]).map(drop)
    }

    pub fn task(&self, id: TaskId) -> anyhow::Result<Task> {
        let task = self.one("SELECT * FROM tasks WHERE id = ?", [Sql(&id)], Task::read)?;
        Ok(task.ok_or_else(|| no_such_task(id))?)
    }

    /// This works for a task whose plan cannot be read, too.
    pub fn group_of_task(&self, id: TaskId) -> anyhow::Result<GroupName> {
        let group = self.one("SELECT group_name FROM tasks WHERE id = ?", [Sql(&id)], |row| row.value("group_name"))?;
        Ok(group.ok_or_else(|| no_such_task(id))?)
    }

    /// Those that will run again, or are paused, and then the latest `finished` others.
    pub fn tasks(&self, group: Option<&GroupName>, finished: u32) -> anyhow::Result<Vec<Task>> {
        let sql = "WITH own AS (SELECT * FROM tasks WHERE ?1 IS NULL OR group_name = ?1)
                   SELECT * FROM (SELECT * FROM own WHERE next_at IS NOT NULL ORDER BY id)
                   UNION ALL SELECT * FROM (SELECT * FROM own WHERE next_at IS NULL ORDER BY id DESC LIMIT ?2)";
        self.all(sql, params![group.map(Sql), finished], Task::read)
    }

    /// Those whose last run failed.
    pub fn failing_tasks(&self) -> anyhow::Result<Vec<Task>> {
        self.all("SELECT * FROM tasks WHERE failures > 0 ORDER BY id DESC LIMIT 20", [], Task::read)
    }

    /// Those that are over come last.
    pub fn some_tasks(&self, limit: u32, offset: u32) -> anyhow::Result<Vec<Task>> {
        self.all("SELECT * FROM tasks ORDER BY next_at IS NULL, id LIMIT ? OFFSET ?", [limit, offset], Task::read)
    }

    pub fn unfinished_tasks(&self, group: &GroupName) -> anyhow::Result<u64> {
        self.count("SELECT count(*) FROM tasks WHERE group_name = ? AND next_at IS NOT NULL", [Sql(group)])
    }

    /// The task that is due first, of those that are not waiting for their own last run, and when.
    pub fn next_task(&self) -> anyhow::Result<Option<(TaskId, DateTime<Utc>)>> {
        let sql = "SELECT id, next_at FROM tasks WHERE NOT paused AND next_at IS NOT NULL AND NOT waiting
                   ORDER BY next_at LIMIT 1";
        // A time that cannot be read counts as due, so that the scheduler finds the task and sets it aside.
        self.one(sql, [], |row| Ok((row.value("id")?, row.value("next_at").unwrap_or(DateTime::UNIX_EPOCH))))
    }
}
