//! The one place that turns records, however they were cut off, into a history that an API accepts.

use std::borrow::Cow;

use creel_protocol::{Model, Outcome, Protocol};
use serde_json::Value;

use super::{Image, Record, Repair, Reply, Stop, ToolResult, Workaround};

const UNKNOWN: &str =
    "Outcome unknown: this call was cut off. It may or may not have taken effect, and was not run again.";
const ABANDONED: &str =
    "<note>The work above was stopped before it finished. Do not take it up again unless asked.</note>";
const UNSEEN_IMAGE: &str = "<note>You cannot see the image here. The model's API did not accept this image.</note>";

pub enum Entry<'a> {
    User(Cow<'a, str>),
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
    /// The reply as it came. Only the provider that wrote its signatures and extra fields can take them back.
    pub fn raw_for(&self, protocol: Protocol, model: &Model) -> Option<&'a Value> {
        let same_provider = self.reply.model.as_ref().is_none_or(|writer| writer.provider == model.provider);
        let usable = self.intact && same_provider && self.reply.api == protocol && !self.reply.raw.is_null();
        usable.then_some(&self.reply.raw)
    }

    /// The id of a call, in a reply that is sent as it came (`raw`) or rebuilt from its text and calls.
    ///
    /// One API's ids need not be valid or unique in another, so a rebuilt reply gets ids of our own. They have nine
    /// letters and digits, which is the only form that Mistral takes.
    pub fn call_id(&self, raw: Option<&Value>, index: usize) -> String {
        match raw {
            Some(_) => self.reply.calls[index].id.clone(),
            None => format!("c{:05x}{index:03x}", self.position),
        }
    }
}

pub fn history(records: &[Record]) -> Vec<Entry<'_>> {
    history_without_images(&Vec::from_iter(records), 0)
}

/// The history, with a note in place of each image in the first `count` records.
pub fn history_without_images<'a>(records: &[&'a Record], count: usize) -> Vec<Entry<'a>> {
    let repaired_before = |kind: Repair| {
        records.iter().rposition(|record| matches!(record, Record::Repair(repair) if *repair == kind)).unwrap_or(0)
    };
    let raw_replies_from = repaired_before(Repair::Thinking);
    let images_from = repaired_before(Repair::Images).max(count);

    let mut history = Builder::default();
    for (position, record) in records.iter().enumerate() {
        let shows_images = position >= images_from;
        match record {
            Record::Start(_) => history.start_turn(),
            Record::Note(note) | Record::Memory { note: Some(note), .. } => history.add_text(note),
            Record::Workaround(Workaround { note: Some(note), .. }) => history.add_aside(note),
            Record::Input { text, images, .. } => history.add_input(text, images, shows_images),
            Record::Reply(reply) if reply.stop == Stop::Refused => history.remove_refused_turn(),
            Record::Reply(reply) => history.add_reply(reply, position, position >= raw_replies_from),
            Record::Result { index, result } => history.add_result(*index, result, shows_images),
            Record::End(end) if end.outcome != Outcome::Stopped => history.open_turn = None,
            _ => {}
        }
    }
    history.entries
}

#[derive(Default)]
struct Builder<'a> {
    entries: Vec<Entry<'a>>,
    /// The index of the first input of a turn that has not finished.
    open_turn: Option<usize>,
}

impl<'a> Builder<'a> {
    fn start_turn(&mut self) {
        if self.open_turn.take().is_some() {
            self.add_text(ABANDONED);
        }
    }

    fn add_text(&mut self, text: &'a str) {
        self.entries.push(Entry::User(text.into()));
    }

    /// In the middle of a turn, a note joins the last result. As a message of its own it would read like a new request.
    fn add_aside(&mut self, note: &'a str) {
        if let Some(Entry::Step(step)) = self.entries.last_mut()
            && let Some(result) = step.results.last_mut()
        {
            result.to_mut().text.extend(["\n", note]);
        } else {
            self.add_text(note);
        }
    }

    fn add_input(&mut self, text: &'a str, images: &'a [Image], shows_images: bool) {
        self.open_turn.get_or_insert(self.entries.len());
        self.add_text(text);
        if shows_images {
            self.entries.extend(images.iter().map(Entry::Image));
        } else if !images.is_empty() {
            self.add_text(UNSEEN_IMAGE);
        }
    }

    fn add_reply(&mut self, reply: &'a Reply, position: usize, intact: bool) {
        let is_empty = reply.text.trim().is_empty() && reply.calls.is_empty();
        if is_empty || self.entries.is_empty() {
            return;
        }
        let results = vec![Cow::Owned(ToolResult::error(UNKNOWN)); reply.calls.len()];
        self.entries.push(Entry::Step(Step { reply, results, intact, position }));
    }

    fn add_result(&mut self, index: usize, result: &'a ToolResult, shows_images: bool) {
        let Some(Entry::Step(step)) = self.entries.last_mut() else { return };
        let Some(slot) = step.results.get_mut(index) else { return };
        *slot = if shows_images || result.image.is_none() {
            Cow::Borrowed(result)
        } else {
            let text = format!("{}\n{UNSEEN_IMAGE}", result.text);
            Cow::Owned(ToolResult { text, image: None, is_error: result.is_error, ends_turn: result.ends_turn })
        };
    }

    /// Whatever made the model refuse would make it refuse every later message, so the whole turn leaves the history.
    /// Only the names of its calls stay, since their effects do.
    fn remove_refused_turn(&mut self) {
        let Some(start) = self.open_turn.take() else { return };
        let removed = self.entries.split_off(start);
        let steps = removed.iter().filter_map(|entry| match entry {
            Entry::Step(step) => Some(step),
            Entry::User(_) | Entry::Image(_) => None,
        });
        let calls: Vec<&str> = steps.flat_map(|step| &step.reply.calls).map(|call| call.name.as_str()).collect();

        let mut note = String::from("<note>A request was declined here, and removed from this conversation.");
        if !calls.is_empty() {
            note += &format!(" These calls had already run for it, and their effects remain: {}.", calls.join(", "));
        }
        self.entries.push(Entry::User(format!("{note}</note>").into()));
    }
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
            api: Protocol::Messages,
            model: None,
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
        let [_, Entry::Step(step), Entry::User(note), _] = &history(&records)[..] else { panic!("wrong shape") };
        assert_eq!(note, ABANDONED);
        assert_eq!(step.results.iter().map(|result| &result.text).collect::<Vec<_>>(), [UNKNOWN, "done", UNKNOWN]);
    }

    #[test]
    fn an_empty_reply_and_one_with_no_input_before_it_are_left_out() {
        assert!(matches!(&history(&[reply(1), input(), reply(0)])[..], [Entry::User(text)] if text == "hello"));
    }

    #[test]
    fn a_repair_covers_only_what_came_before_it() {
        let records = [input(), reply(1), Record::Repair(Repair::Thinking), reply(1)];
        let [_, Entry::Step(old), Entry::Step(new)] = &history(&records)[..] else { panic!("wrong shape") };
        assert_eq!((old.intact, new.intact), (false, true));
    }

    #[test]
    fn a_refused_turn_leaves_only_the_names_of_its_calls() {
        let Record::Reply(empty) = reply(0) else { panic!("not a reply") };
        let refusal = Record::Reply(Reply { stop: Stop::Refused, text: "No".into(), ..empty });
        let result = Record::Result { index: 0, result: ToolResult::ok("the cause") };
        let start = || Record::Start(TurnId::generate());
        let records = [start(), input(), reply(1), result, input(), refusal, start(), input()];
        let [Entry::User(note), Entry::User(next)] = &history(&records)[..] else { panic!("wrong shape") };
        assert!(note.ends_with("their effects remain: bash.</note>"), "{note}");
        assert_eq!(next, "hello");
    }
}
