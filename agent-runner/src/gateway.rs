//! The runner's side of the gateway socket: its own calls, a loopback port for other programs, and the lifeline.

use std::{io, path::Path, time::Duration};

use anyhow::Context;
use bytes::Bytes;
use creel_protocol::sandbox::{GATEWAY, GATEWAY_ADDRESS, GATEWAY_SOCKET, LIFELINE_PATH};
use http_body_util::Full;
use hyper::{Request, Response, body::Incoming, header::HOST};
use hyper_util::rt::TokioIo;
use tokio::{
    net::{TcpListener, UnixStream},
    time::{sleep, timeout},
};

const RECONNECT_INTERVAL: Duration = Duration::from_millis(200);

async fn connect() -> io::Result<UnixStream> {
    UnixStream::connect(Path::new(GATEWAY).join(GATEWAY_SOCKET)).await
}

/// Waits out a restart of the orchestrator. If it never returns, [`orphaned`] ends the runner.
async fn connect_patiently() -> UnixStream {
    loop {
        match connect().await {
            Ok(stream) => return stream,
            Err(_) => sleep(RECONNECT_INTERVAL).await,
        }
    }
}

pub async fn send(request: Request<Full<Bytes>>) -> hyper::Result<Response<Incoming>> {
    send_over(connect_patiently().await, request).await
}

async fn send_over(stream: UnixStream, mut request: Request<Full<Bytes>>) -> hyper::Result<Response<Incoming>> {
    let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    request.headers_mut().insert(HOST, hyper::header::HeaderValue::from_static(GATEWAY_ADDRESS));
    sender.send_request(request).await
}

/// Returns once the orchestrator has been away for `limit`.
pub async fn orphaned(limit: Duration) {
    while let Ok(stream) = timeout(limit, connect_patiently()).await {
        let mut request = Request::default();
        *request.uri_mut() = hyper::Uri::from_static(LIFELINE_PATH);
        let _ = send_over(stream, request).await;
        sleep(RECONNECT_INTERVAL).await;
    }
}

/// Starts to forward the loopback port to the socket.
pub async fn forward_loopback() -> anyhow::Result<()> {
    let listener = TcpListener::bind(GATEWAY_ADDRESS).await.context("cannot listen on loopback")?;
    tokio::spawn(async move {
        loop {
            let Ok((mut local, _)) = listener.accept().await else {
                sleep(RECONNECT_INTERVAL).await;
                continue;
            };
            tokio::spawn(async move {
                local.set_nodelay(true)?;
                tokio::io::copy_bidirectional(&mut local, &mut connect().await?).await
            });
        }
    });
    Ok(())
}
