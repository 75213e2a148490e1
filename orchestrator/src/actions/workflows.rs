//! Starting and steering workflow runs.

use chrono::Utc;

use super::{
    Action, Actions, Caller, Reply, TaskFields,
    perform::Commit,
    run_view::{Workflows, heading, show},
};
use crate::{
    conductor,
    names::{ChatId, GroupName, WorkflowName, WorkflowRunId},
    refusal::{Kind, refuse},
    store::{Db, WorkflowCall, WorkflowRun},
    workflow::{self, Definition, Graph, Outcome},
};

const INPUT_BYTES: usize = 64_000;
const SHOWN_RUNS: u32 = 30;
const MOST_RUNS: u32 = 2000;

impl Actions {
    /// Checks the workflow that an action would store or set off, if there is one. A task is no way round `callers`.
    pub(super) async fn check_workflow_of(&self, caller: &Caller, action: &Action) -> anyhow::Result<()> {
        let is_agent = caller.who.turn().is_some();
        let name = match action {
            Action::AddTask(TaskFields { workflow: Some(name), inputs, .. })
            | Action::EditTask { set: TaskFields { workflow: Some(name), inputs, .. }, .. } => {
                let call = WorkflowCall::new(name.clone(), inputs);
                self.graph_for(caller, call).await?;
                return Ok(());
            }
            Action::RunTask { id } | Action::EditTask { id, .. } | Action::ResumeTask { id: Some(id) } if is_agent => {
                let id = *id;
                let task = self.store.run(move |db| db.task(id)).await?;
                task.plan.work.workflow.map(|call| call.name)
            }
            Action::AddWebhook(new) => new.workflow.clone(),
            _ => None,
        };
        if let Some(name) = name {
            self.load_for(caller, name).await?;
        }
        Ok(())
    }

    /// Loads a workflow that the caller may start.
    async fn load_for(&self, caller: &Caller, name: WorkflowName) -> anyhow::Result<Definition> {
        let definition = self.with_files(move |this| workflow::load(&this.settings, &this.groups, &name)).await?;
        let Some(turn) = caller.who.turn() else { return Ok(definition) };
        if !definition.may_be_started_by(&caller.group) {
            refuse!(Forbidden, "The owner has not listed `{}` under `callers` in that workflow.", caller.group);
        }
        let works_for_another =
            move |db: &Db| db.conversation_of_open(turn)?.map_or(Ok(false), |own| db.works_for_another(own.id));
        if self.store.run(works_for_another).await? {
            refuse!(Forbidden, "A step or a teammate cannot start a workflow.");
        }
        Ok(definition)
    }

    /// Checks the file, the inputs and the caller.
    async fn graph_for(&self, caller: &Caller, WorkflowCall { name, inputs }: WorkflowCall) -> anyhow::Result<Graph> {
        let definition = self.load_for(caller, name).await?;
        if inputs.values().any(|value| value.len() > INPUT_BYTES) {
            refuse!(TooLarge, "An input may have at most 64 KB.");
        }
        Ok(Graph::new(definition, inputs, self.settings.routes.clone(), Utc::now())
            .map_err(|cause| Kind::Invalid.because(cause))?)
    }

    pub(super) async fn run_workflow(
        &self,
        caller: &Caller,
        group: GroupName,
        call: WorkflowCall,
    ) -> anyhow::Result<Commit> {
        let name = call.name.clone();
        let graph = self.graph_for(caller, call).await?;
        self.count_early_run(caller)?;
        Ok(Box::new(move |db, caller| {
            let chat = caller.chat_in(&group).cloned().unwrap_or_else(|| ChatId::local(&group));
            show(db, db.add_workflow_run(&name, (&group, &chat), &graph, None)?)
        }))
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

    pub(super) async fn list_workflows(&self, limit: Option<u32>, offset: u32) -> anyhow::Result<Commit> {
        let defined = self.with_files(|this| Ok(workflow::names(this.groups.home()))).await?;
        Ok(Box::new(move |db, caller| {
            let runs = db.workflow_runs(caller.scope(None), limit.unwrap_or(SHOWN_RUNS).min(MOST_RUNS), offset)?;
            Ok(Reply::Workflows(Workflows { defined, runs: runs.into_iter().map(heading).collect() }))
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

    /// Cancels the runs under way that `is_meant` picks. Says whether there were any.
    pub(super) fn cancel_runs(&self, db: &Db, is_meant: impl Fn(&WorkflowRun) -> bool) -> anyhow::Result<bool> {
        let mut runs = db.open_workflow_runs()?;
        runs.retain(is_meant);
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
