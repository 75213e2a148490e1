//! Flattens Markdown into runs. What no service has markup for, such as lists, becomes text.

use pulldown_cmark::{CodeBlockKind, Event, LinkType, Options, Parser, Tag, TagEnd};

use super::{Mark, Run, table};

/// A longer address is shown as text, which can be cut.
const URL_BYTES: usize = 500;

pub(super) fn runs(markdown: &str) -> Vec<Run> {
    let mut writer = Writer::default();
    for event in
        Parser::new_ext(markdown, Options::ENABLE_TABLES | Options::ENABLE_STRIKETHROUGH | Options::ENABLE_TASKLISTS)
    {
        match event {
            Event::Start(tag) => writer.open(tag),
            Event::End(tag) => writer.close(tag),
            Event::Text(text) | Event::Html(text) | Event::InlineHtml(text) => writer.write(&text),
            Event::Code(code) => {
                writer.push(Some(Mark::Code));
                writer.write(&code);
                writer.marks.pop();
            }
            Event::SoftBreak | Event::HardBreak => writer.write("\n"),
            Event::TaskListMarker(done) => writer.write(if done { "☑ " } else { "☐ " }),
            Event::Rule => {
                writer.write("———");
                writer.gap(2);
            }
            Event::InlineMath(_) | Event::DisplayMath(_) | Event::FootnoteReference(_) => {}
        }
    }
    writer.runs
}

#[derive(Default)]
struct Writer {
    runs: Vec<Run>,
    /// For each open tag, its own mark, and all that are in force inside it.
    marks: Vec<(Option<Mark>, Vec<Mark>)>,
    /// Line breaks that are owed before the next text.
    breaks: usize,
    /// Each open list's next number.
    lists: Vec<Option<u64>>,
    /// For each open link, the address to show after it, and how many runs came before it.
    links: Vec<(Option<String>, usize)>,
    table: Option<Vec<Vec<String>>>,
}

impl Writer {
    fn open(&mut self, tag: Tag<'_>) {
        let mark = match tag {
            Tag::Heading { .. } | Tag::Strong => Some(Mark::Bold),
            Tag::Emphasis => Some(Mark::Italic),
            Tag::Strikethrough => Some(Mark::Strike),
            Tag::BlockQuote(_) => {
                self.gap(1);
                Some(Mark::Quote)
            }
            Tag::CodeBlock(kind) => {
                self.gap(1);
                let info = if let CodeBlockKind::Fenced(info) = &kind { info.as_ref() } else { "" };
                let is_language =
                    info.len() <= 20 && info.chars().all(|c| c.is_ascii_alphanumeric() || "+-#".contains(c));
                if !is_language {
                    self.write(info);
                    self.gap(1);
                }
                Some(Mark::Block(if is_language { info.into() } else { String::new() }))
            }
            Tag::Link { link_type, dest_url: url, .. } | Tag::Image { link_type, dest_url: url, .. } => {
                let bare = matches!(link_type, LinkType::Autolink | LinkType::Email) || url.is_empty();
                let linkable = self.table.is_none() && self.links.is_empty() && is_linkable(&url);
                self.links.push(((!bare).then(|| url.to_string()), self.runs.len()));
                (linkable && !bare).then(|| Mark::Link(url.into_string()))
            }
            Tag::List(first) => {
                self.gap(1);
                self.lists.push(first);
                None
            }
            Tag::Item => {
                let number =
                    self.lists.last_mut().and_then(Option::as_mut).map(|next| std::mem::replace(next, *next + 1));
                let indent = "  ".repeat(self.lists.len().saturating_sub(1).min(8));
                self.write(&number.map_or(format!("{indent}• "), |number| format!("{indent}{number}. ")));
                None
            }
            Tag::Table(_) => {
                self.gap(1);
                self.table = Some(Vec::new());
                None
            }
            Tag::TableHead | Tag::TableRow => {
                self.table.iter_mut().for_each(|rows| rows.push(Vec::new()));
                None
            }
            Tag::TableCell => {
                self.table.iter_mut().filter_map(|rows| rows.last_mut()).for_each(|row| row.push(String::new()));
                None
            }
            _ => None,
        };
        self.push(mark);
    }

    fn close(&mut self, tag: TagEnd) {
        let mark = self.marks.pop().and_then(|(own, _)| own);
        match tag {
            TagEnd::Link | TagEnd::Image => match self.links.pop() {
                Some((Some(url), before)) if before == self.runs.len() && self.table.is_none() => self.write(&url),
                Some((Some(url), _)) if mark.is_none() => self.write(&format!(" ({url})")),
                _ => {}
            },
            TagEnd::Item => self.gap(1),
            TagEnd::List(_) => {
                self.lists.pop();
                self.gap(if self.lists.is_empty() { 2 } else { 1 });
            }
            TagEnd::Table => {
                for (text, mark) in table::layout(&self.table.take().unwrap_or_default()) {
                    self.push(mark);
                    self.write(&text);
                    self.marks.pop();
                }
                self.gap(2);
            }
            TagEnd::Paragraph | TagEnd::Heading(_) | TagEnd::CodeBlock | TagEnd::BlockQuote(_) | TagEnd::HtmlBlock => {
                self.gap(2)
            }
            _ => {}
        }
    }

    fn gap(&mut self, breaks: usize) {
        self.breaks = self.breaks.max(breaks);
    }

    fn write(&mut self, text: &str) {
        if let Some(rows) = &mut self.table {
            return rows.last_mut().and_then(|row| row.last_mut()).into_iter().for_each(|cell| cell.push_str(text));
        }
        let (marks, breaks) = (self.marks_in_force(), std::mem::take(&mut self.breaks));
        if let Some(last) = self.runs.last_mut().filter(|_| breaks > 0) {
            while last.text.ends_with('\n') {
                last.text.pop();
            }
            let quoted = last.marks.first() == Some(&Mark::Quote) && marks.first() == Some(&Mark::Quote);
            self.runs
                .push(Run { text: "\n".repeat(breaks), marks: quoted.then_some(Mark::Quote).into_iter().collect() });
        }
        self.runs.push(Run { text: text.into(), marks });
    }

    /// No service nests a mark in itself, and Telegram combines code with nothing but a quote.
    fn push(&mut self, own: Option<Mark>) {
        let mut marks = self.marks_in_force();
        match &own {
            Some(Mark::Code) if marks.iter().any(|outer| matches!(outer, Mark::Link(_))) => {}
            Some(code @ (Mark::Code | Mark::Block(_))) => {
                marks.retain(|outer| *outer == Mark::Quote);
                marks.push(code.clone());
            }
            Some(mark) if !marks.contains(mark) => marks.push(mark.clone()),
            _ => {}
        }
        self.marks.push((own, marks));
    }

    fn marks_in_force(&self) -> Vec<Mark> {
        self.marks.last().map(|(_, marks)| marks.clone()).unwrap_or_default()
    }
}

/// Other schemes are commands to some services, such as Telegram's mention by `tg://`.
fn is_linkable(url: &str) -> bool {
    ["http://", "https://", "mailto:"].iter().any(|scheme| url.starts_with(scheme))
        && url.len() <= URL_BYTES
        && !url.contains(|character: char| {
            character.is_whitespace() || character.is_control() || "<>|\"".contains(character)
        })
}
