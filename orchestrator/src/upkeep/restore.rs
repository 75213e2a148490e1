//! Unpacks a backup into a home folder that holds nothing yet.

use std::{
    collections::BTreeSet,
    fs::File,
    io::{self, BufReader},
    path::{Component, Path, PathBuf},
};

use anyhow::{Context, bail, ensure};
use flate2::bufread::GzDecoder;
use tar::{Archive, EntryType};

use super::{DATABASE, MANIFEST, Manifest};
use crate::{config::Home, store};

/// Says whether the archive held the secrets.
pub fn restore(home: &Home, from: &Path) -> anyhow::Result<bool> {
    let (manifest, parts) = survey(from).with_context(|| format!("{} cannot be restored", from.display()))?;
    ensure!(
        manifest.format <= store::FORMAT,
        "Creel {} wrote this backup, and this is Creel {}. Upgrade Creel",
        manifest.version,
        env!("CARGO_PKG_VERSION")
    );
    // Any command makes a token, so having one is no sign of use.
    let token = Path::new("state/api-token");
    if let Some(taken) = parts.iter().find(|part| *part != token && home.root().join(part).symlink_metadata().is_ok()) {
        bail!(
            "{} exists, and nothing is ever overwritten. Restore before Creel's first start, or move that away",
            home.root().join(taken).display()
        );
    }
    if parts.contains(token) {
        let _ = std::fs::remove_file(home.root().join(token));
    }
    let mut archive = open(from)?;
    archive.set_overwrite(false);
    for entry in archive.entries()?.skip(1) {
        // This refuses a path that leaves the home folder, by `..` or through a link.
        entry?.unpack_in(home.root()).with_context(|| {
            format!("the restore is incomplete. Mend this, empty {}, and try again", home.root().display())
        })?;
    }
    rustix::fs::sync();
    Ok(manifest.with_secrets)
}

fn open(path: &Path) -> io::Result<Archive<GzDecoder<BufReader<File>>>> {
    Ok(Archive::new(GzDecoder::new(BufReader::new(File::open(path)?))))
}

/// Reads all of it before anything is written. Returns the files and folders that it would make at the top.
fn survey(path: &Path) -> anyhow::Result<(Manifest, BTreeSet<PathBuf>)> {
    const DAMAGED: &str = "it is damaged or cut short";
    let (mut archive, mut parts) = (open(path)?, BTreeSet::new());
    let mut entries = archive.entries()?;
    let first =
        entries.next().and_then(Result::ok).filter(|first| first.path().is_ok_and(|path| path == Path::new(MANIFEST)));
    let manifest =
        serde_json::from_reader(first.context("it is not an archive from `creel backup`")?).context(DAMAGED)?;
    for entry in entries {
        let entry = entry.context(DAMAGED)?;
        let (path, kind) = (entry.path()?, entry.header().entry_type());
        let plain = path.components().all(|part| matches!(part, Component::Normal(_)));
        ensure!(
            plain && matches!(kind, EntryType::Regular | EntryType::Directory | EntryType::Symlink),
            "it holds {path:?}, which no backup does"
        );
        parts.insert(path.components().take(if path.starts_with("state") { 2 } else { 1 }).collect());
    }
    // The checksum comes last.
    io::copy(&mut archive.into_inner(), &mut io::sink()).context(DAMAGED)?;
    ensure!(parts.contains(Path::new(DATABASE)), DAMAGED);
    Ok((manifest, parts))
}
