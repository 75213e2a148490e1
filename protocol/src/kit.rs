//! What an agent is given to work with, beside the runner's own tools.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

// The tools that run in the sandbox.
pub const CHANGING_TOOLS: [&str; 3] = ["bash", "write", "edit"];
pub const READING_TOOLS: [&str; 3] = ["read", "glob", "grep"];
pub const WEB_TOOLS: [&str; 2] = ["web_fetch", "web_search"];

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Kit {
    /// By name.
    pub disabled: Vec<String>,
    /// While a plan is not yet approved, no tool that changes anything is offered or run.
    pub read_only: bool,
    pub search: Option<Search>,
    /// Whether `web_search` can use the search tool of the model's own provider. A `search` service wins over it.
    #[serde(default)]
    pub provider_search: bool,
    pub rules: Vec<Rule>,
    pub mcp: BTreeMap<String, McpServer>,
}

/// A named service that searches the web.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Search {
    pub service: String,
    pub engine: SearchEngine,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SearchEngine {
    Searxng,
    Brave,
}

/// Its text is shown once the agent touches a file that matches.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Rule {
    pub name: String,
    pub globs: Vec<String>,
    pub text: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum McpServer {
    Stdio {
        command: String,
        args: Vec<String>,
        env: BTreeMap<String, String>,
    },
    /// A named service.
    Http {
        service: String,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Skill {
    pub name: String,
    pub description: String,
    /// Its `SKILL.md`, inside the sandbox.
    pub path: String,
}
