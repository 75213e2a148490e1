//! Showing scheduled tasks, and when they will run.

use std::{fmt, num::NonZero};

use chrono::{DateTime, FixedOffset, SubsecRound, Utc};
use serde::{Deserialize, Serialize};

use super::{Reply, reply};
use crate::{
    config::Zone,
    names::{GroupName, TaskId, choice},
    schedule::{self, Schedule},
    store::{Cause, Db, Missed, Overlap, PastRun, Plan, Task, Work},
};

const SHOWN_FINISHED: u32 = 20;
pub(super) const SHOWN_RUNS: u32 = 20;

choice! {
    TaskState { Active, Paused, Finished }
}

#[derive(Clone, Debug, Serialize, Deserialize, schemars::JsonSchema)]
pub struct TaskView {
    pub id: TaskId,
    pub group: GroupName,
    pub name: String,
    pub state: TaskState,
    pub schedule: String,
    pub timezone: Zone,
    pub next_runs: Vec<DateTime<FixedOffset>>,
    #[serde(flatten)]
    pub work: Work,
    pub missed: Missed,
    pub overlap: Overlap,
    pub max_failures: NonZero<u32>,
    /// Newest first. A list of tasks holds only the latest of each.
    pub runs: Vec<PastRun>,
}

pub(super) fn list(db: &Db, group: Option<&GroupName>) -> anyhow::Result<Reply> {
    db.tasks(group, SHOWN_FINISHED)?.iter().map(|task| view(db, task, 1)).collect::<Result<_, _>>().map(Reply::Tasks)
}

pub(super) fn show(db: &Db, task: &Task) -> anyhow::Result<Reply> {
    view(db, task, SHOWN_RUNS).map(|view| Reply::Task(Box::new(view)))
}

pub fn view(db: &Db, task: &Task, runs: u32) -> anyhow::Result<TaskView> {
    let Plan { name, schedule, work, missed, overlap, max_failures } = task.plan.clone();
    let next = task
        .next_at
        .filter(|_| !task.paused)
        .into_iter()
        .flat_map(|first| [first].into_iter().chain(schedule.runs_after(first)));
    Ok(TaskView {
        id: task.id,
        group: task.group.clone(),
        name,
        state: match (task.paused, task.next_at) {
            (_, None) => TaskState::Finished,
            (true, _) => TaskState::Paused,
            (false, _) => TaskState::Active,
        },
        schedule: schedule.to_string(),
        timezone: schedule.zone,
        next_runs: next.take(3).map(|at| at.with_timezone(&schedule.zone.0).fixed_offset()).collect(),
        work,
        missed,
        overlap,
        max_failures,
        runs: db.past_runs(Cause::Task(task), runs)?,
    })
}

/// The next runs of a schedule.
pub fn preview(
    text: &str,
    zone: Zone,
    after: Option<&str>,
    count: usize,
) -> Result<Vec<DateTime<chrono_tz::Tz>>, String> {
    let now = Utc::now().trunc_subsecs(0);
    let after = after.map_or(Ok(now), |after| {
        let midnight = || schedule::moment(&format!("{after} 00:00"), zone.0, now);
        schedule::moment(after, zone.0, now)
            .or_else(|error| midnight().map_err(|_| error.replace(schedule::FORMS, "Write --after 2027-03-01T09:00.")))
    })?;
    let schedule = Schedule::parse(text, zone, after)?;
    let runs = schedule.runs_after(after).take(count);
    Ok(runs.map(|at| at.with_timezone(&zone.0)).collect())
}

impl TaskView {
    pub fn line(&self) -> String {
        let Self { id, group, name, state, schedule, timezone, .. } = self;
        let when = self
            .next_runs
            .first()
            .map_or(state.to_string(), |at| format!("next {}", reply::local(at.to_utc(), *timezone)));
        let last = self.runs.first().map(|run| format!(", last run {}", run.state)).unwrap_or_default();
        format!("{id}. {name} ({group}): `{schedule}`, {when}{last}")
    }
}

impl fmt::Display for TaskView {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { id, group, name, state, schedule, timezone, missed, overlap, .. } = self;
        writeln!(f, "Task {id} of `{group}`, {state}: {name}\nSchedule: `{schedule}` in {timezone}")?;
        if !self.next_runs.is_empty() {
            let next: Vec<_> = self.next_runs.iter().map(|at| reply::local(at.to_utc(), *timezone)).collect();
            writeln!(f, "Next: {}", next.join("; "))?;
        }
        write!(
            f,
            "If missed: {missed}. If still running: {overlap}.\n{}",
            reply::work_text(&self.work, &self.runs, *timezone)
        )
    }
}
