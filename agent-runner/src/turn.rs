//! One turn from start to end, whether it is new, was cut off, or is already finished.

use std::path::Path;

use anyhow::Context;
use creel_protocol::{
    Engine, Errand, Job, Outcome, ScriptJob, ScriptResult, Turn, TurnEnd,
    mailbox::MAX_ANSWER_BYTES,
    sandbox,
    text::{clip, one_line},
};

use crate::{
    engines,
    link::Link,
    native,
    shell::{self, Streams},
    transcript::{Record, Transcript},
};

/// The most of each of a script's two streams that reaches the orchestrator.
const SCRIPT_OUTPUT_BYTES: usize = 32_000;

/// Runs the turn and posts its end. Returns the transcript, if it is fit to use again.
pub async fn run(turn: Turn, warm: Option<Transcript>, link: Link) -> Option<Transcript> {
    // A closed conversation is not used again, nor is that of a task's script. Neither may push a chat's out of memory.
    let worth_keeping = match &turn.job {
        Job::Agent(job) => job.errand != Errand::Close,
        Job::Script(_) => warm.is_some(),
    };
    let id = turn.id;
    let (end, transcript) = match run_recorded(turn, warm, &link).await {
        Ok((end, transcript)) => (end, Some(transcript)),
        Err(error) => {
            let notice = format!("The agent could not go on: {error:#}.");
            (TurnEnd { turn: id, outcome: Outcome::Failed(notice), consumed: Vec::new() }, None)
        }
    };
    match &end.outcome {
        Outcome::Failed(notice) => log!("turn {id} failed: {notice}"),
        Outcome::Stopped => log!("turn {id} was stopped"),
        Outcome::Answered(_) | Outcome::Ran(_) => {}
    }
    link.end(end).await;
    transcript.filter(|_| worth_keeping)
}

async fn run_recorded(turn: Turn, warm: Option<Transcript>, link: &Link) -> anyhow::Result<(TurnEnd, Transcript)> {
    let dir = Path::new(sandbox::TRANSCRIPTS);
    let mut transcript = match warm {
        Some(transcript) => transcript,
        None => Transcript::open(dir, turn.conversation).context("cannot open the transcript")?,
    };
    if let Some(end) = transcript.end_of(turn.id) {
        return Ok((end.clone(), transcript));
    }
    let resumed = transcript.current_turn() == Some(turn.id);
    if resumed {
        log!("turn {} resumes", turn.id);
    } else {
        if let Job::Agent(job) = &turn.job
            && let Some(parent) = job.fork_of
        {
            transcript.fork_from(dir, parent)?;
        }
        transcript.append(Record::Start(turn.id))?;
    }

    let work = async {
        match turn.job {
            Job::Agent(job) if job.engine == Engine::Native => native::run(*job, &mut transcript, link).await,
            Job::Agent(job) => engines::run(*job, &mut transcript, link).await,
            Job::Script(_) if resumed => Ok(Outcome::Failed(
                "The sandbox stopped while the command ran, so its outcome is unknown. It was not run again.".into(),
            )),
            Job::Script(job) => run_script(&job, &transcript).await,
        }
    };
    let outcome = tokio::select! {
        biased;
        () = link.interrupted() => Outcome::Stopped,
        outcome = work => match outcome? {
            Outcome::Answered(text) => Outcome::Answered(clip(&text, MAX_ANSWER_BYTES).into_owned()),
            other => other,
        },
    };
    let end = TurnEnd { turn: turn.id, outcome, consumed: transcript.consumed() };
    transcript.append(Record::End(end.clone()))?;
    Ok((end, transcript))
}

async fn run_script(job: &ScriptJob, transcript: &Transcript) -> anyhow::Result<Outcome> {
    log!("script: {}", one_line(&job.command, 200));
    transcript.sync()?;
    let ran = shell::run(job, Streams::Apart, SCRIPT_OUTPUT_BYTES).await?;
    Ok(Outcome::Ran(ScriptResult { exit: ran.exit, stdout: ran.stdout, stderr: ran.stderr }))
}
