//! The runner's side of the gateway socket: its own calls, a loopback port for other programs, and the lifeline.

use std::{
    io,
    path::Path,
    sync::{Mutex, PoisonError},
    time::{Duration, Instant},
};

use anyhow::Context;
use bytes::Bytes;
use creel_protocol::sandbox::{GATEWAY, GATEWAY_ADDRESS, GATEWAY_ERROR_HEADER, GATEWAY_SOCKET, LIFELINE_PATH};
use http_body_util::{BodyExt, Full, Limited};
use hyper::{Request, Response, body::Incoming, header::HOST};
use hyper_util::rt::TokioIo;
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream, UnixStream},
    sync::Notify,
    time::{sleep, timeout},
};

const RECONNECT_INTERVAL: Duration = Duration::from_millis(200);

const MAX_REPLY_BYTES: usize = 16 << 20;
const KEPT_REFUSALS: usize = 3;

/// Newest first.
static REFUSALS: Mutex<Vec<(Instant, String)>> = Mutex::new(Vec::new());

async fn connect() -> io::Result<UnixStream> {
    UnixStream::connect(Path::new(GATEWAY).join(GATEWAY_SOCKET)).await
}

/// Waits out a restart of the orchestrator. If it never returns, [`hold_lifeline`] ends the runner.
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

/// A whole reply. One that is no success is an error, in the gateway's words or the server's.
pub async fn exchange(request: Request<Full<Bytes>>) -> anyhow::Result<(hyper::HeaderMap, Bytes)> {
    let (head, body) = send(request).await?.into_parts();
    let body = Limited::new(body, MAX_REPLY_BYTES)
        .collect()
        .await
        .map_err(|error| anyhow::anyhow!("The reply was cut off ({error})."))?
        .to_bytes();
    if head.headers.contains_key(GATEWAY_ERROR_HEADER) {
        anyhow::bail!(
            "{}",
            serde_json::from_slice::<serde_json::Value>(&body)?["error"]["message"].as_str().unwrap_or_default()
        );
    }
    anyhow::ensure!(
        head.status.is_success(),
        "HTTP {}: {}",
        head.status,
        creel_protocol::text::one_line(&String::from_utf8_lossy(&body), 300)
    );
    Ok((head.headers, body))
}

async fn send_over(stream: UnixStream, mut request: Request<Full<Bytes>>) -> hyper::Result<Response<Incoming>> {
    let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    request.headers_mut().insert(HOST, hyper::header::HeaderValue::from_static(GATEWAY_ADDRESS));
    sender.send_request(request).await
}

/// Rings `bell` when there may be mail. Returns once the orchestrator has been away for `limit`.
pub async fn hold_lifeline(bell: &Notify, limit: Duration) {
    while let Ok(stream) = timeout(limit, connect_patiently()).await {
        let mut request = Request::default();
        *request.uri_mut() = hyper::Uri::from_static(LIFELINE_PATH);
        if let Ok(mut rings) = send_over(stream, request).await {
            // Mail may have come while the line was down.
            bell.notify_one();
            while let Some(Ok(_)) = rings.frame().await {
                bell.notify_one();
            }
        }
        sleep(RECONNECT_INTERVAL).await;
    }
}

/// Starts to forward the loopback port to the socket.
pub async fn forward_loopback() -> anyhow::Result<()> {
    let listener = TcpListener::bind(GATEWAY_ADDRESS).await.context("cannot listen on loopback")?;
    tokio::spawn(async move {
        loop {
            let Ok((local, _)) = listener.accept().await else {
                sleep(RECONNECT_INTERVAL).await;
                continue;
            };
            tokio::spawn(forward(local));
        }
    });
    Ok(())
}

async fn forward(mut local: TcpStream) -> io::Result<()> {
    local.set_nodelay(true)?;
    let mut gateway = connect().await?;
    let ((mut from_local, mut to_local), (from_gateway, mut to_gateway)) = (local.split(), gateway.split());
    let outward = async {
        tokio::io::copy(&mut from_local, &mut to_gateway).await?;
        to_gateway.shutdown().await
    };
    let inward = async {
        let mut from_gateway = BufReader::with_capacity(32 << 10, from_gateway);
        note_refusal(from_gateway.fill_buf().await?);
        tokio::io::copy_buf(&mut from_gateway, &mut to_local).await?;
        to_local.shutdown().await
    };
    tokio::try_join!(outward, inward).map(drop)
}

/// When a tunnel is refused, curl and git show only "403". The reason is in the status line, and is kept for the agent.
fn note_refusal(reply: &[u8]) {
    let head = String::from_utf8_lossy(&reply[..reply.len().min(1024)]);
    if let Some((_, reason)) = head.lines().next().and_then(|status| status.split_once(" 403 "))
        && head.contains(GATEWAY_ERROR_HEADER)
    {
        log!("refused: {reason}");
        let mut refusals = REFUSALS.lock().unwrap_or_else(PoisonError::into_inner);
        refusals.retain(|(_, earlier)| earlier != reason);
        refusals.truncate(KEPT_REFUSALS - 1);
        refusals.insert(0, (Instant::now(), reason.into()));
    }
}

/// Why the gateway has refused connections since `start`.
pub fn refusals_since(start: Instant) -> Vec<String> {
    let refusals = REFUSALS.lock().unwrap_or_else(PoisonError::into_inner);
    refusals.iter().rev().filter(|(at, _)| *at >= start).map(|(_, reason)| reason.clone()).collect()
}
