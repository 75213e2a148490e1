//! Reading a transcript's file. Only what follows its last compaction is read, so its age costs nothing.

use std::{
    fs::File,
    io::{self, BufRead, BufReader, Seek, SeekFrom},
    os::unix::fs::FileExt,
};

use super::Record;

/// How the line of a [`Record::Compacted`] starts. A newline inside a record is always escaped.
const MARK: &[u8] = b"\n{\"compacted\":";
const BLOCK: u64 = 64 << 10;

pub struct Contents {
    /// The offset that was read from.
    pub from: u64,
    pub records: Vec<Record>,
    /// Whether the last line is whole.
    pub whole: bool,
}

pub fn latest(file: &File) -> io::Result<Contents> {
    let mut end = file.metadata()?.len();
    loop {
        let from = last_mark(file, end)?;
        // A compaction that was cut off never happened.
        let mut line = Vec::new();
        lines_from(file, from)?.read_until(b'\n', &mut line)?;
        if from == 0 || serde_json::from_slice::<Record>(&line).is_ok() {
            return read(file, from, usize::MAX);
        }
        end = from;
    }
}

/// Stops at `count` records.
pub fn read(file: &File, from: u64, count: usize) -> io::Result<Contents> {
    let (mut reader, mut line) = (lines_from(file, from)?, Vec::new());
    let mut contents = Contents { from, records: Vec::new(), whole: true };
    while contents.records.len() < count && reader.read_until(b'\n', &mut line)? > 0 {
        contents.whole = line.ends_with(b"\n");
        match serde_json::from_slice(&line) {
            Ok(Record::Compacted(kept)) => contents.records = kept,
            Ok(record) => contents.records.push(record),
            Err(error) => log!("passed over a damaged line of a transcript: {error}"),
        }
        line.clear();
    }
    contents.records.truncate(count);
    Ok(contents)
}

fn lines_from(mut file: &File, from: u64) -> io::Result<BufReader<&File>> {
    file.seek(SeekFrom::Start(from))?;
    Ok(BufReader::new(file))
}

/// The start of the last marked line before `end`, or 0.
fn last_mark(file: &File, mut end: u64) -> io::Result<u64> {
    loop {
        let start = end.saturating_sub(BLOCK);
        let mut block = vec![0; (end - start) as usize];
        file.read_exact_at(&mut block, start)?;
        match memchr::memmem::rfind(&block, MARK) {
            Some(newline) => return Ok(start + newline as u64 + 1),
            None if start == 0 => return Ok(0),
            None => end = start + MARK.len() as u64 - 1,
        }
    }
}
