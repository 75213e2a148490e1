//! `creel workflow`.

use std::{collections::HashSet, process::ExitCode};

use anyhow::bail;
use clap::Subcommand;
use creel_protocol::Seq;
use futures_util::StreamExt;

use super::{client::Remote, print};
use crate::{
    actions::{Action, Reply, StepState},
    api::ChatEvent,
    names::{GroupName, WorkflowName, WorkflowRunId},
    store::{Assignment, WorkflowCall},
    workflow::Outcome,
};

#[derive(Subcommand)]
pub enum WorkflowCommand {
    /// Find the mistakes in one workflow's file, or in all
    Check { name: Option<WorkflowName> },
    /// Start a run
    Run {
        name: WorkflowName,
        #[arg(value_name = "INPUT=VALUE")]
        inputs: Vec<Assignment>,
        /// Show its progress, and exit with 1 unless it succeeds. Serves meanwhile if nothing else does
        #[arg(short, long)]
        wait: bool,
    },
    /// List the workflows and their latest runs
    List,
    /// Show each step of a run, with its verdict, time and usage
    Show { id: WorkflowRunId },
    /// Stop a run
    Cancel { id: WorkflowRunId },
    /// Go on from a run's failed steps
    Retry { id: WorkflowRunId },
}

impl From<WorkflowCommand> for Action {
    fn from(command: WorkflowCommand) -> Self {
        match command {
            WorkflowCommand::Check { name } => Self::CheckWorkflow { name },
            WorkflowCommand::Run { name, inputs, .. } => Self::RunWorkflow(WorkflowCall::new(name, &inputs)),
            WorkflowCommand::List => Self::ListWorkflows { limit: None, offset: 0 },
            WorkflowCommand::Show { id } => Self::ShowRun { id },
            WorkflowCommand::Cancel { id } => Self::CancelRun { id },
            WorkflowCommand::Retry { id } => Self::RetryRun { id },
        }
    }
}

/// Prints each step as it changes, and what the run says in the admin chat beyond that.
pub async fn run_and_wait(remote: Remote, start: Action) -> anyhow::Result<ExitCode> {
    let follow = async |after: Option<Seq>| {
        let from = after.map(|after| format!("?after={after}")).unwrap_or_default();
        let response = remote.stream(&format!("groups/{}/events{from}", GroupName::main())).await?;
        anyhow::Ok(Box::pin(sse_stream::SseStream::from_bytes_stream(response.bytes_stream())))
    };
    let (mut events, mut after, mut shown) = (follow(None).await?, None, HashSet::new());
    let Reply::Run(mut run) = remote.perform(&start).await? else {
        bail!("the running Creel is of another version; restart it")
    };
    let own = format!("Run {} ({})", run.id, run.workflow);
    eprintln!("{own} has started. It goes on if you stop waiting.");
    loop {
        for line in run.steps.iter().filter(|step| step.state != StepState::Waiting).map(ToString::to_string) {
            if shown.insert(line.clone()) {
                eprintln!("{}", super::printable(&line));
            }
        }
        if run.state != Outcome::Running {
            break;
        }
        let event = events.next().await.and_then(|event| serde_json::from_str(&event.ok()?.data?).ok());
        match event {
            Some(ChatEvent::Message(message)) if message.text.contains(&format!("{own} asks")) => {
                eprintln!("{}\nAnswer in `creel chat`, or with `creel send`.", super::printable(&message.text));
            }
            Some(ChatEvent::State { after: latest, .. }) => after = Some(latest),
            Some(_) => continue,
            // Creel has restarted. This request waits for it.
            None => {
                remote.get::<serde::de::IgnoredAny>("approvals").await?;
                events = follow(after).await?;
            }
        }
        run = remote.get(&format!("runs/{}", run.id)).await?;
    }
    let is_used = |name| {
        run.steps.iter().any(|step| step.state == StepState::Done && !step.name.is_task() && step.needs.contains(name))
    };
    let results =
        run.steps.iter().filter(|step| step.state == StepState::Done && !step.name.is_task() && !is_used(&step.name));
    results.filter(|_| run.state == Outcome::Done).for_each(|step| print(&step.output));
    eprintln!("{own}: {}.", run.state);
    Ok(if run.state == Outcome::Done { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
