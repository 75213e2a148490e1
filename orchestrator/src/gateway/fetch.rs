//! The route behind `web_fetch`: a GET for a runner that has no TLS. Each redirect is held to the network rule again.

use std::{net::UdpSocket, sync::Arc, time::Duration};

use anyhow::Context;
use axum::{body::Body, response::Response};
use creel_protocol::sandbox::FINAL_URL_HEADER;
use hyper::{
    Request, StatusCode,
    header::{ACCEPT, CONTENT_TYPE, LOCATION},
};
use url::Url;

use super::{Connection, Denial, Session, proxy};
use crate::config::Authority;

const REDIRECTS: usize = 8;
/// A longer page is cut.
const MAX_BYTES: usize = 5 << 20;
const TIMEOUT: Duration = Duration::from_secs(30);

pub(super) async fn get(session: &Arc<Session>, request: Request<Body>) -> Result<Response, Denial> {
    let _place = session.calls.acquire().await.map_err(anyhow::Error::new)?;
    let connection = Connection::of(request.extensions())?;
    let query = url::form_urlencoded::parse(request.uri().query().unwrap_or_default().as_bytes());
    let asked = query
        .filter(|(name, _)| name == "url")
        .map(|(_, url)| if url.contains("://") { url.into() } else { format!("https://{url}") })
        .next();
    let mut next = asked.and_then(|url: String| Url::parse(&url).ok());
    for _ in 0..=REDIRECTS {
        let url = next.filter(|url| matches!(url.scheme(), "http" | "https"));
        let url =
            url.ok_or_else(|| Denial::new(StatusCode::BAD_REQUEST, "That is not an http:// or https:// address."))?;
        let failed =
            |error: reqwest::Error| Denial::unreachable(url.host_str().unwrap_or_default(), error.without_url());
        let request = client_for(session, &connection, &url)
            .await?
            .get(url.clone())
            .header(ACCEPT, "text/markdown, text/html;q=0.9, */*;q=0.5");
        let mut reply = request.timeout(TIMEOUT).send().await.map_err(failed)?;
        if let Some(location) = reply.headers().get(LOCATION).filter(|_| reply.status().is_redirection()) {
            next = url.join(&String::from_utf8_lossy(location.as_bytes())).ok();
            continue;
        }
        let mut body = Vec::new();
        while body.len() < MAX_BYTES
            && let Some(chunk) = reply.chunk().await.map_err(failed)?
        {
            body.extend(chunk);
        }
        let response = Response::builder().status(reply.status()).header(FINAL_URL_HEADER, url.as_str());
        let response = reply
            .headers()
            .get(CONTENT_TYPE)
            .into_iter()
            .fold(response, |response, kind| response.header(CONTENT_TYPE, kind));
        return Ok(response.body(body.into()).map_err(anyhow::Error::new)?);
    }
    Err(Denial::new(StatusCode::BAD_GATEWAY, format!("The page redirects more than {REDIRECTS} times.")))
}

/// A client that can reach this host only at the addresses that were checked.
async fn client_for(session: &Session, connection: &Connection, url: &Url) -> Result<reqwest::Client, Denial> {
    let (name, port) = (url.host_str().unwrap_or_default(), url.port_or_known_default().unwrap_or(443));
    let Authority { host, .. } = name.parse().map_err(|error: String| Denial::new(StatusCode::BAD_REQUEST, error))?;
    let upstream = &session.shared.upstream;
    let proxied =
        upstream.proxy_for(&format!("{}://{name}:{port}", url.scheme()).parse().map_err(anyhow::Error::new)?).is_some();
    let addresses = proxy::permitted_addresses(session, connection, &host, port, proxied).await?;
    // Connecting a datagram socket sends nothing, and shows which of our addresses would be used.
    let is_own = |address: &std::net::SocketAddr| {
        let socket = UdpSocket::bind(if address.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" });
        socket
            .and_then(|socket| socket.connect(address).and_then(|()| socket.local_addr()))
            .is_ok_and(|own| own.ip() == address.ip())
    };
    if addresses.public_only && addresses.list.iter().any(is_own) {
        return Err(proxy::refusal(session, &host, "is the host's own address"));
    }
    let builder = if proxied {
        upstream.builder()
    } else {
        upstream.builder().no_proxy().resolve_to_addrs(name, &addresses.list)
    };
    Ok(builder.build().context("cannot set up TLS")?)
}
