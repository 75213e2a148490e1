//! The real Docker engine, as a test sees it.

use std::{
    collections::HashMap,
    path::{Path, PathBuf},
    sync::{Arc, Mutex},
};

use bollard::{
    Docker,
    models::ContainerSummary,
    query_parameters::{EventsOptions, ListContainersOptions, RemoveContainerOptions},
};
use futures_util::StreamExt;
use tokio::{
    net::{UnixListener, UnixStream},
    task::JoinSet,
};
use tokio_util::task::AbortOnDropHandle;

pub async fn connect() -> Docker {
    let connected = async { Docker::connect_with_defaults()?.negotiate_version().await };
    connected.await.expect("these tests need a running Docker engine")
}

/// The containers, running or not, that mount anything from beneath `folder`. A test touches no others.
pub async fn containers_of(folder: &Path) -> Vec<ContainerSummary> {
    let all =
        connect().await.list_containers(Some(ListContainersOptions { all: true, ..Default::default() })).await.unwrap();
    let ours = |container: &ContainerSummary| {
        container
            .mounts
            .iter()
            .flatten()
            .any(|mount| mount.source.as_ref().is_some_and(|source| Path::new(source).starts_with(folder)))
    };
    all.into_iter().filter(ours).collect()
}

pub fn label<'a>(container: &'a ContainerSummary, name: &str) -> &'a str {
    container.labels.as_ref().and_then(|labels| labels.get(name)).map_or("", String::as_str)
}

pub async fn remove(id: &str) {
    let _ =
        connect().await.remove_container(id, Some(RemoveContainerOptions { force: true, ..Default::default() })).await;
}

/// Says whether the container was running.
pub async fn kill(id: &str) -> bool {
    connect().await.kill_container(id, None).await.is_ok()
}

#[derive(Clone, Debug)]
pub struct Event {
    pub action: String,
    pub attributes: HashMap<String, String>,
}

/// Records the engine's own account of one installation's containers, from a moment ago on.
pub async fn record(installation: &str) -> Arc<Mutex<Vec<Event>>> {
    let filters = HashMap::from([("label".into(), vec![format!("creel.installation={installation}")])]);
    let since = (chrono::Utc::now().timestamp() - 1).to_string();
    let (docker, events) = (connect().await, Arc::<Mutex<Vec<Event>>>::default());
    let recorded = Arc::clone(&events);
    tokio::spawn(async move {
        let mut stream =
            docker.events(Some(EventsOptions { since: Some(since), filters: Some(filters), ..Default::default() }));
        while let Some(Ok(event)) = stream.next().await {
            let attributes = event.actor.and_then(|actor| actor.attributes).unwrap_or_default();
            recorded.lock().unwrap().push(Event { action: event.action.unwrap_or_default(), attributes });
        }
    });
    events
}

/// A socket in front of the engine, which a test can take away to stage an outage without harming anyone else.
pub struct Relay {
    path: PathBuf,
    serving: Option<AbortOnDropHandle<()>>,
}

impl Relay {
    /// It starts out down.
    pub fn new(folder: &Path) -> Self {
        Self { path: folder.join("docker.sock"), serving: None }
    }

    /// The value for `DOCKER_HOST`.
    pub fn host(&self) -> String {
        format!("unix://{}", self.path.display())
    }

    pub fn up(&mut self) {
        let listener = UnixListener::bind(&self.path).unwrap();
        let engine =
            std::env::var("DOCKER_HOST").unwrap_or_else(|_| "/var/run/docker.sock".into()).replace("unix://", "");
        self.serving = Some(AbortOnDropHandle::new(tokio::spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((mut client, _)) = listener.accept().await {
                let mut engine = UnixStream::connect(&engine).await.unwrap();
                connections.spawn(async move { tokio::io::copy_bidirectional(&mut client, &mut engine).await });
            }
        })));
    }

    /// Also cuts every open connection.
    pub fn down(&mut self) {
        self.serving = None;
        std::fs::remove_file(&self.path).unwrap();
    }
}
