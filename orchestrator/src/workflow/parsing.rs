//! Parses a workflow's YAML within bounds, and once for each version of the file.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    sync::{Mutex, PoisonError},
};

use super::definition::{self, Definition, Problem};

/// An alias repeats what its anchor holds, so a small file can stand for a huge one. The largest workflow has 200
/// steps of some 100 values each.
const MOST_VALUES: usize = 30_000;
const MOST_TEXT_BYTES: usize = 4 << 20;

#[derive(Clone)]
pub enum Unfit {
    Syntax(String),
    Shape(Problem),
}

struct Parsed {
    text: String,
    result: Result<Definition, Unfit>,
}

/// Every agent's turn lists the workflows, so each file's result is kept for as long as its text stays the same.
static PARSED: Mutex<BTreeMap<PathBuf, Parsed>> = Mutex::new(BTreeMap::new());

pub fn parse_once(path: &Path, text: &str) -> Result<Definition, Unfit> {
    let lock = || PARSED.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some(known) = lock().get(path).filter(|known| known.text == text) {
        return known.result.clone();
    }
    let result = parse(text);
    let mut parsed = lock();
    parsed.retain(|path, _| path.exists());
    parsed.insert(path.into(), Parsed { text: text.into(), result: result.clone() });
    result
}

fn parse(text: &str) -> Result<Definition, Unfit> {
    let options = serde_saphyr::options! {
        // Without this, the choice `No` would become "false".
        strict_booleans: true,
        budget: serde_saphyr::budget! {
            max_nodes: MOST_VALUES,
            max_total_scalar_bytes: MOST_TEXT_BYTES,
            max_recorded_anchor_events: MOST_VALUES,
            max_recorded_anchor_bytes: MOST_TEXT_BYTES,
        },
        alias_limits: serde_saphyr::alias_limits! { max_total_replayed_events: MOST_VALUES },
    };
    let document = serde_saphyr::from_str_with_options(text, options).map_err(|error| {
        let description = error.to_string();
        let first_line = description.lines().next().unwrap_or_default();
        let is_too_large = ["budget", "replay"].iter().any(|word| first_line.to_lowercase().contains(word));
        if is_too_large {
            return Unfit::Syntax(format!(
                "with its aliases written out, it has more than {MOST_VALUES} values or 4 MiB of text; use fewer"
            ));
        }
        Unfit::Syntax(first_line.into())
    })?;
    definition::parse(document).map_err(Unfit::Shape)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn aliases_work_until_they_multiply() {
        let plain = "steps:\n  a: &step {agent: hello}\n  b: *step\n";
        assert_eq!(parse(plain).ok().unwrap().steps.len(), 2);

        let mut nested = "a0: &a0 [x, x, x, x, x, x, x, x, x]\n".to_owned();
        for level in 1..9 {
            let aliases = vec![format!("*a{}", level - 1); 9].join(", ");
            nested.push_str(&format!("a{level}: &a{level} [{aliases}]\n"));
        }
        let long = format!("a: &a {}\nb: [{}]\n", "x".repeat(100_000), ["*a"; 90].join(", "));
        for text in [nested, long] {
            let Err(Unfit::Syntax(cause)) = parse(&text) else { panic!("it was parsed") };
            assert!(cause.contains("with its aliases written out"), "{cause}");
        }
    }
}
