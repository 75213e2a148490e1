//! Containers, through Docker's API.

use std::{collections::HashMap, path::Path, sync::Arc, time::Duration};

use anyhow::anyhow;
use bollard::{
    errors::Error,
    models::{
        ContainerCreateBody, ContainerSummaryStateEnum, HostConfig, HostConfigLogConfig, Mount, MountBindOptions,
        MountType, ResourcesUlimits,
    },
    query_parameters::{CreateContainerOptions, ListContainersOptions, LogsOptions, RemoveContainerOptions},
};
use futures_util::StreamExt;
use tokio::{sync::OnceCell, time::sleep};

use super::{
    engine::Engine,
    folders::Run,
    images::NoImage,
    log,
    spec::{Bind, Spec},
};
use crate::{config::Granted, gateway::Lifeline, names::GroupName};

const INSTALLATION: &str = "creel.installation";
const GROUP: &str = "creel.group";
const SETTINGS: &str = "creel.settings";
const RUN: &str = "creel.run";
const RETRY: Duration = Duration::from_secs(1);

pub struct Container {
    pub id: String,
    /// The digest of its [`Spec`].
    pub settings: String,
    /// Names its [`Run`].
    pub run: String,
    /// Whether it was found already stopped, or never started.
    pub found_dead: bool,
    /// What it has of the group's `mounts`, with each source as the engine names it.
    pub mounts: Vec<Bind>,
}

#[derive(Clone)]
pub struct Docker {
    pub host: String,
    installation: String,
    /// Known from the first call that it answers.
    engine: Arc<OnceCell<Engine>>,
}

impl Docker {
    pub fn new(host: String, installation: String) -> Self {
        Self { host, installation, engine: Arc::default() }
    }

    pub async fn engine(&self) -> Result<&Engine, Error> {
        self.engine.get_or_try_init(|| Engine::connect(&self.host)).await
    }

    async fn client(&self) -> Result<&bollard::Docker, Error> {
        Ok(&self.engine().await?.client)
    }

    /// A group's container always has this name, so the engine itself refuses a second one.
    pub fn name(&self, group: &GroupName) -> String {
        format!("creel-{}-{group}", self.installation)
    }

    pub async fn create(&self, group: &GroupName, run: &Run, spec: &Spec) -> anyhow::Result<Container> {
        let engine @ Engine { client, .. } = self.engine().await.map_err(explain)?;
        let in_engines_terms = |bind: Bind| Ok(Bind { source: engine.path(&bind.source)?, ..bind });
        let mounts = spec.binds(run).filter(Bind::is_extra).map(in_engines_terms).collect::<anyhow::Result<_>>()?;
        let container = Container {
            id: String::new(),
            settings: spec.digest(),
            run: run.id.to_string(),
            found_dead: false,
            mounts,
        };
        let labels = [
            (INSTALLATION, &*self.installation),
            (GROUP, group.as_str()),
            (SETTINGS, &container.settings),
            (RUN, &container.run),
        ];
        let body = ContainerCreateBody { labels: Some(strings(&labels)), ..hardened(spec, run, engine)? };
        let name = self.name(group);
        let create = || {
            client.create_container(
                Some(CreateContainerOptions { name: Some(name.clone()), ..Default::default() }),
                body.clone(),
            )
        };
        let mut created = create().await;
        if status(&created) == Some(409) {
            // The name is taken. If by a leftover of ours, that goes; a foreign container is never touched.
            for (leftover, _) in self.list().await?.iter().filter(|(_, owner)| owner.as_ref() == Some(group)) {
                self.remove(leftover).await;
            }
            created = create().await;
        }
        match (status(&created), created) {
            (_, Ok(created)) => Ok(Container { id: created.id, ..container }),
            (Some(404), _) => Err(NoImage(spec.image.clone()).into()),
            (Some(409), _) => Err(anyhow!("another container has the name {name}. Rename or remove it")),
            (_, Err(error)) => Err(explain(error)),
        }
    }

    pub async fn start(&self, container: &Container) -> anyhow::Result<()> {
        async { self.client().await?.start_container(&container.id, None).await }.await.map_err(explain)
    }

    /// This installation's containers, running or not, each with the group that its label names.
    pub async fn list(&self) -> anyhow::Result<Vec<(Container, Option<GroupName>)>> {
        let filters = HashMap::from([("label".into(), vec![format!("{INSTALLATION}={}", self.installation)])]);
        let options = ListContainersOptions { all: true, filters: Some(filters), ..Default::default() };
        let found = async { self.client().await?.list_containers(Some(options)).await }.await.map_err(explain)?;
        let containers = found.into_iter().map(|summary| {
            let mut labels = summary.labels.unwrap_or_default();
            let mut label = |name| labels.remove(name).unwrap_or_default();
            let mounts = summary.mounts.into_iter().flatten().map(|mount| Bind {
                source: mount.source.unwrap_or_default().into(),
                target: mount.destination.unwrap_or_default(),
                writable: mount.rw.unwrap_or(true),
            });
            (
                Container {
                    mounts: mounts.filter(Bind::is_extra).collect(),
                    id: summary.id.unwrap_or_default(),
                    settings: label(SETTINGS),
                    run: label(RUN),
                    found_dead: summary.state != Some(ContainerSummaryStateEnum::RUNNING),
                },
                label(GROUP).parse().ok(),
            )
        });
        Ok(containers.collect())
    }

    /// Whether each of the container's mounts is among `granted`, with no more access than is granted.
    pub fn mounts_only(&self, container: &Container, granted: &[Granted]) -> bool {
        let is_same_source = |ours: &Path, held: &Path| {
            self.engine.get().is_some_and(|engine| engine.path(ours).is_ok_and(|source| source == held))
        };
        container.mounts.iter().all(|held| {
            granted.iter().any(|grant| {
                grant.target == held.target
                    && is_same_source(&grant.source, &held.source)
                    && (grant.writable || !held.writable)
            })
        })
    }

    pub async fn count_processes(&self, id: &str) -> Option<usize> {
        let listing = self.client().await.ok()?.top_processes(id, None).await.ok()?;
        Some(listing.processes?.len())
    }

    /// Returns how the container ended. A dropped connection to the engine is no end: the container is asked after
    /// again, and given up only when its runner has let go of the lifeline too.
    pub async fn wait(self, id: String, lifeline: Lifeline) -> String {
        let mut silent_checks = 0;
        loop {
            let inspected = async {
                let client = self.client().await?;
                let waited = client.wait_container(&id, None).next().await;
                Ok((
                    matches!(waited, Some(Ok(_))),
                    client.inspect_container(&id, None).await?.state.unwrap_or_default(),
                ))
            };
            let inspected = inspected.await;
            match (status(&inspected), inspected) {
                (Some(404), _) => return "its container was removed".into(),
                (_, Ok((clean, state))) if state.running != Some(true) => {
                    return match state.exit_code.unwrap_or_default() {
                        _ if !clean && state.oom_killed == Some(true) => {
                            "it ran out of memory (see `memory` under [sandbox] in creel.toml)".into()
                        }
                        code => format!("it exited with code {code}"),
                    };
                }
                (_, Err(_)) if !lifeline.is_held() => silent_checks += 1,
                _ => silent_checks = 0,
            }
            if silent_checks == 3 {
                return "Docker stopped answering".into();
            }
            sleep(RETRY).await;
        }
    }

    /// Keeps asking until the engine has heard. 404 and 409 say that the container is gone or has stopped.
    pub async fn kill(self, id: String) {
        loop {
            let killed = async { self.client().await?.kill_container(&id, None).await }.await;
            if killed.is_ok() || matches!(status(&killed), Some(404 | 409)) {
                return;
            }
            sleep(RETRY).await;
        }
    }

    /// What is left after a failure is removed when the group next starts, or by the next survey.
    pub async fn remove(&self, container: &Container) {
        let options = RemoveContainerOptions { force: true, v: true, ..Default::default() };
        let removed = async { self.client().await?.remove_container(&container.id, Some(options)).await }.await;
        if let (None | Some(500..), Err(error)) = (status(&removed), removed) {
            tracing::warn!("cannot remove a container yet: {}", explain(error));
        }
    }

    pub async fn log(&self, container: &str) -> Result<String, Error> {
        let options =
            LogsOptions { stdout: true, stderr: true, timestamps: true, tail: "2000".into(), ..Default::default() };
        let (mut lines, mut text) = (self.client().await?.logs(container, Some(options)), String::new());
        while let Some(line) = lines.next().await {
            text.push_str(&line?.to_string());
        }
        Ok(creel_protocol::text::tail(&text, log::MAX_BYTES).into())
    }
}

fn hardened(spec: &Spec, run: &Run, engine: &Engine) -> anyhow::Result<ContainerCreateBody> {
    let sources = spec.binds(run).map(|bind| engine.path(&bind.source)).collect::<anyhow::Result<Vec<_>>>()?;
    let mounts = spec.binds(run).zip(sources).map(|(bind, source)| Mount {
        typ: Some(MountType::BIND),
        source: Some(source.to_string_lossy().into_owned()),
        target: Some(bind.target),
        read_only: Some(!bind.writable),
        // What is mounted beneath the source was not checked, and older engines would leave it writable.
        bind_options: Some(MountBindOptions { non_recursive: Some(true), ..Default::default() }),
        ..Default::default()
    });
    let log_config = strings(&[("max-size", "1m"), ("max-file", "2")]);
    // Podman's own defaults can be above what its service may grant. `nproc` counts all of a user's processes, so it is
    // not set where it need not be.
    let ulimits = ["nofile", "nproc"].map(|name| ResourcesUlimits {
        name: Some(name.into()),
        soft: Some(4096),
        hard: Some(4096),
    });
    let host_config = HostConfig {
        ulimits: engine.is_podman.then(|| ulimits.into()),
        mounts: Some(mounts.collect()),
        // Files in a tmpfs count against the memory limit.
        tmpfs: Some(strings(&[("/tmp", &format!("rw,exec,nosuid,nodev,mode=1777,size={}", spec.memory_bytes / 2))])),
        readonly_rootfs: Some(true),
        cap_drop: Some(vec!["ALL".into()]),
        security_opt: Some(vec!["no-new-privileges".into()]),
        network_mode: Some("none".into()),
        init: Some(true),
        memory: Some(spec.memory_bytes),
        memory_swap: Some(spec.memory_bytes),
        nano_cpus: Some((spec.cpus.min(engine.cpus) * 1e9) as i64),
        pids_limit: Some(spec.processes.into()),
        log_config: Some(HostConfigLogConfig { typ: Some("json-file".into()), config: Some(log_config) }),
        ..Default::default()
    };
    let user = spec.user.inside(engine.is_rootless);
    Ok(ContainerCreateBody {
        image: Some(spec.image.name()),
        // An entry point of our own also discards the image's command.
        entrypoint: Some(spec.command.clone()),
        env: Some(spec.environment.clone()),
        user: Some(format!("{}:{}", user.uid, user.gid)),
        working_dir: Some(creel_protocol::sandbox::WORKSPACE.into()),
        hostname: Some("sandbox".into()),
        // Beside the network mode `none`, this skips Docker's network set-up, which is half of a start's time.
        network_disabled: Some(true),
        host_config: Some(host_config),
        ..Default::default()
    })
}

fn strings(pairs: &[(&str, &str)]) -> HashMap<String, String> {
    pairs.iter().map(|(key, value)| (key.to_string(), value.to_string())).collect()
}

fn status<T>(result: &Result<T, Error>) -> Option<u16> {
    match result {
        Err(Error::DockerResponseServerError { status_code, .. }) => Some(*status_code),
        _ => None,
    }
}

pub fn explain(error: Error) -> anyhow::Error {
    match error {
        Error::DockerResponseServerError { message, .. } => anyhow!("Docker refused: {}", message.trim()),
        error => {
            let error = anyhow::Error::new(error);
            anyhow!("Docker does not answer ({}). Start it, and check that this user may use it", error.root_cause())
        }
    }
}
