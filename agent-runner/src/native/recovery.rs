//! Asks the model for its next reply, and recovers when its API rejects the request.
//!
//! Providers change the wording of their errors, so the recovery does not depend on it. It tries plainer and plainer
//! requests, in the fixed order of [`LADDER`]. A rung changes only the outgoing request, and the transcript learns of it
//! only when the model has answered.

use std::{
    collections::HashSet,
    hash::{DefaultHasher, Hash, Hasher},
    time::{Duration, SystemTime},
};

use creel_protocol::{AgentJob, Model, Progress, Protocol, ToolSpec};

use super::{
    client::{Client, Retries},
    compaction::{Compaction, Keep, Plan},
    fault::Fault,
    memory, protocol_choice,
    request::{Request, SHORT_OUTPUT_TOKENS},
    summary,
};
use crate::{
    link::Link,
    transcript::{Entry, ModelId, Omit, Record, Repair, Reply, Stop, Transcript, Workaround, history_without_images},
};

/// How long a conversation keeps to a plainer request that worked.
const REMEMBERED_FOR: Duration = Duration::from_secs(3600);

const NOTHING: Omit =
    Omit { effort: false, hints: false, long_output: false, extra_fields: false, images: false, memory: false };
const OPTIONS: Omit = Omit { effort: true, hints: true, ..NOTHING };
const LONG_OUTPUT: Omit = Omit { long_output: true, ..NOTHING };
/// Some servers demand their extra fields back, so those are the last to go.
const ALL_BUT_EXTRA_FIELDS: Omit = Omit { long_output: true, images: true, ..OPTIONS };
const PLAINEST: Omit = Omit { extra_fields: true, ..ALL_BUT_EXTRA_FIELDS };

/// Each kind of loss is tried alone before it is combined, so that the model loses no more than it must.
const LADDER: &[Rung] = &[
    Rung::WithExtraFields,
    Rung::Whole(Omit { effort: true, ..NOTHING }),
    Rung::Whole(OPTIONS),
    Rung::Whole(LONG_OUTPUT),
    Rung::Whole(Omit { extra_fields: true, ..NOTHING }),
    Rung::Whole(Omit { extra_fields: true, ..OPTIONS }),
    Rung::Whole(Omit { images: true, ..NOTHING }),
    Rung::Whole(ALL_BUT_EXTRA_FIELDS),
    Rung::Whole(PLAINEST),
    Rung::Compacted(NOTHING),
    Rung::Compacted(PLAINEST),
    Rung::Whole(Omit { memory: true, ..NOTHING }),
    Rung::Again,
    Rung::WithoutSummary(NOTHING),
    Rung::WithoutSummary(Omit { memory: true, ..PLAINEST }),
];

/// The rungs that can help when the API says that the context is full.
const SHORTCUT_WHEN_FULL: &[Rung] = &[
    Rung::Compacted(NOTHING),
    Rung::Whole(LONG_OUTPUT),
    Rung::Compacted(LONG_OUTPUT),
    Rung::Compacted(PLAINEST),
    Rung::WithoutSummary(Omit { memory: true, ..PLAINEST }),
];

#[derive(Clone, Copy, Debug)]
enum Rung {
    /// Sends the extra fields that an earlier recovery left out. A server may demand them once a tool has been called.
    WithExtraFields,
    /// The whole history, less these parts.
    Whole(Omit),
    /// A summary in place of the history, less these parts.
    Compacted(Omit),
    /// The first request once more, so that a fault which has passed meanwhile does not cost the history.
    Again,
    /// Only the running turn, less these parts.
    WithoutSummary(Omit),
}

/// A reply, with what the transcript must record before it.
struct Answer {
    reply: Reply,
    compaction: Option<Compaction>,
    repairs: Vec<Record>,
}

/// What stays the same in every form of one request.
pub struct Question<'a> {
    pub job: &'a AgentJob,
    pub instructions: &'a str,
    pub tools: &'a [ToolSpec],
    pub link: &'a Link,
}

impl Question<'_> {
    /// The outer error is a failure to write the transcript.
    pub async fn ask(&self, transcript: &mut Transcript) -> anyhow::Result<Result<Reply, Fault>> {
        let records = transcript.records();
        let mut client = Client::new(self.job, records, self.link);

        let answer = match client.call(&self.request(records, &[])).await {
            Ok(reply) if reply.stop == Stop::Refused && last_reply_was_refused(records) => {
                match self.without_the_past(&mut client, transcript).await {
                    Some(answer) => answer,
                    None => return Ok(Ok(reply)),
                }
            }
            Err(fault) if self.should_climb(&mut client, records, &fault).await => {
                match self.climb(&mut client, transcript, fault).await {
                    Ok(answer) => answer,
                    Err(fault) => return Ok(Err(fault)),
                }
            }
            result => return Ok(result),
        };

        if let Some(compaction) = answer.compaction {
            compaction.commit(self.job, transcript)?;
        }
        for record in answer.repairs {
            transcript.append(record)?;
        }
        Ok(Ok(answer.reply))
    }

    async fn should_climb(&self, client: &mut Client<'_>, records: &[Record], fault: &Fault) -> bool {
        if fault.may_be_misread() {
            // If the model has answered here before, or there is an image, the history may be to blame after all.
            let has_answered = protocol_choice::last_used(&self.job.model, records).is_some();
            let is_suspect = has_answered || self.request(records, &[]).has_images();
            return is_suspect && self.answers_a_bare_request(client, records).await;
        }
        // After a server error, a fallback model is the better next step.
        let fallback_is_next = fault.calls_for_another_model() && self.job.fallback.is_some();
        fault.is_about_the_request() && !fallback_is_next
    }

    /// An answer to this proves that the key, the model's name and the money are all in order.
    async fn answers_a_bare_request(&self, client: &mut Client<'_>, records: &[Record]) -> bool {
        let request = Request {
            model: &self.job.model,
            instructions: "This is a test of the connection.",
            memory: None,
            tools: &[],
            history: vec![Entry::User("Answer with one word.".into())],
            omit: Omit { long_output: true, ..remembered(&self.job.model, records.iter()) },
            quiet: true,
        };
        client.call(&request).await.is_ok()
    }

    /// Tries each rung until the model answers. If none works, the error is the first rejection.
    async fn climb(&self, client: &mut Client<'_>, transcript: &Transcript, first: Fault) -> Result<Answer, Fault> {
        if matches!(first, Fault::Outage(_)) {
            // The outage has been waited for already.
            client.retries = Retries::None;
        }
        let is_another_rejection =
            |fault: &Fault| fault.is_about_the_request() || (first.may_be_misread() && fault.may_be_misread());
        let whole = transcript.records();
        let mut tried = HashSet::from([fingerprint(&self.request(whole, &[]), client.protocol)?]);
        let plan = Plan::of(&self.job.model, transcript, Keep::RunningTurn);
        let mut plan_to_sum_up = plan.clone();
        let mut compaction = None;
        self.link.progress(Progress::Retry { reason: "the model's API wants a plainer or shorter request".into() });

        for rung in rungs_after(&first) {
            let (lost, is_compacted) = match rung {
                Rung::WithExtraFields | Rung::Again => (NOTHING, false),
                Rung::Whole(lost) => (lost, false),
                Rung::Compacted(lost) => {
                    if let Some(plan) = plan_to_sum_up.take() {
                        match summary::write(
                            client,
                            &self.job.model,
                            remembered(&self.job.model, whole.iter()),
                            &plan.old_text,
                        )
                        .await
                        {
                            Ok(summary) => compaction = Some(plan.complete(self.job, transcript, Some(summary))),
                            Err(fault) if is_another_rejection(&fault) => {}
                            Err(fault) => return Err(fault),
                        }
                    }
                    (lost, true)
                }
                Rung::WithoutSummary(lost) => {
                    compaction = plan.clone().map(|plan| plan.complete(self.job, transcript, None));
                    (lost, true)
                }
            };
            let records = compaction.as_ref().filter(|_| is_compacted).map_or(whole, Compaction::records);
            let mut repairs = self.repairs(records, rung, lost, client.protocol);
            let is_new = tried.insert(fingerprint(&self.request(records, &repairs), client.protocol)?);
            let guards_the_history = matches!(rung, Rung::Again) && plan.is_some();
            if !is_new && !guards_the_history {
                continue;
            }
            add_note(&mut repairs, lost);

            match client.call(&self.request(records, &repairs)).await {
                Ok(reply) => {
                    log!("repairing the transcript with {rung:?} after: {first:?}");
                    return Ok(Answer { reply, compaction: compaction.filter(|_| is_compacted), repairs });
                }
                Err(fault) if is_another_rejection(&fault) => {}
                Err(fault) => return Err(fault),
            }
        }
        Err(first)
    }

    /// A refused turn leaves the history. If the next one is refused too, the cause may lie further back.
    async fn without_the_past(&self, client: &mut Client<'_>, transcript: &Transcript) -> Option<Answer> {
        let plan = Plan::of(&self.job.model, transcript, Keep::RunningTurn)?;
        let compaction = plan.complete(self.job, transcript, None);
        let reply = client.call(&self.request(compaction.records(), &[])).await.ok()?;
        (reply.stop != Stop::Refused).then(|| Answer { reply, compaction: Some(compaction), repairs: Vec::new() })
    }

    /// The request for a history of `records`, as it would be with `repairs` recorded after them.
    fn request<'r>(&'r self, records: &'r [Record], repairs: &'r [Record]) -> Request<'r> {
        let model = &self.job.model;
        let omit = remembered(model, records.iter().chain(repairs));
        let is_omitted_memory = |record: &&Record| omit.memory && matches!(record, Record::Memory { .. });
        let all: Vec<&Record> = records.iter().chain(repairs).filter(|record| !is_omitted_memory(record)).collect();
        let hides_images = |record: &&Record| in_force(record, model).is_some_and(|workaround| workaround.omit.images);
        let without_images = all.iter().rposition(hides_images).unwrap_or(0);
        Request {
            model,
            instructions: self.instructions,
            memory: memory::for_prompt(records).filter(|_| !omit.memory),
            tools: self.tools,
            history: history_without_images(&all, without_images),
            omit,
            quiet: false,
        }
    }

    /// The records that make later requests omit `more`, beside what they omit already.
    fn repairs(&self, records: &[Record], rung: Rung, more: Omit, protocol: Protocol) -> Vec<Record> {
        let model = &self.job.model;
        let mut before = remembered(model, records.iter());
        if matches!(rung, Rung::WithExtraFields) && before.extra_fields {
            before.extra_fields = false;
        } else if more == NOTHING {
            return Vec::new();
        }
        let omit = Omit {
            effort: before.effort || more.effort,
            hints: before.hints || more.hints,
            long_output: before.long_output || more.long_output,
            extra_fields: protocol == Protocol::Chat && (before.extra_fields || more.extra_fields),
            images: more.images,
            memory: before.memory || more.memory,
        };
        let until = seconds_now() + REMEMBERED_FOR.as_secs();
        let mut repairs = vec![Record::Workaround(Workaround { model: model.into(), until, omit, note: None })];

        // Signed reasoning that was rejected once never becomes valid again, while the reasoning in later replies is.
        // Claude's signature also covers all that came before it, so it does not survive the loss of an image.
        let voids_reasoning = match protocol {
            Protocol::Messages => more.extra_fields || more.images || more.memory,
            Protocol::Responses => more.extra_fields,
            Protocol::Chat => false,
        };
        if voids_reasoning {
            repairs.push(Record::Repair(Repair::Thinking));
        }
        repairs
    }
}

fn rungs_after(fault: &Fault) -> Vec<Rung> {
    let Fault::Full { said } = fault else { return LADDER.into() };
    // vLLM counts the output cap against the context. A lower cap is cheaper than a summary.
    let blames_the_cap = said.contains("max_tokens") || said.contains("in the completion");
    let first = blames_the_cap.then_some(Rung::Whole(LONG_OUTPUT));
    first.into_iter().chain(SHORTCUT_WHEN_FULL.iter().copied()).collect()
}

/// What requests to this model have been omitting lately.
pub fn remembered<'a>(model: &Model, records: impl DoubleEndedIterator<Item = &'a Record>) -> Omit {
    records.rev().find_map(|record| in_force(record, model)).map_or(NOTHING, |workaround| workaround.omit)
}

fn in_force<'a>(record: &'a Record, model: &Model) -> Option<&'a Workaround> {
    let Record::Workaround(workaround) = record else { return None };
    (workaround.model == ModelId::from(model) && workaround.until > seconds_now()).then_some(workaround)
}

/// Tells the model what it loses on a rung. A lost image needs nothing here, since a note stands in its place.
fn add_note(repairs: &mut [Record], lost: Omit) {
    let mut sentences = Vec::new();
    if lost.extra_fields {
        sentences.push("Your earlier reasoning is not shown above, only your words and calls.".to_owned());
    }
    if lost.long_output {
        sentences.push(format!("For now a reply can have at most {SHORT_OUTPUT_TOKENS} tokens, so split long work."));
    }
    if lost.memory {
        sentences.push(
            "MEMORY.md is not shown to you, because the model's API may be rejecting its text. Tell the user.".into(),
        );
    }
    if let Some(Record::Workaround(workaround)) = repairs.first_mut()
        && !sentences.is_empty()
    {
        workaround.note = Some(format!("<note>{}</note>", sentences.join(" ")));
    }
}

fn last_reply_was_refused(records: &[Record]) -> bool {
    let last_stop = records.iter().rev().find_map(|record| match record {
        Record::Reply(reply) => Some(reply.stop),
        _ => None,
    });
    last_stop == Some(Stop::Refused)
}

/// Tells requests apart, so that a rung which changes nothing is passed over.
fn fingerprint(request: &Request<'_>, protocol: Protocol) -> Result<u64, Fault> {
    let mut hasher = DefaultHasher::new();
    request.body(protocol)?.hash(&mut hasher);
    Ok(hasher.finish())
}

fn seconds_now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}
