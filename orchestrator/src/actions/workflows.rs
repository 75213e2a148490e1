//! Starting and steering workflow runs.

use chrono::Utc;

use super::{
    Actions, Caller, Reply,
    run_view::{Workflows, heading, show},
};
use crate::{
    conductor,
    names::{ChatId, GroupName, WorkflowName, WorkflowRunId},
    refusal::{Kind, refuse},
    store::{Db, WorkflowCall},
    workflow::{self, Graph, Outcome},
};

const INPUT_BYTES: usize = 64_000;
const SHOWN_RUNS: u32 = 30;
const MOST_RUNS: u32 = 2000;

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

    pub(super) fn list_workflows(
        &self,
        db: &Db,
        group: Option<&GroupName>,
        limit: Option<u32>,
        offset: u32,
    ) -> anyhow::Result<Reply> {
        let defined = workflow::names(self.groups.home());
        Ok(Reply::Workflows(Workflows {
            defined,
            runs: db
                .workflow_runs(group, limit.unwrap_or(SHOWN_RUNS).min(MOST_RUNS), offset)?
                .into_iter()
                .map(heading)
                .collect(),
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
