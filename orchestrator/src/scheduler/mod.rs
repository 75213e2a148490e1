//! Starts the tasks that are due, and lets approvals expire. Between those it sleeps.

pub mod alarm;
#[cfg(test)]
mod tests;

use std::time::Duration;

use chrono::{DateTime, Utc};

use crate::{
    config::Groups,
    fail_point, incidents,
    refusal::Refusal,
    schedule::{Backlog, GRACE, MOST_MISSED},
    store::{self, Cause, Db, Missed, Outgoing, Overlap, RunState, Store, Task},
};

/// The most tasks that one transaction starts, so that chats are not kept waiting.
const BATCH: usize = 50;
const ON_TIME: chrono::TimeDelta = chrono::TimeDelta::seconds(10);
const STORE_RETRY: Duration = Duration::from_secs(1);

pub async fn run(store: Store, groups: Groups) {
    loop {
        let groups = groups.clone();
        match store.run(move |db| catch_up(db, &groups, Utc::now())).await {
            Ok(Some(next)) => tokio::select! {
                () = alarm::until(next) => {}
                () = store.timetable.notified() => {}
            },
            Ok(None) => store.timetable.notified().await,
            Err(error) => {
                tracing::error!("the scheduler cannot go on: {error:#}; trying again");
                tokio::time::sleep(STORE_RETRY).await;
            }
        }
    }
}

/// Does what is due, and returns when the next thing is.
pub fn catch_up(db: &Db, groups: &Groups, now: DateTime<Utc>) -> anyhow::Result<Option<DateTime<Utc>>> {
    let (expired, pending): (Vec<_>, Vec<_>) =
        db.approvals()?.into_iter().partition(|approval| approval.expires_at <= now);
    for approval in expired {
        db.settle_approval(&approval, "has expired without an answer. Nothing was changed.")?;
    }
    for _ in 0..BATCH {
        let Some((id, due)) = db.next_task()?.filter(|(_, due)| *due <= now) else { break };
        match db.atomically(|| fire(db, groups, db.task(id)?, due, now)) {
            Ok(()) => {}
            Err(error) if store::is_passing(&error) => return Err(error),
            Err(error) => {
                db.abandon_task(id)?;
                incidents::report(&format!(
                    "task {id} cannot be run, and is paused; `creel task remove {id}` removes it: {error:#}"
                ));
            }
        }
        fail_point::reach("occurrence-claimed");
    }
    let next_task = db.next_task()?.map(|(_, due)| due);
    Ok(pending.iter().map(|approval| approval.expires_at).chain(next_task).min())
}

/// The claim, the run's input and the task's next time are one transaction, so an occurrence runs once.
fn fire(db: &Db, groups: &Groups, task: Task, due: DateTime<Utc>, now: DateTime<Utc>) -> anyhow::Result<()> {
    let (plan, group) = (&task.plan, &task.group);
    let Backlog { latest, earlier } = plan.schedule.backlog(due, now);
    let next_at = plan.schedule.next_after(now);
    // Only a regular occurrence that meets a run on time is an overlap. A last one, a wake-up that an agent set and one
    // that is made up for after downtime have no other to stand in for them.
    let dispensable = next_at.is_some() && plan.schedule.includes(latest) && earlier == 0 && now - latest < ON_TIME;
    if !(dispensable && plan.overlap == Overlap::Skip) && db.is_running(task.id)? {
        return db.save_task(&Task { waiting: true, ..task });
    }
    if dispensable && db.paused_since(group)?.is_some() {
        db.pass_over(&task, latest, RunState::Skipped, "Its group is paused.")?;
        return db.save_task(&Task { next_at, ..task });
    }
    let too_late = plan.missed == Missed::Skip && now - latest > GRACE;
    let chat = groups.chat_for(group, plan.work.chat.as_ref());
    if earlier > 0 || too_late {
        let count =
            format!("{}{}", if earlier == MOST_MISSED { "at least " } else { "" }, earlier + u32::from(too_late));
        db.pass_over(&task, due, RunState::Missed, &format!("Runs missed from this one on: {count}."))?;
    }
    if too_late && next_at.is_none() {
        db.send(&Outgoing::notice(
            group,
            &chat,
            &format!("Creel was not running when {} was due, so it was skipped.", task.label()),
        ))?;
    }
    if !too_late && let Err(error) = db.atomically(|| start(db, groups, &task, latest)) {
        db.pass_over(&task, latest, RunState::Skipped, &error.downcast::<Refusal>()?.message)?;
    }
    db.save_task(&Task { next_at, ..task })
}

/// Refuses while the task's last run goes on.
pub fn start(db: &Db, groups: &Groups, task: &Task, due: DateTime<Utc>) -> anyhow::Result<()> {
    groups.require(&task.group)?;
    if db.is_running(task.id)? {
        crate::refusal::refuse!(Conflict, "The run before this one has not ended.");
    }
    let chat = groups.chat_for(&task.group, task.plan.work.chat.as_ref());
    db.start_run(Cause::Task(task), due, (&task.group, &chat), &task.plan.work, None)
}
