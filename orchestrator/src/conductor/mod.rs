//! Does the I/O for workflow runs: it hands out the stages that are due, and tells each graph how they ended.
//!
//! Files are copied first, which is safe to repeat. One transaction then moves the graph and queues the job.

mod files;
mod telling;

use std::{sync::Arc, time::Duration};

use chrono::Utc;
use creel_protocol::{ConversationId, Enclosures};
pub use files::remove_all;

use crate::{
    config::{Groups, Home, Settings},
    fail_point, incidents,
    names::{StepName, WorkflowRunId},
    refusal::Refusal,
    scheduler::alarm,
    store::{self, Db, Ending, InputKind, Note, Outgoing, Store, WorkflowRun, question_message},
    workflow::{self, Brief, Graph, Job, Outcome, Stage, Status},
};

const STORE_RETRY: Duration = Duration::from_secs(1);

pub struct Conductor {
    pub settings: Arc<Settings>,
    pub groups: Groups,
    pub store: Store,
}

impl Conductor {
    pub async fn run(self) {
        loop {
            if let Err(error) = self.round().await {
                tracing::error!("workflows cannot go on: {error:#}; trying again");
                tokio::time::sleep(STORE_RETRY).await;
            }
        }
    }

    async fn round(&self) -> anyhow::Result<()> {
        let (agenda, now) = (self.store.run(Db::workflow_agenda).await?, Utc::now());
        match agenda.first() {
            None => self.store.workflows.notified().await,
            Some((_, first)) if *first > now => tokio::select! {
                () = alarm::until(*first) => {}
                () = self.store.workflows.notified() => {}
            },
            Some(_) => {
                // One run's trouble must not hold up the others.
                let mut all = Ok(());
                for (id, _) in agenda.into_iter().filter(|(_, at)| *at <= now) {
                    all = all.and(self.attend_or_abandon(id).await);
                }
                return all;
            }
        }
        Ok(())
    }

    /// A run whose trouble will not pass is failed, so that it is not tried again every second.
    async fn attend_or_abandon(&self, id: WorkflowRunId) -> anyhow::Result<()> {
        let attended = incidents::contain_fallible(self.attend(id)).await;
        let cause = match attended {
            Err(error) if !store::is_passing(&error) => format!("{error:#}"),
            result => return result,
        };
        incidents::report(&format!("workflow run {id} cannot go on, and has failed: {cause}"));
        self.store.run(move |db| db.abandon_workflow_run(id, &cause)).await
    }

    async fn attend(&self, id: WorkflowRunId) -> anyhow::Result<()> {
        let (run, endings) = self.store.run(move |db| Ok((db.workflow_run(id)?, db.job_endings(id)?))).await?;
        if run.graph.steps.is_empty() && run.state == Outcome::Running {
            return self.begin(run).await;
        }
        let home = self.groups.home().clone();
        let endings = incidents::contain_blocking(move || {
            Ok(Vec::from_iter(endings.into_iter().map(|(job, ending)| (job, collect(&home, &run, job, ending)))))
        });
        let (endings, home) = (endings.await?, self.groups.home().clone());
        fail_point::reach("step-collected");
        let run = self.store.run(move |db| {
            change(db, &home, id, |graph| {
                for (job, ending) in endings {
                    db.clear_job_ending(job)?;
                    match ending {
                        Ending::Answer(text) => graph.ended(job, Ok(text), Utc::now()),
                        Ending::Failure(cause) => graph.ended(job, Err(cause), Utc::now()),
                        Ending::Stopped => graph.stopped(job, Utc::now()),
                    }
                }
                graph.expire(Utc::now());
                Ok(())
            })
        });
        let run = Arc::new(run.await?);
        for (step, stage) in run.graph.due() {
            self.hand_out(Arc::clone(&run), step.name.clone(), stage, run.graph.brief(id, step, stage)).await?;
        }
        if run.state == Outcome::Done {
            let home = self.groups.home().clone();
            tokio::task::spawn_blocking(move || files::tidy_workspaces(&home, &run)).await?;
        }
        Ok(())
    }

    /// A task or a webhook has left only a name and inputs.
    async fn begin(&self, run: WorkflowRun) -> anyhow::Result<()> {
        let graph = workflow::load(&self.settings, &self.groups, &run.name).map_err(|error| format!("{error:#}"));
        let graph =
            graph.and_then(|own| Graph::new(own, run.graph.inputs.clone(), self.settings.routes.clone(), Utc::now()));
        let home = self.groups.home().clone();
        let begun = self.store.run(move |db| match graph {
            _ if db.workflow_run(run.id)?.state != Outcome::Running => Ok(()),
            Ok(graph) => change(db, &home, run.id, |own| {
                *own = graph;
                Ok(())
            })
            .map(drop),
            Err(cause) => {
                let run = WorkflowRun { state: Outcome::Failed, ended_at: Some(Utc::now()), ..run };
                db.save_workflow_run(&run).and_then(|()| telling::failure(db, &run, &cause))
            }
        });
        begun.await
    }

    async fn hand_out(&self, run: Arc<WorkflowRun>, name: StepName, stage: Stage, brief: Brief) -> anyhow::Result<()> {
        let (groups, id) = (self.groups.clone(), run.id);
        let handed = incidents::contain_blocking(move || {
            let handed = groups.require(&brief.group).and_then(|()| files::hand(groups.home(), &run, stage, &brief));
            Ok((handed.map_err(|error| format!("Its files cannot be handed over: {error:#}")), brief, groups))
        });
        let (handed, brief, groups) = handed.await?;
        fail_point::reach("step-handed");
        let queued = self.store.run(move |db| {
            let run = db.workflow_run(id)?;
            let Some(step) = run.graph.step(&name).filter(|step| step.status == Status::Due(stage)) else {
                return Ok(());
            };
            let queued = match handed.map(|()| db.atomically(|| queue(db, &groups, &run, step, stage, &brief))) {
                Ok(Err(error)) => Err(error.downcast::<Refusal>()?.message),
                Ok(Ok(job)) => Ok(job),
                Err(cause) => Err(cause),
            };
            let job = queued.clone().unwrap_or_else(|_| ConversationId::generate());
            let changed = change(db, groups.home(), id, |graph| {
                graph.started(&name, job, Utc::now());
                queued.err().into_iter().for_each(|cause| graph.ended(job, Err(cause), Utc::now()));
                Ok(())
            });
            changed.map(drop)
        });
        queued.await
    }
}

/// A step that has not left its files has failed.
fn collect(home: &Home, run: &WorkflowRun, job: ConversationId, ending: Ending) -> Ending {
    let step =
        run.graph.steps.iter().find(|step| step.job() == Some(job)).filter(|_| matches!(ending, Ending::Answer(_)));
    match step.map(|step| files::collect(home, run, step)) {
        Some(Err(error)) => Ending::Failure(format!("{error:#}")),
        _ => ending,
    }
}

fn queue(
    db: &Db,
    groups: &Groups,
    run: &WorkflowRun,
    step: &workflow::Step,
    stage: Stage,
    brief: &Brief,
) -> anyhow::Result<ConversationId> {
    let (mut group, sender) = (brief.group.clone(), &format!("the workflow {}", run.name));
    let mut chat = if group == run.group { run.chat.clone() } else { crate::names::ChatId::local(&group) };
    if let Job::Ask { .. } = brief.job {
        chat = step.spec.chat.clone().unwrap_or(run.chat.clone());
        group = groups.owner_of(&chat)?.unwrap_or(run.group.clone());
    }
    let worker = step.worker.filter(|_| stage == Stage::Work).and_then(|id| db.conversation(id).ok());
    let conversation = worker.map_or_else(|| db.side_conversation(&group, &chat, None), Ok)?;
    db.add_job(conversation.id, run.id, &step.name, &brief.tuning)?;
    match &brief.job {
        Job::Script(script) => {
            db.add_note(&conversation, &Note { kind: InputKind::Script, sender, ..Note::prompt(script) })?
        }
        Job::Agent { prompt, data } => {
            let enclosures = Enclosures { data: data.clone(), ..Enclosures::default() };
            db.add_note(&conversation, &Note { sender, enclosures, ..Note::prompt(prompt) })?;
        }
        Job::Ask { question, choices } => {
            let id = db.add_question(conversation.id, question, choices)?;
            let hint = format!("Run {} ({}) asks this. Answer here, or with `/answer {id} TEXT`.", run.id, run.name);
            let (text, buttons) = question_message(id, question, choices, &hint);
            db.send(&Outgoing { buttons: &buttons, ..Outgoing::notice(&group, &chat, &text) })?;
        }
    }
    Ok(conversation.id)
}

/// The one way in which a run changes: with its graph go the jobs to stop, and what the chat is told.
pub fn change(
    db: &Db,
    home: &Home,
    id: WorkflowRunId,
    edit: impl FnOnce(&mut Graph) -> anyhow::Result<()>,
) -> anyhow::Result<WorkflowRun> {
    let mut run = db.workflow_run(id)?;
    edit(&mut run.graph)?;
    run.graph.withdrawn.iter().try_for_each(|job| db.withdraw_job(*job))?;
    let before = std::mem::replace(&mut run.state, run.graph.outcome());
    match run.state {
        Outcome::Running => run.ended_at = None,
        _ if before == Outcome::Running => run.ended_at = Some(Utc::now()),
        _ => return db.save_workflow_run(&run).map(|()| run),
    }
    telling::news(db, home, &run)?;
    db.save_workflow_run(&run).map(|()| run)
}
