//! The gateway's own errors, in a form that model clients, curl and the agent can all read.

use std::sync::{Mutex, PoisonError};

use axum::{
    Json,
    response::{IntoResponse, Response},
};
use creel_protocol::{sandbox::GATEWAY_ERROR_HEADER, text::one_line};
use hyper::{StatusCode, ext::ReasonPhrase, header::RETRY_AFTER};
use serde_json::json;

use super::Session;
use crate::refusal::{Kind, Refusal};

const LOGGED_PER_MINUTE: u64 = 60;

/// Keeps one sandbox from filling the log. It holds the minute, and the refusals in it so far.
#[derive(Default)]
pub struct LogQuota(Mutex<(i64, u64)>);

impl LogQuota {
    /// How many refusals came before this one in this minute.
    fn take(&self) -> u64 {
        let (mut quota, minute) =
            (self.0.lock().unwrap_or_else(PoisonError::into_inner), chrono::Utc::now().timestamp() / 60);
        *quota = (minute, if quota.0 == minute { quota.1 + 1 } else { 0 });
        quota.1
    }
}

#[derive(Debug)]
pub struct Denial {
    pub status: StatusCode,
    pub message: String,
}

impl Denial {
    pub fn new(status: StatusCode, message: impl Into<String>) -> Self {
        Self { status, message: message.into() }
    }

    pub fn forbidden(message: impl Into<String>) -> Self {
        Self::new(StatusCode::FORBIDDEN, message)
    }

    /// Only the root cause is given: the rest of a client's error holds the URL, which may hold a token.
    pub fn unreachable(what: &str, error: impl Into<anyhow::Error>) -> Self {
        Self::new(StatusCode::BAD_GATEWAY, format!("{what} cannot be reached ({})", error.into().root_cause()))
    }

    pub(super) fn respond(self, session: &Session) -> Response {
        let message = one_line(&session.shared.redactor.text(&self.message), 600).replace(char::is_control, "");
        match session.log_quota.take() {
            ..LOGGED_PER_MINUTE => {
                tracing::warn!(group = %session.group, "the gateway refused a call: {message}");
                let (store, group, reason) = (session.shared.store.clone(), session.group.clone(), message.clone());
                tokio::spawn(async move { store.run_unsynced(move |db| db.note_refusal(&group, &reason)).await });
            }
            LOGGED_PER_MINUTE => tracing::warn!(group = %session.group, "more refusals in this minute are not logged"),
            _ => {}
        }
        let body = json!({"type": "error", "error": {"type": "gateway_error", "message": message}});
        let mut response = (self.status, [(GATEWAY_ERROR_HEADER, "1")], Json(body)).into_response();
        if self.status == StatusCode::TOO_MANY_REQUESTS {
            response.headers_mut().insert(RETRY_AFTER, 5.into());
        }
        // A client whose CONNECT is refused shows the status line at most.
        if let Ok(reason) = ReasonPhrase::try_from(message) {
            response.extensions_mut().insert(reason);
        }
        response
    }
}

impl From<anyhow::Error> for Denial {
    fn from(error: anyhow::Error) -> Self {
        match error.downcast::<Refusal>() {
            Ok(refusal) if refusal.kind == Kind::Failed => {
                Self::new(StatusCode::INTERNAL_SERVER_ERROR, refusal.message)
            }
            Ok(refusal) => Self::forbidden(refusal.message),
            Err(error) => Self::new(StatusCode::SERVICE_UNAVAILABLE, format!("{error:#}")),
        }
    }
}
