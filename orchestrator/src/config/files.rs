//! Reading and writing the host's own text files.

use std::{
    fs::{self, DirBuilder, File, OpenOptions},
    io::{self, Read, Write},
    os::unix::fs::{DirBuilderExt, FileTypeExt, OpenOptionsExt},
    path::Path,
};

use anyhow::{Context, ensure};

const MAX_BYTES: u64 = 1 << 20;

/// A file's text however an editor saved it, or `None` if there is no such file.
/// A pipe is refused, because reading one can wait for ever.
pub fn read_text(path: &Path) -> anyhow::Result<Option<String>> {
    let is_pipe = fs::metadata(path).is_ok_and(|file| file.file_type().is_fifo());
    ensure!(!is_pipe, "{} is a pipe; make it a regular file", path.display());
    read_text_or_pipe(path)
}

/// For a file that is read once, while a person waits. A password manager may serve `.env` through a pipe.
pub fn read_text_or_pipe(path: &Path) -> anyhow::Result<Option<String>> {
    // Most fit, and so take one read.
    let mut bytes = Vec::with_capacity(8 << 10);
    match File::open(path).and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        result => result.with_context(|| format!("cannot read {}", path.display()))?,
    };
    ensure!(bytes.len() as u64 <= MAX_BYTES, "{} is over the limit of 1 MiB; shorten it", path.display());
    creel_protocol::text::decode(&bytes).map(Some).with_context(|| path.display().to_string())
}

/// Replaces a file in one step, readable by this user only. If `path` is a link, its target is replaced.
pub fn write_private(path: &Path, text: &str) -> anyhow::Result<()> {
    let path = path.canonicalize().unwrap_or_else(|_| path.into());
    let draft = path.with_file_name(format!(".{}", uuid::Uuid::new_v4().simple()));
    let written = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&draft).and_then(|mut file| {
        file.write_all(text.as_bytes())?;
        file.sync_data()?;
        fs::rename(&draft, &path)
    });
    written.inspect_err(|_| drop(fs::remove_file(&draft))).with_context(|| format!("cannot write {}", path.display()))
}

pub fn private_dir(path: &Path) -> anyhow::Result<()> {
    let made = DirBuilder::new().recursive(true).mode(0o700).create(path);
    made.with_context(|| format!("cannot make {}", path.display()))
}
