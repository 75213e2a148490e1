//! The file exchange. A file is written under a hidden name and renamed, and names sort in sending order.
//!
//! Files are not synced to disk: a mailbox does not outlive its sandbox, and the store can fill a new one. Both ends
//! hold the folder open, since in a container each walk of a path may be a call to a FUSE daemon.

use std::{
    fs::{self, File},
    io::{self, Read, Write},
    os::unix::fs::PermissionsExt,
    path::Path,
};

use rustix::fs::{AtFlags, Dir, Mode, OFlags, openat, renameat, unlinkat};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::value::RawValue;

use crate::folder::names;

pub const VERSION: u32 = 1;
/// In `input/`, tells the runner to finish its turns and exit.
pub const CLOSE: &str = "_close";
pub const MAX_FILE_BYTES: usize = 4 << 20;
/// The longest answer that a turn can give. It fits in a file even if JSON must escape every byte.
pub const MAX_ANSWER_BYTES: usize = 512 << 10;

#[derive(Serialize, Deserialize)]
struct Envelope<T> {
    version: u32,
    body: T,
}

#[derive(Debug, thiserror::Error)]
pub enum DecodeError {
    #[error("it has protocol version {0}, and this program speaks {VERSION}")]
    Version(u32),
    #[error("it is malformed: {0}")]
    Malformed(#[from] serde_json::Error),
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, DecodeError> {
    let envelope: Envelope<&RawValue> = serde_json::from_slice(bytes)?;
    if envelope.version != VERSION {
        return Err(DecodeError::Version(envelope.version));
    }
    Ok(crate::json::parse(envelope.body.get())?)
}

/// The sending end of one directory.
pub struct Writer {
    dir: File,
    next: u64,
    /// Keeps a restarted writer from reusing a name that the reader has seen.
    tag: u32,
}

impl Writer {
    /// Goes on after any files that an earlier writer left.
    pub fn open(dir: &Path) -> io::Result<Self> {
        let last = names(dir)?.iter().filter_map(|name| name.split('-').next()?.parse::<u64>().ok()).max();
        let tag = uuid::Uuid::new_v4().as_fields().0;
        Ok(Self { dir: File::open(dir)?, next: last.map_or(0, |last| last + 1), tag })
    }

    /// Returns the new file's name.
    pub fn post(&mut self, body: &impl Serialize) -> io::Result<String> {
        let bytes = serde_json::to_vec(&Envelope { version: VERSION, body })?;
        if bytes.len() > MAX_FILE_BYTES {
            return Err(io::Error::new(io::ErrorKind::FileTooLarge, "a mailbox file holds at most 4 MiB"));
        }
        let name = format!("{:016}-{:08x}.json", self.next, self.tag);
        self.next += 1;
        self.publish(&name, &bytes)?;
        Ok(name)
    }

    pub fn close(&self) -> io::Result<()> {
        self.publish(CLOSE, b"")
    }

    fn publish(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        let (hidden, flags) = (format!(".{name}"), OFlags::WRONLY | OFlags::CREATE | OFlags::TRUNC | OFlags::CLOEXEC);
        let mut file = File::from(openat(&self.dir, &hidden, flags, Mode::RUSR | Mode::WUSR)?);
        // The two ends may be different users, and the writer's umask may be strict.
        let written = file.set_permissions(fs::Permissions::from_mode(0o644)).and_then(|()| {
            file.write_all(bytes)?;
            Ok(renameat(&self.dir, &hidden, &self.dir, name)?)
        });
        if written.is_err() {
            let _ = unlinkat(&self.dir, &hidden, AtFlags::empty());
        }
        written
    }
}

/// The receiving end of a directory whose writer is trusted.
pub struct Reader(Dir);

impl Reader {
    pub fn open(dir: &Path) -> io::Result<Self> {
        Ok(Self(Dir::new(File::open(dir)?)?))
    }

    /// The finished files, in sending order.
    pub fn names(&mut self) -> io::Result<Vec<String>> {
        in_order(|| {
            self.0.rewind();
            self.0.by_ref().map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect()
        })
    }

    pub fn read(&self, name: &str) -> io::Result<Vec<u8>> {
        let (file, mut bytes) = (openat(self.0.fd()?, name, OFlags::CLOEXEC, Mode::empty())?, Vec::new());
        File::from(file).read_to_end(&mut bytes).map(|_| bytes)
    }
}

/// The finished files that `list` finds, in sending order and with no gap.
///
/// A listing that runs beside a writer can show a file and miss its predecessor. Everything up to the last name of
/// one listing existed before a second one began, so the second has no such gap up to that name.
pub fn in_order<N, E>(mut list: impl FnMut() -> Result<Vec<N>, E>) -> Result<Vec<N>, E>
where
    N: AsRef<std::ffi::OsStr> + Ord,
{
    let finished = |name: &N| !name.as_ref().as_encoded_bytes().starts_with(b".");
    let Some(last) = list()?.into_iter().filter(finished).max() else { return Ok(Vec::new()) };
    let mut names: Vec<N> = list()?.into_iter().filter(|name| finished(name) && *name <= last).collect();
    names.sort();
    Ok(names)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read_all(reader: &mut Reader) -> Vec<u32> {
        reader.names().unwrap().iter().map(|name| decode(&reader.read(name).unwrap()).unwrap()).collect()
    }

    #[test]
    fn order_holds_across_a_restart_of_the_writer() {
        let dir = tempfile::tempdir().unwrap();
        for batch in [0..11_u32, 11..15] {
            let mut writer = Writer::open(dir.path()).unwrap();
            for number in batch {
                writer.post(&number).unwrap();
            }
        }
        assert_eq!(read_all(&mut Reader::open(dir.path()).unwrap()), (0..15).collect::<Vec<_>>());
    }

    #[test]
    fn a_reader_beside_a_writer_sees_whole_files_and_no_gap() {
        let dir = tempfile::tempdir().unwrap();
        let (mut writer, mut reader) = (Writer::open(dir.path()).unwrap(), Reader::open(dir.path()).unwrap());
        let writing = std::thread::spawn(move || (0..1500_u32).for_each(|number| drop(writer.post(&number).unwrap())));
        while !writing.is_finished() {
            let seen = read_all(&mut reader);
            assert_eq!(seen, (0..seen.len() as u32).collect::<Vec<_>>());
        }
        assert_eq!(read_all(&mut reader).len(), 1500);
    }

    #[test]
    fn json_that_is_hidden_in_a_string_is_malformed() {
        let result = decode::<serde_json::Value>(br#"{"version":1,"body":{"$serde_json::private::RawValue":"1"}}"#);
        assert!(matches!(result, Err(DecodeError::Malformed(_))));
    }

    #[test]
    fn another_version_is_refused_by_its_number() {
        let result = decode::<u32>(br#"{"version":2,"body":{"new":true}}"#);
        assert!(matches!(result, Err(DecodeError::Version(2))));
    }
}
