//! Markdown files that begin with YAML between two `---` lines: skills, rules and botctl's bots.

use anyhow::{Context, anyhow};
use serde::de::DeserializeOwned;

/// The front matter, which may be missing, and the body.
pub fn split<T: DeserializeOwned + Default>(text: &str) -> anyhow::Result<(T, String)> {
    let lines: Vec<&str> = text.trim_start().lines().collect();
    let Some((_, rest)) = lines.split_first().filter(|(first, _)| first.trim() == "---") else {
        return Ok((T::default(), text.into()));
    };
    let end = rest.iter().position(|line| line.trim_end() == "---").context("its front matter has no closing ---")?;
    let parse = |forgiving| {
        serde_saphyr::from_str::<Option<T>>(
            &rest[..end].iter().fold("\n".to_owned(), |yaml, line| yaml + tidy(line, forgiving).as_str() + "\n"),
        )
    };
    // Only the error's first line: the rest quotes the file, which may hold secrets.
    let parsed = parse(false).or_else(|error| {
        parse(true).map_err(|_| {
            anyhow!("its front matter is wrong ({})", error.to_string().lines().next().unwrap_or_default())
        })
    })?;
    Ok((parsed.unwrap_or_default(), rest[end + 1..].join("\n").trim().into()))
}

/// People write `globs: *.rs` and `description: Use it: always`, which are no YAML until they are quoted.
fn tidy(line: &str, forgiving: bool) -> String {
    match line.split_once(':').filter(|_| !line.starts_with([' ', '\t', '-', '#'])) {
        Some((key, value))
            if forgiving
                && (value.trim().starts_with('*')
                    || (value.trim().starts_with(char::is_alphanumeric) && value.contains(": "))) =>
        {
            format!("{}: {}", key.trim().to_lowercase(), serde_json::Value::from(value.trim()))
        }
        Some((key, value)) => format!("{}:{value}", key.trim().to_lowercase()),
        None => line.into(),
    }
}
