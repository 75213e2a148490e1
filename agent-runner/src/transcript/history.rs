//! The one place that turns records, however they were cut off, into a history that an API accepts.

use std::borrow::Cow;

use creel_protocol::{Api, Outcome};
use serde_json::Value;

use super::{Image, Record, Repair, Reply, ToolResult};

const UNKNOWN: &str =
    "Outcome unknown: this call was cut off. It may or may not have taken effect, and was not run again.";
const ABANDONED: &str =
    "<note>The work above was stopped before it finished. Do not take it up again unless asked.</note>";

pub enum Entry<'a> {
    User(&'a str),
    /// It follows the text that it came with.
    Image(&'a Image),
    Step(Step<'a>),
}

/// A reply that is not empty, with exactly one result for each of its calls.
pub struct Step<'a> {
    pub reply: &'a Reply,
    pub results: Vec<Cow<'a, ToolResult>>,
    /// Whether the reply may be sent in its raw form.
    intact: bool,
    position: usize,
}

impl<'a> Step<'a> {
    pub fn raw_for(&self, api: Api) -> Option<&'a Value> {
        (self.intact && self.reply.api == api && !self.reply.raw.is_null()).then_some(&self.reply.raw)
    }

    /// One API's ids need not be valid or unique in another, so a rebuilt reply gets ids of our own.
    pub fn call_id(&self, api: Api, index: usize) -> String {
        match self.raw_for(api) {
            Some(_) => self.reply.calls[index].id.clone(),
            None => format!("call_{}_{index}", self.position),
        }
    }
}

pub fn history(records: &[Record]) -> Vec<Entry<'_>> {
    let repaired_up_to =
        |kind| records.iter().rposition(|record| matches!(record, Record::Repair(repair) if *repair == kind));
    let (thinking, images) = (repaired_up_to(Repair::Thinking), repaired_up_to(Repair::Images));
    let mut entries = Vec::new();
    let mut unfinished = false;
    for (position, record) in records.iter().enumerate() {
        match record {
            Record::Start(_) if std::mem::take(&mut unfinished) => entries.push(Entry::User(ABANDONED)),
            Record::Note(note) | Record::Memory { note: Some(note), .. } => entries.push(Entry::User(note)),
            Record::Input { text, images: own, .. } => {
                unfinished = true;
                entries.push(Entry::User(text));
                entries.extend(own.iter().filter(|_| Some(position) > images).map(Entry::Image));
            }
            Record::Reply(reply) if entries.is_empty() || (reply.text.trim().is_empty() && reply.calls.is_empty()) => {}
            Record::Reply(reply) => {
                let results = vec![Cow::Owned(ToolResult::error(UNKNOWN)); reply.calls.len()];
                entries.push(Entry::Step(Step { reply, results, intact: Some(position) > thinking, position }));
            }
            Record::Result { index, result } => {
                if let Some(Entry::Step(step)) = entries.last_mut()
                    && let Some(slot) = step.results.get_mut(*index)
                {
                    *slot = match result.image {
                        Some(_) if Some(position) < images => {
                            Cow::Owned(ToolResult::error("The model's API did not accept this image."))
                        }
                        _ => Cow::Borrowed(result),
                    };
                }
            }
            Record::End(end) if end.outcome != Outcome::Stopped => unfinished = false,
            _ => {}
        }
    }
    entries
}

#[cfg(test)]
mod tests {
    use creel_protocol::TurnId;

    use super::*;
    use crate::transcript::{Call, Stop};

    fn reply(calls: usize) -> Record {
        let calls = (0..calls).map(|n| Call { id: format!("id{n}"), name: "bash".into(), arguments: None }).collect();
        Record::Reply(Reply {
            text: String::new(),
            calls,
            stop: Stop::Finished,
            api: Api::Anthropic,
            raw: "raw".into(),
        })
    }

    fn input() -> Record {
        Record::Input { seqs: Vec::new(), text: "hello".into(), images: Vec::new() }
    }

    #[test]
    fn each_call_of_a_turn_that_was_cut_off_has_a_result() {
        let done = Record::Result { index: 1, result: ToolResult::ok("done") };
        let records = [input(), reply(3), done, Record::Start(TurnId::generate()), input()];
        let [_, Entry::Step(step), Entry::User(ABANDONED), _] = &history(&records)[..] else { panic!("wrong shape") };
        assert_eq!(step.results.iter().map(|result| &result.text).collect::<Vec<_>>(), [UNKNOWN, "done", UNKNOWN]);
    }

    #[test]
    fn an_empty_reply_and_one_with_no_input_before_it_are_left_out() {
        assert!(matches!(history(&[reply(1), input(), reply(0)])[..], [Entry::User("hello")]));
    }

    #[test]
    fn a_repair_covers_only_what_came_before_it() {
        let records = [input(), reply(1), Record::Repair(Repair::Thinking), reply(1)];
        let [_, Entry::Step(old), Entry::Step(new)] = &history(&records)[..] else { panic!("wrong shape") };
        assert_eq!((old.raw_for(Api::Anthropic).is_some(), new.raw_for(Api::Anthropic).is_some()), (false, true));
    }
}
