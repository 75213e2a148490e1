//! Messages and files that an agent sends while its turn runs.

use std::{
    io,
    path::{Path, PathBuf},
};

use anyhow::Context;
use chrono::{TimeDelta, Utc};
use creel_protocol::sandbox::WORKSPACE;

use super::{Actions, Caller, MAX_TEXT_BYTES, Reply, perform::Commit};
use crate::{
    config::{DiskSize, Home},
    confined::Folder,
    disk,
    names::GroupName,
    refusal::refuse,
    store::{Attachment, Db, Outgoing, Role},
};

const PER_TURN: u64 = 20;
const PER_MINUTE: u64 = 30;
const MAX_FILE_BYTES: u64 = 50 << 20;
const MAX_NAME_BYTES: usize = 255;

pub(super) fn send(db: &Db, caller: &Caller, outgoing: Outgoing<'_>) -> anyhow::Result<Reply> {
    let (Outgoing { group, chat, file, .. }, text) = (&outgoing, outgoing.text.trim());
    if text.is_empty() && file.is_none() {
        refuse!(Invalid, "There is no text to send.");
    }
    if text.len() > MAX_TEXT_BYTES {
        refuse!(TooLarge, "A message may have at most 256 KiB. Send a file instead.");
    }
    let turn = caller.who.turn();
    if let Some(turn) = turn {
        if db.sent_in_turn(turn)? >= PER_TURN {
            refuse!(TooMany, "One turn may send {PER_TURN} messages. Put the rest in your final answer.");
        }
        if db.sent_since(group, chat, Utc::now() - TimeDelta::minutes(1), PER_MINUTE)? >= PER_MINUTE {
            refuse!(TooMany, "A chat may get {PER_MINUTE} messages a minute. Put the rest in your final answer.");
        }
    }
    let sent = db.send(&Outgoing { role: Role::Assistant, text, turn, ..outgoing })?;
    Ok(Reply::done(if sent.is_some() { "Sent." } else { "This turn has sent that text already." }))
}

/// The agent cannot delete the copies of what it has sent, so they have a limit of their own, as large as its files'.
fn require_room_for_a_copy(home: &Home, group: &GroupName, limit: u64) -> anyhow::Result<()> {
    if disk::size_of(&home.sent(group)) > limit {
        refuse!(
            TooLarge,
            "The files that this group has sent take up more than {}. The owner can delete old ones in {}.",
            DiskSize(limit),
            home.sent(group).display()
        );
    }
    disk::require_free_space(&home.state(""), 0).context("The file cannot be sent")
}

/// The copy appears whole or not at all.
fn copy_out(workspace: &Path, path: &Path, copy: &Path) -> io::Result<()> {
    let mut source = Folder::open(workspace)?.reader(path.strip_prefix(WORKSPACE).unwrap_or(path), MAX_FILE_BYTES)?;
    let mut draft = tempfile::NamedTempFile::new_in(copy.parent().unwrap_or(copy))?;
    io::copy(&mut source, &mut draft)?;
    draft.as_file().sync_data()?;
    draft.persist(copy)?;
    Ok(())
}

impl Actions {
    /// Copies the file out of the sandbox's reach, so that what is sent cannot change afterwards.
    pub(super) fn send_file(&self, caller: &Caller, path: &str, text: Option<String>) -> anyhow::Result<Commit> {
        let home = self.groups.home();
        let copy = self.staged_path(caller, path)?;
        if !copy.exists() {
            require_room_for_a_copy(home, &caller.group, self.settings.resources.disk_bytes())?;
            home.make_folder_for(&caller.group, copy.parent().unwrap_or(&copy))?;
            if let Err(error) = copy_out(&home.workspace(&caller.group), path.as_ref(), &copy) {
                refuse!(Invalid, "{path} cannot be sent: {error}. It must be a file in /workspace.");
            }
        }
        let file = Attachment {
            name: copy.file_name().unwrap_or_default().to_string_lossy().into_owned(),
            bytes: copy.metadata()?.len(),
            path: copy.strip_prefix(home.root())?.into(),
        };
        Ok(Box::new(move |db, caller| {
            let text = text.as_deref().unwrap_or_default();
            send(db, caller, Outgoing { file: Some(&file), ..Outgoing::notice(&caller.group, &caller.chat, text) })
        }))
    }

    /// Removes the copy that a refused request to send a file may have made.
    pub(super) async fn discard_copy(&self, caller: &Caller, path: &str) {
        if let Some(folder) = self.staged_path(caller, path).as_deref().ok().and_then(Path::parent) {
            let _ = tokio::fs::remove_dir_all(folder).await;
        }
    }

    fn staged_path(&self, caller: &Caller, path: &str) -> anyhow::Result<PathBuf> {
        let (Some(key), Some(name)) = (caller.who.request_key(), Path::new(path).file_name()) else {
            refuse!(Invalid, "Only an agent can send a file, and {path:?} must name one.");
        };
        let name = name.to_string_lossy().replace(char::is_control, "_");
        if name.len() > MAX_NAME_BYTES {
            refuse!(Invalid, "A file's name has at most {MAX_NAME_BYTES} bytes.");
        }
        Ok(self.groups.home().sent(&caller.group).join(key).join(name))
    }
}
