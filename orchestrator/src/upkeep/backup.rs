//! Writes the home folder as one `.tar.gz`, while Creel runs.
//!
//! The database is copied first, at one moment. Files follow and may be a little newer, which is the state after a
//! crash too: a turn that is open in the database is resumed or repeated from its transcript.

use std::{
    fs::{self, File, Metadata},
    io::{self, BufWriter, Read},
    path::{Path, PathBuf},
};

use anyhow::{Context, ensure};
use flate2::{Compression, write::GzEncoder};
use tar::{Builder, Header};

use super::{DATABASE, MANIFEST, Manifest};
use crate::{
    config::Home,
    confined::{Entry, Folder},
    store,
};

const ALWAYS: [&str; 6] = ["creel.toml", "groups", "workflows", "state/groups", "state/removed", "state/workflows"];
const SECRETS: [&str; 2] = [".env", "state/api-token"];
/// A folder of one of these names may be written by a sandbox, so no link beneath it is followed.
const AGENTS_OWN: [&str; 3] = ["workspace", "home", "transcripts"];
/// The owner's own links are followed this deep.
const MAX_DEPTH: usize = 16;

struct Archive {
    tar: Builder<GzEncoder<BufWriter<File>>>,
    left_out: Vec<String>,
}

/// The file appears whole or not at all. Returns what could not be read.
pub fn write(home: &Home, to: &Path, with_secrets: bool) -> anyhow::Result<Vec<String>> {
    ensure!(
        home.root().join(DATABASE).exists(),
        "{} has no Creel in it yet. Is CREEL_HOME right?",
        home.root().display()
    );
    ensure!(!to.exists(), "{} exists already. Give another name", to.display());
    let folder = std::path::absolute(to)?
        .parent()
        .context("that is no file's name")?
        .canonicalize()
        .with_context(|| format!("cannot write {}", to.display()))?;
    ensure!(
        ALWAYS.iter().all(|part| !folder.starts_with(home.root().join(part))),
        "the archive would hold itself. Put it elsewhere"
    );
    let (draft, database) =
        (tempfile::NamedTempFile::new_in(&folder)?, tempfile::NamedTempFile::new_in(home.state(""))?);
    store::snapshot(&home.root().join(DATABASE), database.path(), with_secrets).context("cannot copy the database")?;

    let mut archive = Archive {
        tar: Builder::new(GzEncoder::new(BufWriter::new(draft.reopen()?), Compression::fast())),
        left_out: Vec::new(),
    };
    let manifest = serde_json::to_vec(&Manifest {
        version: env!("CARGO_PKG_VERSION").into(),
        format: store::FORMAT,
        with_secrets,
    })?;
    let mut header = header(&database.path().metadata()?);
    header.set_size(manifest.len() as u64);
    archive.tar.append_data(&mut header, MANIFEST, &manifest[..])?;
    for part in
        ALWAYS.iter().chain(SECRETS.iter().filter(|_| with_secrets)).filter(|part| home.root().join(part).exists())
    {
        archive.add_owners(&home.root().join(part), part.into()).with_context(|| format!("cannot archive {part}"))?;
    }
    archive.add_owners(database.path(), DATABASE.into())?;
    archive.tar.into_inner()?.finish()?.into_inner()?.sync_all()?;
    draft.persist_noclobber(to)?;
    Ok(archive.left_out)
}

fn header(metadata: &Metadata) -> Header {
    let mut header = Header::new_gnu();
    header.set_metadata(metadata);
    header
}

impl Archive {
    fn add_owners(&mut self, path: &Path, name: PathBuf) -> io::Result<()> {
        let metadata = match path.metadata() {
            Ok(metadata) if name.components().count() <= MAX_DEPTH => metadata,
            Ok(_) => return self.add(&name, Entry::Unreadable(io::Error::other("it lies too deep"))),
            Err(error) => return self.add(&name, Entry::Unreadable(error)),
        };
        let of_a_groups_state = name
            .iter()
            .nth(3)
            .filter(|_| name.starts_with("state") && !name.starts_with("state/workflows"))
            .and_then(|own| own.to_str());
        if of_a_groups_state.is_some_and(|own| own == "set-aside" || own.starts_with(crate::memory::INDEX_FILE)) {
            return Ok(());
        }
        if metadata.is_file() {
            return self
                .add(&name, File::open(path).map_or_else(Entry::Unreadable, |file| Entry::File(file, metadata)));
        }
        if !metadata.is_dir() {
            return Ok(());
        }
        self.add(&name, Entry::Folder)?;
        // A group can have one of those names too, and lies less deep.
        let depth = if name.starts_with("state") { 4 } else { 3 };
        if name.components().count() >= depth && AGENTS_OWN.iter().any(|own| name.ends_with(own)) {
            return Folder::open(path)?.walk(&mut |inner, entry| self.add(&name.join(inner), entry).map(|()| true));
        }
        fs::read_dir(path)?
            .try_for_each(|child| child.and_then(|child| self.add_owners(&child.path(), name.join(child.file_name()))))
    }

    fn add(&mut self, name: &Path, entry: Entry) -> io::Result<()> {
        let mut bare = Header::new_gnu();
        bare.set_size(0);
        bare.set_mode(0o755);
        match entry {
            // A file that shrinks or grows meanwhile must still fill exactly the room that its header claims.
            Entry::File(file, metadata) => {
                self.tar.append_data(&mut header(&metadata), name, file.chain(io::repeat(0)).take(metadata.len()))
            }
            Entry::Folder => {
                bare.set_entry_type(tar::EntryType::Directory);
                self.tar.append_data(&mut bare, name, io::empty())
            }
            Entry::Link(target) => {
                bare.set_entry_type(tar::EntryType::Symlink);
                self.tar.append_link(&mut bare, name, target)
            }
            Entry::Unreadable(error) => {
                self.left_out.extend((error.kind() != io::ErrorKind::NotFound).then(|| format!("{name:?}: {error}")));
                Ok(())
            }
        }
    }
}
