//! The route to named services: `/services/NAME/…` goes to that service's URL, with its credential added.

use std::sync::Arc;

use axum::{body::Body, response::Response};
use futures_util::stream;
use hyper::{
    Method, Request, StatusCode, Uri,
    header::{ACCEPT_ENCODING, AUTHORIZATION, CONTENT_LENGTH, HeaderValue},
};
use percent_encoding::percent_decode_str;
use url::Url;

use super::{Connection, Denial, Right, Session, proxy::drop_hop_headers};
use crate::{
    config::{Placement, Service},
    names::ServiceName,
};

pub const PREFIX: &str = "/services/";
const MAX_REQUEST_BYTES: usize = 32 << 20;
const METHODS: [Method; 7] =
    [Method::GET, Method::HEAD, Method::POST, Method::PUT, Method::PATCH, Method::DELETE, Method::OPTIONS];

pub(super) async fn forward(session: &Arc<Session>, request: Request<Body>) -> Result<Response, Denial> {
    let (shared, (mut head, body)) = (&session.shared, request.into_parts());
    let rest = head.uri.path().strip_prefix(PREFIX).unwrap_or_default();
    let (name, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
    let name: ServiceName = name.parse().map_err(Denial::forbidden)?;
    let granted = shared.groups.load(&session.group)?.settings.services.contains(&name);
    let Some(service) = shared.settings.services.get(&name).filter(|_| granted) else {
        return Err(Denial::forbidden(format!(
            "This group has no service `{name}`. The owner can define it under [services.{name}] in creel.toml, \
             and grant it under `services` in groups/{}/group.toml.",
            session.group
        )));
    };
    Connection::of(&head.extensions)?.begin_using(session, Right::Service(name.clone()))?;
    if !METHODS.contains(&head.method) {
        return Err(Denial::new(
            StatusCode::METHOD_NOT_ALLOWED,
            "The gateway does not pass that method on to a service.",
        ));
    }
    let url = address(service, path, &head.uri)?;
    let _place = session.calls.acquire().await.map_err(anyhow::Error::new)?;
    let too_large = |_| Denial::new(StatusCode::PAYLOAD_TOO_LARGE, "A request to a service may have at most 32 MiB.");
    let body = axum::body::to_bytes(body, MAX_REQUEST_BYTES).await.map_err(too_large)?;

    drop_hop_headers(&mut head.headers);
    for name in ["host", "authorization", "content-length", "transfer-encoding", "expect", "range"] {
        head.headers.remove(name);
    }
    // A reply that is compressed or cut into ranges could not be searched for the credential.
    head.headers.insert(ACCEPT_ENCODING, HeaderValue::from_static("identity"));
    let header = match &service.credential {
        Some((Placement::Bearer, secret)) => Some((AUTHORIZATION, format!("Bearer {}", secret.expose()))),
        Some((Placement::Header(name), secret)) => Some((name.clone(), secret.expose().into())),
        Some((Placement::Query(_), _)) | None => None,
    };
    if let Some((name, value)) = header {
        head.headers.insert(name, value.try_into().map_err(anyhow::Error::new)?);
    }
    let sent = shared.upstream.client.request(head.method, url).headers(head.headers).body(body).send().await;
    let reply = sent.map_err(|error| Denial::unreachable(&format!("The service `{name}`"), error))?;

    let (status, mut headers, redactor) = (reply.status(), reply.headers().clone(), shared.redactor.clone());
    drop_hop_headers(&mut headers);
    headers.remove(CONTENT_LENGTH);
    for value in headers.values_mut() {
        let mut bytes = value.as_bytes().to_vec();
        redactor.in_place(&mut bytes);
        *value = bytes.try_into().map_err(anyhow::Error::new)?;
    }
    let chunks = stream::unfold(Some((reply, Vec::new(), redactor)), async |state| {
        let (mut reply, mut held, redactor) = state?;
        Some(match reply.chunk().await {
            Ok(Some(chunk)) => (Ok(redactor.chunk(&mut held, &chunk)), Some((reply, held, redactor))),
            Ok(None) => (Ok(held), None),
            Err(error) => (Err(error.without_url()), None),
        })
    });
    let mut response = Response::new(Body::from_stream(chunks));
    (*response.status_mut(), *response.headers_mut()) = (status, headers);
    Ok(response)
}

/// The path cannot climb out of the service's own, however often the server decodes it.
fn address(service: &Service, path: &str, asked: &Uri) -> Result<Url, Denial> {
    let decoded = (0..3).fold(path.to_owned(), |path, _| percent_decode_str(&path).decode_utf8_lossy().into_owned());
    if decoded.split(['/', '\\', ';']).any(|segment| segment == "..") {
        return Err(Denial::forbidden("A service's path may not hold `..`."));
    }
    let mut url = if path.is_empty() { service.url.0.clone() } else { service.url.join(path) };
    let query: Vec<&str> = service.url.0.query().into_iter().chain(asked.query()).collect();
    url.set_query((!query.is_empty()).then(|| query.join("&")).as_deref());
    if let Some((Placement::Query(parameter), secret)) = &service.credential {
        url.query_pairs_mut().append_pair(parameter, secret.expose());
    }
    Ok(url)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_stays_beneath_the_services_own() {
        let credential = Some((Placement::Query("key".into()), "s&t".parse().unwrap()));
        let service = Service {
            url: "https://a.example/repos/me?v=1".parse().unwrap(),
            description: String::new(),
            credential,
            search: None,
        };
        let url = |path| address(&service, path, &Uri::from_static("/?q=a+b")).map(String::from).ok();
        assert_eq!(url("/x%2Fy").unwrap(), "https://a.example/repos/me/x%2Fy?v=1&q=a+b&key=s%26t");
        assert_eq!(url("//b.example").unwrap(), "https://a.example/repos/me//b.example?v=1&q=a+b&key=s%26t");
        for path in ["/../you", "/%2e%2E/you", "/a/..%2f..%2fyou", "/%252e%252e/you", "/..\\you", "/..;/you"] {
            assert_eq!(url(path), None, "{path}");
        }
    }
}
