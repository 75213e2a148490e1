//! Shows the model its `MEMORY.md` files without spoiling the cache of the conversation.
//!
//! The system prompt keeps the files as they were when the conversation began. Later changes come as notes.

use std::{collections::HashSet, fs::File, io::Read, path::Path};

use creel_protocol::sandbox;

use super::prompt::escape;
use crate::transcript::{Record, Transcript};

const MEMORY_BYTES: u64 = 24_000;

/// Records any change at a turn's start.
pub fn record_changes(transcript: &mut Transcript) -> anyhow::Result<()> {
    if transcript.turn_records().len() == 1 {
        let text = current();
        let known = snapshots(transcript.records()).next_back();
        if known != Some(&text) {
            let note = known.and_then(|known| changes(known, &text));
            transcript.append(Record::Memory { text, note })?;
        }
    }
    Ok(())
}

/// The text for the system prompt of a history that has these records.
pub fn for_prompt(records: &[Record]) -> Option<&str> {
    snapshots(records).next().map(String::as_str).filter(|text| !text.is_empty())
}

pub fn current() -> String {
    [sandbox::GLOBAL, sandbox::WORKSPACE].into_iter().filter_map(read).collect()
}

/// For the start of a history that begins afresh.
pub fn snapshot() -> Record {
    Record::Memory { text: current(), note: None }
}

pub fn has_room_for(text: &str) -> bool {
    Path::new(sandbox::WORKSPACE).join("MEMORY.md").metadata().map_or(0, |file| file.len()) + text.len() as u64
        <= MEMORY_BYTES
}

fn snapshots(records: &[Record]) -> impl DoubleEndedIterator<Item = &String> {
    records.iter().filter_map(|record| match record {
        Record::Memory { text, .. } => Some(text),
        _ => None,
    })
}

fn changes(old: &str, new: &str) -> Option<String> {
    let only_in = |one: &str, other: &str, sign: char| {
        let other: HashSet<&str> = other.lines().chain([""]).collect();
        one.lines().filter(|line| !other.contains(line)).map(|line| format!("{sign} {line}\n")).collect::<String>()
    };
    let lines = only_in(old, new, '-') + &only_in(new, old, '+');
    (!lines.is_empty()).then(|| format!("<note>MEMORY.md has changed:\n{}</note>", escape(&lines)))
}

fn read(dir: &str) -> Option<String> {
    let path = Path::new(dir).join("MEMORY.md");
    let size = path.metadata().ok().filter(|metadata| metadata.is_file())?.len();
    let mut bytes = Vec::new();
    File::open(&path).ok()?.take(MEMORY_BYTES).read_to_end(&mut bytes).ok()?;
    let text = creel_protocol::text::decode(&bytes).unwrap_or_else(|_| String::from_utf8_lossy(&bytes).into_owned());
    let text = text.trim().trim_end_matches(char::REPLACEMENT_CHARACTER);
    let cut = if size > MEMORY_BYTES { "\n[The file is longer than this. Read the rest, and shorten it.]" } else { "" };
    (!text.is_empty()).then(|| format!("# {}\n\n{text}{cut}\n\n", path.display()))
}
