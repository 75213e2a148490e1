//! Sandboxes: starting them, finding them again after a restart, and clearing them away.

mod docker;
mod engine;
mod folders;
mod images;
mod live;
mod log;
mod runner;
mod spec;

use std::sync::Arc;

use creel_protocol::ConversationId;
use docker::Docker;
pub use images::{Image, Images, NoImage};
pub use live::{Happening, Sandbox};
pub use log::{forget as forget_log, read as kept_log};
use runner::Runner;
use spec::Spec;

use crate::{
    config::{GroupSettings, Groups, Home, Settings},
    confined::Folder,
    fail_point,
    gateway::Gateway,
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
    watcher: Watcher,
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
            watcher: Watcher::default(),
        })
    }

    pub async fn start(&self, group: &GroupName) -> anyhow::Result<Sandbox> {
        let spec = self.spec(group, &self.groups.load(group)?.settings)?;
        let (home, name, user) = (self.groups.home().clone(), group.clone(), spec.user);
        let run = tokio::task::spawn_blocking(move || folders::prepare(&home, &name, user)).await??;
        let (mailbox, door) = (self.mailbox(group, &run)?, self.gateway.open(group, &run.dir.join("gateway"))?);
        let container = self.docker.create(group, &run, &spec).await?;
        fail_point::reach("container-created");
        if let Err(error) = self.docker.start(&container).await {
            self.docker.remove(&container).await;
            return Err(error);
        }
        fail_point::reach("container-started");
        tracing::info!(%group, "sandbox started");
        Ok(Sandbox::new(self.docker.clone(), container, mailbox, door))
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
                    adopted.push((group, Sandbox::new(self.docker.clone(), container, mailbox, door)));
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
        Mailbox::open(&run.dir, self.groups.home().group_state(group).join("set-aside"), &self.watcher)
    }
}

pub fn discard_transcript(home: &Home, group: &GroupName, conversation: ConversationId) {
    let transcripts = Folder::open(&home.transcripts(group));
    let _ = transcripts.and_then(|folder| folder.remove(format!("{conversation}.jsonl").as_ref()));
}
