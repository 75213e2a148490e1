//! The HTTP API. Each route builds an action or reads a chat; none has logic of its own.

mod error;
mod events;
mod extract;
mod hooks;
mod messages;
mod routes;

use axum::{
    Json, Router,
    extract::{DefaultBodyLimit, Request, State},
    http::{HeaderMap, StatusCode, header::AUTHORIZATION},
    middleware::{self, Next},
    response::{IntoResponse, Response},
    routing::{get, post},
};
pub use error::ErrorBody;
use error::Result;
pub use events::ChatEvent;
use extract::Path;
pub use messages::{Accepted, NewMessage};
use serde::{Deserialize, Serialize};
use serde_json::json;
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
}

impl Api {
    pub fn router(self) -> Router {
        let private = routes::router()
            .route("/groups/{group}/log", get(log))
            .route("/groups/{group}/events", get(events::stream))
            .route("/groups/{group}/messages", get(messages::list).post(messages::send))
            .route("/groups/{group}/messages/{seq}", get(messages::trail))
            .route("/groups/{group}/messages/{seq}/file", get(messages::file))
            .method_not_allowed_fallback(wrong_method)
            .fallback(no_route)
            .layer(middleware::from_fn_with_state(self.clone(), require_token));
        Router::new()
            .route("/healthz", get(|| async { Json(json!({"status": "ok"})) }))
            .route("/hooks/{name}", post(hooks::deliver))
            .method_not_allowed_fallback(wrong_method)
            .nest("/api/v1", private)
            .fallback(no_route)
            .layer(DefaultBodyLimit::max(MAX_BODY_BYTES))
            .with_state(self)
    }
}

/// Loopback is no proof of anything: a reverse proxy's requests come from there too.
async fn require_token(State(api): State<Api>, request: Request, next: Next) -> Result<Response> {
    if !bool::from(bearer_token(request.headers()).as_bytes().ct_eq(api.actions.settings.api_token.expose().as_bytes()))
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

async fn no_route() -> error::Error {
    Kind::NotFound.because("There is no such route. docs/api.md lists them.").into()
}

async fn wrong_method() -> Response {
    let refusal = Kind::Invalid.because("This route does not take that method.");
    (StatusCode::METHOD_NOT_ALLOWED, error::Error::from(refusal)).into_response()
}

#[derive(Serialize, Deserialize)]
pub struct Log {
    pub log: String,
}

async fn log(State(api): State<Api>, Path(group): Path<GroupName>) -> Result<Json<Log>> {
    api.actions.groups.require(&group)?;
    Ok(Json(Log { log: api.sandboxes.log(&group).await? }))
}
