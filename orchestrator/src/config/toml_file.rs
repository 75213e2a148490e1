//! Reads TOML into a type, forgiving letter case and stray spaces, and names the line of a mistake.

use std::path::Path;

use anyhow::anyhow;
use serde::de::DeserializeOwned;
use toml::{
    Spanned,
    de::{DeTable, DeValue, Deserializer},
};

use crate::names::nearest;

/// Settings whose value is one of a few words.
const WORDS: [&str; 4] = ["api", "effort", "engine", "search"];

pub fn parse<T: DeserializeOwned>(path: &Path, text: &str) -> anyhow::Result<T> {
    let at = |offset: usize, message: &str| {
        let line = text.bytes().take(offset).filter(|byte| *byte == b'\n').count() + 1;
        anyhow!("{}:{line}: {message}", path.display())
    };
    let explain = |error: toml::de::Error| at(error.span().map_or(0, |span| span.start), &reword(error.message()));
    let mut table = DeTable::parse(text).map_err(explain)?;
    tidy_table(table.get_mut()).map_err(|offset| at(offset, "this setting is given twice; keep one"))?;
    T::deserialize(Deserializer::from(table)).map_err(explain)
}

/// Fails with the offset of a key that differs from another only in case.
fn tidy_table(table: &mut DeTable<'_>) -> Result<(), usize> {
    for (key, mut value) in std::mem::take(table) {
        tidy_value(value.get_mut())?;
        let name = key.get_ref().trim().to_lowercase();
        if let DeValue::String(word) = value.get_mut()
            && WORDS.contains(&name.as_str())
        {
            *word = word.to_lowercase().into();
        }
        if table.insert(Spanned::new(key.span(), name.into()), value).is_some() {
            return Err(key.span().start);
        }
    }
    Ok(())
}

fn tidy_value(value: &mut DeValue<'_>) -> Result<(), usize> {
    match value {
        DeValue::String(text) => *text = text.trim().to_owned().into(),
        DeValue::Array(items) => items.iter_mut().try_for_each(|item| tidy_value(item.get_mut()))?,
        DeValue::Table(table) => tidy_table(table)?,
        _ => {}
    }
    Ok(())
}

/// Serde lists every valid name; a person wants the nearest one.
fn reword(message: &str) -> String {
    let mut quoted = message.split('`').skip(1).step_by(2);
    match quoted.next().filter(|_| message.starts_with("unknown field")).map(|wrong| (wrong, nearest(wrong, quoted))) {
        Some((wrong, _)) if wrong.starts_with(|first: char| first.is_ascii_digit()) => {
            format!("unknown setting `{wrong}`; a name with a dot needs quotes, as in [prices.\"gpt-5.5\"]")
        }
        Some((wrong @ ("api_key" | "key" | "token"), _)) if message.contains("`secret`") => {
            format!("unknown setting `{wrong}`; put the key in .env, and give its variable's name as `secret`")
        }
        Some((wrong, Some(closest))) => format!("unknown setting `{wrong}`; did you mean `{closest}`?"),
        _ => message.trim().replace("expected f64", "expected a number, without quotes"),
    }
}
