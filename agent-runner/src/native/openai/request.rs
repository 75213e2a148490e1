//! A request in the form of Chat Completions.

use creel_protocol::{Protocol, Schema};
use serde::Serialize;
use serde_json::{Map, Value, json};

use super::{call_value, dialect::Dialect, reply_value};
use crate::{
    native::request::Request,
    transcript::{Entry, Image, Step},
};

/// What the assistant says between a tool's result and a user's message, for servers that want something there.
const AFTER_TOOLS: &str = "I have the results, and will go on.";

#[derive(Serialize)]
struct Body<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    reasoning_effort: Option<&'a str>,
    model: &'a str,
    max_tokens: u32,
    stream: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    stream_options: Option<StreamOptions>,
    #[serde(skip_serializing_if = "Option::is_none")]
    cache_control: Option<Value>,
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
pub fn body(request: &Request<'_>) -> impl Serialize {
    let dialect = Dialect::of(request);
    let cache_control = dialect.asks_for_cache.then(|| json!({"type": "ephemeral"}));
    let mut messages = Messages { list: vec![system_message(request, cache_control.as_ref())], dialect };
    for entry in &request.history {
        match entry {
            Entry::User(text) => messages.add_text(text),
            Entry::Image(image) => messages.add_part(image_part(image)),
            Entry::Step(step) => {
                let raw = step.raw_for(Protocol::Chat, request.model).filter(|_| !request.omit.extra_fields);
                messages.add_step(step, raw);
            }
        }
    }
    let tools = request.tools.iter().map(|tool| Tool::Function {
        function: Function { name: &tool.name, description: &tool.description, parameters: &tool.schema },
    });
    Body {
        reasoning_effort: request.effort(),
        model: &request.model.name,
        max_tokens: request.output_tokens(),
        stream: true,
        stream_options: (!request.omit.hints).then_some(StreamOptions { include_usage: true }),
        cache_control,
        tools: tools.collect(),
        messages: messages.list,
    }
}

fn system_message(request: &Request<'_>, cache_control: Option<&Value>) -> Value {
    let Some(cache_control) = cache_control else {
        return json!({"role": "system", "content": request.system_text()});
    };
    let mut parts = vec![json!({"type": "text", "text": request.instructions, "cache_control": cache_control})];
    parts.extend(request.memory.map(text_part));
    json!({"role": "system", "content": parts})
}

/// The messages of a request. What users say between two replies becomes one message, because many local models'
/// templates refuse two user messages in a row.
struct Messages {
    list: Vec<Value>,
    dialect: Dialect,
}

impl Messages {
    fn add_text(&mut self, text: &str) {
        match self.user_content() {
            Value::String(content) if content.is_empty() => content.push_str(text),
            Value::String(content) => content.extend(["\n", text]),
            _ => self.add_part(text_part(text)),
        }
    }

    fn add_part(&mut self, part: Value) {
        let content = self.user_content();
        let mut parts = match content.take() {
            Value::Array(parts) => parts,
            Value::String(text) if !text.is_empty() => vec![text_part(&text)],
            _ => Vec::new(),
        };
        parts.push(part);
        *content = parts.into();
    }

    /// The content of the user message at the end, which is begun if there is none.
    fn user_content(&mut self) -> &mut Value {
        if self.dialect.speaks_after_tools && self.ends_with("tool") {
            self.add_assistant(json!({"role": "assistant", "content": AFTER_TOOLS}));
        }
        if !self.ends_with("user") {
            self.list.push(json!({"role": "user", "content": ""}));
        }
        let last = self.list.len() - 1;
        &mut self.list[last]["content"]
    }

    fn ends_with(&self, role: &str) -> bool {
        self.list.last().is_some_and(|last| last["role"] == role)
    }

    fn add_assistant(&mut self, mut message: Value) {
        self.dialect.complete(&mut message);
        self.list.push(message);
    }

    fn add_step(&mut self, step: &Step<'_>, raw: Option<&Value>) {
        self.add_assistant(raw.cloned().unwrap_or_else(|| rebuilt_reply(step)));
        for (index, result) in step.results.iter().enumerate() {
            let id = step.call_id(raw, index);
            self.list.push(json!({"role": "tool", "tool_call_id": id, "content": result.marked_text()}));
        }
        // A tool message holds text only, so images follow in a user message.
        for image in step.results.iter().filter_map(|result| result.image.as_ref()) {
            self.add_part(image_part(image));
        }
    }
}

fn rebuilt_reply(step: &Step<'_>) -> Value {
    let calls = step.reply.calls.iter().enumerate();
    let calls = calls.map(|(index, call)| call_value(Map::new(), &step.call_id(None, index), call));
    reply_value(Map::new(), &step.reply.text, calls.collect())
}

fn text_part(text: &str) -> Value {
    json!({"type": "text", "text": text})
}

fn image_part(image: &Image) -> Value {
    json!({"type": "image_url", "image_url": {"url": image.data_url()}})
}
