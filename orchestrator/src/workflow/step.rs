//! One step of a run. It passes through its stages in order, and each stage is one job: a turn in some sandbox, or a
//! question.

use chrono::{DateTime, Utc};
use creel_protocol::ConversationId;
use serde::{Deserialize, Serialize};

use super::{Verdict, definition::Spec};
use crate::names::{StepName, choice};

choice! {
    Stage { Checkout, Work, Commit, Judge, Merge }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    Waiting,
    Due(Stage),
    Running {
        stage: Stage,
        job: ConversationId,
        deadline: DateTime<Utc>,
    },
    /// A plan whose tasks are under way.
    Planned,
    Done,
    Skipped,
    Failed,
    /// A task that has gone back to its planner.
    Rejected,
}

/// This is a stored format.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Step {
    pub name: StepName,
    pub spec: Spec,
    /// The plan that made it, and in which of that plan's rounds.
    pub parent: Option<(StepName, u8)>,
    pub status: Status,
    pub output: String,
    /// Why it failed, or why it was sent back.
    pub remark: String,
    pub verdict: Option<Verdict>,
    /// Set while work that was sent back is to go on in the conversation that did it.
    pub worker: Option<ConversationId>,
    pub round: u8,
    /// The round in which it was last retried.
    #[serde(default)]
    pub(super) first_round: u8,
    pub(super) failures: u8,
    /// Its work is approved and only the merge has failed, so a retry begins there.
    #[serde(default)]
    pub(super) unmerged: bool,
    pub started_at: Option<DateTime<Utc>>,
    pub ended_at: Option<DateTime<Utc>>,
}

impl Step {
    pub(super) fn new(name: StepName, spec: Spec, parent: Option<(StepName, u8)>) -> Self {
        let (output, remark) = Default::default();
        Self {
            name,
            spec,
            parent,
            status: Status::Waiting,
            output,
            remark,
            verdict: None,
            worker: None,
            round: 0,
            first_round: 0,
            failures: 0,
            unmerged: false,
            started_at: None,
            ended_at: None,
        }
    }

    pub fn job(&self) -> Option<ConversationId> {
        if let Status::Running { job, .. } = self.status { Some(job) } else { None }
    }

    pub fn has_worktree(&self) -> bool {
        self.spec.repo.is_some() && self.spec.plan.is_none()
    }

    pub(super) fn is_busy(&self) -> bool {
        matches!(self.status, Status::Due(_) | Status::Running { .. })
    }

    pub(super) fn lets_others_go(&self) -> bool {
        matches!(self.status, Status::Done | Status::Skipped) || (self.status == Status::Failed && self.spec.optional)
    }

    pub(super) fn stage_after(&self, done: Option<Stage>) -> Option<Stage> {
        let git = self.has_worktree();
        let all = [
            (Stage::Checkout, git),
            (Stage::Work, true),
            (Stage::Commit, git),
            (Stage::Judge, !self.spec.accept.is_empty()),
            (Stage::Merge, git),
        ];
        let next = all.iter().position(|(stage, _)| Some(*stage) == done).map_or(0, |place| place + 1);
        all[next..].iter().find(|(_, used)| *used).map(|(stage, _)| *stage)
    }
}
