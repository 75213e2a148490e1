//! The sandbox's only way out: an HTTP server on one Unix socket for each group. The socket says who is calling.

mod address;
mod budget;
mod connection;
mod denial;
mod fetch;
mod lifeline;
mod meter;
mod model;
mod model_parts;
mod model_request;
mod probe;
mod provider_call;
mod proxy;
mod search;
mod services;
mod truncation;
mod upstream;

use std::{
    convert::Infallible,
    fs::{self, File, Permissions},
    os::{fd::AsRawFd, unix::fs::PermissionsExt},
    path::Path,
    sync::Arc,
    time::Duration,
};

use anyhow::Context;
use axum::{body::Body, response::Response};
use connection::{Connection, Connections, Right};
use creel_protocol::sandbox::{FETCH_PATH, GATEWAY_ADDRESS, GATEWAY_SOCKET, LIFELINE_PATH, SEARCH_PATH};
use denial::{Denial, LogQuota};
use hyper::{Method, Request, server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
pub use lifeline::Lifeline;
pub use probe::{LocalServer, Probe, ServerContext};
pub use search::can_search;
use tokio::{net::UnixListener, sync::Semaphore};
use tokio_util::sync::{CancellationToken, DropGuard};
use upstream::Upstream;

use crate::{
    config::{Groups, Provider, Redactor, Settings},
    incidents,
    names::GroupName,
    store::Store,
};

/// The most that one sandbox may have open. More wait their turn.
const CONNECTIONS: usize = 256;
/// The most calls to the model and to services that it may have under way. Each holds its body in memory.
const CALLS: usize = 8;

#[derive(Clone)]
pub struct Gateway(Arc<Shared>);

struct Shared {
    settings: Arc<Settings>,
    groups: Groups,
    store: Store,
    upstream: Upstream,
    redactor: Redactor,
}

/// One group's side of the gateway.
struct Session {
    shared: Arc<Shared>,
    group: GroupName,
    calls: Arc<Semaphore>,
    log_quota: LogQuota,
    passed: model_parts::Passed,
    previous_call: truncation::PreviousCall,
    lifeline: Lifeline,
    connections: Connections,
    closed: CancellationToken,
}

/// A group's socket. Dropping it cuts every connection that came through it.
pub struct Door {
    pub lifeline: Lifeline,
    pub connections: Connections,
    _close: DropGuard,
}

impl Gateway {
    pub fn new(settings: Arc<Settings>, groups: Groups, store: Store) -> anyhow::Result<Self> {
        let (upstream, redactor) = (Upstream::new(&settings)?, settings.redactor());
        Ok(Self(Arc::new(Shared { settings, groups, store, upstream, redactor })))
    }

    /// Listens in `dir`, in place of any socket that an earlier orchestrator left there.
    pub fn open(&self, group: &GroupName, dir: &Path) -> anyhow::Result<Door> {
        let listener = bind(dir).with_context(|| format!("cannot listen in {}", dir.display()))?;
        let (lifeline, closed) = (Lifeline::default(), CancellationToken::new());
        let connections = Connections::default();
        let door =
            Door { lifeline: lifeline.clone(), connections: connections.clone(), _close: closed.clone().drop_guard() };
        let session = Arc::new(Session {
            shared: Arc::clone(&self.0),
            group: group.clone(),
            calls: Arc::new(Semaphore::new(CALLS)),
            log_quota: LogQuota::default(),
            passed: model_parts::Passed::default(),
            previous_call: truncation::PreviousCall::default(),
            lifeline,
            connections,
            closed,
        });
        session.spawn(accept(listener, Arc::clone(&session)));
        Ok(door)
    }
}

/// A client like the gateway's own: it honours the host's proxy, and follows no redirect.
pub fn http_client(settings: &Settings) -> anyhow::Result<reqwest::Client> {
    Ok(Upstream::new(settings)?.client)
}

/// Whether the provider is a server on this machine or on a private network.
pub fn is_local(provider: &Provider) -> bool {
    match provider.base_url.0.host() {
        Some(url::Host::Domain(name)) => !address::looks_public(name) || provider.name.as_str() == "ollama",
        Some(url::Host::Ipv4(address)) => !address::is_public(address.into()),
        Some(url::Host::Ipv6(address)) => !address::is_public(address.into()),
        None => false,
    }
}

/// A socket's path may have only 108 bytes, so the folder is named by its descriptor.
fn bind(dir: &Path) -> std::io::Result<UnixListener> {
    let folder = File::open(dir)?;
    let path = format!("/proc/self/fd/{}/{GATEWAY_SOCKET}", folder.as_raw_fd());
    let _ = fs::remove_file(&path);
    let listener = UnixListener::bind(&path)?;
    // On the host, the private folders above it keep other users out.
    fs::set_permissions(&path, Permissions::from_mode(0o666))?;
    Ok(listener)
}

async fn accept(listener: UnixListener, session: Arc<Session>) {
    let places = Arc::new(Semaphore::new(CONNECTIONS));
    while let Ok(place) = Arc::clone(&places).acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let cut = session.closed.child_token();
        let connection = session.connections.add(cut.clone(), place);
        let serving = Arc::clone(&session);
        let service = service_fn(move |request: Request<hyper::body::Incoming>| {
            let session = Arc::clone(&serving);
            let mut request = request.map(Body::new);
            connection.set_right(None);
            // A tunnel outlives its HTTP connection, and keeps the place through this.
            request.extensions_mut().insert(Arc::clone(&connection));
            async move {
                let routed = incidents::contain_future(session.route(request)).await;
                let routed = routed.unwrap_or_else(|failure| Err(anyhow::Error::from(failure).into()));
                Ok::<_, Infallible>(routed.unwrap_or_else(|denial| denial.respond(&session)))
            }
        });
        let served = http1::Builder::new().timer(TokioTimer::new()).serve_connection(TokioIo::new(stream), service);
        tokio::spawn(cut.run_until_cancelled_owned(incidents::contain_future(served.with_upgrades())));
    }
}

impl Session {
    /// Runs `task` for as long as the door is open.
    fn spawn(&self, task: impl Future<Output: Send> + Send + 'static) {
        tokio::spawn(self.closed.clone().run_until_cancelled_owned(task));
    }

    async fn route(self: &Arc<Self>, request: Request<Body>) -> Result<Response, Denial> {
        // A client that sends even loopback through the proxy still means the gateway's own routes.
        if request.method() == Method::CONNECT
            || request.uri().authority().is_some_and(|authority| authority != GATEWAY_ADDRESS)
        {
            return proxy::forward(self, request).await;
        }
        let path = request.uri().path();
        if path.starts_with(services::PREFIX) {
            return services::forward(self, request).await;
        }
        if path == LIFELINE_PATH {
            return Ok(self.lifeline.hold());
        }
        if path == FETCH_PATH {
            return fetch::get(self, request).await;
        }
        if path == SEARCH_PATH {
            return search::get(self, request).await;
        }
        model::forward(self, request).await
    }
}
