//! Axum's extractors, with our errors.

use axum::{
    extract::{self, FromRequest, FromRequestParts, Request},
    http::{StatusCode, request::Parts},
};
use bytes::Bytes;
use serde::de::DeserializeOwned;

use super::error::{Error, Result};
use crate::refusal::Kind;

pub struct Path<T>(pub T);

impl<T: DeserializeOwned + Send, S: Send + Sync> FromRequestParts<S> for Path<T> {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        let path = extract::Path::from_request_parts(parts, state).await;
        Ok(Self(path.map_err(|error| Kind::NotFound.because(error.body_text()))?.0))
    }
}

pub struct Query<T>(pub T);

impl<T: DeserializeOwned, S: Send + Sync> FromRequestParts<S> for Query<T> {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        Ok(Self(extract::Query::try_from_uri(&parts.uri).map_err(|error| Kind::Invalid.because(error.body_text()))?.0))
    }
}

/// JSON under any content type and in any encoding that an editor saves, so that a bare `curl -d` works.
pub struct Body<T>(pub T);

impl<T: DeserializeOwned, S: Send + Sync> FromRequest<S> for Body<T> {
    type Rejection = Error;

    async fn from_request(request: Request, state: &S) -> Result<Self> {
        let bytes = Bytes::from_request(request, state).await.map_err(|error| match error.status() {
            StatusCode::PAYLOAD_TOO_LARGE => Kind::TooLarge.because("A request's body may have at most 2 MiB."),
            _ => Kind::Invalid.because(error.body_text()),
        })?;
        let text =
            creel_protocol::text::decode(&bytes).map_err(|_| Kind::Invalid.because("The body is not UTF-8 text."))?;
        // Serde would read a list as the fields in their order.
        if text.trim_start().starts_with('[') {
            return Err(Kind::Invalid.because("The body must be a JSON object.").into());
        }
        Ok(Self(
            serde_json::from_str(&text)
                .map_err(|error| Kind::Invalid.because(format!("The JSON body is wrong: {error}")))?,
        ))
    }
}
