//! The model route: checks a call, holds it to the budget, adds the key, and meters the reply as it passes.

use std::{io, sync::Arc};

use axum::{body::Body, response::Response};
use bytes::Bytes;
use creel_protocol::{Api, Engine, sandbox::TURN_HEADER};
use hyper::{
    HeaderMap, Method, Request, StatusCode,
    header::{CONTENT_TYPE, HeaderName},
};
use tokio::sync::mpsc;

use super::{
    Denial, Session,
    budget::Reservation,
    meter::Meter,
    model_request::{Form, ModelRequest},
};
use crate::config::{Credential, Provider, Redactor};

/// What Anthropic's API takes.
const MAX_REQUEST_BYTES: usize = 32 << 20;
const MAX_REPLY_BYTES: usize = 64 << 20;
const MAX_ERROR_BYTES: usize = 64 << 10;
/// Every other header is dropped, and so is any credential that the sandbox sent.
const REQUEST_HEADERS: [&str; 3] = ["accept", "anthropic-version", "anthropic-beta"];
const REPLY_HEADERS: [&str; 4] = ["content-type", "retry-after", "retry-after-ms", "x-should-retry"];

pub(super) async fn forward(session: &Arc<Session>, request: Request<Body>) -> Result<Response, Denial> {
    let (shared, (head, body)) = (&session.shared, request.into_parts());
    let group = shared.groups.load(&session.group)?.settings;
    let routed = shared.settings.provider_of(&group).and_then(|provider| match head.uri.path() {
        path if path == provider.api.gateway_path() => {
            Some((provider, if provider.api == Api::Anthropic { Form::Messages } else { Form::Chat }))
        }
        "/openai/v1/responses" if group.engine == Engine::Codex => Some((provider, Form::Responses)),
        _ => None,
    });
    let (provider, form) =
        routed.ok_or_else(|| Denial::new(StatusCode::NOT_FOUND, "The gateway has no such route."))?;
    if head.method != Method::POST {
        return Err(Denial::new(StatusCode::METHOD_NOT_ALLOWED, "The model route takes only POST."));
    }
    let place = Arc::clone(&session.calls).acquire_owned().await.map_err(anyhow::Error::new)?;
    let too_large =
        |_| Denial::new(StatusCode::PAYLOAD_TOO_LARGE, "This conversation is over 32 MiB. Send /new to start another.");
    let body = axum::body::to_bytes(body, MAX_REQUEST_BYTES).await.map_err(too_large)?;
    let (models, output) = (shared.settings.models_of(&group), shared.settings.max_output_tokens);
    let call = ModelRequest::parse(form, &body, &models, output, &session.passed)?;

    let turn = head.headers.get(TURN_HEADER).and_then(|turn| turn.to_str().ok()?.parse().ok());
    let reservation = Reservation::take(session, &group, turn, call.model(), call.most()).await?;
    crate::fail_point::reach("model-call-reserved");
    let checked = call.into_body(reservation.output_tokens());
    drop(body);
    let mut reply = match upstream_request(session, provider, form, &head.headers).body(checked).send().await {
        Ok(reply) => reply,
        Err(error) => {
            // After any other error the API may have taken the call, and the reservation stands as its cost.
            if error.is_connect() {
                reservation.cancel().await;
            }
            return Err(Denial::unreachable(&format!("the model's API at {}", provider.base_url), error));
        }
    };

    let (status, headers) = (reply.status(), only(reply.headers(), &REPLY_HEADERS));
    let body = if status.is_success() {
        let (sender, mut chunks) = mpsc::channel(8);
        let (meter, redactor) = (Meter::new(provider.api, &headers), shared.redactor.clone());
        session.spawn(async move {
            relay(reply, meter, reservation, redactor, sender).await;
            drop(place);
        });
        Body::from_stream(futures_util::stream::poll_fn(move |context| chunks.poll_recv(context)))
    } else {
        reservation.cancel().await;
        let mut error = Vec::new();
        while error.len() < MAX_ERROR_BYTES
            && let Ok(Some(chunk)) = reply.chunk().await
        {
            error.extend(chunk);
        }
        // Some servers repeat a key that they refuse.
        shared.redactor.in_place(&mut error);
        error.into()
    };
    let mut response = Response::new(body);
    (*response.status_mut(), *response.headers_mut()) = (status, headers);
    Ok(response)
}

fn upstream_request(
    session: &Session,
    provider: &Provider,
    form: Form,
    headers: &HeaderMap,
) -> reqwest::RequestBuilder {
    let url = provider.endpoint(match form {
        Form::Messages => "/messages",
        Form::Chat => "/chat/completions",
        Form::Responses => "/responses",
    });
    let request = session.shared.upstream.client.post(url).headers(only(headers, &REQUEST_HEADERS));
    let request = request.header(CONTENT_TYPE, "application/json");
    // Clients of the 2023 version send a key in `x-api-key`, and clients of later ones as a bearer token.
    let old_version = headers.get("anthropic-version").is_none_or(|version| version.as_bytes().starts_with(b"2023"));
    match &provider.credential {
        Some(Credential::AnthropicKey(key)) if old_version => request.header("x-api-key", key.expose()),
        Some(Credential::AnthropicKey(key) | Credential::Bearer(key)) => request.bearer_auth(key.expose()),
        None => request,
    }
}

fn only(headers: &HeaderMap, names: &[&str]) -> HeaderMap {
    let kept = headers.iter().filter(|(name, _)| names.contains(&name.as_str()));
    kept.map(|(name, value)| (HeaderName::clone(name), value.clone())).collect()
}

/// The usage is stored before the stream ends, so whoever sees a turn's end sees its cost.
async fn relay(
    mut reply: reqwest::Response,
    mut meter: Meter,
    reservation: Reservation,
    redactor: Redactor,
    sender: mpsc::Sender<io::Result<Bytes>>,
) {
    let (mut held, mut relayed) = (Vec::new(), 0);
    let whole = loop {
        let chunk = tokio::select! {
            chunk = reply.chunk() => chunk,
            () = sender.closed() => break false,
        };
        match chunk {
            Ok(Some(chunk)) if relayed + chunk.len() <= MAX_REPLY_BYTES => {
                relayed += chunk.len();
                meter.push(&chunk);
                let _ = sender.send(Ok(redactor.chunk(&mut held, &chunk).into())).await;
            }
            Ok(None) => break true,
            Ok(Some(_)) | Err(_) => break false,
        }
    };
    // Hanging up is what makes the API stop generating.
    drop(reply);
    reservation.settle(meter.finish(whole)).await;
    let _ = sender.send(if whole { Ok(held.into()) } else { Err(io::ErrorKind::ConnectionAborted.into()) }).await;
}
