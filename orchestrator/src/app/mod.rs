//! The one place that wires the parts together.

#[cfg(target_os = "linux")]
pub mod container;
mod lock;
mod logging;

use std::{net::SocketAddr, sync::Arc, time::Duration};

use anyhow::Context;
use axum::serve::ListenerExt;
pub use lock::{Holder, Lock};
pub use logging::{log_to_file, log_to_stderr};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::{net::TcpListener, sync::mpsc, task::JoinHandle};
use tokio_util::sync::CancellationToken;

use crate::{
    actions::{self, Actions},
    api::{self, Api},
    chats,
    conductor::Conductor,
    config::{Groups, Home, Settings},
    gateway::Gateway,
    incidents,
    queue::{self, Parts},
    sandbox::Sandboxes,
    scheduler,
    store::Store,
    upkeep::retention,
};

/// How long a shutdown waits for requests that are under way.
const API_GRACE: Duration = Duration::from_secs(1);

/// Actions without an orchestrator: what they store is taken up at the next start.
pub fn open_actions(home: &Home, settings: Arc<Settings>) -> anyhow::Result<Actions> {
    Ok(Actions::new(settings, Groups::open(home)?, Store::open(&home.database())?))
}

/// A running orchestrator.
pub struct App {
    pub address: SocketAddr,
    /// How to become the owner, if there are channels and no owner yet.
    pub pairing: Option<String>,
    shutdown: CancellationToken,
    queue: JoinHandle<()>,
    api: JoinHandle<std::io::Result<()>>,
    lock: Lock,
}

impl App {
    pub async fn start(
        home: &Home,
        settings: Arc<Settings>,
        lock: Lock,
        listener: TcpListener,
    ) -> anyhow::Result<Self> {
        anyhow::ensure!(
            cfg!(target_os = "linux"),
            "here Docker runs in a virtual machine, which file events and sockets do not reach. Run Creel with compose: see docs/deploy.md"
        );
        incidents::abort_on_other_panics();
        // Each sandbox needs a few descriptors, and the usual soft limit is 1024.
        let most = getrlimit(Resource::Nofile).maximum;
        let _ = setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most });

        let actions = open_actions(home, Arc::clone(&settings))?;
        let Actions { groups, store, board, .. } = actions.clone();
        if let Err(error) = store.run(|db| db.settle_abandoned_calls()).await {
            tracing::warn!("{error:#}");
        }
        if let Err(error) = actions.announce_prices().await {
            tracing::warn!("{error:#}");
        }
        let gateway = Gateway::new(Arc::clone(&settings), groups.clone(), store.clone())?;
        let sandboxes = Sandboxes::new(Arc::clone(&settings), groups.clone(), gateway)?;
        let scheduler = scheduler::run(store.clone(), groups.clone());
        tokio::spawn(retention::run(settings.retention, store.clone(), groups.clone()));
        let conductor = Conductor { settings: Arc::clone(&settings), groups: groups.clone(), store: store.clone() };
        let pairing = actions.first_pairing().await?;
        let address = listener.local_addr()?;
        lock.announce(address)?;

        let (shutdown, (requests, agents)) = (CancellationToken::new(), mpsc::channel(256));
        let parts = Parts {
            settings,
            groups,
            store,
            sandboxes: sandboxes.clone(),
            board,
            tools_of: actions::tools_of,
            requests,
        };
        let queue = tokio::spawn(queue::run(parts, shutdown.clone()));
        tokio::spawn(actions.clone().serve_agents(agents));
        tokio::spawn(actions.clone().announce_incidents());
        tokio::spawn(shutdown.clone().run_until_cancelled_owned(chats::run(actions.clone())));
        tokio::spawn(shutdown.clone().run_until_cancelled_owned(scheduler));
        tokio::spawn(shutdown.clone().run_until_cancelled_owned(conductor.run()));
        let api = Api {
            actions,
            sandboxes,
            shutdown: shutdown.clone(),
            sign_ins: Default::default(),
            pace: Default::default(),
        };
        let router = api.clone().router().merge(crate::web::router(api)?);
        let router = router.layer(axum::middleware::from_fn(api::contain_panics));
        let listener = listener.tap_io(|stream| drop(stream.set_nodelay(true)));
        let api = tokio::spawn(
            axum::serve(listener, router).with_graceful_shutdown(shutdown.clone().cancelled_owned()).into_future(),
        );
        Ok(Self { address, pairing, shutdown, queue, api, lock })
    }

    /// Closes idle sandboxes, and leaves busy ones for the next start. The process must end after this.
    pub async fn stop(self) -> anyhow::Result<()> {
        self.shutdown.cancel();
        let _ = tokio::time::timeout(API_GRACE, self.api).await;
        self.queue.await.context("the queue failed")?;
        // Workers run until the process ends, and no other orchestrator may start beside them.
        std::mem::forget(self.lock);
        Ok(())
    }
}
