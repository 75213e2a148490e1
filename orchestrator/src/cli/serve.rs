//! Running the orchestrator: in the foreground, or for as long as another command needs one.

use std::{net::Ipv4Addr, process::ExitCode, sync::Arc, time::Duration};

use anyhow::{Context, anyhow};
use tokio::{
    net::TcpListener,
    signal::unix::{SignalKind, signal},
};

use super::client::Remote;
use crate::{
    app::{self, App, Holder, Lock},
    config::{Home, Settings},
};

pub async fn foreground(home: &Home, settings: Arc<Settings>) -> anyhow::Result<ExitCode> {
    let signalled = signalled()?;
    let lock = Lock::acquire(home).await?.map_err(|Holder { pid, address }| {
        anyhow!(
            "Creel is already running for {}, as process {pid} on {address}. Stop it, or set another CREEL_HOME.",
            home.root().display()
        )
    })?;
    let listener = TcpListener::bind(settings.listen).await;
    let listener = listener
        .with_context(|| format!("cannot listen on {} (CREEL_LISTEN sets another address)", settings.listen))?;
    app::log_to_stderr(&settings);
    let has_model = settings.providers.default().is_some();
    let app = App::start(home, settings, lock, listener).await?;
    tracing::info!("Creel serves {} on http://{}", home.root().display(), app.address);
    if !has_model {
        tracing::warn!("no model is connected; `creel setup` connects one");
    }
    app.pairing.iter().for_each(|pairing| tracing::info!("{pairing}"));
    signalled.await;
    app.stop().await.map(|()| ExitCode::SUCCESS)
}

/// Runs `command` against the home folder's orchestrator, or against one of its own if there is none or it leaves.
pub async fn meanwhile<F: Future<Output = anyhow::Result<ExitCode>>>(
    home: &Home,
    settings: Arc<Settings>,
    command: impl FnOnce(Remote) -> F,
) -> anyhow::Result<ExitCode> {
    let (signalled, remote) = (signalled()?, Remote::new(home, settings)?);
    let mut own = start_own(home).await?;
    own.iter().flat_map(|app| &app.pairing).for_each(|pairing| eprintln!("{pairing}"));
    let take_over = async {
        while own.is_none() {
            if stays_away(home).await? {
                own = start_own(home).await?;
            }
        }
        std::future::pending().await
    };
    let result = tokio::select! {
        result = command(remote) => result,
        failed = take_over => failed,
        () = signalled => Ok(ExitCode::from(130)),
    };
    if let Some(app) = own {
        app.stop().await?;
    }
    result
}

/// `None` if another orchestrator runs.
async fn start_own(home: &Home) -> anyhow::Result<Option<App>> {
    let Ok(lock) = Lock::acquire(home).await? else { return Ok(None) };
    let settings = Arc::new(Settings::load(home)?);
    // Commands find the port in the lock's file, so any port will do if the usual one is taken.
    let listener = match TcpListener::bind(settings.listen).await {
        Ok(listener) => listener,
        Err(_) => TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?,
    };
    app::log_to_file(&settings, home).context("cannot open the log")?;
    App::start(home, settings, lock, listener).await.map(Some)
}

/// Whether the orchestrator is gone for longer than a restart takes.
async fn stays_away(home: &Home) -> anyhow::Result<bool> {
    for _ in 0..4 {
        tokio::time::sleep(Duration::from_secs(1)).await;
        if Holder::find(home).await?.is_some() {
            return Ok(false);
        }
    }
    Ok(true)
}

/// The handlers are in place when this returns.
fn signalled() -> anyhow::Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}
