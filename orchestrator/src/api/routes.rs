//! The routes that are an action and nothing else.

use axum::{
    Json, Router,
    extract::State,
    http::StatusCode,
    routing::{MethodFilter, MethodRouter, get, on, post},
};
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::Value;

use super::{
    Api,
    error::Result,
    extract::{Body, Path, Query},
};
use crate::{
    actions::{Action, Caller, Reply},
    config::GroupEdit,
    names::{ChatId, GroupName},
};

#[derive(Deserialize)]
struct Filter {
    group: Option<GroupName>,
    days: Option<u16>,
    limit: Option<u32>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct NewGroup {
    name: GroupName,
    #[serde(default)]
    chats: Vec<ChatId>,
}

pub(super) fn router() -> Router<Api> {
    use Action::*;
    let (read, change, remove) = (MethodFilter::GET, MethodFilter::POST, MethodFilter::DELETE);
    Router::new()
        .route("/actions", post(async |State(api): State<Api>, Body(action)| api.reply(action).await))
        .route("/status", get(async |State(api): State<Api>| api.content(Status {}).await))
        .route("/usage", listing(|Filter { group, days, .. }| Usage { group, days }))
        .route("/audit", listing(|Filter { limit, .. }| Audit { limit }))
        .route("/chats", listing(|_| ListChats {}))
        .route("/groups", listing(|_| ListGroups {}))
        .route("/groups", creating(|NewGroup { name, chats }| AddGroup { group: name, chats }))
        .route("/groups/{group}", by_path(read, |group| ShowGroup { group: Some(group) }))
        .route("/groups/{group}", patching(|group, edit| Configure(Box::new(GroupEdit { group: Some(group), ..edit }))))
        .route("/groups/{group}", by_path(remove, |group| RemoveGroup { group }))
        .route("/groups/{group}/pause", by_path(change, |group| PauseGroup { group: Some(group) }))
        .route("/groups/{group}/resume", by_path(change, |group| ResumeGroup { group: Some(group) }))
        .route("/tasks", listing(|Filter { group, .. }| ListTasks { group }))
        .route("/tasks", creating(AddTask))
        .route("/tasks/{id}", by_path(read, |id| ShowTask { id }))
        .route("/tasks/{id}", patching(|id, set| EditTask { id, set }))
        .route("/tasks/{id}", by_path(remove, |id| RemoveTask { id: Some(id) }))
        .route("/tasks/{id}/pause", by_path(change, |id| PauseTask { id: Some(id) }))
        .route("/tasks/{id}/resume", by_path(change, |id| ResumeTask { id: Some(id) }))
        .route("/tasks/{id}/run", by_path(change, |id| RunTask { id }))
        .route("/webhooks", listing(|Filter { group, .. }| ListWebhooks { group }))
        .route("/webhooks", creating(AddWebhook))
        .route("/webhooks/{name}", by_path(read, |name| ShowWebhook { name }))
        .route("/webhooks/{name}", by_path(remove, |name| RemoveWebhook { name }))
        .route("/webhooks/{name}/rotate", by_path(change, |name| RotateWebhook { name }))
        .route("/workflows", listing(|_| ListWorkflows {}))
        .route("/runs", creating(RunWorkflow))
        .route("/runs/{id}", by_path(read, |id| ShowRun { id }))
        .route("/runs/{id}/cancel", by_path(change, |id| CancelRun { id }))
        .route("/runs/{id}/retry", by_path(change, |id| RetryRun { id }))
        .route("/approvals", listing(|_| ListApprovals {}))
        .route("/approvals/{id}/approve", by_path(change, |id| Approve { id: Some(id) }))
        .route("/approvals/{id}/deny", by_path(change, |id| Deny { id: Some(id), reason: None }))
}

impl Api {
    async fn reply(&self, action: Action) -> Result<Json<Reply>> {
        Ok(Json(self.actions.perform(Caller::owner(), action).await?))
    }

    async fn content(&self, action: Action) -> Result<Json<Value>> {
        Ok(Json(self.reply(action).await?.content()))
    }
}

/// The list stands under its name, as in `{"tasks": […]}`.
fn listing(action: fn(Filter) -> Action) -> MethodRouter<Api> {
    get(async move |State(api): State<Api>, Query(filter)| api.reply(action(filter)).await)
}

fn creating<T: DeserializeOwned + Send + 'static>(action: fn(T) -> Action) -> MethodRouter<Api> {
    post(async move |State(api): State<Api>, Body(body)| {
        api.content(action(body)).await.map(|made| (StatusCode::CREATED, made))
    })
}

fn by_path<T: DeserializeOwned + Send + 'static>(method: MethodFilter, action: fn(T) -> Action) -> MethodRouter<Api> {
    on(method, async move |State(api): State<Api>, Path(name)| api.content(action(name)).await)
}

fn patching<T, U>(action: fn(T, U) -> Action) -> MethodRouter<Api>
where
    T: DeserializeOwned + Send + 'static,
    U: DeserializeOwned + Send + 'static,
{
    on(MethodFilter::PATCH, async move |State(api): State<Api>, Path(name), Body(body)| {
        api.content(action(name, body)).await
    })
}
