//! Each service's markup and limit.

use super::{Dialect, Mark};

pub(super) static PLAIN: Dialect = Dialect {
    limit: usize::MAX,
    counts_markup: false,
    escape: str::to_owned,
    wrap: |mark, text| match mark {
        Mark::Link(url) if url != text => format!("{text} ({url})"),
        _ => text.into(),
    },
};

pub static TELEGRAM: Dialect = Dialect { limit: 4096, counts_markup: false, escape: entities, wrap: tags };

/// An event has at most 64 KiB, and holds the text twice, encrypted.
pub static MATRIX: Dialect = Dialect { limit: 4000, ..HTML };
pub static EMAIL: Dialect = Dialect { limit: 200_000, ..HTML };
const HTML: Dialect =
    Dialect { limit: 0, counts_markup: true, escape: |text| entities(text).replace('\n', "<br>"), wrap: tags };

/// WhatsApp takes 65,536 characters, but folds a long message away. It has no links with a text, and no escapes.
pub static WHATSAPP: Dialect = Dialect {
    limit: 4000,
    counts_markup: true,
    escape: str::to_owned,
    wrap: |mark, text| match mark {
        Mark::Link(_) => (PLAIN.wrap)(mark, text),
        Mark::Code if !text.contains('`') => format!("`{text}`"),
        Mark::Code | Mark::Block(_) => format!("```{}```", without_fences(text)),
        _ => (SLACK.wrap)(mark, text),
    },
};

fn tags(mark: &Mark, text: &str) -> String {
    match mark {
        Mark::Quote => format!("<blockquote>{text}</blockquote>"),
        Mark::Bold => format!("<b>{text}</b>"),
        Mark::Italic => format!("<i>{text}</i>"),
        Mark::Strike => format!("<s>{text}</s>"),
        Mark::Link(url) => format!("<a href=\"{}\">{text}</a>", entities(url)),
        Mark::Code => format!("<code>{}</code>", entities(text)),
        Mark::Block(language) if language.is_empty() => format!("<pre>{}</pre>", entities(text)),
        Mark::Block(language) => format!("<pre><code class=\"language-{language}\">{}</code></pre>", entities(text)),
    }
}

pub static DISCORD: Dialect = Dialect {
    limit: 2000,
    counts_markup: true,
    escape: backslashes,
    wrap: |mark, text| match mark {
        Mark::Quote => quoted(text),
        Mark::Bold => around_lines("**", text),
        Mark::Italic => around_lines("*", text),
        Mark::Strike => around_lines("~~", text),
        // Discord shows no link whose text looks like an address.
        Mark::Link(url) if text == url => url.clone(),
        Mark::Link(url) if text.contains("://") || text.contains('\n') => format!("{text} (<{url}>)"),
        Mark::Link(url) => format!("[{text}](<{url}>)"),
        Mark::Code if text.contains('`') => format!("`` {} ``", without_fences(text)),
        Mark::Code => format!("`{text}`"),
        Mark::Block(language) => format!("```{language}\n{}\n```", without_fences(text)),
    },
};

/// A message with buttons must fit in a section block, which holds 3,000 characters.
pub static SLACK: Dialect = Dialect {
    limit: 3000,
    counts_markup: true,
    escape: entities,
    wrap: |mark, text| match mark {
        Mark::Quote => quoted(text),
        Mark::Bold => around_lines("*", text),
        Mark::Italic => around_lines("_", text),
        Mark::Strike => around_lines("~", text),
        Mark::Link(url) => format!("<{}|{}>", entities(url), text.replace('\n', " ")),
        Mark::Code if text.contains('`') => entities(&without_fences(text)),
        Mark::Code => format!("`{}`", entities(text)),
        Mark::Block(_) => format!("```\n{}\n```", entities(&without_fences(text))),
    },
};

/// In Slack this is also what keeps `<!channel>` from pinging.
pub(crate) fn entities(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

/// An address is left as it is, since a backslash would become part of it.
fn backslashes(text: &str) -> String {
    let mut escaped = String::new();
    for word in text.split_inclusive(char::is_whitespace) {
        let (plain, address) =
            word.split_at(word.find("https://").or_else(|| word.find("http://")).unwrap_or(word.len()));
        let (address, after) = address.split_at(address.find(['`', '<', '*', '|']).unwrap_or(address.len()));
        for (piece, literal) in [(plain, false), (address, true), (after, false)] {
            for character in piece.chars() {
                let starts_line = escaped.is_empty() || escaped.ends_with('\n');
                if !literal && ("\\*_~`|[<".contains(character) || (starts_line && "#>-".contains(character))) {
                    escaped.push('\\');
                }
                escaped.push(character);
            }
        }
    }
    escaped
}

fn quoted(text: &str) -> String {
    text.split_inclusive('\n').map(|line| format!("> {line}")).collect()
}

/// A marker must touch its text, and in Slack cannot cross a line.
fn around_lines(marker: &str, text: &str) -> String {
    let lines = text.split('\n').map(|line| match line.trim() {
        "" => line.to_owned(),
        core => line.replacen(core, &format!("{marker}{core}{marker}"), 1),
    });
    lines.collect::<Vec<_>>().join("\n")
}

/// Nothing can be escaped inside code, so backticks are kept apart by a space of no width.
fn without_fences(code: &str) -> String {
    code.replace("``", "`\u{200b}`").replace("``", "`\u{200b}`")
}
