//! The model route: checks a call, holds it to the budget, adds the key, and meters the reply as it passes.

use std::{io, sync::Arc};

use axum::{body::Body, response::Response};
use bytes::Bytes;
use creel_protocol::{
    Protocol, TurnId,
    sandbox::{PROVIDER_HEADER, TURN_HEADER},
};
use hyper::{HeaderMap, Method, Request, StatusCode};
use tokio::sync::mpsc;

use super::{
    Denial, Session,
    budget::Reservation,
    meter::{Meter, Reading},
    model_request::ModelRequest,
    provider_call::{ProviderReply, only},
    truncation::Sample,
};
use crate::config::{GroupSettings, ModelChoice, Provider, Providers, Redactor};

/// What Anthropic's API takes.
const MAX_REQUEST_BYTES: usize = 32 << 20;
const MAX_REPLY_BYTES: usize = 64 << 20;
const REPLY_HEADERS: [&str; 4] = ["content-type", "retry-after", "retry-after-ms", "x-should-retry"];

pub(super) async fn forward(session: &Arc<Session>, request: Request<Body>) -> Result<Response, Denial> {
    let shared = &session.shared;
    let providers = &shared.settings.providers;
    let (head, body) = request.into_parts();
    let group = shared.groups.load(&session.group)?.settings;

    let no_route = || Denial::new(StatusCode::NOT_FOUND, "The gateway has no such route.");
    let protocol = Protocol::ALL.into_iter().find(|protocol| protocol.gateway_path() == head.uri.path());
    let protocol = protocol.ok_or_else(no_route)?;
    let mut candidates = candidates(providers, &group, &head.headers);
    candidates.retain(|model| model.provider.api() == protocol.api());
    if candidates.is_empty() && !head.headers.contains_key(PROVIDER_HEADER) {
        return Err(no_route());
    }
    if head.method != Method::POST {
        return Err(Denial::new(StatusCode::METHOD_NOT_ALLOWED, "The model route takes only POST."));
    }

    let place = Arc::clone(&session.calls).acquire_owned().await.map_err(anyhow::Error::new)?;
    let too_large =
        |_| Denial::new(StatusCode::PAYLOAD_TOO_LARGE, "This conversation is over 32 MiB. Send /new to start another.");
    let body = axum::body::to_bytes(body, MAX_REQUEST_BYTES).await.map_err(too_large)?;
    let call = ModelRequest::parse(protocol, &body, shared.settings.max_output_tokens, &session.passed)?;
    let model = candidates.into_iter().find(|model| model.name == call.model());
    let model = model.ok_or_else(|| not_allowed(providers, &group))?;

    let turn = turn_of(&head.headers);
    let reservation = Reservation::take(session, &group, turn, model, call.most().into()).await?;
    crate::fail_point::reach("model-call-reserved");
    let sent = shared.upstream.call_model(model.provider, &call, reservation.output_tokens(), &head.headers).await;

    let (status, headers, body) = match sent {
        Err(error) => return Err(unreachable(model.provider, reservation, error).await),
        Ok(ProviderReply::Refused { status, headers, mut body }) => {
            reservation.cancel().await;
            // Some servers repeat a key that they refuse.
            shared.redactor.in_place(&mut body);
            (status, only(&headers, &REPLY_HEADERS), body.into())
        }
        Ok(ProviderReply::Accepted(reply)) => {
            let status = reply.status();
            let headers = only(reply.headers(), &REPLY_HEADERS);
            let meter = Meter::new(protocol.api(), &headers);
            let sample = Sample::of(model, &call, turn);
            let (sender, mut chunks) = mpsc::channel(8);
            let relaying = Arc::clone(session);
            session.spawn(async move {
                let (reading, end) = relay(reply, meter, &relaying.shared.redactor, &sender).await;
                if let (Some(sample), Reading::Metered(tokens)) = (sample, &reading) {
                    sample.check(&relaying, tokens.all_input()).await;
                }
                // The usage is stored before the stream ends, so whoever sees a turn's end sees its cost.
                reservation.settle(reading).await;
                let _ = sender.send(end).await;
                drop(place);
            });
            (
                status,
                headers,
                Body::from_stream(futures_util::stream::poll_fn(move |context| chunks.poll_recv(context))),
            )
        }
    };
    let mut response = Response::new(body);
    *response.status_mut() = status;
    *response.headers_mut() = headers;
    Ok(response)
}

/// The models that the group may call, at the provider that the request names, if it names one.
pub(super) fn candidates<'a>(
    providers: &'a Providers,
    group: &'a GroupSettings,
    headers: &HeaderMap,
) -> Vec<ModelChoice<'a>> {
    let mut models = providers.allowed_for(group);
    if let Some(wanted) = headers.get(PROVIDER_HEADER) {
        models.retain(|model| wanted == model.provider.name.as_str());
    }
    models
}

pub(super) fn not_allowed(providers: &Providers, group: &GroupSettings) -> Denial {
    let allowed = providers.list_allowed(group);
    Denial::forbidden(format!("This group may call only {allowed}. `model` and `models` in group.toml set that."))
}

pub(super) fn turn_of(headers: &HeaderMap) -> Option<TurnId> {
    headers.get(TURN_HEADER)?.to_str().ok()?.parse().ok()
}

/// Settles a call that got no reply.
pub(super) async fn unreachable(provider: &Provider, reservation: Reservation, error: reqwest::Error) -> Denial {
    // After any other error the API may have taken the call, and the reservation stands as its cost.
    if error.is_connect() {
        reservation.cancel().await;
    }
    Denial::unreachable(&format!("the model's API at {}", provider.base_url), error)
}

/// Passes the reply on. Returns what it cost, and the last item of the stream, which is still to be sent.
async fn relay(
    mut reply: reqwest::Response,
    mut meter: Meter,
    redactor: &Redactor,
    sender: &mpsc::Sender<io::Result<Bytes>>,
) -> (Reading, io::Result<Bytes>) {
    let mut held = Vec::new();
    let mut relayed = 0;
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
    let end = if whole { Ok(held.into()) } else { Err(io::ErrorKind::ConnectionAborted.into()) };
    (meter.finish(whole), end)
}
