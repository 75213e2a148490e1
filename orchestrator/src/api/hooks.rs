//! `POST /hooks/{name}`. It takes no API token: each webhook has a secret of its own.

use axum::{
    Json,
    body::{Body, to_bytes},
    extract::State,
    http::{HeaderMap, StatusCode},
};
use serde::Serialize;

use super::{Api, bearer_token, error::Result, extract::Path};
use crate::{
    actions::{Delivery, MAX_PAYLOAD_BYTES, Proof},
    names::HookName,
    refusal::Kind,
};

const SECRET_HEADERS: &[&str] = &["x-creel-secret", "x-gitlab-token"];
const ID_HEADERS: &[&str] = &["x-github-delivery", "idempotency-key", "x-delivery-id", "webhook-id"];

#[derive(Serialize, schemars::JsonSchema)]
pub(super) struct Taken {
    /// Whether this delivery's id had been seen before, so that nothing runs.
    duplicate: bool,
}

pub(super) async fn deliver(
    State(api): State<Api>,
    Path(name): Path<HookName>,
    headers: HeaderMap,
    body: Body,
) -> Result<(StatusCode, Json<Taken>)> {
    let first = |names: &[&str]| {
        names
            .iter()
            .filter_map(|name| headers.get(*name)?.to_str().ok())
            .map(str::trim)
            .find(|value| !value.is_empty())
            .map(String::from)
    };
    let proof = match first(&["x-hub-signature-256"]) {
        Some(signature) => Proof::Signature(signature),
        None => Proof::Secret(first(SECRET_HEADERS).unwrap_or_else(|| bearer_token(&headers).into())),
    };
    let too_large = |_| Kind::TooLarge.because("A webhook's body may have at most 512 KiB.");
    let body = to_bytes(body, MAX_PAYLOAD_BYTES).await.map_err(too_large)?;
    let new = api.actions.deliver(Delivery { name, proof, id: first(ID_HEADERS), body }).await?;
    Ok((if new { StatusCode::ACCEPTED } else { StatusCode::OK }, Json(Taken { duplicate: !new })))
}
