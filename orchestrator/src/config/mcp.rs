//! `[mcp.NAME]` in `group.toml`.

use std::collections::BTreeMap;

use creel_protocol::McpServer;
use serde::{Deserialize, Serialize};

use crate::names::ServiceName;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Table", into = "Table")]
pub struct Mcp(pub McpServer);

#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Table {
    command: Option<String>,
    args: Vec<String>,
    env: BTreeMap<String, String>,
    service: Option<ServiceName>,
}

impl TryFrom<Table> for Mcp {
    type Error = &'static str;

    fn try_from(Table { command, args, env, service }: Table) -> Result<Self, Self::Error> {
        // Keys are read in lower case, and variables are written in upper.
        let env: BTreeMap<_, _> = env.into_iter().map(|(name, value)| (name.to_uppercase(), value)).collect();
        match (command, service) {
            (Some(command), None) => Ok(Self(McpServer::Stdio { command, args, env })),
            (None, Some(service)) if args.is_empty() && env.is_empty() => {
                Ok(Self(McpServer::Http { service: service.to_string() }))
            }
            _ => Err("an MCP server has either `command`, with `args` and `env`, or `service`"),
        }
    }
}

impl From<Mcp> for Table {
    fn from(Mcp(server): Mcp) -> Self {
        match server {
            McpServer::Stdio { command, args, env } => Self { command: Some(command), args, env, service: None },
            McpServer::Http { service } => Self { service: service.parse().ok(), ..Self::default() },
        }
    }
}
