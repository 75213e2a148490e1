//! Hides the reasoning that some servers leave in a reply's text, as `<think>…</think>` before the answer.
//!
//! Some chat templates put the start tag in the prompt, so that the reply has only the end tag.

use crate::transcript::Reply;

const START: &str = "<think>";
const END: &str = "</think>";

/// The part of a whole reply that follows its reasoning. A tag that the answer only mentions stays.
pub fn answer(text: &str) -> &str {
    if !text.trim_start().starts_with(START) {
        return after_end_tag(text).map_or(text, str::trim_start);
    }
    let mut rest = text.trim_start();
    while let Some(inside) = rest.strip_prefix(START) {
        let after_first_tag = inside.split_once(END).map(|(_, answer)| answer);
        // Without an end tag, the reply was cut off before its answer.
        rest = after_end_tag(inside).or(after_first_tag).unwrap_or_default().trim_start();
    }
    rest
}

/// What follows the first end tag that is not merely mentioned.
fn after_end_tag(text: &str) -> Option<&str> {
    text.match_indices(END).find_map(|(position, _)| {
        let (before, rest) = text.split_at(position);
        let after = rest.strip_prefix(END)?;
        (!is_mention(before, after)).then_some(after)
    })
}

/// Whether an end tag between these two texts is part of what they say.
fn is_mention(before: &str, after: &str) -> bool {
    let line = before.rsplit('\n').next().unwrap_or_default();
    let rest_of_line = after.split('\n').next().unwrap_or_default();
    let in_code_block = before.matches("```").count() % 2 == 1 && after.matches("```").count() % 2 == 1;
    // This is how chat templates write the tag.
    let ends_a_paragraph = after.starts_with("\n\n");
    if line.is_empty() && ends_a_paragraph {
        return in_code_block;
    }

    let in_code_span = line.matches('`').count() % 2 == 1 && rest_of_line.contains('`');
    let in_quotes = line.ends_with(['"', '\'', '“', '‘', '(', '*', '>'])
        && after.starts_with(['"', '\'', '”', '’', ')', '*', '<', '.', ',']);
    let in_a_list_table_or_indented_code =
        ["-", "*", "+", ">"].contains(&line.trim()) || line.starts_with("    ") || line.starts_with('|');
    let closes_a_shown_pair = before.contains(START);
    let follows_a_word = line.ends_with(' ') && line.trim_end().ends_with(|last: char| !".!?".contains(last));
    let starts_a_sentence = ends_a_paragraph || rest_of_line.trim_start().starts_with(char::is_uppercase);
    in_code_block
        || in_code_span
        || in_quotes
        || in_a_list_table_or_indented_code
        || closes_a_shown_pair
        || (follows_a_word && !starts_a_sentence)
}

/// Keeps reasoning out of the text that is shown while a reply streams.
pub struct Filter {
    state: State,
    /// The text that cannot be judged yet.
    held: String,
}

enum State {
    BeforeFirstWord,
    Reasoning,
    Answering,
}

impl Filter {
    /// If the previous reply had only an end tag, this one is expected to begin in the middle of its reasoning too.
    pub fn after(previous: Option<&Reply>) -> Self {
        let written = previous.and_then(|reply| reply.raw["content"].as_str()).unwrap_or_default();
        let had_only_the_end_tag = answer(written) != written && !written.trim_start().starts_with(START);
        let state = if had_only_the_end_tag { State::Reasoning } else { State::BeforeFirstWord };
        Self { state, held: String::new() }
    }

    /// Returns the part of the stream that is now known to belong to the answer.
    pub fn push(&mut self, text: &str) -> String {
        self.held.push_str(text);
        if let State::BeforeFirstWord = self.state {
            let start = self.held.trim_start();
            if start.starts_with(START) {
                self.state = State::Reasoning;
            } else if !START.starts_with(start) {
                self.state = State::Answering;
            }
        }
        match self.state {
            State::BeforeFirstWord => String::new(),
            State::Reasoning => self.skip_reasoning(),
            State::Answering => std::mem::take(&mut self.held),
        }
    }

    fn skip_reasoning(&mut self) -> String {
        let held = std::mem::take(&mut self.held);
        if let Some((_, answer)) = held.split_once(END) {
            self.state = State::BeforeFirstWord;
            return self.push(answer.trim_start());
        }
        // The end tag may be cut in two by the stream.
        self.held = creel_protocol::text::tail(&held, END.len()).into();
        String::new()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reasoning_before_the_answer_is_hidden() {
        for (text, expected) in [
            ("<think>plan</think>Hello", "Hello"),
            ("\n<think>\nplan\n</think>\n\nHello", "Hello"),
            ("<think> plan </think> Hello", "Hello"),
            ("plan\n</think>\n\nHello", "Hello"),
            ("plan</think>Hello", "Hello"),
            ("So I greet. </think> Hello", "Hello"),
            ("</think>Hello", "Hello"),
            ("so I greet the user </think> Hello", "Hello"),
            ("about the <think> tag\n</think>\n\nHello", "Hello"),
            ("an odd ` and ``` fence</think>Hello", "Hello"),
            ("<think>one</think>\n<think>two</think>Hello", "Hello"),
            ("<think>never closed", ""),
            ("<think>end with `</think>`\n</think>Hello", "Hello"),
            ("<think>plan</think>It ends with </think>.", "It ends with </think>."),
        ] {
            assert_eq!(answer(text), expected, "{text:?}");
        }
    }

    #[test]
    fn a_tag_that_the_answer_mentions_stays() {
        for text in [
            "Use `</think>` to close it.",
            "Qwen writes <think>plan</think> first.",
            "The tag \"</think>\" closes it.",
            "It ends with </think> and then answers.",
            "```\nplan\n</think>\n```",
            "`<think>` opens it.",
            "It is \"</think>.\"",
            "The closing tag is </think>\nIt ends the reasoning.",
            "Use <code></think></code> to close.",
            "Tags:\n- </think>\n- others",
            "| </think> | Ends it |",
            "Like this:\n\n    </think>\n\nSee?",
        ] {
            assert_eq!(answer(text), text);
        }
    }

    #[test]
    fn no_cut_of_the_stream_shows_reasoning() {
        for (text, expected) in [(" <think>é plan</think>Hi <think>", "Hi <think>"), ("<thin> ice", "<thin> ice")] {
            let characters: Vec<char> = text.chars().collect();
            for size in 1..=characters.len() {
                let mut filter = Filter::after(None);
                let shown: String = characters.chunks(size).map(|part| filter.push(&String::from_iter(part))).collect();
                assert_eq!(shown, expected);
            }
        }
    }
}
