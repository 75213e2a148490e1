//! The HTTP API. Each route builds an action or reads a chat; none has logic of its own.

mod error;
mod events;
mod extract;
mod messages;

use axum::{
    Json, Router,
    extract::{DefaultBodyLimit, Request, State},
    http::{StatusCode, header::AUTHORIZATION},
    middleware::{self, Next},
    response::{IntoResponse, Response},
    routing::{get, post},
};
pub use error::ErrorBody;
use error::Result;
pub use events::ChatEvent;
use extract::{Body, Path, Query};
pub use messages::{Accepted, NewMessage};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use subtle::ConstantTimeEq;
use tokio_util::sync::CancellationToken;

use crate::{
    actions::{Action, Actions, Caller, Reply},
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
        let private = Router::new()
            .route("/actions", post(perform))
            .route("/status", get(status))
            .route("/usage", get(usage))
            .route("/groups", get(list_groups).post(add_group))
            .route("/groups/{group}", get(show_group).delete(remove_group))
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
            .method_not_allowed_fallback(wrong_method)
            .nest("/api/v1", private)
            .fallback(no_route)
            .layer(DefaultBodyLimit::max(MAX_BODY_BYTES))
            .with_state(self)
    }

    async fn content(&self, action: Action) -> Result<Json<Value>> {
        Ok(Json(self.actions.perform(Caller::owner(), action).await?.content()))
    }
}

/// Loopback is no proof of anything: a reverse proxy's requests come from there too.
async fn require_token(State(api): State<Api>, request: Request, next: Next) -> Result<Response> {
    let header = request.headers().get(AUTHORIZATION).and_then(|header| header.to_str().ok()).unwrap_or_default();
    let (scheme, token) = header.split_once(' ').unwrap_or_default();
    let matches = token.trim().as_bytes().ct_eq(api.actions.settings.api_token.expose().as_bytes());
    if !(scheme.eq_ignore_ascii_case("bearer") && bool::from(matches)) {
        refuse!(
            Unauthorized,
            "Send `Authorization: Bearer TOKEN`. The token is CREEL_API_TOKEN, or else in state/api-token."
        );
    }
    Ok(next.run(request).await)
}

async fn no_route() -> error::Error {
    Kind::NotFound.because("There is no such route. docs/api.md lists them.").into()
}

async fn wrong_method() -> Response {
    let refusal = Kind::Invalid.because("This route does not take that method.");
    (StatusCode::METHOD_NOT_ALLOWED, error::Error::from(refusal)).into_response()
}

async fn perform(State(api): State<Api>, Body(action): Body<Action>) -> Result<Json<Reply>> {
    Ok(Json(api.actions.perform(Caller::owner(), action).await?))
}

async fn status(State(api): State<Api>) -> Result<Json<Value>> {
    api.content(Action::Status {}).await
}

#[derive(Deserialize)]
struct UsageQuery {
    group: Option<GroupName>,
    days: Option<u16>,
}

async fn usage(State(api): State<Api>, Query(UsageQuery { group, days }): Query<UsageQuery>) -> Result<Json<Reply>> {
    perform(State(api), Body(Action::Usage { group, days })).await
}

async fn list_groups(api: State<Api>) -> Result<Json<Reply>> {
    perform(api, Body(Action::ListGroups {})).await
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct NewGroup {
    name: GroupName,
}

async fn add_group(
    State(api): State<Api>,
    Body(NewGroup { name }): Body<NewGroup>,
) -> Result<(StatusCode, Json<Value>)> {
    Ok((StatusCode::CREATED, api.content(Action::AddGroup { group: name }).await?))
}

async fn show_group(State(api): State<Api>, Path(group): Path<GroupName>) -> Result<Json<Value>> {
    api.content(Action::ShowGroup { group: Some(group) }).await
}

async fn remove_group(State(api): State<Api>, Path(group): Path<GroupName>) -> Result<Json<Value>> {
    api.content(Action::RemoveGroup { group }).await
}

#[derive(Serialize, Deserialize)]
pub struct Log {
    pub log: String,
}

async fn log(State(api): State<Api>, Path(group): Path<GroupName>) -> Result<Json<Log>> {
    api.actions.groups.require(&group)?;
    Ok(Json(Log { log: api.sandboxes.log(&group).await? }))
}
