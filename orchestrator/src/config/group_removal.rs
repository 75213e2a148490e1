//! Takes a group's files away, so that nothing of it passes to a later group of the same name.
//!
//! Every step here can be repeated after a crash.

use std::{
    fs,
    path::PathBuf,
    time::{Duration, SystemTime},
};

use anyhow::Context;
use toml_edit::{DocumentMut, Item};

use super::{Groups, group_edit::spelling, private_dir, read_text, write_private};
use crate::{names::GroupName, refusal::refuse};

impl Groups {
    /// Moves the group's folder to `groups/.removed/<label>`, which it returns, and withdraws what others granted it.
    pub fn archive(&self, name: &GroupName, label: &str) -> anyhow::Result<PathBuf> {
        for other in self.names()?.iter().filter(|other| *other != name) {
            self.unlink(other, name)?;
        }
        self.note_removal(name)?;
        let archive = self.home().groups().join(".removed");
        move_into(self.home().group(name), archive.clone(), label)?;
        self.archive_state(name, label)?;
        Ok(archive.join(label))
    }

    /// Moves what Creel kept for a group that no longer exists to `state/removed/<label>`. Under compose that is on
    /// another disk than the group's folder.
    pub fn archive_state(&self, name: &GroupName, label: &str) -> anyhow::Result<()> {
        move_into(self.home().group_state(name), self.home().state("removed"), label)?;
        // Without its mailbox, a sandbox that is still running cannot be adopted.
        let _ = fs::remove_dir_all(self.home().group_run(name));
        self.forget(name);
        Ok(())
    }

    /// Whether a group of this name has been removed since `time`. A file that is older meant that earlier group.
    pub fn was_removed_since(&self, name: &GroupName, time: SystemTime) -> bool {
        let noted = read_text(&self.removal_note(name)).ok().flatten();
        let milliseconds = noted.and_then(|text| text.trim().parse().ok());
        milliseconds.is_some_and(|milliseconds| SystemTime::UNIX_EPOCH + Duration::from_millis(milliseconds) > time)
    }

    fn note_removal(&self, name: &GroupName) -> anyhow::Result<()> {
        let note = self.removal_note(name);
        private_dir(note.parent().unwrap_or(&note))?;
        write_private(&note, &chrono::Utc::now().timestamp_millis().to_string())
    }

    fn removal_note(&self, name: &GroupName) -> PathBuf {
        self.home().state("removed").join(".times").join(name.as_str())
    }

    /// Takes `removed` out of the `links` of `holder`.
    fn unlink(&self, holder: &GroupName, removed: &GroupName) -> anyhow::Result<()> {
        let path = self.home().group_file(holder);
        let text = read_text(&path).ok().flatten().unwrap_or_default();
        let Ok(mut document) = text.parse::<DocumentMut>() else {
            let lower = text.to_lowercase();
            if lower.contains("links") && lower.contains(removed.as_str()) {
                refuse!(Conflict, "{} may link to `{removed}`, and has a mistake. Mend that first.", path.display());
            }
            return Ok(());
        };
        let key = spelling(document.as_table(), "links");
        let Some(links) = document.as_table_mut().get_mut(&key).and_then(Item::as_array_mut) else { return Ok(()) };
        let before = links.len();
        links.retain(|link| link.as_str().and_then(|link| link.parse().ok()).as_ref() != Some(removed));
        if links.len() == before {
            return Ok(());
        }
        self.save(holder, &document.to_string())
    }
}

fn move_into(folder: PathBuf, archive: PathBuf, label: &str) -> anyhow::Result<()> {
    if !folder.exists() {
        return Ok(());
    }
    private_dir(&archive)?;
    fs::rename(&folder, archive.join(label)).with_context(|| format!("cannot move {}", folder.display()))
}
