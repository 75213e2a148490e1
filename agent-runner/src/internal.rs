//! Keeps text inside `<internal>` tags from being sent, however a stream cuts the tags.

const OPEN: &str = "<internal>";
const CLOSE: &str = "</internal>";

/// Tags match in any letter case and may nest. One that is never closed hides the rest. One that begins a code span is
/// only being talked about.
#[derive(Default)]
pub struct Filter {
    depth: u32,
    /// The start of what may turn out to be a tag.
    held: String,
    hidden: String,
    in_code_span: bool,
    after_backtick: bool,
}

impl Filter {
    /// Returns the part of the stream that is now known to be visible.
    pub fn push(&mut self, text: &str) -> String {
        let mut visible = String::new();
        for character in text.chars() {
            if character == '<' {
                self.release(&mut visible);
            }
            let quoted = self.in_code_span && self.after_backtick;
            self.after_backtick = character == '`';
            if self.depth == 0 {
                self.in_code_span = character != '\n' && self.in_code_span != self.after_backtick;
                if quoted {
                    visible.push(character);
                    continue;
                }
            }
            self.held.push(character);
            if self.held.eq_ignore_ascii_case(OPEN) {
                self.depth += 1;
                self.held.clear();
            } else if self.held.eq_ignore_ascii_case(CLOSE) {
                self.depth = self.depth.saturating_sub(1);
                self.held.clear();
            } else if !self.may_become(OPEN) && !self.may_become(CLOSE) {
                self.release(&mut visible);
            }
        }
        visible
    }

    fn may_become(&self, tag: &str) -> bool {
        tag.get(..self.held.len()).is_some_and(|start| start.eq_ignore_ascii_case(&self.held))
    }

    fn release(&mut self, visible: &mut String) {
        if self.depth == 0 { visible } else { &mut self.hidden }.push_str(&self.held);
        self.held.clear();
    }
}

fn split(text: &str) -> (String, String) {
    let mut filter = Filter::default();
    let mut visible = filter.push(text);
    filter.release(&mut visible);
    (visible.trim().into(), filter.hidden)
}

/// The part of a whole text that may be sent.
pub fn visible(text: &str) -> String {
    split(text).0
}

/// Writes the part that may not be sent to the log.
pub fn log_hidden(text: &str) {
    let hidden = split(text).1;
    if !hidden.trim().is_empty() {
        log!("internal: {}", creel_protocol::text::one_line(&hidden, 4000));
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    #[test]
    fn only_text_outside_the_tags_is_visible() {
        for (text, expected) in [
            ("a <internal>x</internal>b", "a b"),
            ("<INTERNAL>x</Internal>\n", ""),
            ("a<internal>never closed", "a"),
            ("<internal>x<internal>y</internal>z</internal>b", "b"),
            ("1 << 2 <int> é <inter", "1 << 2 <int> é <inter"),
            ("<<internal>x</internal>", "<"),
            ("use `<internal>` tags", "use `<internal>` tags"),
            ("`a`<internal>x</internal> `b <internal>x</internal>", "`a` `b"),
        ] {
            assert_eq!(visible(text), expected, "{text}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn no_cut_of_the_stream_shows_hidden_text(parts in prop::collection::vec(("[a-cé<> ]{0,6}", "[X<>/]{0,6}"), 0..5), size in 1..12_usize) {
            let text: String = parts.iter().map(|(shown, hidden)| format!("{shown}<internal>{hidden}</internal>")).collect();
            let characters: Vec<char> = text.chars().collect();
            let mut filter = Filter::default();
            let streamed: String = characters.chunks(size).map(|chunk| filter.push(&String::from_iter(chunk))).collect();
            prop_assert_eq!(streamed, parts.iter().map(|(shown, _)| shown.as_str()).collect::<String>());
        }
    }
}
