//! The real Docker engine, as a test sees it.

use std::{
    collections::HashMap,
    path::Path,
    sync::{Arc, Mutex},
};

use bollard::{
    Docker,
    models::ContainerSummary,
    query_parameters::{EventsOptions, ListContainersOptions, RemoveContainerOptions},
};
use futures_util::StreamExt;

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

pub async fn kill(id: &str) {
    let _ = connect().await.kill_container(id, None).await;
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
