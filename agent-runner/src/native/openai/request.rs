//! A request in the form of Chat Completions.

use creel_protocol::{Api, Model, Schema};
use serde::Serialize;
use serde_json::{Map, Value, json};

use super::{call_value, merge, reply_value};
use crate::{
    native::client::Prompt,
    transcript::{Entry, Image, Step},
};

#[derive(Serialize)]
struct Request<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    reasoning_effort: Option<&'a str>,
    model: &'a str,
    max_tokens: u32,
    stream: bool,
    stream_options: StreamOptions,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    tools: Vec<Tool<'a>>,
    /// A reply goes back with whatever fields its server gave it.
    messages: Vec<Value>,
}

#[derive(Serialize)]
struct StreamOptions {
    include_usage: bool,
}

#[derive(Serialize)]
#[serde(tag = "type", rename_all = "snake_case")]
enum Tool<'a> {
    Function { function: Function<'a> },
}

#[derive(Serialize)]
struct Function<'a> {
    name: &'a str,
    description: &'a str,
    parameters: &'a Schema,
}

/// The gateway renames `max_tokens` for the models that want `max_completion_tokens`.
pub fn request<'a>(model: &'a Model, prompt: &Prompt<'a>) -> impl Serialize {
    let memory = prompt.system.memory.as_deref().unwrap_or_default();
    let mut messages = vec![json!({"role": "system", "content": format!("{}\n{memory}", prompt.system.instructions)})];
    for entry in &prompt.history {
        match entry {
            // Many local models' templates refuse two user messages in a row.
            Entry::User(text) => match messages.last_mut().filter(|last| last["role"] == "user") {
                Some(Value::Object(last)) if last["content"].is_string() => {
                    merge(last, Map::from_iter([("content".into(), format!("\n{text}").into())]));
                }
                _ => messages.push(json!({"role": "user", "content": text})),
            },
            Entry::Image(image) => {
                let Some(content) = messages.last_mut().map(|last| &mut last["content"]) else { continue };
                if content.is_string() {
                    *content = json!([{"type": "text", "text": content}]);
                }
                content.as_array_mut().into_iter().for_each(|parts| parts.push(image_part(image)));
            }
            Entry::Step(step) => {
                messages.push(step.raw_for(Api::OpenAi).cloned().unwrap_or_else(|| rebuilt_reply(step)));
                messages.extend(result_messages(step));
            }
        }
    }
    let tools = prompt.tools.iter().map(|tool| Tool::Function {
        function: Function { name: &tool.name, description: &tool.description, parameters: &tool.schema },
    });
    Request {
        reasoning_effort: model.effort.as_deref(),
        model: &model.name,
        max_tokens: model.max_output_tokens,
        stream: true,
        stream_options: StreamOptions { include_usage: true },
        tools: tools.collect(),
        messages,
    }
}

fn rebuilt_reply(step: &Step<'_>) -> Value {
    let calls = step.reply.calls.iter().enumerate();
    let calls = calls.map(|(index, call)| call_value(Map::new(), &step.call_id(Api::OpenAi, index), call));
    reply_value(Map::new(), &step.reply.text, calls.collect())
}

fn image_part(image: &Image) -> Value {
    json!({"type": "image_url", "image_url": {"url": format!("data:{};base64,{}", image.media_type, image.base64)}})
}

/// A tool message holds text only, so images follow in a user message.
fn result_messages(step: &Step<'_>) -> Vec<Value> {
    let results = step.results.iter().enumerate().map(|(index, result)| {
        let content = if result.is_error { format!("Error: {}", result.text) } else { result.text.clone() };
        json!({"role": "tool", "tool_call_id": step.call_id(Api::OpenAi, index), "content": content})
    });
    let images = step.results.iter().filter_map(|result| result.image.as_ref()).map(image_part);
    let images: Vec<Value> = images.collect();
    results.chain((!images.is_empty()).then(|| json!({"role": "user", "content": images}))).collect()
}
