//! Starting, steering and showing workflow runs.

use std::{collections::BTreeMap, fmt};

use chrono::{DateTime, Utc};
use creel_protocol::text::one_line;
use serde::{Deserialize, Serialize};

use super::{Actions, Caller, Reply, reply};
use crate::{
    conductor,
    names::{ChatId, GroupName, InputName, StepName, WorkflowName, WorkflowRunId, choice},
    refusal::{Kind, refuse},
    store::{Db, Spent, WorkflowCall, WorkflowRun},
    workflow::{self, Graph, Outcome, Stage, Status, Step, Verdict},
};

const INPUT_BYTES: usize = 64_000;
const SHOWN_RUNS: u32 = 30;

choice! {
    StepState { Waiting, Running, Asking, Judging, Planned, Done, Skipped, Failed, Rejected }
}

#[derive(Clone, Debug, Serialize, Deserialize, schemars::JsonSchema)]
pub struct StepView {
    pub name: StepName,
    /// For a task, this holds its plan too.
    pub needs: Vec<StepName>,
    pub group: GroupName,
    pub state: StepState,
    /// How often it was sent back.
    pub round: u8,
    pub verdict: Option<Verdict>,
    pub seconds: Option<f64>,
    pub usage: Spent,
    pub output: String,
    pub remark: String,
}

#[derive(Clone, Debug, Serialize, Deserialize, schemars::JsonSchema)]
pub struct RunView {
    pub id: WorkflowRunId,
    pub workflow: WorkflowName,
    pub group: GroupName,
    pub state: Outcome,
    pub started_at: DateTime<Utc>,
    pub ended_at: Option<DateTime<Utc>>,
    /// Both are empty in a list.
    pub inputs: BTreeMap<InputName, String>,
    pub steps: Vec<StepView>,
}

#[derive(Clone, Debug, Serialize, Deserialize, schemars::JsonSchema)]
pub struct Workflows {
    pub defined: Vec<WorkflowName>,
    /// Newest first.
    pub runs: Vec<RunView>,
}

impl Actions {
    /// Checks the file, the inputs and the caller.
    pub(super) fn graph_for(
        &self,
        db: &Db,
        caller: &Caller,
        WorkflowCall { name, inputs }: &WorkflowCall,
    ) -> anyhow::Result<Graph> {
        let definition = workflow::load(&self.settings, &self.groups, name)?;
        if let Some(turn) = caller.who.turn() {
            if !definition.may_be_started_by(&caller.group) {
                refuse!(Forbidden, "The owner has not listed `{}` under `callers` in that workflow.", caller.group);
            }
            if db.conversation_of_open(turn)?.map(|own| db.works_for_another(own.id)).transpose()? == Some(true) {
                refuse!(Forbidden, "A step or a teammate cannot start a workflow.");
            }
        }
        if inputs.values().any(|value| value.len() > INPUT_BYTES) {
            refuse!(TooLarge, "An input may have at most 64 KB.");
        }
        Ok(Graph::new(definition, inputs.clone(), self.settings.routes.clone(), Utc::now())
            .map_err(|cause| Kind::Invalid.because(cause))?)
    }

    pub(super) fn run_workflow(
        &self,
        db: &Db,
        caller: &Caller,
        group: &GroupName,
        call: &WorkflowCall,
    ) -> anyhow::Result<Reply> {
        let chat = caller.chat_in(group).cloned().unwrap_or_else(|| ChatId::local(group));
        show(db, db.add_workflow_run(&call.name, (group, &chat), &self.graph_for(db, caller, call)?, None)?)
    }

    pub(super) fn check_workflows(&self, name: Option<&WorkflowName>) -> anyhow::Result<Reply> {
        let names = name.map_or_else(|| workflow::names(self.groups.home()), |name| vec![name.clone()]);
        let checked = names.iter().map(|name| workflow::load(&self.settings, &self.groups, name));
        let problems: Vec<_> = checked.filter_map(Result::err).map(|error| format!("{error:#}")).collect();
        match (problems.is_empty(), names.is_empty()) {
            (false, _) => refuse!(Invalid, "{}", problems.join("\n")),
            (_, true) => {
                Ok(Reply::done(format!("There is no file in {}/workflows.", self.groups.home().root().display())))
            }
            _ => Ok(Reply::done(names.iter().map(|name| format!("{name} is sound.")).collect::<Vec<_>>().join("\n"))),
        }
    }

    pub(super) fn list_workflows(&self, db: &Db, group: Option<&GroupName>) -> anyhow::Result<Reply> {
        let defined = workflow::names(self.groups.home());
        Ok(Reply::Workflows(Workflows {
            defined,
            runs: db.workflow_runs(group, SHOWN_RUNS, 0)?.into_iter().map(heading).collect(),
        }))
    }

    pub(super) fn cancel_run(&self, db: &Db, id: WorkflowRunId) -> anyhow::Result<Reply> {
        if db.workflow_run(id)?.state != Outcome::Running {
            refuse!(Conflict, "Run {id} has ended already.");
        }
        conductor::change(db, self.groups.home(), id, |graph| {
            graph.cancel(Utc::now());
            Ok(())
        })?;
        show(db, id)
    }

    /// Those that were started in the chat, or in the whole group. Says whether there were any.
    pub(super) fn cancel_runs(&self, db: &Db, group: &GroupName, chat: Option<&ChatId>) -> anyhow::Result<bool> {
        let mut runs = db.open_workflow_runs(group)?;
        runs.retain(|run| chat.is_none_or(|chat| run.chat == *chat));
        runs.iter().try_for_each(|run| self.cancel_run(db, run.id).map(drop)).map(|()| !runs.is_empty())
    }

    pub(super) fn retry_run(&self, db: &Db, id: WorkflowRunId) -> anyhow::Result<Reply> {
        let run = db.workflow_run(id)?;
        if !matches!(run.state, Outcome::Failed | Outcome::Cancelled) || run.graph.steps.is_empty() {
            refuse!(Conflict, "Run {id} has no failed step to go on from.");
        }
        conductor::change(db, self.groups.home(), id, |graph| {
            graph.retry(Utc::now());
            Ok(())
        })?;
        show(db, id)
    }
}

fn heading(WorkflowRun { id, name, group, state, started_at, ended_at, .. }: WorkflowRun) -> RunView {
    RunView { id, workflow: name, group, state, started_at, ended_at, inputs: BTreeMap::new(), steps: Vec::new() }
}

pub(super) fn show(db: &Db, id: WorkflowRunId) -> anyhow::Result<Reply> {
    let mut run = db.workflow_run(id)?;
    let Graph { inputs, steps, .. } = std::mem::take(&mut run.graph);
    let steps = steps
        .into_iter()
        .map(|step| Ok(step_view(db.spent_by_step(id, &step.name)?, step)))
        .collect::<anyhow::Result<_>>()?;
    Ok(Reply::Run(Box::new(RunView { inputs, steps, ..heading(run) })))
}

fn step_view(usage: Spent, step: Step) -> StepView {
    let Step { name, spec, parent, status, output, remark, verdict, round, started_at, ended_at, .. } = step;
    let state = match status {
        Status::Due(_) | Status::Running { .. } if spec.ask.is_some() => StepState::Asking,
        Status::Due(Stage::Judge) | Status::Running { stage: Stage::Judge, .. } => StepState::Judging,
        Status::Due(_) | Status::Running { .. } => StepState::Running,
        Status::Waiting => StepState::Waiting,
        Status::Planned => StepState::Planned,
        Status::Done => StepState::Done,
        Status::Skipped => StepState::Skipped,
        Status::Failed => StepState::Failed,
        Status::Rejected => StepState::Rejected,
    };
    let seconds = started_at.zip(ended_at).map(|(start, end)| (end - start).as_seconds_f64());
    let (group, needs) = (spec.group(), spec.needs.into_iter().chain(parent.map(|(plan, _)| plan)).collect());
    StepView { name, needs, group, state, round, verdict, seconds, usage, output, remark }
}

impl fmt::Display for StepView {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "- {} ({}): {}", self.name, self.group, self.state)?;
        self.verdict.iter().try_for_each(|verdict| write!(f, ", {}", verdict.word()))?;
        (self.round > 0).then(|| write!(f, ", round {}", u32::from(self.round) + 1)).transpose()?;
        self.seconds.iter().try_for_each(|seconds| write!(f, ", {seconds:.1} s, {}", reply::spent(self.usage)))?;
        match one_line(if self.remark.is_empty() { &self.output } else { &self.remark }, 160).as_str() {
            "" => Ok(()),
            text => write!(f, ". {text}"),
        }
    }
}

impl fmt::Display for RunView {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Run {} ({}), since {}: {}", self.id, self.workflow, self.started_at.format("%F %RZ"), self.state)?;
        self.steps.iter().try_for_each(|step| write!(f, "\n{step}"))
    }
}

impl fmt::Display for Workflows {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names: Vec<_> = self.defined.iter().map(ToString::to_string).collect();
        write!(
            f,
            "Workflows: {}",
            if names.is_empty() { "none; they go in workflows/NAME.yaml".into() } else { names.join(", ") }
        )?;
        self.runs.iter().try_for_each(|run| write!(f, "\n{run}"))
    }
}
