//! A request in the form of the Messages API. It borrows the history, which is sent whole at every step.

use creel_protocol::{Model, Protocol, Schema};
use serde::Serialize;
use serde_json::Value;

use crate::{
    native::request::Request,
    transcript::{Entry, Image, Step},
};

#[derive(Serialize)]
struct Body<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    output_config: Option<OutputConfig<'a>>,
    model: &'a str,
    max_tokens: u32,
    stream: bool,
    /// Moves the cache's end along with the conversation, so no earlier byte changes.
    #[serde(skip_serializing_if = "Option::is_none")]
    cache_control: Option<Cache>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    tools: Vec<Tool<'a>>,
    system: Vec<Block<'a>>,
    messages: Vec<Message<'a>>,
}

#[derive(Serialize)]
struct OutputConfig<'a> {
    effort: &'a str,
}

#[derive(Clone, Copy, Serialize)]
#[serde(tag = "type", rename_all = "snake_case")]
enum Cache {
    Ephemeral,
}

#[derive(Serialize)]
struct Tool<'a> {
    name: &'a str,
    description: &'a str,
    input_schema: &'a Schema,
}

#[derive(Serialize)]
struct Message<'a> {
    role: Role,
    content: Vec<Block<'a>>,
}

#[derive(PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
enum Role {
    User,
    Assistant,
}

#[derive(Serialize)]
#[serde(tag = "type", rename_all = "snake_case")]
enum Block<'a> {
    Text {
        text: &'a str,
        #[serde(skip_serializing_if = "Option::is_none")]
        cache_control: Option<Cache>,
    },
    Image {
        source: Source<'a>,
    },
    ToolUse {
        id: String,
        name: String,
        input: Value,
    },
    ToolResult {
        tool_use_id: String,
        content: Vec<Block<'a>>,
        is_error: bool,
    },
    #[serde(untagged)]
    AsItCame(&'a Value),
}

#[derive(Serialize)]
#[serde(tag = "type", rename_all = "snake_case")]
enum Source<'a> {
    Base64 { media_type: &'a str, data: &'a str },
}

pub fn body(request: &Request<'_>) -> impl Serialize {
    let cache_control = (!request.omit.hints).then_some(Cache::Ephemeral);
    let mut system = vec![Block::Text { text: request.instructions, cache_control }];
    system.extend(request.memory.map(text));
    let tools = request.tools.iter();
    let tools = tools.map(|tool| Tool { name: &tool.name, description: &tool.description, input_schema: &tool.schema });
    Body {
        output_config: request.effort().map(|effort| OutputConfig { effort }),
        model: &request.model.name,
        max_tokens: request.output_tokens(),
        stream: true,
        cache_control,
        tools: tools.collect(),
        system,
        messages: messages(&request.history, request.model),
    }
}

fn messages<'a>(history: &'a [Entry<'_>], model: &Model) -> Vec<Message<'a>> {
    let mut messages: Vec<Message<'a>> = Vec::new();
    let mut add = |role, content: Vec<Block<'a>>| match messages.last_mut() {
        Some(last) if last.role == role => last.content.extend(content),
        _ if content.is_empty() => {}
        _ => messages.push(Message { role, content }),
    };
    for entry in history {
        match entry {
            Entry::User(said) => add(Role::User, vec![text(said)]),
            Entry::Image(shown) => add(Role::User, vec![image(shown)]),
            Entry::Step(step) => {
                let raw = step.raw_for(Protocol::Messages, model);
                add(Role::Assistant, reply(step, raw));
                add(Role::User, results(step, raw));
            }
        }
    }
    messages
}

fn text(text: &str) -> Block<'_> {
    Block::Text { text, cache_control: None }
}

fn image(image: &Image) -> Block<'_> {
    Block::Image { source: Source::Base64 { media_type: &image.media_type, data: &image.base64 } }
}

fn reply<'a>(step: &Step<'a>, raw: Option<&'a Value>) -> Vec<Block<'a>> {
    if let Some(Value::Array(blocks)) = raw {
        return blocks.iter().map(Block::AsItCame).collect();
    }
    let words = (!step.reply.text.trim().is_empty()).then(|| text(&step.reply.text));
    let calls = step.reply.calls.iter().enumerate().map(|(index, call)| Block::ToolUse {
        id: step.call_id(raw, index),
        name: call.valid_name(),
        input: call.valid_arguments(),
    });
    words.into_iter().chain(calls).collect()
}

fn results<'a>(step: &'a Step<'_>, raw: Option<&Value>) -> Vec<Block<'a>> {
    let blocks = step.results.iter().enumerate().map(|(index, result)| Block::ToolResult {
        tool_use_id: step.call_id(raw, index),
        content: [text(&result.text)].into_iter().chain(result.image.iter().map(image)).collect(),
        is_error: result.is_error,
    });
    blocks.collect()
}
