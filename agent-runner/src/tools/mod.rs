//! The agent's tools: those that run here, and the orchestrator's, whose calls become requests.

mod bash;
mod files;
mod search;

use anyhow::{Context, bail};
use creel_protocol::{Answer, CallNumber, ToolSpec, text::one_line};
pub use files::image;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::{
    internal,
    link::Link,
    shell,
    transcript::{Call, ToolResult},
};

const RESULT_BYTES: usize = 30_000;
/// Shared by the results of one reply's calls.
const STEP_BYTES: usize = 80_000;

/// The room for each result when a reply makes `calls` calls.
pub fn result_limit(calls: usize) -> usize {
    (STEP_BYTES / calls.max(1)).clamp(500, RESULT_BYTES)
}

/// The argument that says most about a call, for the log and the terminal.
pub fn summary(call: &Call) -> String {
    let arguments = call.valid_arguments();
    let telling = ["command", "pattern", "path", "name"].into_iter().find_map(|key| arguments[key].as_str());
    one_line(telling.unwrap_or_default(), 160)
}

pub struct Toolbox<'a> {
    specs: Vec<ToolSpec>,
    /// How many of `specs`, from the start, run here.
    local: usize,
    link: &'a Link,
}

impl<'a> Toolbox<'a> {
    pub fn new(host_tools: Vec<ToolSpec>, link: &'a Link) -> Self {
        let mut specs: Vec<_> = [bash::spec()].into_iter().chain(files::specs()).chain(search::specs()).collect();
        let local = specs.len();
        specs.extend(host_tools);
        Self { specs, local, link }
    }

    pub fn specs(&self) -> &[ToolSpec] {
        &self.specs
    }

    pub fn is_host_tool(&self, name: &str) -> bool {
        self.specs[self.local..].iter().any(|spec| spec.name == name)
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
        let Some(mut arguments) = call.arguments.clone() else {
            bail!("The arguments were not a whole JSON object, so nothing ran. If they were long, split the work.");
        };
        let text = match call.name.as_str() {
            "bash" => return bash::run(parse(arguments)?, limit).await,
            "read" => return files::read(&parse(arguments)?, limit),
            // These two do not yield, so changes to one file apply in the order of the calls.
            "write" => files::write(&parse(arguments)?)?,
            "edit" => files::edit(&parse(arguments)?)?,
            "glob" => tokio::task::spawn_blocking(|| search::glob(&parse(arguments)?)).await??,
            "grep" => tokio::task::spawn_blocking(|| search::grep(&parse(arguments)?)).await??,
            name if self.is_host_tool(name) => {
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
            name => bail!("There is no tool named {name}."),
        };
        Ok(ToolResult::ok(shell::cap(&text, limit)))
    }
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
    ToolSpec { name: name.into(), description: description.into(), schema }
}
