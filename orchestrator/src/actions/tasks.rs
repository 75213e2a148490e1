//! Making and changing scheduled tasks.

use std::{num::NonZero, time::Duration};

use chrono::{DateTime, Utc};
use creel_protocol::text::one_line;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{
    Actions, Caller, Reply,
    task_view::{show, view},
};
use crate::{
    config::Zone,
    names::{ChatId, GroupName, TaskId, WorkflowName},
    refusal::{Kind, refuse},
    schedule::Schedule,
    scheduler,
    store::{self, Assignment, Context, Db, MAX_FAILURES, Missed, Overlap, Plan, Task, Work, WorkflowCall},
};

/// The most unfinished tasks that a group may have, and the most that agents may bring it to.
const TASKS: u64 = 10_000;
const AGENT_TASKS: u64 = 100;
const AGENT_PERIOD: Duration = Duration::from_secs(60);
/// How many runs an agent may start in a minute by any other way than waiting for one: each could start the next.
const EARLY_RUNS_PER_MINUTE: u32 = 10;
/// A little under a minute, so that the first run of `every 1m` is not an early one.
const EARLY: Duration = Duration::from_secs(58);
const TEXT_BYTES: usize = 32 << 10;

// The doc comments serve as the tool's description and as the command's help.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema, clap::Args)]
#[serde(deny_unknown_fields)]
pub struct TaskFields {
    /// A cron line, "every 90m", "in 2h" or "2027-03-01 09:00"
    #[arg(long)]
    pub schedule: Option<String>,
    /// What the agent is to do at each run
    #[arg(long)]
    pub prompt: Option<String>,
    /// Shell, run first and with no model. Alone, its output is the message. With a prompt, it wakes the agent only if it prints something
    #[arg(long)]
    pub script: Option<String>,
    /// A workflow to run, in place of a prompt and a script
    #[arg(long)]
    #[schemars(skip)]
    pub workflow: Option<WorkflowName>,
    /// For that workflow
    #[arg(long = "input", value_name = "NAME=VALUE", requires = "workflow")]
    #[schemars(skip)]
    #[serde(default)]
    pub inputs: Vec<Assignment>,
    #[arg(long)]
    pub name: Option<String>,
    /// An IANA name; the owner's by default
    #[arg(long)]
    pub timezone: Option<Zone>,
    /// Whether a run knows the chat's conversation (the default)
    #[arg(long)]
    pub context: Option<Context>,
    /// After downtime, run once (the default) or not at all
    #[arg(long)]
    pub missed: Option<Missed>,
    /// While the last run goes on, skip (the default) or wait
    #[arg(long)]
    pub overlap: Option<Overlap>,
    /// Pause after this many failures in a row; 5 by default
    #[arg(long)]
    #[schemars(skip)]
    pub max_failures: Option<NonZero<u32>>,
    /// Where its answers go; the group's first chat by default
    #[arg(long)]
    #[schemars(skip)]
    pub chat: Option<ChatId>,
    #[arg(short, long)]
    pub group: Option<GroupName>,
}

impl Actions {
    pub(super) fn add_task(
        &self,
        db: &Db,
        caller: &Caller,
        group: &GroupName,
        fields: &TaskFields,
    ) -> anyhow::Result<Reply> {
        check_room(db, caller, group)?;
        let Some(text) = &fields.schedule else {
            refuse!(Invalid, "A task needs a `schedule`, such as `0 9 * * 1-5` or `in 2h`.")
        };
        let now = Utc::now();
        let plan = Plan {
            name: String::new(),
            schedule: parse_schedule(caller, text, fields.timezone.unwrap_or(Zone(self.settings.zone)), now)?,
            work: Work { chat: caller.chat_in(group).cloned(), ..Work::default() },
            missed: Missed::default(),
            overlap: Overlap::default(),
            max_failures: MAX_FAILURES,
        };
        let plan = self.fill(plan, group, fields)?;
        let next_at = plan.schedule.next_after(now);
        self.check_next_run(caller, next_at)?;
        show(db, &db.add_task(group, &plan, next_at)?)
    }

    pub(super) fn edit_task(&self, db: &Db, caller: &Caller, id: TaskId, fields: &TaskFields) -> anyhow::Result<Reply> {
        let (mut task, now) = (db.task(id)?, Utc::now());
        if fields.group.as_ref().is_some_and(|group| *group != task.group) {
            refuse!(Invalid, "A task cannot move to another group. Add it there, and remove it here.");
        }
        let schedule = &mut task.plan.schedule;
        fields.timezone.into_iter().for_each(|zone| schedule.move_to(zone));
        if let Some(text) = &fields.schedule {
            *schedule = parse_schedule(caller, text, schedule.zone, now)?;
        }
        if fields.schedule.is_some() || fields.timezone.is_some() {
            task.next_at = schedule.next_after(now).or(task.next_at);
        }
        task.plan = self.fill(task.plan, &task.group, fields)?;
        check_period(caller, &task.plan.schedule)?;
        self.save_task(db, caller, &task)
    }

    fn fill(&self, plan: Plan, group: &GroupName, fields: &TaskFields) -> anyhow::Result<Plan> {
        let automatic = |work: &Work| match &work.workflow {
            Some(call) => call.name.to_string(),
            None => one_line(work.prompt.as_deref().or(work.script.as_deref()).unwrap_or_default(), 40),
        };
        let workflow = fields.workflow.clone().map(|name| WorkflowCall::new(name, &fields.inputs));
        let own_name = Some(plan.name).filter(|name| *name != automatic(&plan.work));
        let work = checked(Work {
            prompt: fields.prompt.clone().or(plan.work.prompt),
            script: fields.script.clone().or(plan.work.script),
            context: fields.context.unwrap_or(plan.work.context),
            chat: fields.chat.clone().or(plan.work.chat),
            workflow: workflow.or(plan.work.workflow),
        })?;
        self.require_chat(group, fields.chat.as_ref())?;
        Ok(Plan {
            name: fields
                .name
                .as_deref()
                .map(|name| one_line(name, 80))
                .or(own_name)
                .unwrap_or_else(|| automatic(&work)),
            schedule: plan.schedule,
            work,
            missed: fields.missed.unwrap_or(plan.missed),
            overlap: fields.overlap.unwrap_or(plan.overlap),
            max_failures: fields.max_failures.unwrap_or(plan.max_failures),
        })
    }

    pub(super) fn run_task(&self, db: &Db, caller: &Caller, id: TaskId) -> anyhow::Result<Reply> {
        let task = db.task(id)?;
        self.count_early_run(caller)?;
        scheduler::start(db, &self.groups, &task, Utc::now())?;
        Ok(Reply::done(format!("Started {}. Its answer goes to its chat.", task.label())))
    }

    pub(super) fn set_wakeup(
        &self,
        db: &Db,
        caller: &Caller,
        when: &str,
        prompt: Option<&str>,
    ) -> anyhow::Result<Reply> {
        let now = Utc::now();
        match (prompt.filter(|prompt| !prompt.trim().is_empty()), running_task(db, caller)?) {
            (None, Some(mut task)) => {
                task.next_at = parse_schedule(caller, when, task.plan.schedule.zone, now)?.next_after(now);
                self.save_task(db, caller, &task)
            }
            (prompt, _) => {
                let zone = Zone(self.settings.zone);
                let first = parse_schedule(caller, when, zone, now)?.next_after(now).map(|at| at.to_rfc3339());
                let prompt = prompt.unwrap_or("This is the wake-up that you set. Go on with your work.");
                self.add_task(
                    db,
                    caller,
                    &caller.group,
                    &TaskFields { schedule: first, prompt: Some(prompt.into()), ..TaskFields::default() },
                )
            }
        }
    }

    /// A pause is no outage: what came due during it is not made up for, unless it was the task's only run.
    pub(super) fn set_task_paused(
        &self,
        db: &Db,
        caller: &Caller,
        id: Option<TaskId>,
        paused: bool,
    ) -> anyhow::Result<Reply> {
        let mut task = named_or_running(db, caller, id)?;
        let now = Utc::now();
        if task.paused && !paused {
            check_period(caller, &task.plan.schedule)?;
            task.failures = 0;
            if task.next_at.is_some_and(|due| due <= now) {
                task.next_at = task.plan.schedule.next_after(now).or(Some(now));
            }
        }
        self.save_task(db, caller, &Task { paused, ..task })
    }

    /// Every change to a task comes through here, so that none gets round the limits on new ones.
    fn save_task(&self, db: &Db, caller: &Caller, task: &Task) -> anyhow::Result<Reply> {
        let was_next_at = db.task(task.id)?.next_at;
        if was_next_at.is_none() && task.next_at.is_some() {
            check_room(db, caller, &task.group)?;
        }
        if was_next_at != task.next_at {
            self.check_next_run(caller, task.next_at)?;
        }
        db.save_task(&Task { waiting: false, ..task.clone() })?;
        view(db, task, 0).map(|view| Reply::Task(Box::new(view)))
    }

    fn check_next_run(&self, caller: &Caller, next_at: Option<DateTime<Utc>>) -> anyhow::Result<()> {
        if next_at.is_some_and(|at| at < Utc::now() + EARLY) {
            return self.count_early_run(caller);
        }
        Ok(())
    }

    pub(super) fn count_early_run(&self, caller: &Caller) -> anyhow::Result<()> {
        if caller.who.turn().is_some() && self.early_runs.count(&caller.group) > EARLY_RUNS_PER_MINUTE {
            refuse!(
                TooMany,
                "An agent can start {EARLY_RUNS_PER_MINUTE} runs a minute. Schedule this one for a minute from now or later."
            );
        }
        Ok(())
    }
}

/// Blank parts are dropped, and line endings are made the shell's.
pub(super) fn checked(work: Work) -> anyhow::Result<Work> {
    let tidy = |text: Option<String>| {
        text.map(|text| text.trim_start_matches('\u{feff}').trim().replace("\r\n", "\n"))
            .filter(|text| !text.is_empty())
    };
    let (prompt, script) = (tidy(work.prompt), tidy(work.script));
    match prompt.iter().chain(&script).map(String::len).max() {
        None if work.workflow.is_some() => Ok(Work { prompt, script, ..work }),
        None => refuse!(Invalid, "Give a `prompt`, a `script`, or both."),
        Some(_) if work.workflow.is_some() => {
            refuse!(Invalid, "A `workflow` takes the place of a prompt and a script.")
        }
        Some(..=TEXT_BYTES) => Ok(Work { prompt, script, ..work }),
        Some(_) => {
            refuse!(TooLarge, "A prompt or a script may have at most 32 KiB. Put the rest in a file in the workspace.")
        }
    }
}

fn check_room(db: &Db, caller: &Caller, group: &GroupName) -> anyhow::Result<()> {
    let limit = if caller.who.turn().is_some() { AGENT_TASKS } else { TASKS };
    if db.unfinished_tasks(group)? >= limit {
        refuse!(TooMany, "`{group}` has {limit} tasks already. Remove one first.");
    }
    Ok(())
}

fn parse_schedule(caller: &Caller, text: &str, zone: Zone, now: DateTime<Utc>) -> anyhow::Result<Schedule> {
    let schedule = Schedule::parse(text, zone, now).map_err(|reason| Kind::Invalid.because(reason))?;
    check_period(caller, &schedule)?;
    Ok(schedule)
}

fn check_period(caller: &Caller, schedule: &Schedule) -> anyhow::Result<()> {
    if caller.who.turn().is_some() && schedule.period().is_some_and(|period| period < AGENT_PERIOD) {
        refuse!(Invalid, "The shortest interval that an agent can set is one minute.");
    }
    Ok(())
}

fn running_task(db: &Db, caller: &Caller) -> anyhow::Result<Option<Task>> {
    let Some(turn) = caller.who.turn() else { return Ok(None) };
    let task = db.conversation_of_open(turn)?.map(|conversation| db.task_of(conversation.id)).transpose()?;
    task.flatten().map(|id| db.task(id)).transpose()
}

fn named_or_running(db: &Db, caller: &Caller, id: Option<TaskId>) -> anyhow::Result<Task> {
    match id {
        Some(id) => db.task(id),
        None => Ok(running_task(db, caller)?
            .ok_or_else(|| Kind::Invalid.because("This is no task's run. Give the task's `id`."))?),
    }
}

pub(super) fn remove(db: &Db, caller: &Caller, id: Option<TaskId>) -> anyhow::Result<Reply> {
    let (id, label) = match (id, named_or_running(db, caller, id)) {
        (_, Ok(task)) => (task.id, task.label()),
        // A task that cannot be read can still be removed.
        (Some(id), Err(error)) if !store::is_passing(&error) => (id, format!("task {id}")),
        (_, Err(error)) => return Err(error),
    };
    db.remove_task(id)?;
    Ok(Reply::done(format!("Removed {label}.")))
}
