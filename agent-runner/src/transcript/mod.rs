//! A conversation's record: one JSON line per event, only ever appended to.

mod file;
mod history;
mod markdown;
mod record;

use std::{
    fs::{File, OpenOptions},
    io::{self, Write},
    path::{Path, PathBuf},
};

use anyhow::Context;
use creel_protocol::{ConversationId, Seq, TurnEnd, TurnId};
pub use history::{Entry, Step, history, history_without_images};
pub use markdown::markdown;
pub use record::{Call, Image, ModelId, Omit, Record, Repair, Reply, Stop, ToolResult, Workaround};

const WRITE_FAULT: &str = "cannot write the transcript (is the disk full?)";

pub struct Transcript {
    pub conversation: ConversationId,
    file: File,
    /// Since the last compaction. The records of the conversation that this one was forked from come first.
    records: Vec<Record>,
}

impl Transcript {
    /// A missing file is an empty conversation, and a damaged line is passed over.
    pub fn open(dir: &Path, conversation: ConversationId) -> io::Result<Self> {
        let mut file = OpenOptions::new().read(true).append(true).create(true).open(path(dir, conversation))?;
        let file::Contents { mut records, whole, .. } = file::latest(&file)?;
        if !whole {
            file.write_all(b"\n")?;
        }
        if let Some(&Record::Fork { parent, from, records: count }) = records.first() {
            let inherited = File::open(path(dir, parent)).and_then(|parent| file::read(&parent, from, count));
            records.splice(..0, inherited.map(|contents| contents.records).unwrap_or_default());
        }
        Ok(Self { conversation, file, records })
    }

    /// Starts an empty transcript from the parent's finished turns. They are referred to, not copied.
    pub fn fork_from(&mut self, dir: &Path, parent: ConversationId) -> anyhow::Result<()> {
        let inherited = File::open(path(dir, parent)).and_then(|parent| file::latest(&parent));
        let Some(file::Contents { from, mut records, .. }) = inherited.ok().filter(|_| self.records.is_empty()) else {
            return Ok(());
        };
        records.truncate(
            records
                .iter()
                .rposition(|record| matches!(record, Record::End(_) | Record::Note(_)))
                .map_or(0, |last| last + 1),
        );
        self.records = records;
        self.append(Record::Fork { parent, from, records: self.records.len() })
    }

    pub fn append(&mut self, record: Record) -> anyhow::Result<()> {
        let mut line = serde_json::to_vec(&record)?;
        line.push(b'\n');
        self.file.write_all(&line).context(WRITE_FAULT)?;
        match record {
            Record::Compacted(kept) => self.records = kept,
            record => self.records.push(record),
        }
        Ok(())
    }

    /// From now on the history is only this. The file keeps the rest, to which forks may refer.
    pub fn replace(&mut self, mut kept: Vec<Record>) -> anyhow::Result<()> {
        kept.retain(|record| !matches!(record, Record::Fork { .. }));
        self.append(Record::Compacted(kept))
    }

    /// Called before anything with an effect runs, so that not even a power cut makes it run twice.
    pub fn sync(&self) -> anyhow::Result<()> {
        self.file.sync_data().context(WRITE_FAULT)
    }

    pub fn records(&self) -> &[Record] {
        &self.records
    }

    /// The records of the latest turn, from its start.
    pub fn turn_records(&self) -> &[Record] {
        let start = self.records.iter().rposition(|record| matches!(record, Record::Start(_)));
        &self.records[start.unwrap_or(0)..]
    }

    pub fn current_turn(&self) -> Option<TurnId> {
        match self.turn_records().first() {
            Some(Record::Start(turn)) => Some(*turn),
            _ => None,
        }
    }

    /// It is nearly always the latest. After a restore, the transcript may be some turns ahead of the database.
    pub fn end_of(&self, turn: TurnId) -> Option<&TurnEnd> {
        self.records.iter().rev().find_map(|record| match record {
            Record::End(end) if end.turn == turn => Some(end),
            _ => None,
        })
    }

    /// The messages that the latest turn has taken in.
    pub fn consumed(&self) -> Vec<Seq> {
        let inputs = self.turn_records().iter().filter_map(|record| match record {
            Record::Input { seqs, .. } => Some(seqs),
            _ => None,
        });
        inputs.flatten().copied().collect()
    }
}

fn path(dir: &Path, conversation: ConversationId) -> PathBuf {
    dir.join(format!("{conversation}.jsonl"))
}

#[cfg(test)]
mod tests {
    use creel_protocol::Outcome;

    use super::*;

    fn input(seq: i64) -> Record {
        Record::Input { seqs: vec![Seq(seq)], text: format!("message {seq}"), images: Vec::new() }
    }

    #[test]
    fn a_transcript_cut_at_any_byte_goes_on() {
        let (dir, id) = (tempfile::tempdir().unwrap(), ConversationId::generate());
        let mut transcript = Transcript::open(dir.path(), id).unwrap();
        transcript.append(input(1)).unwrap();
        let first = std::fs::read(path(dir.path(), id)).unwrap().len();
        transcript.append(input(2)).unwrap();
        let bytes = std::fs::read(path(dir.path(), id)).unwrap();
        for cut in first..bytes.len() - 1 {
            std::fs::write(path(dir.path(), id), &bytes[..cut]).unwrap();
            Transcript::open(dir.path(), id).unwrap().append(input(3)).unwrap();
            assert_eq!(Transcript::open(dir.path(), id).unwrap().consumed(), [Seq(1), Seq(3)]);
        }
    }

    #[test]
    fn opening_reads_only_what_follows_the_last_whole_compaction_and_an_earlier_fork_is_unchanged() {
        let (dir, id, fork_id) = (tempfile::tempdir().unwrap(), ConversationId::generate(), ConversationId::generate());
        let mut transcript = Transcript::open(dir.path(), id).unwrap();
        for seq in 1..=10_000 {
            transcript.append(input(seq)).unwrap();
            if seq % 100 == 0 {
                transcript
                    .replace(vec![input(seq), Record::Note("x".repeat(if seq == 10_000 { 200_000 } else { 1 }))])
                    .unwrap();
            }
            if seq == 5000 {
                Transcript::open(dir.path(), fork_id).unwrap().fork_from(dir.path(), id).unwrap();
            }
        }
        let length = transcript.file.metadata().unwrap().len();
        transcript.file.write_all(b"{\"compacted\":[{\"no").unwrap();
        assert!(length - file::latest(&transcript.file).unwrap().from < 201_000);
        assert_eq!(Transcript::open(dir.path(), id).unwrap().consumed(), [Seq(10_000)]);
        assert_eq!(Transcript::open(dir.path(), fork_id).unwrap().consumed(), [Seq(5000)]);
    }

    #[test]
    fn a_fork_holds_the_turns_that_were_finished_when_it_was_made() {
        let dir = tempfile::tempdir().unwrap();
        let (parent_id, fork_id, turn) = (ConversationId::generate(), ConversationId::generate(), TurnId::generate());
        let end = || Record::End(TurnEnd { turn, outcome: Outcome::Stopped, consumed: Vec::new() });
        let mut parent = Transcript::open(dir.path(), parent_id).unwrap();
        [input(1), end(), input(2)].into_iter().for_each(|record| parent.append(record).unwrap());
        let mut fork = Transcript::open(dir.path(), fork_id).unwrap();
        fork.fork_from(dir.path(), parent_id).unwrap();
        fork.append(input(3)).unwrap();
        parent.append(end()).unwrap();
        assert_eq!(Transcript::open(dir.path(), fork_id).unwrap().consumed(), [Seq(1), Seq(3)]);
    }
}
