//! Showing workflow runs.

use std::{collections::BTreeMap, fmt};

use chrono::{DateTime, Utc};
use creel_protocol::text::one_line;
use serde::{Deserialize, Serialize};

use super::{Reply, reply};
use crate::{
    names::{GroupName, InputName, StepName, WorkflowName, WorkflowRunId, choice},
    store::{Db, Spent, WorkflowRun},
    workflow::{Graph, Outcome, Stage, Status, Step, Verdict},
};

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

pub(super) fn heading(WorkflowRun { id, name, group, state, started_at, ended_at, .. }: WorkflowRun) -> RunView {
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
