//! The Model Context Protocol: as much of it as listing and calling tools takes.
//!
//! A server is started at the first turn that needs it, and lives as long as the sandbox. One that fails costs its tools.

mod transport;

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use anyhow::{Context, bail};
use creel_protocol::{
    McpServer, ToolSpec,
    text::{clip, head, one_line},
};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::time::{Instant, timeout};
use transport::Transport;

use crate::transcript::{Image, ToolResult};

pub const VERSION: &str = "2025-06-18";
const START_TIMEOUT: Duration = Duration::from_secs(30);
const CALL_TIMEOUT: Duration = Duration::from_secs(300);
/// A server that would not start is left alone for this long, so that it does not slow every turn.
const REST: Duration = Duration::from_secs(60);
const MAX_TOOLS: usize = 100;

static SERVERS: Mutex<BTreeMap<String, Arc<Server>>> = Mutex::new(BTreeMap::new());

struct Server {
    config: McpServer,
    /// One call at a time.
    state: tokio::sync::Mutex<State>,
    /// Kept apart, so that a turn can start during another's long call.
    listed: Mutex<Option<Vec<Listed>>>,
}

#[derive(Default)]
struct State {
    transport: Option<Transport>,
    failed: Option<(Instant, String)>,
}

#[derive(Clone, Deserialize)]
struct Listed {
    name: String,
    description: Option<String>,
    #[serde(rename = "inputSchema")]
    schema: Value,
}

pub struct Tool {
    pub spec: ToolSpec,
    own_name: String,
    server: Arc<Server>,
}

/// The servers' tools, and a sentence for each server that has none to give.
pub async fn tools(configs: &BTreeMap<String, McpServer>) -> (Vec<Tool>, Vec<String>) {
    let servers: Vec<_> = {
        let mut running = SERVERS.lock().unwrap_or_else(PoisonError::into_inner);
        running.retain(|name, server| configs.get(name) == Some(&server.config));
        let new = |config: &McpServer| {
            Arc::new(Server { config: config.clone(), state: Default::default(), listed: Mutex::default() })
        };
        configs
            .iter()
            .map(|(name, config)| (name, Arc::clone(running.entry(name.clone()).or_insert_with(|| new(config)))))
            .collect()
    };
    let lists = futures_util::future::join_all(servers.iter().map(|(_, server)| server.list())).await;
    let (mut tools, mut faults) = (Vec::<Tool>::new(), Vec::new());
    for ((server_name, server), listed) in servers.iter().zip(lists) {
        let listed = listed.inspect_err(|error| {
            log!("the MCP server {server_name} does not work: {error:#}");
            faults.push(format!(
                "The MCP server {server_name} does not work, so its tools are missing. `creel logs` says why."
            ));
        });
        for Listed { name: own_name, description, mut schema } in listed.unwrap_or_default() {
            // Both model APIs refuse a whole request for one tool with another kind of name or schema.
            let name = tool_name(&format!("mcp__{server_name}__{own_name}"));
            let Some(fields) = schema.as_object_mut().filter(|_| tools.iter().all(|tool| tool.spec.name != name))
            else {
                continue;
            };
            fields.retain(|key, _| !["oneOf", "anyOf", "allOf"].contains(&key.as_str()));
            fields.insert("type".into(), "object".into());
            fields.entry("properties").or_insert(json!({}));
            let description = clip(&description.unwrap_or_default(), 2000).into_owned();
            tools.push(Tool {
                spec: ToolSpec { name, description, schema: schema.into() },
                own_name,
                server: Arc::clone(server),
            });
        }
    }
    (tools, faults)
}

pub fn tool_name(wanted: &str) -> String {
    head(&wanted.replace(|character: char| !character.is_ascii_alphanumeric() && character != '-', "_"), 64).into()
}

impl Server {
    async fn list(&self) -> anyhow::Result<Vec<Listed>> {
        let known = || self.listed.lock().unwrap_or_else(PoisonError::into_inner).clone();
        if known().is_none() {
            self.connect(&mut *self.state.lock().await).await?;
        }
        Ok(known().unwrap_or_default())
    }

    async fn connect<'a>(&self, state: &'a mut State) -> anyhow::Result<&'a mut Transport> {
        if let Some((_, cause)) = state.failed.as_ref().filter(|(at, _)| at.elapsed() < REST) {
            bail!(cause.clone());
        }
        if state.transport.is_none() {
            let started = timeout(START_TIMEOUT, self.start())
                .await
                .context("it did not answer in 30 s")
                .and_then(|started| started);
            state.transport =
                Some(started.inspect_err(|error| state.failed = Some((Instant::now(), format!("{error:#}"))))?);
        }
        state.transport.as_mut().context("it is not connected")
    }

    async fn start(&self) -> anyhow::Result<Transport> {
        let mut transport = Transport::open(&self.config)?;
        let client = json!({"name": "creel", "version": env!("CARGO_PKG_VERSION")});
        transport.initialize(json!({"protocolVersion": VERSION, "capabilities": {}, "clientInfo": client})).await?;
        let (mut listed, mut params) = (Vec::new(), json!({}));
        while listed.len() < MAX_TOOLS {
            let page = transport.request("tools/list", params).await?.map_err(anyhow::Error::msg)?;
            listed.extend(
                page["tools"].as_array().into_iter().flatten().filter_map(|tool| Listed::deserialize(tool).ok()),
            );
            let Some(cursor) = page["nextCursor"].as_str() else { break };
            params = json!({"cursor": cursor});
        }
        listed.truncate(MAX_TOOLS);
        *self.listed.lock().unwrap_or_else(PoisonError::into_inner) = Some(listed);
        Ok(transport)
    }
}

impl Tool {
    pub async fn call(&self, arguments: Value) -> anyhow::Result<ToolResult> {
        let mut state = self.server.state.lock().await;
        let asked = self
            .server
            .connect(&mut state)
            .await?
            .request("tools/call", json!({"name": self.own_name, "arguments": arguments}));
        let answered = timeout(CALL_TIMEOUT, asked)
            .await
            .context("it did not answer in five minutes")
            .and_then(|answered| answered);
        // The next call starts the server afresh.
        let result = answered
            .inspect_err(|_| state.transport = None)
            .context("The MCP server failed, and the call's outcome is unknown")?
            .map_err(anyhow::Error::msg)?;

        let mut whole = ToolResult { is_error: result["isError"] == true, ..ToolResult::default() };
        for part in result["content"].as_array().into_iter().flatten() {
            match (
                part["text"].as_str().or(part["resource"]["text"].as_str()),
                part["mimeType"].as_str().zip(part["data"].as_str()),
            ) {
                (Some(text), _) => whole.text += &format!("{text}\n"),
                (_, Some((kind, data))) if part["type"] == "image" && whole.image.is_none() => {
                    whole.image = Some(Image { media_type: kind.into(), base64: data.into() })
                }
                _ => whole.text += &format!("{}\n", one_line(&part.to_string(), 300)),
            }
        }
        if let Some(structured) = result.get("structuredContent").filter(|_| whole.text.is_empty()) {
            whole.text = structured.to_string();
        }
        Ok(ToolResult { text: whole.text.trim_end().into(), ..whole })
    }
}
