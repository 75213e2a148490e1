//! Sandboxes: starting them, finding them again after a restart, and clearing them away.

mod disk_watch;
mod docker;
mod engine;
mod folders;
mod images;
mod live;
mod log;
mod runner;
mod settings_watch;
mod spec;

use std::{os::unix::fs::MetadataExt, sync::Arc};

use creel_protocol::ConversationId;
use disk_watch::DiskWatch;
pub use disk_watch::Excess;
use docker::{Container, Docker};
pub use images::{Image, Images, NoImage};
use live::Watches;
pub use live::{Happening, Sandbox};
pub use log::{forget as forget_log, read as kept_log};
use runner::Runner;
use settings_watch::SettingsWatch;
use spec::Spec;
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use crate::{
    config::{GroupSettings, Groups, Home, Settings},
    confined::Folder,
    disk, fail_point,
    gateway::{Door, Gateway},
    mailbox::{Mailbox, Watcher},
    names::GroupName,
};

#[derive(Clone)]
pub struct Sandboxes {
    settings: Arc<Settings>,
    groups: Groups,
    docker: Docker,
    gateway: Gateway,
    runner: Runner,
    mail_watcher: Watcher,
    edit_watcher: Watcher,
    pub images: Images,
}

impl Sandboxes {
    pub fn new(settings: Arc<Settings>, groups: Groups, gateway: Gateway) -> anyhow::Result<Self> {
        let home = groups.home();
        let docker = Docker::new(settings.docker_host.clone(), home.installation()?);
        let runner = Runner::install(home, settings.runner.as_deref())?;
        Ok(Self {
            images: Images::new(&settings),
            settings,
            groups,
            docker,
            gateway,
            runner,
            mail_watcher: Watcher::of_arrivals(),
            edit_watcher: Watcher::of_edits(),
        })
    }

    pub async fn start(&self, group: &GroupName) -> anyhow::Result<Sandbox> {
        let spec = self.spec(group, &self.groups.load(group)?.settings)?;
        let (home, name, user) = (self.groups.home().clone(), group.clone(), spec.user);
        let disk_limit = self.settings.resources.disk_bytes();
        let run = tokio::task::spawn_blocking(move || {
            let run = folders::prepare(&home, &name, user)?;
            // A sandbox is held to the size that it starts with, so that must be known if it matters.
            if disk::last_usage(&home, &name).is_none_or(|usage| usage.is_exceeded(disk_limit)) {
                disk::measure(&home, &name, disk_limit);
            }
            anyhow::Ok(run)
        });
        let run = run.await??;
        let workspace_inode = self.workspace_inode(group);
        let (mailbox, door) = (self.mailbox(group, &run)?, self.gateway.open(group, &run.dir.join("gateway"))?);
        let container = self.docker.create(group, &run, &spec).await?;
        fail_point::reach("container-created");
        if let Err(error) = self.docker.start(&container).await {
            self.docker.remove(&container).await;
            return Err(error);
        }
        fail_point::reach("container-started");
        tracing::info!(%group, "sandbox started");
        let mut sandbox = self.watch(group, container, mailbox, door);
        sandbox.watches.workspace_inode = workspace_inode;
        Ok(sandbox)
    }

    fn watch(&self, group: &GroupName, container: Container, mailbox: Mailbox, door: Door) -> Sandbox {
        let home = self.groups.home();
        let (busy, busy_receiver) = watch::channel(false);
        let disk = DiskWatch {
            home: home.clone(),
            group: group.clone(),
            limit: self.settings.resources.disk_bytes(),
            docker: self.docker.clone(),
            container_id: container.id.clone(),
            busy: busy_receiver,
        };
        let watches = Watches {
            settings: SettingsWatch::new(self.edit_watcher.watch(&home.group(group))),
            disk: Some(AbortOnDropHandle::new(tokio::spawn(disk.run()))),
            busy,
            workspace_inode: self.workspace_inode(group),
        };
        Sandbox::new(self.docker.clone(), container, mailbox, door, watches)
    }

    fn workspace_inode(&self, group: &GroupName) -> Option<u64> {
        self.groups.home().workspace(group).metadata().ok().map(|workspace| workspace.ino())
    }

    /// Cuts the connections that `settings` no longer allow, and says whether they allow all else that the sandbox has.
    /// A group that has been removed has no settings.
    pub fn enforce(&self, group: &GroupName, settings: Option<&GroupSettings>, sandbox: &Sandbox) -> bool {
        let Some(settings) = settings else { return false };
        sandbox.door.connections.enforce(settings);
        let (granted, _) = self.settings.mount_rules.grant_all(&settings.mounts);
        sandbox.watches.workspace_inode == self.workspace_inode(group)
            && self.docker.mounts_only(&sandbox.container, &granted)
    }

    /// This installation's containers, ready to be adopted. Those that no group owns are removed.
    pub async fn survey(&self) -> anyhow::Result<Vec<(GroupName, Sandbox)>> {
        let mut adopted: Vec<(GroupName, Sandbox)> = Vec::new();
        let containers = self.docker.list().await?;
        fail_point::reach("sandboxes-listed");
        for (container, group) in containers {
            let owner =
                group.filter(|group| self.groups.exists(group) && adopted.iter().all(|(other, _)| other != group));
            let reopened = owner.and_then(|group| {
                let run = folders::Run::at(self.groups.home(), &group, &container.run)?;
                let door = self.gateway.open(&group, &run.dir.join("gateway")).ok()?;
                Some((self.mailbox(&group, &run).ok()?, door, group))
            });
            match reopened {
                Some((mailbox, door, group)) => {
                    tracing::info!(%group, "sandbox adopted");
                    let sandbox = self.watch(&group, container, mailbox, door);
                    adopted.push((group, sandbox));
                    fail_point::reach("sandbox-adopted");
                }
                None => self.docker.remove(&container).await,
            }
        }
        Ok(adopted)
    }

    /// Whether a sandbox started now would differ from this one.
    pub fn is_stale(&self, group: &GroupName, settings: &GroupSettings, sandbox: &Sandbox) -> bool {
        !self.spec(group, settings).is_ok_and(|spec| spec.digest() == sandbox.container.settings)
    }

    /// Keeps the log of a sandbox that has ended, and removes the rest. Returns how it ended, in words.
    pub async fn remove(&self, group: &GroupName, sandbox: Sandbox, end: String) -> String {
        let (container, end) = sandbox.into_remains(end);
        let home = self.groups.home();
        let output = self.docker.log(&container.id).await.unwrap_or_default();
        if self.groups.exists(group)
            && let Err(error) = log::append(home, group, &output, &end)
        {
            tracing::warn!(%group, "{error:#}");
        }
        tracing::info!(%group, "sandbox ended: {end}");
        fail_point::reach("sandbox-ended");
        self.docker.remove(&container).await;
        let run = home.group_run(group);
        let _ = tokio::task::spawn_blocking(|| std::fs::remove_dir_all(run)).await;
        end
    }

    /// The logs of the group's past sandboxes, and of its present one.
    pub async fn log(&self, group: &GroupName) -> anyhow::Result<String> {
        let live = self.docker.log(&self.docker.name(group)).await.unwrap_or_default();
        Ok(log::read(self.groups.home(), group)? + live.as_str())
    }

    fn spec(&self, group: &GroupName, settings: &GroupSettings) -> anyhow::Result<Spec> {
        Spec::new(&self.settings, self.groups.home(), group, settings, &self.runner)
    }

    fn mailbox(&self, group: &GroupName, run: &folders::Run) -> anyhow::Result<Mailbox> {
        Mailbox::open(&run.dir, self.groups.home().set_aside(group), &self.mail_watcher)
    }
}

pub fn discard_transcript(home: &Home, group: &GroupName, conversation: ConversationId) {
    let transcripts = Folder::open(&home.transcripts(group));
    let _ = transcripts.and_then(|folder| folder.remove(format!("{conversation}.jsonl").as_ref()));
}
