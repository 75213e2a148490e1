//! JSON-RPC to one MCP server: over its standard streams, or by HTTP through the gateway.

use std::process::Stdio;

use anyhow::{Context, bail};
use creel_protocol::McpServer;
use hyper::{HeaderMap, Request};
use serde_json::{Value, json};
use tokio::process::Command;

use crate::{gateway, piped::Piped};

pub struct Transport {
    wire: Wire,
    last_id: u64,
}

enum Wire {
    Stdio(Box<Piped>),
    /// The headers name the session.
    Http {
        path: String,
        headers: HeaderMap,
    },
}

impl Transport {
    pub fn open(config: &McpServer) -> anyhow::Result<Self> {
        let wire = match config {
            McpServer::Stdio { command, args, env } => Wire::Stdio(Box::new(Piped::start(
                Command::new(command).args(args).envs(env).stderr(Stdio::inherit()),
            )?)),
            McpServer::Http { service } => {
                Wire::Http { path: format!("/services/{service}"), headers: HeaderMap::new() }
            }
        };
        Ok(Self { wire, last_id: 0 })
    }

    pub async fn initialize(&mut self, params: Value) -> anyhow::Result<()> {
        let agreed = self.request("initialize", params).await?.map_err(anyhow::Error::msg)?;
        if let Wire::Http { headers, .. } = &mut self.wire {
            headers
                .insert("mcp-protocol-version", agreed["protocolVersion"].as_str().unwrap_or(super::VERSION).parse()?);
        }
        self.send(&json!({"jsonrpc": "2.0", "method": "notifications/initialized"})).await.map(drop)
    }

    /// The inner error is the server's own. The outer one means that the connection is of no more use.
    pub async fn request(&mut self, method: &str, params: Value) -> anyhow::Result<Result<Value, String>> {
        self.last_id += 1;
        let id = self.last_id;
        let mut heard =
            self.send(&json!({"jsonrpc": "2.0", "id": id, "method": method, "params": params})).await?.into_iter();
        loop {
            let mut message = match (heard.next(), &mut self.wire) {
                (Some(message), _) => message,
                (None, Wire::Stdio(piped)) => piped.receive().await?,
                (None, Wire::Http { .. }) => bail!("it gave no answer"),
            };
            match (message.get("method"), message.get("id")) {
                (None, Some(own)) if own == id => {
                    let error = message["error"]["message"].as_str().map(String::from);
                    return Ok(error.map_or_else(|| Ok(message["result"].take()), Err));
                }
                (Some(method), Some(own)) if method == "ping" => {
                    drop(self.send(&json!({"jsonrpc": "2.0", "id": own, "result": {}})).await?)
                }
                (Some(_), Some(own)) => drop(
                    self.send(
                        &json!({"jsonrpc": "2.0", "id": own, "error": {"code": -32601, "message": "Not supported"}}),
                    )
                    .await?,
                ),
                // A notification, or the answer to a call that was stopped.
                _ => {}
            }
        }
    }

    /// Returns the messages that came with an HTTP reply.
    async fn send(&mut self, message: &Value) -> anyhow::Result<Vec<Value>> {
        let (path, headers) = match &mut self.wire {
            Wire::Stdio(piped) => return piped.send(message).await.map(|()| Vec::new()),
            Wire::Http { path, headers } => (path, headers),
        };
        let request = Request::post(path.as_str())
            .header("content-type", "application/json")
            .header("accept", "application/json, text/event-stream");
        let mut request = request.body(message.to_string().into())?;
        request.headers_mut().extend(headers.clone());
        let (replied, body) = gateway::exchange(request).await?;
        replied
            .get("mcp-session-id")
            .into_iter()
            .for_each(|session| drop(headers.insert("mcp-session-id", session.clone())));
        let body = str::from_utf8(&body).context("its answer is not text")?.replace("\r\n", "\n");
        let events = body
            .split("\n\n")
            .map(|event| event.lines().filter_map(|line| line.strip_prefix("data:")).collect::<String>());
        Ok(events.chain([body.clone()]).filter_map(|json| serde_json::from_str(&json).ok()).collect())
    }
}
