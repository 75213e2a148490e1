//! Makes the host folders that a sandbox mounts, so that Docker never makes one, owned by root.

use std::{
    fs::{self, Permissions},
    os::unix::fs::{MetadataExt, PermissionsExt, lchown},
    path::{Path, PathBuf},
};

use anyhow::Context;
use uuid::Uuid;

use super::spec::User;
use crate::{
    config::{Home, private_dir},
    names::GroupName,
};

/// The folder that belongs to one sandbox, and goes with it.
pub struct Run {
    pub id: Uuid,
    pub dir: PathBuf,
}

impl Run {
    /// The run that a container's label names.
    pub fn at(home: &Home, group: &GroupName, id: &str) -> Option<Self> {
        Some(Self::with_id(home, group, id.parse().ok()?))
    }

    fn with_id(home: &Home, group: &GroupName, id: Uuid) -> Self {
        Self { id, dir: home.group_run(group).join(id.simple().to_string()) }
    }
}

/// Call only while the group has no sandbox.
pub fn prepare(home: &Home, group: &GroupName, user: User) -> anyhow::Result<Run> {
    let _ = fs::remove_dir_all(home.group_run(group));
    let run = Run::with_id(home, group, Uuid::new_v4());
    for dir in [home.agent_home(group), home.transcripts(group), home.workspace(group), run.dir.join("output")] {
        home.make_folder_for(group, &dir)?;
        hand_over(&dir, user, true)?;
    }
    private_dir(&home.global_workspace())?;
    hand_over(&home.global_workspace(), user, group.is_main())?;

    for dir in
        [run.dir.join("input"), run.dir.join("gateway"), home.group(group).join("skills"), home.global().join("skills")]
    {
        home.make_folder_for(group, &dir)?;
        fs::set_permissions(dir, Permissions::from_mode(0o755))?;
    }
    let User { uid, gid } = user;
    let agent_home = creel_protocol::sandbox::HOME;
    for (name, text) in [
        ("passwd", format!("root:x:0:0::/root:/bin/sh\nagent:x:{uid}:{gid}::{agent_home}:/bin/sh\n")),
        ("group", format!("root:x:0:\nagent:x:{gid}:\n")),
        ("hosts", "127.0.0.1 localhost sandbox\n::1 localhost\n".into()),
    ] {
        let path = run.dir.join(name);
        let written = fs::write(&path, text).and_then(|()| fs::set_permissions(&path, Permissions::from_mode(0o644)));
        written.with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(run)
}

/// When Creel runs as root, gives the sandbox's user a folder and, if `deep`, what root has put there since.
///
/// `deep` is safe only while no sandbox can write the folder, or a link could be swapped in during the walk.
fn hand_over(dir: &Path, user: User, deep: bool) -> anyhow::Result<()> {
    if !rustix::process::geteuid().is_root() {
        return Ok(());
    }
    let give = |path: &Path| {
        lchown(path, Some(user.uid), Some(user.gid)).with_context(|| format!("cannot hand over {}", path.display()))
    };
    let dir = dir.canonicalize()?;
    give(&dir)?;
    let mut folders = Vec::from_iter(deep.then_some(dir));
    while let Some(folder) = folders.pop() {
        for entry in fs::read_dir(folder)?.flatten() {
            let metadata = entry.metadata()?;
            // A second hard link could be a file that lives elsewhere.
            if metadata.uid() == 0 && (metadata.is_dir() || metadata.nlink() == 1) {
                give(&entry.path())?;
                folders.extend(metadata.is_dir().then(|| entry.path()));
            }
        }
    }
    Ok(())
}
