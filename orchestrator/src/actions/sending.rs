//! Messages and files that an agent sends while its turn runs.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
};

use anyhow::Context;
use chrono::{TimeDelta, Utc};
use creel_protocol::sandbox::WORKSPACE;

use super::{Action, Actions, Caller, MAX_TEXT_BYTES, Reply};
use crate::{
    config::{DiskSize, Home},
    confined::Folder,
    disk, incidents,
    names::GroupName,
    refusal::{Kind, refuse},
    store::{Attachment, Db, Outgoing, Role},
};

const PER_TURN: u64 = 20;
const PER_MINUTE: u64 = 30;
const MAX_FILE_BYTES: u64 = 50 << 20;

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

impl Actions {
    /// Copies a file that is to be sent out of the sandbox's reach, before the transaction and beside other work.
    /// Returns the folder of a new copy.
    pub(super) async fn stage(&self, caller: &Caller, action: &Action) -> anyhow::Result<Option<PathBuf>> {
        let Action::SendFile { path, .. } = action else { return Ok(None) };
        let (copy, workspace) = (self.staged_path(caller, path)?, self.groups.home().workspace(&caller.group));
        let folder = copy.parent().unwrap_or(&copy).to_owned();
        if copy.exists() {
            return Ok(None);
        }
        let (path, draft) = (path.clone(), folder.with_extension("draft"));
        let home = self.groups.home().clone();
        let group = caller.group.clone();
        let disk_limit = self.settings.resources.disk_bytes();
        let copied = incidents::contain_blocking(move || {
            require_room_for_a_copy(&home, &group, disk_limit)?;
            home.make_folder_for(&group, copy.parent().unwrap_or(&copy))?;
            let inside = Path::new(&path).strip_prefix(WORKSPACE).unwrap_or(Path::new(&path));
            let copied = Folder::open(&workspace)
                .and_then(|workspace| workspace.reader(inside, MAX_FILE_BYTES))
                .and_then(|mut source| {
                    let mut target =
                        File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
                    io::copy(&mut source, &mut target)?;
                    target.sync_data()?;
                    fs::rename(&draft, &copy)
                });
            copied.map_err(|error| {
                let _ = (fs::remove_file(&draft), fs::remove_dir(copy.parent().unwrap_or(&copy)));
                Kind::Invalid
                    .because(format!("{path} cannot be sent: {error}. It must be a file in /workspace."))
                    .into()
            })
        });
        copied.await?;
        Ok(Some(folder))
    }

    pub(super) fn send_file(&self, db: &Db, caller: &Caller, path: &str, text: &str) -> anyhow::Result<Reply> {
        let copy = self.staged_path(caller, path)?;
        let file = Attachment {
            name: copy.file_name().unwrap_or_default().to_string_lossy().into_owned(),
            bytes: copy.metadata()?.len(),
            path: copy.strip_prefix(self.groups.home().root())?.into(),
        };
        send(db, caller, Outgoing { file: Some(&file), ..Outgoing::notice(&caller.group, &caller.chat, text) })
    }

    fn staged_path(&self, caller: &Caller, path: &str) -> anyhow::Result<PathBuf> {
        let (Some(key), Some(name)) = (caller.who.request_key(), Path::new(path).file_name()) else {
            refuse!(Invalid, "Only an agent can send a file, and {path:?} must name one.");
        };
        let name = name.to_string_lossy().replace(char::is_control, "_");
        Ok(self.groups.home().sent(&caller.group).join(key).join(name))
    }
}
