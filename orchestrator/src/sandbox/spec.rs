//! What a group's sandbox is made of, in no engine's terms.

use std::{
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use creel_protocol::sandbox::{self, GATEWAY_ADDRESS};
use serde::Serialize;
use sha2::{Digest, Sha256};

use super::{folders::Run, images::Image, runner::Runner};
use crate::{
    config::{GroupSettings, Home, Settings},
    names::GroupName,
};

/// Stands in for root, and belongs to no person on a usual host.
const STAND_IN: u32 = 65_532;

#[derive(Clone, Copy, Debug, Serialize)]
pub struct User {
    pub uid: u32,
    pub gid: u32,
}

impl User {
    /// To a rootless engine's container, the user who runs that engine is root, and anyone else is a stranger.
    pub fn inside(self, rootless: bool) -> Self {
        if rootless && self.uid != STAND_IN { Self { uid: 0, gid: 0 } } else { self }
    }

    /// The orchestrator's own user, so that the owner can edit what the agent writes. Never root.
    fn for_sandbox() -> Self {
        match (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw()) {
            (0, _) => Self { uid: STAND_IN, gid: STAND_IN },
            (uid, 0) => Self { uid, gid: STAND_IN },
            (uid, gid) => Self { uid, gid },
        }
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct Bind {
    pub source: PathBuf,
    pub target: String,
    pub writable: bool,
}

impl Bind {
    fn new(source: impl AsRef<Path>, target: &str, writable: bool) -> Self {
        Self { source: source.as_ref().into(), target: target.into(), writable }
    }

    /// Whether it is one of the group's `mounts`.
    pub fn is_extra(&self) -> bool {
        self.target.starts_with("/mnt/")
    }
}

#[derive(Debug, Serialize)]
pub struct Spec {
    pub image: Image,
    pub command: Vec<String>,
    pub environment: Vec<String>,
    pub user: User,
    pub memory_bytes: i64,
    pub cpus: f64,
    pub processes: u32,
    /// No target lies inside another, so Docker makes no mount point in a folder of the host.
    binds: Vec<Bind>,
    /// Tells a group from an earlier one of the same name, whose workspace a sandbox may still hold.
    workspace_inode: u64,
}

impl Spec {
    pub fn new(
        settings: &Settings,
        home: &Home,
        name: &GroupName,
        group: &GroupSettings,
        runner: &Runner,
    ) -> anyhow::Result<Self> {
        let workspace = home.workspace(name);
        home.make_folder_for(name, &workspace)?;
        let mut binds = vec![
            Bind::new(&runner.path, sandbox::RUNNER, false),
            Bind::new(&workspace, sandbox::WORKSPACE, true),
            Bind::new(home.global_workspace(), sandbox::GLOBAL, name.is_main()),
            Bind::new(home.group(name).join("skills"), sandbox::SKILLS, false),
            Bind::new(home.global().join("skills"), sandbox::GLOBAL_SKILLS, false),
            Bind::new(home.agent_home(name), sandbox::HOME, true),
            Bind::new(home.transcripts(name), sandbox::TRANSCRIPTS, true),
        ];
        let mut environment =
            vec![format!("HOME={}", sandbox::HOME), "USER=agent".into(), format!("TZ={}", settings.zone)];
        for (variable, value) in [
            ("HTTP_PROXY", format!("http://{GATEWAY_ADDRESS}")),
            ("HTTPS_PROXY", format!("http://{GATEWAY_ADDRESS}")),
            ("NO_PROXY", "localhost,127.0.0.1,::1".into()),
        ] {
            environment.extend([format!("{variable}={value}"), format!("{}={value}", variable.to_lowercase())]);
        }
        let orphan_seconds = settings.orphan_timeout.as_secs().max(1).to_string();
        let mut command = [
            sandbox::runner_command(runner.libraries.is_some()),
            vec!["serve".into(), "--orphan-seconds".into(), orphan_seconds],
        ]
        .concat();
        binds.extend(runner.libraries.iter().map(|folder| Bind::new(folder, sandbox::LIBRARIES, false)));
        for mount in settings.mount_rules.grant_all(&group.mounts).0 {
            binds.push(Bind::new(&mount.source, &mount.target, mount.writable));
            command.extend(["--expect".into(), format!("{}:{}:{}", mount.identity.0, mount.identity.1, mount.target)]);
        }
        Ok(Self {
            image: Image::of(settings, group),
            command,
            environment,
            user: User::for_sandbox(),
            memory_bytes: settings.resources.memory_bytes(),
            cpus: settings.resources.cpus(),
            processes: settings.resources.processes(),
            binds,
            workspace_inode: workspace.metadata()?.ino(),
        })
    }

    /// Every mount of a sandbox that uses `run`.
    pub fn binds(&self, run: &Run) -> impl Iterator<Item = Bind> {
        let own = [
            ("input", sandbox::INPUT, false),
            ("output", sandbox::OUTPUT, true),
            ("gateway", sandbox::GATEWAY, false),
            ("passwd", "/etc/passwd", false),
            ("group", "/etc/group", false),
            ("hosts", "/etc/hosts", false),
        ];
        let own = own.map(|(name, target, writable)| Bind::new(run.dir.join(name), target, writable));
        self.binds.iter().cloned().chain(own)
    }

    pub fn digest(&self) -> String {
        hex::encode(&Sha256::digest(serde_json::to_vec(self).unwrap_or_default())[..12])
    }
}
