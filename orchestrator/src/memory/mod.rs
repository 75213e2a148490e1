//! Searches one group's notes, archives and chat history: by words, and by meaning if an embeddings endpoint is set.
//!
//! The index is brought up to date by each search, so nothing watches files or slows a message.

mod embeddings;
mod text;

use std::{
    collections::HashMap,
    fmt,
    fs::File,
    io::{ErrorKind, Read},
    os::unix::fs::MetadataExt,
    path::Path,
};

use creel_protocol::{Seq, sandbox::WORKSPACE, text::decode};
use serde::{Deserialize, Serialize};
use tokio::runtime::Handle;

use crate::{
    config::{Home, Settings},
    confined::{Entry, Folder},
    names::GroupName,
    store::{Embedded, Index, NewPassage, PassageId, Ranking, Role, Store},
};

pub const INDEX_FILE: &str = "search.db";
const HITS: usize = 8;
/// From each ranking.
const CANDIDATES: usize = 50;
/// The weight of words against meaning. Fusing by rank instead lets passages that share only "the" crowd the top.
const WORDS: f32 = 0.3;
const FILE_BYTES: u64 = 2 << 20;
/// The most entries of a workspace that are looked at.
const ENTRIES: usize = 20_000;
const QUERY_TERMS: usize = 64;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Found {
    pub hits: Vec<Hit>,
    /// Why it was ranked by words alone, though an endpoint is set.
    pub warning: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Hit {
    pub source: String,
    pub text: String,
}

impl fmt::Display for Found {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let hits = self
            .hits
            .iter()
            .map(|hit| format!("[{}]\n{}", hit.source, hit.text))
            .chain(self.hits.is_empty().then(|| "Nothing was found.".into()));
        f.write_str(&hits.chain(self.warning.clone()).collect::<Vec<_>>().join("\n\n"))
    }
}

pub async fn search(
    settings: std::sync::Arc<Settings>,
    home: Home,
    store: Store,
    group: GroupName,
    query: String,
) -> anyhow::Result<Found> {
    let runtime = Handle::current();
    let searched = crate::incidents::contain_blocking(move || {
        let (_lock, index) = open(&home, &group)?;
        home.make_folder_for(&group, &home.workspace(&group))?;
        index.atomically(|| read_files(&index, &home.workspace(&group)))?;
        index.atomically(|| runtime.block_on(read_messages(&index, &store, &group, &settings)))?;

        let terms = text::terms(&query);
        let by_words = index.by_words(&terms.split_whitespace().take(QUERY_TERMS).collect::<Vec<_>>(), CANDIDATES)?;
        let (mut by_meaning, mut warning) = (Vec::new(), None);
        match runtime.block_on(embeddings::rank(&settings, &index, &query, CANDIDATES)) {
            Ok(ranking) => by_meaning = ranking,
            Err(error) => {
                warning =
                    Some(settings.redactor().text(&format!(
                        "(Ranked by words alone: the embeddings endpoint failed: {})",
                        error.root_cause()
                    )))
            }
        }
        let mut hits = Vec::<Hit>::new();
        for id in fuse(by_words, by_meaning) {
            let ((seq, source, text), name) = (index.passage(id)?, group.clone());
            // Retention may have deleted the message since.
            let kept = seq.map_or(Ok(true), |seq| {
                runtime.block_on(store.run(move |db| Ok(db.message(&name, Seq(seq))?.is_some())))
            })?;
            if kept && hits.len() < HITS && hits.iter().all(|hit| hit.text != text) {
                hits.push(Hit { source, text });
            }
        }
        Ok(Found { hits, warning })
    });
    searched.await
}

/// Deletes the index's copies of the messages before `first_kept`.
pub fn forget_messages(home: &Home, group: &GroupName, first_kept: Seq) -> anyhow::Result<()> {
    if !home.group_state(group).join(INDEX_FILE).exists() {
        return Ok(());
    }
    let (_lock, index) = open(home, group)?;
    index.forget_messages(first_kept.0)
}

/// Waits for the group's other users of it, since each may write. No other group is held up.
fn open(home: &Home, group: &GroupName) -> anyhow::Result<(File, Index)> {
    let folder = home.group_state(group);
    home.make_folder_for(group, &folder)?;
    let lock = File::open(&folder)?;
    lock.lock()?;
    Ok((lock, Index::open(&folder.join(INDEX_FILE))?))
}

/// A weighted sum of the two scores, each scaled so that its best is 1.
fn fuse(by_words: Ranking, by_meaning: Ranking) -> Vec<PassageId> {
    let farthest = by_meaning.last().map_or(0.0, |(_, score)| *score);
    let mut fused = Ranking::new();
    for (ranking, weight, floor) in [(by_words, WORDS, 0.0), (by_meaning, 1.0 - WORDS, farthest)] {
        let span = ranking.first().map_or(0.0, |(_, best)| best - floor).max(f32::MIN_POSITIVE);
        for (id, score) in ranking {
            let share = weight * (score - floor) / span;
            match fused.iter_mut().find(|(other, _)| *other == id) {
                Some((_, sum)) => *sum += share,
                None => fused.push((id, share)),
            }
        }
    }
    fused.sort_by(|one, other| other.1.total_cmp(&one.1));
    fused.into_iter().map(|(id, _)| id).collect()
}

fn add(index: &Index, whole: NewPassage<'_>, embedded: &HashMap<String, Embedded>) -> anyhow::Result<()> {
    text::passages(whole.text)
        .iter()
        .try_for_each(|text| index.add(&NewPassage { text, terms: &text::terms(text), ..whole }, embedded.get(text)))
}

/// Every `.md` and `.txt` file, except in hidden folders and in those of package managers.
fn read_files(index: &Index, workspace: &Path) -> anyhow::Result<()> {
    let (mut known, mut entries) = (index.files()?, 0);
    let walked = Folder::open(workspace)?.walk(&mut |path, entry| {
        entries += 1;
        if entries > ENTRIES {
            return Err(ErrorKind::Interrupted.into());
        }
        let (name, source) = (
            path.file_name().unwrap_or_default().to_string_lossy().to_lowercase(),
            format!("{WORKSPACE}/{}", path.display()),
        );
        let Entry::File(file, metadata) = entry else {
            return Ok(!name.starts_with('.') && !["node_modules", "target", "venv"].contains(&name.as_str()));
        };
        let stamp = format!("{} {}.{}", metadata.len(), metadata.mtime(), metadata.mtime_nsec());
        if (name.ends_with(".md") || name.ends_with(".txt")) && known.remove(&source).as_ref() != Some(&stamp) {
            let mut bytes = Vec::new();
            file.take(FILE_BYTES).read_to_end(&mut bytes)?;
            let text = &decode(&bytes).unwrap_or_else(|_| String::from_utf8_lossy(&bytes).into_owned());
            let whole = NewPassage { source: &source, stamp: &stamp, seq: None, label: &source, text, terms: "" };
            index
                .forget_file(&source)
                .and_then(|embedded| add(index, whole, &embedded))
                .map_err(std::io::Error::other)?;
        }
        Ok(true)
    });
    if entries <= ENTRIES {
        walked?;
    }
    known.keys().try_for_each(|gone| index.forget_file(gone).map(drop))
}

async fn read_messages(index: &Index, store: &Store, group: &GroupName, settings: &Settings) -> anyhow::Result<()> {
    let mut after = Seq(index.last_seq()?);
    loop {
        let name = group.clone();
        let messages = store.run(move |db| db.history_after(&name, after, 500)).await?;
        let Some(last) = messages.last() else { return Ok(()) };
        after = last.seq;
        for message in messages {
            let sender = if message.role == Role::Assistant { "the assistant" } else { &message.sender };
            let label = &format!("{sender} in the chat, {}", message.at.with_timezone(&settings.zone).format("%F %R"));
            add(
                index,
                NewPassage { source: "", stamp: "", seq: Some(message.seq.0), label, text: &message.text, terms: "" },
                &HashMap::new(),
            )?;
        }
    }
}
