//! From the agent's Markdown to a service's messages.
//!
//! The text is parsed once into runs, each with its marks. Any stretch of runs renders to valid markup, so a long text
//! is cut as runs and never as markup.

pub mod dialects;
mod parse;
mod table;
#[cfg(test)]
mod tests;

/// A name to speak under is cut to this many characters.
pub const NAME_CHARACTERS: usize = 32;
/// Room for such a name, even if every character must be escaped.
const SIGNATURE_ROOM: usize = 5 * NAME_CHARACTERS + 10;

pub struct Dialect {
    /// In UTF-16 units, which no service undercounts.
    limit: usize,
    /// Whether the service counts the markup too, or only what it shows.
    counts_markup: bool,
    escape: fn(&str) -> String,
    /// Is given rendered text, or for code the raw text.
    wrap: fn(&Mark, &str) -> String,
}

#[derive(Clone, Debug, PartialEq)]
enum Mark {
    Quote,
    Bold,
    Italic,
    Strike,
    Link(String),
    Code,
    /// With its language.
    Block(String),
}

/// Its marks run from the outermost in.
#[derive(Clone, Debug)]
struct Run {
    text: String,
    marks: Vec<Mark>,
}

/// One message.
#[derive(Debug)]
pub struct Part {
    pub markup: String,
    pub plain: String,
}

impl Part {
    fn of(runs: &[Run], dialect: &Dialect) -> Self {
        Self { markup: render(runs, 0, dialect), plain: render(runs, 0, &dialects::PLAIN) }
    }

    pub(crate) fn signature(name: &str, dialect: &Dialect) -> Self {
        let name: String = name.chars().filter(|character| !character.is_control()).take(NAME_CHARACTERS).collect();
        Self::of(
            &[Run { text: name + ":", marks: vec![Mark::Bold] }, Run { text: "\n".into(), marks: Vec::new() }],
            dialect,
        )
    }

    fn length(&self, dialect: &Dialect) -> usize {
        let length = |text: &str| text.encode_utf16().count();
        length(&self.plain).max(if dialect.counts_markup { length(&self.markup) } else { 0 })
    }
}

/// The messages for a text, in order. With `signed`, each has room for a sender's name.
pub fn parts(markdown: &str, dialect: &Dialect, signed: bool) -> Vec<Part> {
    let mut runs = parse::runs(markdown);
    // Markdown can swallow a whole text, such as a lone link definition.
    if runs.iter().all(|run| run.text.trim().is_empty()) {
        runs = vec![Run { text: markdown.into(), marks: Vec::new() }];
    }
    split(&runs, dialect, dialect.limit - if signed { SIGNATURE_ROOM } else { 0 })
}

fn split(runs: &[Run], dialect: &Dialect, limit: usize) -> Vec<Part> {
    let characters: Vec<(char, usize)> = runs
        .iter()
        .enumerate()
        .flat_map(|(index, run)| run.text.chars().map(move |character| (character, index)))
        .collect();
    let part = |stretch: &[(char, usize)]| {
        let end = stretch.iter().rposition(|(character, _)| !character.is_whitespace()).map_or(0, |last| last + 1);
        let pieces = stretch[..end].chunk_by(|one, other| one.1 == other.1);
        let pieces = pieces.map(|piece| Run {
            text: piece.iter().map(|(character, _)| character).collect(),
            marks: runs[piece[0].1].marks.clone(),
        });
        Part::of(&pieces.collect::<Vec<_>>(), dialect)
    };
    let (mut parts, mut rest) = (Vec::new(), &characters[..]);
    while let Some(start) = rest.iter().position(|(character, _)| *character != '\n') {
        rest = &rest[start..];
        let fits = |count: usize| part(&rest[..count]).length(dialect) <= limit;
        // One character always fits, since a link's address is bounded.
        let (mut most, mut too_many) = (1, rest.len().min(limit) + 1);
        let mut next = too_many - 1;
        while most + 1 < too_many {
            if fits(next) {
                most = next
            } else {
                too_many = next
            }
            next = most.midpoint(too_many);
        }
        let count = if most == rest.len() {
            most
        } else {
            natural_cut(&rest[..=most]).filter(|count| fits(*count)).unwrap_or(most)
        };
        parts.extend(Some(part(&rest[..count])).filter(|part| !part.plain.trim().is_empty()));
        rest = &rest[count..];
    }
    parts
}

/// The last end of a paragraph, else of a line, else of a word, in the second half. The last character does not fit.
fn natural_cut(stretch: &[(char, usize)]) -> Option<usize> {
    let joins =
        |character| matches!(character, '\u{200d}' | '\u{300}'..='\u{36f}' | '\u{fe0f}' | '\u{1f3fb}'..='\u{1f3ff}');
    let breaks: [&dyn Fn(char, char) -> bool; 5] = [
        &|before, after| before == '\n' && after == '\n',
        &|before, _| before == '\n',
        &|before, _| before.is_whitespace(),
        &|before, _| "。！？".contains(before),
        &|before, after| before != '\u{200d}' && !joins(after),
    ];
    let places = || (stretch.len().div_ceil(2)..stretch.len()).rev();
    breaks.iter().find_map(|is_break| places().find(|place| is_break(stretch[place - 1].0, stretch[*place].0)))
}

fn render(runs: &[Run], depth: usize, dialect: &Dialect) -> String {
    let stretches = runs.chunk_by(|one, other| one.marks.get(depth) == other.marks.get(depth));
    let rendered = stretches.map(|stretch| {
        let raw = || stretch.iter().map(|run| run.text.as_str()).collect::<String>();
        match stretch[0].marks.get(depth) {
            None => (dialect.escape)(&raw()),
            Some(mark @ (Mark::Code | Mark::Block(_))) => (dialect.wrap)(mark, &raw()),
            Some(mark) => (dialect.wrap)(mark, &render(stretch, depth + 1, dialect)),
        }
    });
    rendered.collect()
}
