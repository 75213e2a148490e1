//! Every route, with its description. Most are an action and nothing else.

use std::collections::BTreeMap;

use axum::{
    Json,
    extract::State,
    http::{Method, StatusCode},
};
use schemars::JsonSchema;
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::{Map, Value, json};

use super::{
    Accepted, Api, ChatEvent, Log, NewMessage, SignIn,
    error::Result,
    events,
    extract::{Body, Path, Query},
    hooks, mcp, messages, metrics,
    openapi::{Operation, Routes},
};
use crate::{
    actions::{
        Action, Caller, ChatView, GroupView, NewWebhook, Reply, RunView, Status, TaskFields, TaskView, WebhookView,
        Workflows,
    },
    config::GroupEdit,
    names::{ChatId, GroupName},
    refusal::Kind,
    store::{Approval, AuditEntry, DayUsage, Trail, WorkflowCall},
};

const PAGE: u16 = 1000;

#[derive(Deserialize, JsonSchema)]
struct Filter {
    /// For tasks, webhooks and usage.
    group: Option<GroupName>,
    /// For usage.
    days: Option<u16>,
    /// At most 1,000, which is also the default. For the audit log and workflow runs, the default is 50.
    limit: Option<u16>,
    #[serde(default)]
    #[schemars(range(max = 4_294_967_295_u32))]
    offset: u32,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct NewGroup {
    name: GroupName,
    #[serde(default)]
    chats: Vec<ChatId>,
}

#[derive(JsonSchema)]
#[expect(dead_code, reason = "it only describes `Reply::Done`")]
struct Done {
    message: String,
}

pub(super) fn all() -> Routes {
    use Action::*;
    const GET: Method = Method::GET;
    const POST: Method = Method::POST;
    const DELETE: Method = Method::DELETE;
    let (mut routes, object, text) = (Routes::new(), || json!({"type": "object"}), || json!({"type": "string"}));

    routes
        .add(GET, "/healthz", "Whether Creel is up", async || Json(json!({"status": "ok"})))
        .gives_as(200, "application/json", object())
        .without_token();
    routes
        .add(POST, "/hooks/{name}", "Deliver to a webhook, with its secret", hooks::deliver)
        .gives::<hooks::Taken>(200)
        .gives::<hooks::Taken>(202)
        .without_token();
    routes.add(GET, "/metrics", "Metrics for Prometheus", metrics::all).gives_as(200, "text/plain", text());
    routes.add(GET, "/api/v1/openapi.json", "This description", super::describe).gives_as(
        200,
        "application/json",
        object(),
    );
    routes.add(POST, "/api/v1/sign-in", "Make a one-time link to the dashboard", super::sign_in).gives::<SignIn>(200);
    routes
        .add(POST, "/api/v1/mcp", "MCP, over streamable HTTP", mcp::answer)
        .takes::<mcp::Request>()
        .gives_as(200, "application/json", object())
        .gives_as(202, "text/plain", text());
    let any = async |State(api): State<Api>, Body(action): Body<BTreeMap<String, Map<String, Value>>>| {
        let wrong = |error| Kind::Invalid.because(format!("The JSON body is wrong: {error}"));
        api.reply(serde_json::from_value(json!(action)).map_err(wrong)?).await
    };
    routes.add(POST, "/api/v1/actions", "Any action, as the owner", any).takes::<Action>().gives_as(
        200,
        "application/json",
        object(),
    );
    let status = async |State(api): State<Api>| api.content(Status {}).await;
    routes.add(GET, "/api/v1/status", "Sandboxes, queues, spending and problems", status).gives::<self::Status>(200);
    routes.add(GET, "/api/v1/events", "Changes and progress in all groups", events::everything).gives_as(
        200,
        "text/event-stream",
        text(),
    );
    routes
        .listing("usage", "Tokens and cost by day and group", |filter| Usage {
            group: filter.group.clone(),
            days: filter.days,
        })
        .lists::<Vec<DayUsage>>("usage");
    routes.add(GET, "/api/v1/audit", "The latest actions", audit).query::<Filter>().lists::<Vec<AuditEntry>>("audit");
    routes.listing("chats", "The chats that channels have seen", |_| ListChats {}).lists::<Vec<ChatView>>("chats");

    routes.listing("groups", "List the groups", |_| ListGroups {}).lists::<Vec<GroupView>>("groups");
    routes
        .creating("groups", "Make a group", |NewGroup { name, chats }| AddGroup { group: name, chats })
        .gives::<GroupView>(201);
    routes.on(GET, "groups/{group}", "Show a group", |group| ShowGroup { group: Some(group) }).gives::<GroupView>(200);
    routes
        .patching("groups/{group}", "Edit its group.toml", |group, edit| {
            Configure(Box::new(GroupEdit { group: Some(group), ..edit }))
        })
        .gives_as(200, "application/json", object());
    routes.on(DELETE, "groups/{group}", "Remove a group", |group| RemoveGroup { group }).gives::<Done>(200);
    routes
        .on(POST, "groups/{group}/pause", "Pause a group", |group| PauseGroup { group: Some(group) })
        .gives::<Done>(200);
    routes
        .on(POST, "groups/{group}/resume", "Resume a group", |group| ResumeGroup { group: Some(group) })
        .gives::<Done>(200);
    let own = |rest| format!("/api/v1/groups/{{group}}/{rest}");
    routes.add(GET, &own("log"), "The runner's log", super::log).gives::<Log>(200);
    routes
        .add(POST, &own("messages"), "Speak as the owner in the local chat", messages::send)
        .takes::<NewMessage>()
        .gives::<Accepted>(202);
    routes
        .add(GET, &own("messages"), "Read the local chat", messages::list)
        .query::<messages::Reading>()
        .gives::<messages::Messages>(200);
    routes
        .add(GET, &own("messages/{seq}"), "What became of a message", messages::trail)
        .query::<messages::Reading>()
        .gives::<Trail>(200);
    routes.add(GET, &own("messages/{seq}/file"), "The file that was sent", messages::file).gives_as(
        200,
        "application/octet-stream",
        text(),
    );
    routes.add(GET, &own("events"), ChatEvent::SUMMARY, events::stream).query::<events::Start>().gives_as(
        200,
        "text/event-stream",
        text(),
    );

    routes
        .listing("tasks", "List the tasks", |filter| ListTasks { group: filter.group.clone() })
        .lists::<Vec<TaskView>>("tasks");
    routes.creating::<TaskFields>("tasks", "Schedule a task", AddTask).gives::<TaskView>(201);
    routes.on(GET, "tasks/{id}", "Show a task and its runs", |id| ShowTask { id }).gives::<TaskView>(200);
    routes.patching("tasks/{id}", "Change a task", |id, set| EditTask { id, set }).gives::<TaskView>(200);
    routes.on(DELETE, "tasks/{id}", "Remove a task", |id| RemoveTask { id: Some(id) }).gives::<Done>(200);
    routes.on(POST, "tasks/{id}/pause", "Pause a task", |id| PauseTask { id: Some(id) }).gives::<TaskView>(200);
    routes.on(POST, "tasks/{id}/resume", "Resume a task", |id| ResumeTask { id: Some(id) }).gives::<TaskView>(200);
    routes.on(POST, "tasks/{id}/run", "Run a task now", |id| RunTask { id }).gives::<Done>(200);

    let webhooks = |filter: &Filter| ListWebhooks { group: filter.group.clone() };
    routes.listing("webhooks", "List the webhooks", webhooks).lists::<Vec<WebhookView>>("webhooks");
    routes
        .creating::<NewWebhook>("webhooks", "Make a webhook, and get its secret", AddWebhook)
        .gives::<WebhookView>(201);
    routes
        .on(GET, "webhooks/{name}", "Show a webhook and its runs", |name| ShowWebhook { name })
        .gives::<WebhookView>(200);
    routes.on(DELETE, "webhooks/{name}", "Remove a webhook", |name| RemoveWebhook { name }).gives::<Done>(200);
    routes
        .on(POST, "webhooks/{name}/rotate", "Give a webhook a new secret", |name| RotateWebhook { name })
        .gives::<WebhookView>(200);

    routes
        .add(GET, "/api/v1/workflows", "The workflows, and their latest runs", workflows)
        .query::<Filter>()
        .lists::<Workflows>("workflows");
    routes.creating::<WorkflowCall>("runs", "Start a workflow", RunWorkflow).gives::<RunView>(201);
    routes.on(GET, "runs/{id}", "Show a workflow's run", |id| ShowRun { id }).gives::<RunView>(200);
    routes.on(POST, "runs/{id}/cancel", "Cancel a run", |id| CancelRun { id }).gives::<RunView>(200);
    routes.on(POST, "runs/{id}/retry", "Go on from a run's failed steps", |id| RetryRun { id }).gives::<RunView>(200);

    routes.listing("approvals", "What agents are asking for", |_| ListApprovals {}).lists::<Vec<Approval>>("approvals");
    routes.on(POST, "approvals/{id}/approve", "Apply a request", |id| Approve { id: Some(id) }).gives::<Done>(200);
    routes
        .on(POST, "approvals/{id}/deny", "Refuse a request", |id| Deny { id: Some(id), reason: None })
        .gives::<Done>(200);
    routes
}

impl Api {
    pub(super) async fn reply(&self, action: Action) -> Result<Json<Reply>> {
        Ok(Json(self.actions.perform(Caller::owner(), action).await?))
    }

    async fn content(&self, action: Action) -> Result<Json<Value>> {
        Ok(Json(self.reply(action).await?.content()))
    }
}

/// `rest` is the list from `offset` on.
fn page(name: &str, rest: &[Value], limit: u16, offset: u32) -> Json<Value> {
    let (own, more) = rest.split_at(rest.len().min(limit.min(PAGE).into()));
    Json(json!({name: own, "next_offset": (!more.is_empty()).then_some(offset as usize + own.len())}))
}

async fn workflows(State(api): State<Api>, Query(Filter { limit, offset, .. }): Query<Filter>) -> Result<Json<Value>> {
    let limit = limit.unwrap_or(50).min(PAGE);
    let mut all = api.content(Action::ListWorkflows { limit: Some(u32::from(limit) + 1), offset }).await?.0;
    let mut runs = page("runs", all["runs"].as_array().map_or(&[], Vec::as_slice), limit, offset).0;
    all["runs"] = runs["runs"].take();
    Ok(Json(json!({"workflows": all, "next_offset": runs["next_offset"]})))
}

async fn audit(State(api): State<Api>, Query(Filter { limit, offset, .. }): Query<Filter>) -> Result<Json<Value>> {
    let limit = limit.unwrap_or(50).min(PAGE);
    let entries = api.content(Action::Audit { limit: Some(u32::from(limit) + 1), offset }).await?;
    Ok(page("audit", entries.as_array().map_or(&[], Vec::as_slice), limit, offset))
}

impl Routes {
    fn listing(&mut self, name: &'static str, summary: &str, action: fn(&Filter) -> Action) -> Operation<'_> {
        let handler = async move |State(api): State<Api>, Query(filter): Query<Filter>| {
            let all = api.content(action(&filter)).await?;
            let rest = all.as_array().and_then(|all| all.get(filter.offset as usize..)).unwrap_or_default();
            Result::Ok(page(name, rest, filter.limit.unwrap_or(PAGE), filter.offset))
        };
        self.add(Method::GET, &format!("/api/v1/{name}"), summary, handler).query::<Filter>()
    }

    fn creating<T: DeserializeOwned + JsonSchema + Send + 'static>(
        &mut self,
        path: &str,
        summary: &str,
        action: fn(T) -> Action,
    ) -> Operation<'_> {
        let handler = async move |State(api): State<Api>, Body(body)| {
            api.content(action(body)).await.map(|made| (StatusCode::CREATED, made))
        };
        self.add(Method::POST, &format!("/api/v1/{path}"), summary, handler).takes::<T>()
    }

    fn on<T: DeserializeOwned + Send + 'static>(
        &mut self,
        method: Method,
        path: &str,
        summary: &str,
        action: fn(T) -> Action,
    ) -> Operation<'_> {
        self.add(method, &format!("/api/v1/{path}"), summary, async move |State(api): State<Api>, Path(name)| {
            api.content(action(name)).await
        })
    }

    fn patching<T, U>(&mut self, path: &str, summary: &str, action: fn(T, U) -> Action) -> Operation<'_>
    where
        T: DeserializeOwned + Send + 'static,
        U: DeserializeOwned + JsonSchema + Send + 'static,
    {
        let handler = async move |State(api): State<Api>, Path(name), Body(body)| api.content(action(name, body)).await;
        self.add(Method::PATCH, &format!("/api/v1/{path}"), summary, handler).takes::<U>()
    }
}
