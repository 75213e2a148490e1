//! Keeps a conversation within the model's context: its old part is archived, and a summary stands in for it.
//!
//! A compaction has three stages, so that it can be tried before anything is stored. A [`Plan`] says where to cut. With
//! a summary it becomes a [`Compaction`], which holds the new history. Only [`Compaction::commit`] writes anything.

use std::{
    fs::{self, File},
    io::{self, Write},
    path::Path,
};

use creel_protocol::{
    AgentJob, Model, Outcome, Protocol,
    sandbox::WORKSPACE,
    text::{clip, head, tail},
};

use super::{
    client::Client,
    fault::Fault,
    memory,
    prompt::escape,
    recovery,
    request::{BYTES_PER_TOKEN, IMAGE_BYTES},
    summary::{self, Summary},
};
use crate::{
    link::Link,
    transcript::{Record, Reply, ToolResult, Transcript, Workaround, markdown},
};

/// What is left of a tool's result when the running turn is itself too long.
const STUB_BYTES: usize = 300;
const DROPPED: &str = "[Dropped to make room. The summary covers this step.]";

/// The bytes that a request may have, with room left for the reply.
pub(super) fn room(model: &Model) -> usize {
    let tokens = model.context_tokens as usize;
    (tokens * 4 / 5).saturating_sub((model.max_output_tokens as usize).min(tokens / 4)) * BYTES_PER_TOKEN
}

fn weight(records: &[Record]) -> usize {
    let weights = records.iter().map(|record| match record {
        Record::Note(text) | Record::Memory { note: Some(text), .. } => text.len(),
        Record::Input { text, images, .. } => text.len() + images.len() * IMAGE_BYTES,
        Record::Reply(reply) => {
            reply.text.len() + reply.calls.iter().map(|call| call.valid_arguments().to_string().len()).sum::<usize>()
        }
        Record::Result { result, .. } => result.text.len() + result.image.iter().count() * IMAGE_BYTES,
        _ => 0,
    });
    weights.sum()
}

/// Compacts a conversation that is nearly full. `fixed_bytes` is the size of the instructions and the tools, which no
/// compaction shortens.
pub async fn if_due(
    job: &AgentJob,
    transcript: &mut Transcript,
    fixed_bytes: usize,
    link: &Link,
) -> anyhow::Result<()> {
    let room = room(&job.model);
    let fixed_bytes = fixed_bytes + memory::for_prompt(transcript.records()).map_or(0, str::len);
    if weight(transcript.records()) <= room.saturating_sub(fixed_bytes).max(room / 3) {
        return Ok(());
    }
    let Some(plan) = Plan::of(&job.model, transcript, Keep::RecentTurns) else { return Ok(()) };
    match sum_up(job, transcript, &plan.old_text, link).await {
        Ok(summary) => plan.complete(job, transcript, Some(summary)).commit(job, transcript)?,
        // The next request may still fit, and else its own error says why not.
        Err(fault) => log!("the conversation was not compacted: {fault:?}"),
    }
    Ok(())
}

/// Carries out `/compact`.
pub async fn on_command(job: &AgentJob, transcript: &mut Transcript, link: &Link) -> anyhow::Result<Outcome> {
    let Some(plan) = Plan::of(&job.model, transcript, Keep::RunningTurn) else {
        return Ok(Outcome::Answered("There is nothing to compact.".into()));
    };
    let summary = match sum_up(job, transcript, &plan.old_text, link).await {
        Ok(summary) => summary,
        Err(fault) => return Ok(Outcome::Failed(fault.into_notice())),
    };
    plan.complete(job, transcript, Some(summary)).commit(job, transcript)?;
    Ok(Outcome::Answered("Compacted. The conversation so far is archived in conversations/.".into()))
}

/// Archives all of a conversation that has ended, and saves what was learned in it.
pub async fn close(job: &AgentJob, transcript: &Transcript, link: &Link) -> anyhow::Result<()> {
    let text = markdown(transcript.records());
    if text.is_empty() {
        return Ok(());
    }
    archive(job, transcript, &text)?;
    match sum_up(job, transcript, &text, link).await {
        Ok(summary) => summary.save(&job.today),
        Err(fault) => log!("nothing was saved from the conversation: {fault:?}"),
    }
    Ok(())
}

async fn sum_up(job: &AgentJob, transcript: &Transcript, text: &str, link: &Link) -> Result<Summary, Fault> {
    let mut client = Client::new(job, transcript.records(), link);
    let omit = recovery::remembered(&job.model, transcript.records().iter());
    summary::write(&mut client, &job.model, omit, text).await
}

/// How much of the history a compaction leaves in place.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Keep {
    RunningTurn,
    /// The running turn, and the few before it.
    RecentTurns,
}

#[derive(Clone)]
pub(super) struct Plan {
    /// The part of the conversation that is to be archived, as Markdown.
    pub old_text: String,
    kept: Vec<Record>,
}

impl Plan {
    /// Returns `None` if there is nothing to compact.
    pub fn of(model: &Model, transcript: &Transcript, keep: Keep) -> Option<Self> {
        let records = transcript.records();
        let share = if keep == Keep::RecentTurns { room(model) / 8 } else { 0 };
        // The cut is always at a turn's start, so never between a call and its result.
        let starts = (0..records.len()).rev().filter(|place| matches!(records[*place], Record::Start(_)));
        let running = records.len() - transcript.turn_records().len();
        let cut = starts.take_while(|start| weight(&records[*start..running]) <= share).last().unwrap_or(running);
        let (old, recent) = records.split_at(cut);

        let mut kept = Vec::from_iter(last_workaround(old));
        kept.extend(recent.iter().filter(|record| !matches!(record, Record::Memory { .. })).cloned());
        let shortened = weight(&kept) > 3 * share && shorten(&mut kept, keep == Keep::RunningTurn);
        if !shortened && !old.iter().any(|record| matches!(record, Record::Input { .. })) {
            return None;
        }
        drop_signed_reasoning(&mut kept);

        let archived = if shortened { records } else { old };
        let archived: Vec<Record> = archived.iter().filter(|record| !is_dropped(record)).cloned().collect();
        Some(Self { old_text: markdown(&archived), kept })
    }

    pub fn complete(self, job: &AgentJob, transcript: &Transcript, summary: Option<Summary>) -> Compaction {
        let path = format!("{WORKSPACE}/{}", archive_name(job, transcript));
        let note = match &summary {
            Some(summary) => format!(
                "<note>The earlier conversation is archived in {path}. A summary of it:\n{}</note>",
                escape(&clip(&summary.text, room(&job.model) / 5))
            ),
            None => format!(
                "<note>The earlier conversation is archived in {path}. You have no summary of it, because the model's \
                 API did not accept its text. Tell the user briefly that you have lost it.</note>"
            ),
        };
        let mut records = vec![memory::snapshot(), Record::Note(note)];
        records.extend(self.kept);
        Compaction { old_text: self.old_text, summary, records }
    }
}

pub(super) struct Compaction {
    old_text: String,
    summary: Option<Summary>,
    records: Vec<Record>,
}

impl Compaction {
    /// The history as it will be.
    pub fn records(&self) -> &[Record] {
        &self.records
    }

    pub fn commit(self, job: &AgentJob, transcript: &mut Transcript) -> anyhow::Result<()> {
        let path = archive(job, transcript, &self.old_text)?;
        if let Some(summary) = &self.summary {
            summary.save(&job.today);
        }
        log!("compacted; the old part is in {path}");
        transcript.replace(self.records)
    }
}

/// What the model was found to reject still holds after a compaction.
fn last_workaround(records: &[Record]) -> Option<Record> {
    records.iter().rev().find_map(|record| match record {
        Record::Workaround(workaround) => Some(Record::Workaround(Workaround { note: None, ..workaround.clone() })),
        _ => None,
    })
}

/// Claude rejects a thinking block once anything before it has changed. In Chat Completions the reasoning stays, since
/// some servers demand it back.
fn drop_signed_reasoning(records: &mut [Record]) {
    for record in records {
        if let Record::Reply(reply) = record
            && reply.api != Protocol::Chat
        {
            reply.raw = serde_json::Value::Null;
        }
    }
}

fn is_dropped(record: &Record) -> bool {
    matches!(record, Record::Reply(Reply { text, .. }) | Record::Result { result: ToolResult { text, .. }, .. } if text == DROPPED)
}

/// Empties the steps before the last, and with `all` cuts that one's results too. Every call stays, with a result.
fn shorten(records: &mut [Record], all: bool) -> bool {
    let (earlier, last) =
        records.split_at_mut(records.iter().rposition(|record| matches!(record, Record::Reply(_))).unwrap_or(0));
    let mut any = false;
    for record in earlier.iter_mut().filter(|record| !is_dropped(record)) {
        match record {
            Record::Reply(reply) => {
                (reply.text, reply.raw) = (DROPPED.into(), Default::default());
                reply.calls.iter_mut().for_each(|call| call.arguments = None);
            }
            Record::Result { result, .. } => *result = ToolResult::ok(DROPPED),
            _ => continue,
        }
        any = true;
    }
    for record in last.iter_mut().filter(|_| all) {
        if let Record::Result { result, .. } = record
            && (result.text.len() > 2 * STUB_BYTES || result.image.is_some())
        {
            let text = format!("{}\n[The rest was dropped to make room.]", head(&result.text, STUB_BYTES));
            (*result, any) = (ToolResult { text, image: None, ..result.clone() }, true);
        }
    }
    any
}

/// Adds text to the conversation's archive, and returns the archive's path.
pub fn archive(job: &AgentJob, transcript: &Transcript, text: &str) -> io::Result<String> {
    let name = archive_name(job, transcript);
    append(&name, text).map(|()| format!("{WORKSPACE}/{name}"))
}

fn archive_name(job: &AgentJob, transcript: &Transcript) -> String {
    format!("conversations/{}-{}.md", job.today, tail(&transcript.conversation.to_string(), 8))
}

/// Adds text to a file in the workspace.
pub(super) fn append(name: &str, text: &str) -> io::Result<()> {
    let path = Path::new(WORKSPACE).join(name);
    fs::create_dir_all(path.parent().unwrap_or(&path))?;
    let mut file = File::options().append(true).create(true).open(path)?;
    let gap = if file.metadata()?.len() == 0 { "" } else { "\n" };
    write!(file, "{gap}{text}").and_then(|()| file.sync_data())
}
