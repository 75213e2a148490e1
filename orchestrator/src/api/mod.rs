//! The HTTP API. Each route builds an action or reads a chat; none has logic of its own.

pub mod error;
pub mod events;
pub mod extract;
mod hooks;
mod mcp;
pub mod messages;
mod metrics;
mod openapi;
mod pace;
mod routes;

use std::{
    sync::{Arc, Mutex, PoisonError},
    time::{Duration, Instant},
};

use axum::{
    Json, Router,
    extract::{DefaultBodyLimit, Request, State},
    http::{HeaderMap, StatusCode, header::AUTHORIZATION},
    middleware::{self, Next},
    response::{IntoResponse, Response},
};
pub use error::ErrorBody;
use error::Result;
pub use events::ChatEvent;
use extract::Path;
pub use messages::{Accepted, NewMessage};
use serde::{Deserialize, Serialize};

use subtle::ConstantTimeEq;
use tokio_util::sync::CancellationToken;

use crate::{
    actions::Actions,
    names::GroupName,
    refusal::{Kind, refuse},
    sandbox::Sandboxes,
};

/// Room for the longest message, even if JSON must escape every byte.
const MAX_BODY_BYTES: usize = 2 << 20;

#[derive(Clone)]
pub struct Api {
    pub actions: Actions,
    pub sandboxes: Sandboxes,
    /// Ends the requests that are waiting for something.
    pub shutdown: CancellationToken,
    pub sign_ins: SignIns,
    pub pace: pace::Pace,
}

/// The codes of the dashboard's links that have not been used.
#[derive(Clone, Default)]
pub struct SignIns(Arc<Mutex<Vec<(String, Instant)>>>);

impl SignIns {
    const LIFE: Duration = Duration::from_secs(300);
    const KEPT: usize = 20;

    fn make(&self) -> String {
        let (code, mut codes) =
            (uuid::Uuid::new_v4().simple().to_string(), self.0.lock().unwrap_or_else(PoisonError::into_inner));
        codes.insert(0, (code.clone(), Instant::now()));
        codes.truncate(Self::KEPT);
        code
    }

    pub fn redeem(&self, given: &str) -> bool {
        let mut codes = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let used = codes.extract_if(.., |(code, _)| code.as_bytes().ct_eq(given.as_bytes()).into()).next();
        used.is_some_and(|(_, made)| made.elapsed() < Self::LIFE)
    }
}

#[derive(Serialize, Deserialize, schemars::JsonSchema)]
pub struct SignIn {
    pub path: String,
}

async fn sign_in(State(api): State<Api>) -> Json<SignIn> {
    Json(SignIn { path: format!("/sign-in?code={}", api.sign_ins.make()) })
}

async fn describe() -> Json<serde_json::Value> {
    Json(routes::all().description())
}

impl Api {
    pub fn router(self) -> Router {
        routes::all()
            .router
            .method_not_allowed_fallback(wrong_method)
            .fallback(no_route)
            .layer(middleware::from_fn_with_state(self.clone(), require_token))
            .layer(DefaultBodyLimit::max(MAX_BODY_BYTES))
            .with_state(self)
    }
}

/// Loopback is no proof of anything: a reverse proxy's requests come from there too.
async fn require_token(State(api): State<Api>, request: Request, next: Next) -> Result<Response> {
    let path = request.uri().path();
    let is_open = path == "/healthz" || path.starts_with("/hooks/");
    if !is_open
        && !bool::from(
            bearer_token(request.headers()).as_bytes().ct_eq(api.actions.settings.api_token.expose().as_bytes()),
        )
    {
        refuse!(
            Unauthorized,
            "Send `Authorization: Bearer TOKEN`. The token is CREEL_API_TOKEN, or else in state/api-token."
        );
    }
    Ok(next.run(request).await)
}

/// Empty if there is none.
fn bearer_token(headers: &HeaderMap) -> &str {
    let header = headers.get(AUTHORIZATION).and_then(|header| header.to_str().ok()?.split_once(' '));
    header.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")).map_or("", |(_, token)| token.trim())
}

/// A panic in a handler fails that request alone.
pub async fn contain_panics(request: Request, next: Next) -> Result<Response> {
    Ok(crate::incidents::contain_future(next.run(request)).await?)
}

async fn no_route() -> error::Error {
    Kind::NotFound.because("There is no such route. docs/api.md lists them.").into()
}

async fn wrong_method() -> Response {
    let refusal = Kind::Invalid.because("This route does not take that method.");
    (StatusCode::METHOD_NOT_ALLOWED, error::Error::from(refusal)).into_response()
}

#[derive(Serialize, Deserialize, schemars::JsonSchema)]
pub struct Log {
    pub log: String,
}

async fn log(State(api): State<Api>, Path(group): Path<GroupName>) -> Result<Json<Log>> {
    api.actions.groups.require(&group)?;
    Ok(Json(Log { log: api.sandboxes.log(&group).await? }))
}
