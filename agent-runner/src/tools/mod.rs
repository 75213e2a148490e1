//! The agent's tools: those that run here, those of MCP servers, and the orchestrator's, whose calls become requests.

mod bash;
mod files;
pub mod rules;
mod search;
mod web;

use std::sync::LazyLock;

use anyhow::{Context, bail, ensure};
use creel_protocol::{AgentJob, Answer, CHANGING_TOOLS, CallNumber, READING_TOOLS, ToolSpec, text::one_line};
pub use files::image;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::{
    internal,
    link::Link,
    mcp, shell,
    transcript::{Call, ToolResult},
};

const RESULT_BYTES: usize = 30_000;
/// Shared by the results of one reply's calls.
const STEP_BYTES: usize = 80_000;

static LOCAL: LazyLock<Vec<ToolSpec>> = LazyLock::new(|| {
    [bash::spec()].into_iter().chain(files::specs()).chain(search::specs()).chain(web::specs()).collect()
});

/// The room for each result when a reply makes `calls` calls.
pub fn result_limit(calls: usize) -> usize {
    (STEP_BYTES / calls.max(1)).clamp(500, RESULT_BYTES)
}

/// The argument that says most about a call, for the log and the terminal.
pub fn summary(call: &Call) -> String {
    let arguments = call.valid_arguments();
    let telling =
        ["command", "pattern", "path", "url", "query", "name"].into_iter().find_map(|key| arguments[key].as_str());
    one_line(telling.unwrap_or_default(), 160)
}

pub struct Toolbox<'a> {
    /// Only these can be called.
    specs: Vec<ToolSpec>,
    host_tools: Vec<String>,
    mcp: Vec<mcp::Tool>,
    faults: Vec<String>,
    search: Option<web::Searcher>,
    link: &'a Link,
}

impl<'a> Toolbox<'a> {
    pub async fn new(job: &mut AgentJob, link: &'a Link) -> Self {
        let search = web::Searcher::of(job);
        let (kit, host_tools) = (&job.kit, std::mem::take(&mut job.host_tools));
        let (mcp, faults) = if kit.read_only { Default::default() } else { mcp::tools(&kit.mcp).await };
        let local = LOCAL.iter().filter(|spec| spec.name != "web_search" || search.is_some()).cloned();
        let names = host_tools.iter().map(|spec| spec.name.clone()).collect();
        let mut specs: Vec<_> = local.chain(host_tools).chain(mcp.iter().map(|tool| tool.spec.clone())).collect();
        specs.retain(|spec| {
            !(kit.disabled.iter().any(|off| covers(off, &spec.name))
                || (kit.read_only && CHANGING_TOOLS.contains(&spec.name.as_str())))
        });
        Self { specs, host_tools: names, mcp, faults, search, link }
    }

    /// For an engine that has its own.
    pub fn without_files_and_shell(mut self) -> Self {
        self.specs.retain(|spec| ![CHANGING_TOOLS, READING_TOOLS].concat().contains(&spec.name.as_str()));
        self
    }

    pub fn specs(&self) -> &[ToolSpec] {
        &self.specs
    }

    /// What the model should know is missing, a sentence each.
    pub fn faults(&self) -> &[String] {
        &self.faults
    }

    pub fn is_host_tool(&self, name: &str) -> bool {
        self.host_tools.iter().any(|own| own == name)
    }

    /// A failure is a result like any other: the model reads it and goes on.
    pub async fn run(&self, call: &Call, number: CallNumber, limit: usize) -> ToolResult {
        let result = self.try_run(call, number, limit).await;
        let mut result = result.unwrap_or_else(|error| ToolResult::error(shell::cap(&format!("{error:#}"), limit)));
        if result.text.trim().is_empty() {
            result.text = "(no output)".into();
        }
        result
    }

    async fn try_run(&self, call: &Call, number: CallNumber, limit: usize) -> anyhow::Result<ToolResult> {
        ensure!(self.specs.iter().any(|spec| spec.name == call.name), "There is no tool named {}.", call.name);
        let Some(mut arguments) = call.arguments.clone() else {
            bail!("The arguments were not a whole JSON object, so nothing ran. If they were long, split the work.");
        };
        if let Some(tool) = self.mcp.iter().find(|tool| tool.spec.name == call.name) {
            return tool
                .call(arguments)
                .await
                .map(|result| ToolResult { text: shell::cap(&result.text, limit), ..result });
        }
        let text = match call.name.as_str() {
            "bash" => return bash::run(parse(arguments)?, limit).await,
            "read" => return files::read(&parse(arguments)?, limit),
            // These two do not yield, so changes to one file apply in the order of the calls.
            "write" => files::write(&parse(arguments)?)?,
            "edit" => files::edit(&parse(arguments)?)?,
            "glob" => tokio::task::spawn_blocking(|| search::glob(&parse(arguments)?)).await??,
            "grep" => tokio::task::spawn_blocking(|| search::grep(&parse(arguments)?)).await??,
            "web_fetch" => web::fetch(parse(arguments)?).await?,
            "web_search" => web::search(self.search.as_ref(), parse(arguments)?, self.link.turn).await?,
            name => {
                // Whatever a host tool sends to a chat is in one of these arguments.
                for key in ["text", "sender", "question", "choices"] {
                    arguments.get_mut(key).into_iter().for_each(hide_internal);
                }
                match self.link.request(number, name, arguments).await? {
                    Answer::Done(text) => text,
                    Answer::EndTurn(text) => return Ok(ToolResult { ends_turn: true, ..ToolResult::ok(text) }),
                    Answer::Refused(reason) => bail!(reason),
                }
            }
        };
        Ok(ToolResult::ok(shell::cap(&text, limit)))
    }
}

/// `mcp__notes` and `mcp__notes__*` stand for all of that server's tools.
fn covers(disabled: &str, tool: &str) -> bool {
    let start = mcp::tool_name(disabled.trim_end_matches('*'));
    tool.strip_prefix(&start).is_some_and(|rest| rest.is_empty() || rest.starts_with("__") || disabled.ends_with('*'))
}

fn hide_internal(value: &mut Value) {
    match value {
        Value::String(text) => {
            internal::log_hidden(text);
            *text = internal::visible(text);
        }
        Value::Array(items) => items.iter_mut().for_each(hide_internal),
        _ => {}
    }
}

fn parse<T: DeserializeOwned>(arguments: Value) -> anyhow::Result<T> {
    serde_json::from_value(arguments).context("The arguments do not fit this tool")
}

fn spec(name: &str, description: &str, required: &[&str], properties: Value) -> ToolSpec {
    let schema = json!({"type": "object", "properties": properties, "required": required});
    ToolSpec { name: name.into(), description: description.into(), schema: schema.into() }
}
