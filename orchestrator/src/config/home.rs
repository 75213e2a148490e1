//! The layout of the home folder. No other module spells these paths.

use std::{
    fs::DirBuilder,
    io::ErrorKind,
    os::unix::fs::{DirBuilderExt, PermissionsExt},
    path::{Path, PathBuf},
};

use anyhow::Context;
use sha2::{Digest, Sha256};

use super::{private_dir, read_text, write_private};
use crate::{names::GroupName, refusal::Kind};

/// The folder of a workspace in which files that came in are kept.
pub const ATTACHMENTS: &str = "attachments";

#[derive(Clone, Debug)]
pub struct Home(PathBuf);

impl Home {
    /// The folder that `CREEL_HOME` names, or `~/.creel`.
    pub fn from_environment() -> anyhow::Result<Self> {
        let named = std::env::var_os("CREEL_HOME").filter(|path| !path.is_empty()).map(PathBuf::from);
        Self::open(&super::values::expand_tilde(&named.unwrap_or_else(|| "~/.creel".into()))?)
    }

    /// Makes the folder if it is new.
    pub fn open(root: &Path) -> anyhow::Result<Self> {
        let state = root.join("state");
        private_dir(&state).context("set CREEL_HOME to a folder that you can write")?;
        // A copy or a restore may have loosened it, and it is all that keeps other users from the sockets.
        std::fs::set_permissions(&state, PermissionsExt::from_mode(0o700))
            .with_context(|| format!("{} belongs to another user; run Creel as that one", state.display()))?;
        Ok(Self(root.canonicalize()?))
    }

    pub fn root(&self) -> &Path {
        &self.0
    }

    pub fn settings_file(&self) -> PathBuf {
        self.0.join("creel.toml")
    }

    pub fn dotenv_file(&self) -> PathBuf {
        self.0.join(".env")
    }

    pub fn groups(&self) -> PathBuf {
        self.0.join("groups")
    }

    pub fn global(&self) -> PathBuf {
        self.groups().join("global")
    }

    pub fn group(&self, group: &GroupName) -> PathBuf {
        self.groups().join(group.as_str())
    }

    pub fn group_file(&self, group: &GroupName) -> PathBuf {
        self.group(group).join("group.toml")
    }

    pub fn workspace(&self, group: &GroupName) -> PathBuf {
        self.group(group).join("workspace")
    }

    pub fn global_workspace(&self) -> PathBuf {
        self.global().join("workspace")
    }

    pub fn state(&self, name: &str) -> PathBuf {
        self.0.join("state").join(name)
    }

    pub fn database(&self) -> PathBuf {
        self.state("creel.db")
    }

    /// What Creel keeps for a group: transcripts, the agent's home, sent files and the log.
    pub fn group_state(&self, group: &GroupName) -> PathBuf {
        self.state("groups").join(group.as_str())
    }

    pub fn transcripts(&self, group: &GroupName) -> PathBuf {
        self.group_state(group).join("transcripts")
    }

    pub fn agent_home(&self, group: &GroupName) -> PathBuf {
        self.group_state(group).join("home")
    }

    /// Holds the host's own copies of the files that the agent has sent.
    pub fn sent(&self, group: &GroupName) -> PathBuf {
        self.group_state(group).join("sent")
    }

    /// Holds the unfit files that were taken out of the group's mailbox.
    pub fn set_aside(&self, group: &GroupName) -> PathBuf {
        self.group_state(group).join("set-aside")
    }

    /// Holds one folder for the group's sandbox, with its mailbox and its socket.
    pub fn group_run(&self, group: &GroupName) -> PathBuf {
        self.state("run").join(group.as_str())
    }

    /// Makes a folder inside the group's own, or among what Creel keeps for it. A removed group is not brought back:
    /// only [`super::Groups::create`] makes the group's folder.
    pub fn make_folder_for(&self, group: &GroupName, folder: &Path) -> anyhow::Result<()> {
        let own = self.group(group);
        anyhow::ensure!(own.is_dir(), Kind::NotFound.because(format!("The group `{group}` has been removed.")));
        if !folder.starts_with(&own) {
            return private_dir(folder);
        }
        // This is not recursive, so it fails if the group was removed a moment ago.
        match DirBuilder::new().mode(0o700).create(folder) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
            made => made.with_context(|| format!("cannot make {}", folder.display())),
        }
    }

    /// Marks this home folder's containers. The path is part of it, so a copy does not claim the original's.
    pub fn installation(&self) -> anyhow::Result<String> {
        let digest = Sha256::digest(format!("{} {}", self.lasting_random("installation")?, self.0.display()));
        Ok(hex::encode(&digest[..6]))
    }

    /// A random value that is made on first use and kept in `state/`.
    pub fn lasting_random(&self, name: &str) -> anyhow::Result<String> {
        let path = self.state(name);
        if let Some(value) = read_text(&path)?.filter(|value| !value.trim().is_empty()) {
            return Ok(value.trim().into());
        }
        let value = uuid::Uuid::new_v4().simple().to_string();
        write_private(&path, &value)?;
        Ok(value)
    }
}
