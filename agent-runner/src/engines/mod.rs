//! Engines that are another vendor's program. Each keeps a history of its own, and gets Creel's tools over MCP.

pub mod bridge;
mod claude_code;
mod codex;

use creel_protocol::{AgentJob, ChatMessage, Engine, Errand, Outcome, text::one_line};

use crate::{
    link::Link,
    native::{self, compaction, memory, prompt},
    tools::Toolbox,
    transcript::{Record, Reply, Stop, Transcript},
};

/// Our own transcript of such a conversation is archived when it has this many records.
const RECORDS: usize = 400;
const RESUMED: &str = "<note>The sandbox stopped while you worked on the following. The outcome of your last step is unknown: \
                       check what is done before you do it again.</note>\n";
const PLACEHOLDER_KEY: &str = "added-by-the-gateway";

/// The engine's own history.
#[derive(Clone, PartialEq)]
enum Session {
    New,
    Resume(String),
    /// A copy of another conversation's.
    Fork(String),
}

/// One turn's work.
struct Drive<'a> {
    job: &'a AgentJob,
    transcript: &'a mut Transcript,
    link: &'a Link,
    toolbox: &'a Toolbox<'a>,
    instructions: String,
    /// Requests are known by their numbers, so each attempt at a turn has a range of its own.
    first_call: u32,
    /// Whether the engine has named its session in this attempt.
    began: bool,
}

pub async fn run(mut job: AgentJob, transcript: &mut Transcript, link: &Link) -> anyhow::Result<Outcome> {
    match (job.errand, job.engine) {
        (Errand::Close, _) => {
            claude_code::forget(transcript.conversation);
            return compaction::close(&job, transcript, link).await.map(|()| Outcome::Answered(String::new()));
        }
        (Errand::Compact, Engine::Codex) => {
            return Ok(Outcome::Answered("Codex compacts its conversation by itself.".into()));
        }
        _ => {}
    }
    trim(&job, transcript)?;
    let attempts = transcript.turn_records().iter().filter(|record| matches!(record, Record::Session { .. })).count();
    let toolbox = Toolbox::new(&mut job, link).await.without_files_and_shell();
    let instructions = prompt::instructions(&job.briefing, toolbox.faults());
    let mut drive = Drive {
        job: &job,
        transcript,
        link,
        toolbox: &toolbox,
        instructions,
        first_call: u32::try_from(attempts)? * 10_000,
        began: false,
    };
    let text = match job.errand {
        Errand::Compact => "/compact".into(),
        _ => format!("{}{}", if attempts > 0 { RESUMED } else { "" }, drive.take_in(job.messages.clone())?),
    };
    let session = drive.session();
    let mut ended = drive.attempt(&session, &text).await;
    if let (Err(error), false) = (&ended, drive.began || session == Session::New) {
        log!("the engine's session is lost, and a new one begins: {error:#}");
        ended = drive.attempt(&Session::New, &text).await;
    }
    Ok(match ended {
        Ok(Outcome::Answered(_)) if job.errand == Errand::Compact => Outcome::Answered("Compacted.".into()),
        Ok(Outcome::Answered(text)) => {
            crate::internal::log_hidden(&text);
            let answer = crate::internal::visible(&text);
            transcript.append(Record::Reply(Reply {
                text,
                calls: Vec::new(),
                stop: Stop::Finished,
                api: job.model.protocol(),
                model: Some((&job.model).into()),
                raw: Default::default(),
            }))?;
            Outcome::Answered(answer)
        }
        Ok(other) => other,
        Err(error) => failure(&format!("{error:#}. Does the group's image have it? `creel logs` has more")),
    })
}

fn failure(cause: &str) -> Outcome {
    Outcome::Failed(format!("The engine failed: {}.", one_line(cause, 600).trim_end_matches('.')))
}

fn trim(job: &AgentJob, transcript: &mut Transcript) -> anyhow::Result<()> {
    let (records, running) = (transcript.records(), transcript.turn_records());
    if records.len() < RECORDS
        || running.len() > 1
        || records.iter().any(|record| matches!(record, Record::Fork { .. }))
    {
        return Ok(());
    }
    compaction::archive(job, transcript, &crate::transcript::markdown(records))?;
    let session = records.iter().rfind(|record| matches!(record, Record::Session { .. }));
    transcript.replace(session.into_iter().chain(running).cloned().collect())
}

impl Drive<'_> {
    async fn attempt(&mut self, session: &Session, text: &str) -> anyhow::Result<Outcome> {
        match self.job.engine {
            Engine::Codex => codex::run(self, session, text).await,
            _ => claude_code::run(self, session, text).await,
        }
    }

    fn session(&self) -> Session {
        let mut forked = false;
        for record in self.transcript.records().iter().rev() {
            match record {
                Record::Fork { .. } => forked = true,
                Record::Session { engine, id } if *engine == self.job.engine => {
                    return if forked { Session::Fork(id.clone()) } else { Session::Resume(id.clone()) };
                }
                _ => {}
            }
        }
        Session::New
    }

    fn begin(&mut self, id: &str) -> anyhow::Result<()> {
        if !std::mem::replace(&mut self.began, true) {
            self.transcript.append(Record::Session { engine: self.job.engine, id: id.into() })?;
            self.transcript.sync()?;
        }
        Ok(())
    }

    /// Records the messages, and returns them as the model reads them.
    fn take_in(&mut self, messages: Vec<ChatMessage>) -> anyhow::Result<String> {
        let text = prompt::messages(&messages);
        native::take_in(messages, self.transcript, self.link).map(|()| text)
    }

    fn instructions_and_memory(&self) -> String {
        format!("{}\n{}", self.instructions, memory::current())
    }
}
