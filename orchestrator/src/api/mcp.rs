//! Actions as the tools of an MCP server. It keeps no session, and answers each request in plain JSON.

use axum::{
    Json,
    extract::State,
    http::StatusCode,
    response::{IntoResponse, Response},
};
use creel_protocol::Seq;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Api, error::Result, extract::Body, messages};
use crate::{
    actions::{self, Incoming},
    names::GroupName,
    refusal::Kind,
    store::Trail,
};

const VERSIONS: [&str; 3] = ["2025-11-25", "2025-06-18", "2025-03-26"];
const SEND: &str = "send";
const WAIT: &str = "wait";

#[derive(Deserialize, JsonSchema)]
pub(super) struct Request {
    id: Option<Value>,
    #[serde(default)]
    method: String,
    #[serde(default)]
    params: Value,
}

/// Send a message to a group's agent, as the owner, and get its answer.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Send {
    /// `main` by default
    group: Option<GroupName>,
    text: String,
    /// How long to wait for the answer; 50 by default, and at most 300
    wait_seconds: Option<u16>,
}

/// Go on waiting for the answer to a message that you sent.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Wait {
    /// `main` by default
    group: Option<GroupName>,
    #[schemars(with = "i64")]
    seq: Seq,
    /// 50 by default, and at most 300
    wait_seconds: Option<u16>,
}

pub(super) async fn answer(State(api): State<Api>, Body(Request { id, method, params }): Body<Request>) -> Response {
    let Some(id) = id.filter(|_| !method.is_empty()) else { return (StatusCode::ACCEPTED, "").into_response() };
    let result = match method.as_str() {
        "initialize" => {
            let version =
                VERSIONS.into_iter().find(|version| params["protocolVersion"] == *version).unwrap_or(VERSIONS[0]);
            json!({"protocolVersion": version, "capabilities": {"tools": {}}, "serverInfo": {"name": "creel", "version": env!("CARGO_PKG_VERSION")}})
        }
        "ping" => json!({}),
        "tools/list" => {
            let tools =
                actions::outside_tools().chain([actions::tool_for::<Send>(SEND), actions::tool_for::<Wait>(WAIT)]);
            json!({"tools": Value::from_iter(tools.map(|tool| json!({"name": tool.name, "description": tool.description, "inputSchema": tool.schema})))})
        }
        "tools/call" => {
            let called = call(
                &api,
                params["name"].as_str().unwrap_or_default(),
                params.get("arguments").filter(|own| !own.is_null()).cloned().unwrap_or(json!({})),
            )
            .await;
            json!({"isError": called.is_err(), "content": [{"type": "text", "text": called.unwrap_or_else(|error| format!("{:#}", error.0))}]})
        }
        _ => {
            return Json(json!({"jsonrpc": "2.0", "id": id, "error": {"code": -32601, "message": "Method not found"}}))
                .into_response();
        }
    };
    Json(json!({"jsonrpc": "2.0", "id": id, "result": result})).into_response()
}

async fn call(api: &Api, name: &str, arguments: Value) -> Result<String> {
    if actions::outside_tools().any(|tool| tool.name == name) {
        return Ok(api
            .reply(actions::parse_tool(name, arguments).map_err(|cause| Kind::Invalid.because(cause))?)
            .await?
            .to_string());
    }
    match name {
        SEND => {
            let Send { group, text, wait_seconds } = serde_json::from_value(arguments)?;
            let seq = api
                .actions
                .receive(Incoming::local(group.clone().unwrap_or_else(GroupName::main), text, None))
                .await?
                .seq;
            wait(api, Wait { group, seq, wait_seconds }).await
        }
        WAIT => wait(api, serde_json::from_value(arguments)?).await,
        _ => Err(Kind::NotFound.because(format!("There is no tool named {name}.")).into()),
    }
}

async fn wait(api: &Api, Wait { group, seq, wait_seconds }: Wait) -> Result<String> {
    let group = group.unwrap_or_else(GroupName::main);
    let settled = |trail: &Trail| trail.state.is_settled();
    let trail = messages::wait_for(
        api,
        group,
        wait_seconds.unwrap_or(50).into(),
        move |db, group| db.trail(group, seq),
        settled,
    )
    .await?;
    let later = (!settled(&trail)).then(|| format!("(The agent is still at work. Call `wait` with seq {seq}.)"));
    Ok(trail.replies.into_iter().map(|reply| reply.text).chain(later).collect::<Vec<_>>().join("\n\n"))
}
