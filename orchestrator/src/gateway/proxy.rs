//! The HTTP and HTTPS proxy, under the group's `network` rule.

use std::{
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use axum::{body::Body, response::Response};
use futures_util::{FutureExt, future::select_ok};
use hyper::{
    HeaderMap, Method, Request, StatusCode, Uri,
    header::{CONNECTION, HOST, HeaderValue, PROXY_AUTHORIZATION},
};
use hyper_util::{client::proxy::matcher::Intercept, rt::TokioIo};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpStream, lookup_host},
    time::{sleep, timeout},
};
use url::Host;

use super::{
    Connection, Denial, Right, Session,
    address::{is_public, looks_public},
    upstream::CONNECT_TIMEOUT,
};
use crate::config::{Authority, Reach};

/// A host's next address is tried after this, beside the earlier ones.
const NEXT_ADDRESS: Duration = Duration::from_millis(250);
const HOP_HEADERS: [&str; 8] = [
    "connection",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "trailer",
    "upgrade",
];

pub(super) async fn forward(session: &Arc<Session>, request: Request<Body>) -> Result<Response, Denial> {
    let tunnel = request.method() == Method::CONNECT;
    let invalid = |message: String| Denial::new(StatusCode::BAD_REQUEST, message);
    if !tunnel && request.uri().scheme_str() != Some("http") {
        return Err(invalid("The proxy takes http:// URLs, and CONNECT for everything else.".into()));
    }
    let named: Authority =
        request.uri().authority().map_or("", |authority| authority.as_str()).parse().map_err(invalid)?;
    let port = named.port.unwrap_or(if tunnel { 443 } else { 80 });
    let target = Authority { host: named.host.clone(), port: Some(port) };
    let url: Uri =
        format!("{}://{target}", if tunnel { "https" } else { "http" }).parse().map_err(anyhow::Error::new)?;

    let host_proxy = session.shared.upstream.proxy_for(&url);
    let connection = Connection::of(request.extensions())?;
    let addresses = permitted_addresses(session, &connection, &target.host, port, host_proxy.is_some()).await?;
    let stream = match &host_proxy {
        Some(proxy) => connect_to_proxy(proxy).await.map_err(|error| Denial::unreachable("The host's proxy", error))?,
        None => connect(&addresses.list).await.map_err(|error| Denial::unreachable(&target.to_string(), error))?,
    };
    // The host's own public address leads to its own services.
    if host_proxy.is_none()
        && addresses.public_only
        && stream.local_addr().ok().map(|own| own.ip()) == stream.peer_addr().ok().map(|peer| peer.ip())
    {
        return Err(refusal(session, &target.host, "is the host's own address"));
    }

    let failed = |error: anyhow::Error| Denial::unreachable(&target.to_string(), error);
    match (tunnel, host_proxy) {
        (true, None) => Ok(splice(&connection, request, stream)),
        (true, Some(proxy)) => {
            let through = tunnel_through(session, stream, &proxy, &target).await.map_err(failed)?;
            Ok(splice(&connection, request, TokioIo::new(through)))
        }
        (false, proxy) => pass_on(session, request, stream, proxy.as_ref(), &named).await.map_err(failed),
    }
}

pub(super) struct Addresses {
    pub list: Vec<SocketAddr>,
    pub public_only: bool,
}

/// The name is resolved once, here, and the connection goes to what was checked.
pub(super) async fn permitted_addresses(
    session: &Session,
    connection: &Connection,
    host: &Host,
    port: u16,
    proxied: bool,
) -> Result<Addresses, Denial> {
    let begin_using = |needs| connection.begin_using(session, Right::Host { host: host.clone(), port, needs });
    let public_only = match session.shared.groups.load(&session.group)?.settings.network.reach(host, port) {
        Reach::Nowhere => {
            return Err(refusal(session, host, &format!("on port {port} is outside this group's network rule")));
        }
        Reach::AnyAddress if proxied => {
            begin_using(Reach::AnyAddress)?;
            return Ok(Addresses { list: Vec::new(), public_only: false });
        }
        reach => reach == Reach::PublicAddresses,
    };
    let list = match host {
        Host::Ipv4(address) => vec![(*address, port).into()],
        Host::Ipv6(address) => vec![(*address, port).into()],
        Host::Domain(name) => match lookup_host((name.as_str(), port)).await {
            Ok(found) => found.collect(),
            // Behind a proxy, the host often cannot resolve outside names itself.
            Err(_) if proxied && looks_public(name) => Vec::new(),
            Err(error) => return Err(Denial::unreachable(name, error)),
        },
    };
    let all_public = list.iter().map(SocketAddr::ip).all(is_public);
    if public_only && !all_public {
        return Err(refusal(session, host, "is not a public address"));
    }
    begin_using(if all_public { Reach::PublicAddresses } else { Reach::AnyAddress })?;
    Ok(Addresses { list, public_only })
}

pub(super) fn refusal(session: &Session, host: &Host, fault: &str) -> Denial {
    if session.shared.groups.load(&session.group).is_ok_and(|group| group.problem.is_some()) {
        return Denial::forbidden(format!(
            "{host} {fault}, because its group.toml has a mistake that the owner must mend."
        ));
    }
    Denial::forbidden(format!(
        "{host} {fault}. The owner can allow it by listing \"{host}\" under `network` in groups/{}/group.toml.",
        session.group
    ))
}

async fn connect(addresses: &[SocketAddr]) -> anyhow::Result<TcpStream> {
    anyhow::ensure!(!addresses.is_empty(), "it has no address");
    let attempts = addresses.iter().zip(0..8).map(|(address, place)| {
        async move {
            sleep(NEXT_ADDRESS * place).await;
            TcpStream::connect(address).await
        }
        .boxed()
    });
    let (stream, _) = timeout(CONNECT_TIMEOUT, select_ok(attempts)).await??;
    stream.set_nodelay(true)?;
    Ok(stream)
}

async fn connect_to_proxy(proxy: &Intercept) -> anyhow::Result<TcpStream> {
    anyhow::ensure!(
        proxy.uri().scheme_str() == Some("http"),
        "only a proxy whose URL starts with http:// is supported"
    );
    let (host, port) =
        (proxy.uri().host().unwrap_or_default().trim_matches(['[', ']']), proxy.uri().port_u16().unwrap_or(80));
    let addresses = match host.parse::<IpAddr>() {
        Ok(address) => vec![(address, port).into()],
        Err(_) => lookup_host((host, port)).await?.collect(),
    };
    connect(&addresses).await
}

/// Answers a CONNECT, and then copies bytes both ways.
fn splice(
    connection: &Connection,
    mut request: Request<Body>,
    mut outside: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
) -> Response {
    tokio::spawn(connection.cut.clone().run_until_cancelled_owned(async move {
        let inside = hyper::upgrade::on(&mut request).await.ok()?;
        tokio::io::copy_bidirectional(&mut TokioIo::new(inside), &mut outside).await.ok()
    }));
    Response::default()
}

async fn tunnel_through(
    session: &Session,
    stream: TcpStream,
    proxy: &Intercept,
    target: &Authority,
) -> anyhow::Result<hyper::upgrade::Upgraded> {
    let request = Request::connect(target.to_string()).header(HOST, target.to_string()).body(Body::empty())?;
    let response = timeout(CONNECT_TIMEOUT, exchange(session, stream, request, Some(proxy))).await??;
    anyhow::ensure!(response.status().is_success(), "the host's proxy answered {}", response.status());
    Ok(hyper::upgrade::on(response).await?)
}

async fn pass_on(
    session: &Session,
    request: Request<Body>,
    stream: TcpStream,
    proxy: Option<&Intercept>,
    named: &Authority,
) -> anyhow::Result<Response> {
    let (mut head, body) = request.into_parts();
    let path = head.uri.path_and_query().map_or("/", |path| path.as_str());
    head.uri = if proxy.is_some() { format!("http://{named}{path}").parse()? } else { path.parse()? };
    drop_hop_headers(&mut head.headers);
    // Another Host header would reach another site at the same address.
    head.headers.insert(HOST, HeaderValue::try_from(named.to_string())?);
    let mut response = exchange(session, stream, Request::from_parts(head, body), proxy).await?;
    drop_hop_headers(response.headers_mut());
    Ok(response.map(Body::new))
}

async fn exchange(
    session: &Session,
    stream: TcpStream,
    mut request: Request<Body>,
    proxy: Option<&Intercept>,
) -> hyper::Result<Response<hyper::body::Incoming>> {
    request
        .headers_mut()
        .extend(proxy.and_then(Intercept::basic_auth).map(|credentials| (PROXY_AUTHORIZATION, credentials.clone())));
    let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    session.spawn(connection.with_upgrades());
    sender.send_request(request).await
}

pub(super) fn drop_hop_headers(headers: &mut HeaderMap) {
    let listed = headers.get_all(CONNECTION).iter().flat_map(|names| names.to_str().unwrap_or_default().split(','));
    for name in listed.map(|name| name.trim().to_owned()).chain(HOP_HEADERS.map(Into::into)).collect::<Vec<String>>() {
        headers.remove(name);
    }
}
