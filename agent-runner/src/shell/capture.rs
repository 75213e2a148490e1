//! Bounds output: its start and its end are kept, and the whole goes to a file that the agent can read.

use std::{
    collections::VecDeque,
    fs::{self, File},
    io::{self, Write},
    path::{Path, PathBuf},
};

use creel_protocol::folder::names;

const SPILL_BYTES: usize = 4 << 20;
const SPILL_FILES: usize = 16;

/// `text` within about `limit` bytes.
pub fn cap(text: &str, limit: usize) -> String {
    let mut capture = Capture::new(limit);
    capture.push(text.as_bytes());
    capture.finish()
}

pub struct Capture {
    half: usize,
    total: usize,
    head: Vec<u8>,
    tail: VecDeque<u8>,
    spill: Option<io::Result<(PathBuf, File)>>,
}

impl Capture {
    pub fn new(limit: usize) -> Self {
        Self { half: limit / 2, total: 0, head: Vec::new(), tail: VecDeque::new(), spill: None }
    }

    pub fn push(&mut self, bytes: &[u8]) {
        if self.total + bytes.len() > 2 * self.half && self.spill.is_none() {
            self.spill = Some(new_spill().and_then(|(path, mut file)| {
                file.write_all(&self.head)?;
                file.write_all(self.tail.make_contiguous())?;
                Ok((path, file))
            }));
        }
        if let Some(Ok((_, file))) = &mut self.spill
            && let Err(error) = file.write_all(&bytes[..bytes.len().min(SPILL_BYTES.saturating_sub(self.total))])
        {
            self.spill = Some(Err(error));
        }
        self.total += bytes.len();
        let (first, rest) = bytes.split_at(bytes.len().min(self.half - self.head.len()));
        self.head.extend(first);
        self.tail.extend(rest);
        self.tail.drain(..self.tail.len().saturating_sub(self.half));
    }

    pub fn finish(mut self) -> String {
        let Some(spill) = self.spill else {
            self.head.extend(self.tail);
            return String::from_utf8_lossy(&self.head).into_owned();
        };
        let rest = match spill {
            Ok((path, _)) if self.total > SPILL_BYTES => format!("the first 4 MiB are in {}", path.display()),
            Ok((path, _)) => format!("all of it is in {}", path.display()),
            Err(error) => format!("the rest could not be saved: {error}"),
        };
        let (head, tail) = (String::from_utf8_lossy(&self.head), String::from_utf8_lossy(self.tail.make_contiguous()));
        // A character that lay across a cut is left out whole.
        let head = head.trim_end_matches(char::REPLACEMENT_CHARACTER);
        let tail = tail.trim_start_matches(char::REPLACEMENT_CHARACTER);
        format!("{head}\n[… cut here: {} bytes in all; {rest} …]\n{tail}", self.total)
    }
}

/// Makes the next spill file, and removes the oldest.
fn new_spill() -> io::Result<(PathBuf, File)> {
    let dir = std::env::temp_dir().join(Path::new("creel-output"));
    fs::create_dir_all(&dir)?;
    let mut old = names(&dir)?;
    old.sort();
    for name in old.iter().rev().skip(SPILL_FILES - 1) {
        let _ = fs::remove_file(dir.join(name));
    }
    let path = dir.join(format!("{}.txt", uuid::Uuid::now_v7().simple()));
    File::create(&path).map(|file| (path, file))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn short_output_is_whole_even_with_a_character_in_the_middle() {
        assert_eq!(cap("aé漢b", 8), "aé漢b");
    }

    #[test]
    fn long_output_keeps_both_ends_and_is_whole_in_a_file() {
        let text = format!("start{}end", "漢".repeat(250_000));
        let mut capture = Capture::new(1001);
        text.as_bytes().chunks(700).for_each(|chunk| capture.push(chunk));
        let capped = capture.finish();
        assert!(capped.starts_with("start漢") && capped.ends_with("漢end") && capped.len() < 1200);
        assert!(!capped.contains(char::REPLACEMENT_CHARACTER));
        let path = capped.split_whitespace().find(|word| word.ends_with(".txt")).unwrap();
        assert_eq!(fs::read_to_string(path).unwrap(), text);
        fs::remove_file(path).unwrap();
    }
}
