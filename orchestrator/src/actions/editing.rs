//! The files that the owner edits from the dashboard. A save is checked first, and never overwrites a newer change.

use std::io::ErrorKind;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::{Actions, configure::wake_and_reply, perform::Commit};
use crate::{
    config::{Entries, GroupEdit, GroupSettings, Groups, INSTRUCTIONS_BYTES, read_text, write_private},
    confined::Folder,
    names::{GroupName, choice},
    refusal::{Kind, refuse},
};

const MEMORY: &str = "MEMORY.md";

choice! {
    Editable { Instructions, Memory, Settings }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Draft {
    pub group: GroupName,
    pub file: Editable,
    pub text: String,
    /// The version that the text was made from.
    pub version: String,
}

impl Actions {
    pub fn draft(&self, group: &GroupName, file: Editable) -> anyhow::Result<Draft> {
        let home = self.groups.home();
        let text = match file {
            Editable::Instructions => read_text(&home.group(group).join("AGENTS.md"))?.unwrap_or_default(),
            Editable::Settings => read_text(&home.group_file(group))?.unwrap_or_default(),
            Editable::Memory => {
                match Folder::open(&home.workspace(group)).and_then(|folder| folder.read(MEMORY.as_ref(), 1 << 20)) {
                    Ok(bytes) => {
                        creel_protocol::text::decode(&bytes).unwrap_or_else(|_| String::from_utf8_lossy(&bytes).into())
                    }
                    Err(error) if error.kind() == ErrorKind::NotFound => String::new(),
                    Err(error) => refuse!(Conflict, "{MEMORY} cannot be read: {error}."),
                }
            }
        };
        Ok(Draft { group: group.clone(), file, version: hex::encode(&Sha256::digest(&text)[..12]), text })
    }

    pub(super) fn save_file(&self, Draft { group, file, text, version }: &Draft) -> anyhow::Result<Commit> {
        let (home, text) = (self.groups.home(), text.replace("\r\n", "\n"));
        let current = self.draft(group, *file)?;
        // A save that is repeated finds its own text there, and overwrites nobody's change.
        if current.version != *version && current.text != text {
            refuse!(Conflict, "The file has changed since you opened it, so nothing was saved.");
        }
        if text.len() > INSTRUCTIONS_BYTES {
            refuse!(TooLarge, "It may have at most 100 KB.");
        }
        match file {
            Editable::Instructions => write_private(&home.group(group).join("AGENTS.md"), &text)?,
            Editable::Settings => {
                let new = Groups::parse(&text).map_err(|error| Kind::Invalid.because(format!("{error:#}")))?;
                let old = self.groups.load(group).map(|group| group.settings).unwrap_or_default();
                let edit = GroupEdit { add: only_in(&new, &old), remove: only_in(&old, &new), ..GroupEdit::default() };
                self.check_edit(group, &edit)?;
                self.groups.save(group, if text.is_empty() { "\n" } else { &text })?;
            }
            Editable::Memory => {
                home.make_folder_for(group, &home.workspace(group))?;
                let (folder, draft) = (Folder::open(&home.workspace(group))?, ".MEMORY.md.draft");
                folder
                    .put(draft.as_ref(), text.as_bytes())
                    .and_then(|()| folder.move_to(draft.as_ref(), &folder, MEMORY))?;
            }
        }
        Ok(wake_and_reply(group, "Saved.".into()))
    }
}

/// The entries that a file can parse with, and still be wrong about.
fn only_in(one: &GroupSettings, other: &GroupSettings) -> Entries {
    fn without<T: Clone + PartialEq>(one: &[T], other: &[T]) -> Vec<T> {
        one.iter().filter(|entry| !other.contains(entry)).cloned().collect()
    }
    Entries {
        chats: without(&one.chats, &other.chats),
        services: without(&one.services, &other.services),
        mounts: without(&one.mounts, &other.mounts),
        ..Entries::default()
    }
}
