//! Lays out a chat for a terminal. It does no I/O.
//!
//! Finished lines go above the line editor. The line that is still streaming in stands in the editor's prompt.

use console::{measure_text_width, style};
use creel_protocol::Progress;

use super::printable;

#[derive(Default)]
pub struct Screen {
    pub width: usize,
    finished: String,
    open_line: String,
    /// What has been shown of the answer that is under way.
    streamed: String,
}

impl Screen {
    pub fn take_finished(&mut self) -> String {
        std::mem::take(&mut self.finished)
    }

    pub fn prompt(&self, busy: bool) -> String {
        match (self.open_line.is_empty(), busy) {
            (false, _) => self.open_line.clone(),
            (true, true) => "… ".into(),
            (true, false) => "> ".into(),
        }
    }

    /// The answer's open line stays open, below this.
    pub fn said(&mut self, text: &str) {
        self.finished.push_str(&format!("{}\n", style(format!("> {}", printable(text))).bold()));
    }

    pub fn notice(&mut self, text: &str) {
        self.end_stream();
        self.finished.push_str(&format!("{}\n\n", style(printable(text)).yellow()));
    }

    pub fn progress(&mut self, progress: &Progress) {
        let aside = match progress {
            Progress::Text(text) => {
                let text = if self.streamed.is_empty() { text.trim_start() } else { text };
                self.streamed.push_str(text);
                return self.write(text);
            }
            Progress::Tool { name, summary } => format!("· {name} {summary}"),
            Progress::Retry { reason } => format!("· {reason}"),
        };
        self.end_stream();
        self.finished
            .push_str(&format!("{}\n", style(console::truncate_str(&printable(&aside), self.width, "…")).dim()));
    }

    /// Shows what the stream has not.
    pub fn answer(&mut self, text: &str) {
        match text.strip_prefix(&self.streamed) {
            Some(rest) => self.write(rest),
            None if text == self.streamed.trim_end() => {}
            None => {
                self.end_stream();
                self.write(text);
            }
        }
        self.end_stream();
        self.finished.push('\n');
    }

    fn end_stream(&mut self) {
        self.streamed.clear();
        if !self.open_line.is_empty() {
            self.write("\n");
        }
    }

    fn write(&mut self, text: &str) {
        for character in printable(text).replace('\t', "    ").chars() {
            self.open_line.push(character);
            if character == '\n' {
                self.finished.extend(self.open_line.drain(..));
            } else if measure_text_width(&self.open_line) > self.width {
                let last_word =
                    self.open_line.rfind(' ').map_or(self.open_line.len() - character.len_utf8(), |space| space + 1);
                self.finished.extend(self.open_line.drain(..last_word).chain(['\n']));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shown(stream: &[&str], answer: &str) -> String {
        let mut screen = Screen { width: 12, ..Screen::default() };
        stream.iter().for_each(|text| screen.progress(&Progress::Text(text.to_string())));
        screen.answer(answer);
        assert_eq!(screen.prompt(false), "> ");
        screen.take_finished()
    }

    #[test]
    fn an_answer_is_shown_once_however_much_of_it_was_streamed() {
        for stream in [&[][..], &["\none t"], &["one two ", "three four"], &["one two three four\n"]] {
            assert_eq!(shown(stream, "one two three four"), "one two \nthree four\n\n");
        }
    }

    #[test]
    fn control_characters_never_reach_the_terminal() {
        assert!(!shown(&["\x1b", "]0;title\x07"], "\x1b[2Jx\r").contains(['\x1b', '\x07', '\r']));
    }
}
