//! The native engine: the loop that calls the model and runs its tools until it has an answer.
//!
//! Each pass decides from the transcript alone what comes next, so a turn that was cut off resumes by the same code.

mod anthropic;
mod client;
pub mod compaction;
mod fault;
pub mod memory;
mod openai;
pub mod prompt;
mod protocol_choice;
mod recovery;
mod request;
mod responses;
mod summary;
mod think_tags;

use creel_protocol::{AgentJob, CallNumber, ChatMessage, Errand, Model, Outcome, Progress, Source, ToolSpec};
use fault::Fault;
use futures_util::{StreamExt, stream::FuturesUnordered};
use recovery::Question;

use crate::{
    internal,
    link::Link,
    tools::{self, Toolbox},
    transcript::{Record, Reply, Stop, ToolResult, Transcript},
};

/// The newest this many images of some messages are shown to the model. It can read the others.
const INPUT_IMAGES: usize = 10;
const DECLINED: &str =
    "The model declined to answer. That request was removed from the conversation, so you can go on, or rephrase it.";

pub async fn run(mut job: AgentJob, transcript: &mut Transcript, link: &Link) -> anyhow::Result<Outcome> {
    match job.errand {
        Errand::Answer => {}
        Errand::Close => {
            return compaction::close(&job, transcript, link).await.map(|()| Outcome::Answered(String::new()));
        }
        Errand::Compact => return compaction::on_command(&job, transcript, link).await,
    }
    let toolbox = Toolbox::new(&mut job, link).await;
    let instructions = prompt::instructions(&job.briefing, toolbox.faults());
    memory::record_changes(transcript)?;
    let fixed_bytes = instructions.len() + toolbox.specs().iter().map(ToolSpec::bytes).sum::<usize>();
    let awaited = job.messages.iter().any(|message| !message.overheard && message.source != Source::Creel);
    let mut offered = std::mem::take(&mut job.messages);
    let mut resuming = true;
    let mut replaced = None;
    loop {
        if let Some(reply) = latest_reply(transcript).cloned() {
            match conclude(&reply) {
                Some(Outcome::Answered(_)) if reply.text.trim().is_empty() => return Ok(wordless(transcript, awaited)),
                Some(outcome) => return Ok(outcome),
                None => run_calls(&reply, resuming, &job, &toolbox, transcript, link).await?,
            }
        }
        if latest_results(transcript).any(|(_, result)| result.ends_turn) {
            return Ok(Outcome::Answered(String::new()));
        }
        resuming = true;
        if replies(transcript).count() >= job.max_steps as usize {
            return Ok(Outcome::Failed(format!(
                "The agent stopped at its limit of {} steps. Ask it to go on, or raise `max_steps` in creel.toml.",
                job.max_steps
            )));
        }
        offered.extend(link.take_offered());
        take_in(std::mem::take(&mut offered), transcript, link)?;
        compaction::if_due(&job, transcript, fixed_bytes, link).await?;

        let question = Question { job: &job, instructions: &instructions, tools: toolbox.specs(), link };
        let fault = match question.ask(transcript).await? {
            Ok(reply) => {
                internal::log_hidden(&reply.text);
                transcript.append(Record::Reply(reply))?;
                resuming = false;
                continue;
            }
            Err(fault) => fault,
        };
        if fault.calls_for_another_model()
            && let Some(fallback) = job.fallback.take()
        {
            log!("falling back to {} after: {fault:?}", fallback.name);
            replaced = Some(Replaced { model: std::mem::replace(&mut job.model, fallback), fault });
            continue;
        }
        let notice = match replaced.take() {
            // The fallback is no help, and the first model may still take a plainer request.
            Some(first) if first.fault.is_about_the_request() => {
                log!("going back to {} after: {fault:?}", first.model.name);
                job.model = first.model;
                continue;
            }
            Some(first) => {
                format!(
                    "{}\n\nThe fallback, {}, failed too. {}",
                    first.fault.into_notice(),
                    job.model.name,
                    fault.into_notice()
                )
            }
            None => fault.into_notice(),
        };
        // What came in meanwhile would fail the same way. It shares this notice, so that notices do not pile up.
        take_in(link.take_offered(), transcript, link)?;
        return Ok(Outcome::Failed(notice));
    }
}

/// The model that a fallback has taken over from.
struct Replaced {
    model: Model,
    fault: Fault,
}

pub fn take_in(mut messages: Vec<ChatMessage>, transcript: &mut Transcript, link: &Link) -> anyhow::Result<()> {
    let consumed = transcript.consumed();
    messages.retain(|message| !consumed.contains(&message.seq));
    if messages.is_empty() {
        return Ok(());
    }
    let seqs: Vec<_> = messages.iter().map(|message| message.seq).collect();
    let paths = messages.iter().flat_map(|message| &message.enclosures.files).filter_map(|file| file.path.as_ref());
    let mut images: Vec<_> = paths.rev().filter_map(|path| tools::image(path.as_ref())).take(INPUT_IMAGES).collect();
    images.reverse();
    transcript.append(Record::Input { seqs: seqs.clone(), text: prompt::messages(&messages), images })?;
    if !consumed.is_empty() {
        link.took(seqs)?;
    }
    Ok(())
}

fn replies(transcript: &Transcript) -> impl Iterator<Item = &Reply> {
    transcript.turn_records().iter().filter_map(|record| match record {
        Record::Reply(reply) => Some(reply),
        _ => None,
    })
}

/// The turn's latest reply, unless the loop has already moved past it.
fn latest_reply(transcript: &Transcript) -> Option<&Reply> {
    match transcript.turn_records().iter().rfind(|record| !matches!(record, Record::Result { .. })) {
        Some(Record::Reply(reply)) => Some(reply),
        _ => None,
    }
}

fn latest_results(transcript: &Transcript) -> impl Iterator<Item = (usize, &ToolResult)> {
    transcript.turn_records().iter().rev().map_while(|record| match record {
        Record::Result { index, result } => Some((*index, result)),
        _ => None,
    })
}

/// The turn's outcome, if this reply ends it. Calls run whatever stop reason came with them.
fn conclude(reply: &Reply) -> Option<Outcome> {
    let text = internal::visible(&reply.text);
    match reply.stop {
        Stop::Refused => Some(Outcome::Failed(DECLINED.into())),
        _ if !reply.calls.is_empty() => None,
        Stop::Paused => None,
        Stop::Finished => Some(Outcome::Answered(text)),
        Stop::OutputLimit if text.is_empty() => Some(Outcome::Failed(
            "The model reached its output limit before it answered. Raise `max_output_tokens` in creel.toml.".into(),
        )),
        Stop::OutputLimit => Some(Outcome::Answered(format!("{text}\n\n[Cut off at the model's output limit.]"))),
    }
}

/// Models often give their answer beside their last tool call, and then end with nothing at all.
fn wordless(transcript: &Transcript, awaited: bool) -> Outcome {
    let spoke = replies(transcript).flat_map(|reply| &reply.calls).any(|call| call.name.starts_with("send_"));
    match replies(transcript).filter(|reply| !reply.text.trim().is_empty()).last() {
        _ if spoke || !awaited => Outcome::Answered(String::new()),
        Some(earlier) => Outcome::Answered(internal::visible(&earlier.text)),
        None => Outcome::Failed("The model ended its turn without a word. Ask again.".into()),
    }
}

/// Runs the reply's calls side by side, and records each result as it comes.
async fn run_calls(
    reply: &Reply,
    resuming: bool,
    job: &AgentJob,
    toolbox: &Toolbox<'_>,
    transcript: &mut Transcript,
    link: &Link,
) -> anyhow::Result<()> {
    transcript.sync()?;
    let first = replies(transcript).map(|reply| reply.calls.len()).sum::<usize>() - reply.calls.len();
    let done: Vec<usize> = latest_results(transcript).map(|(index, _)| index).collect();
    let limit = tools::result_limit(reply.calls.len());
    let mut running = FuturesUnordered::new();
    for (index, call) in reply.calls.iter().enumerate() {
        // A local call that was cut off stays without a result, which the model reads as "outcome unknown".
        // A host call is safe to repeat: the orchestrator knows it by its number and gives the first answer again.
        if done.contains(&index) || (resuming && !toolbox.is_host_tool(&call.name)) {
            continue;
        }
        let summary = tools::summary(call);
        log!("tool {}: {summary}", call.name);
        link.progress(Progress::Tool { name: call.name.clone(), summary });
        let number = CallNumber(u32::try_from(first + index)?);
        running.push(async move { (index, toolbox.run(call, number, limit).await) });
    }
    while let Some((index, mut result)) = running.next().await {
        result.text += &tools::rules::due(&job.kit.rules, &reply.calls[index], transcript.records());
        transcript.append(Record::Result { index, result })?;
    }
    Ok(())
}
