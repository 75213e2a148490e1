//! A request in the form of the Responses API.
//!
//! The provider stores nothing. Each request carries the whole history, with the model's reasoning in encrypted form.

use creel_protocol::{Protocol, Schema};
use serde::Serialize;
use serde_json::Value;

use crate::{
    native::request::Request,
    transcript::{Entry, Image, Step},
};

#[derive(Serialize)]
struct Body<'a> {
    model: &'a str,
    max_output_tokens: u32,
    stream: bool,
    store: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    include: Option<[&'static str; 1]>,
    #[serde(skip_serializing_if = "Option::is_none")]
    reasoning: Option<Reasoning<'a>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    tools: Vec<Tool<'a>>,
    instructions: String,
    input: Vec<Item<'a>>,
}

#[derive(Serialize)]
struct Reasoning<'a> {
    effort: &'a str,
}

#[derive(Serialize)]
#[serde(tag = "type", rename_all = "snake_case")]
enum Tool<'a> {
    Function {
        name: &'a str,
        description: &'a str,
        parameters: &'a Schema,
        /// Strict mode, which is the default, would make every optional argument a required one.
        strict: bool,
    },
}

#[derive(Serialize)]
#[serde(tag = "type", rename_all = "snake_case")]
enum Item<'a> {
    Message(Message<'a>),
    FunctionCall {
        call_id: String,
        name: String,
        arguments: String,
    },
    FunctionCallOutput {
        call_id: String,
        output: String,
    },
    #[serde(untagged)]
    AsItCame(&'a Value),
}

#[derive(Serialize)]
#[serde(tag = "role", content = "content", rename_all = "snake_case")]
enum Message<'a> {
    User(Vec<Part<'a>>),
    Assistant(&'a str),
}

#[derive(Serialize)]
#[serde(tag = "type", rename_all = "snake_case")]
enum Part<'a> {
    InputText { text: &'a str },
    InputImage { image_url: String, detail: &'static str },
}

pub fn body(request: &Request<'_>) -> impl Serialize {
    let mut input = Vec::new();
    for entry in &request.history {
        match entry {
            Entry::User(text) => add_user_part(&mut input, Part::InputText { text }),
            Entry::Image(image) => add_user_part(&mut input, image_part(image)),
            Entry::Step(step) => add_step(&mut input, step, step.raw_for(Protocol::Responses, request.model)),
        }
    }
    let tools = request.tools.iter().map(|tool| Tool::Function {
        name: &tool.name,
        description: &tool.description,
        parameters: &tool.schema,
        strict: false,
    });
    Body {
        model: &request.model.name,
        max_output_tokens: request.output_tokens(),
        stream: true,
        store: false,
        include: (!request.omit.hints).then_some(["reasoning.encrypted_content"]),
        reasoning: request.effort().map(|effort| Reasoning { effort }),
        tools: tools.collect(),
        instructions: request.system_text(),
        input,
    }
}

/// Many local models' templates refuse two user messages in a row, so parts join the one before.
fn add_user_part<'a>(input: &mut Vec<Item<'a>>, part: Part<'a>) {
    match input.last_mut() {
        Some(Item::Message(Message::User(parts))) => parts.push(part),
        _ => input.push(Item::Message(Message::User(vec![part]))),
    }
}

fn add_step<'a>(input: &mut Vec<Item<'a>>, step: &'a Step<'_>, raw: Option<&'a Value>) {
    if let Some(Value::Array(items)) = raw {
        input.extend(items.iter().map(Item::AsItCame));
    } else {
        if !step.reply.text.trim().is_empty() {
            input.push(Item::Message(Message::Assistant(&step.reply.text)));
        }
        input.extend(step.reply.calls.iter().enumerate().map(|(index, call)| Item::FunctionCall {
            call_id: step.call_id(None, index),
            name: call.valid_name(),
            arguments: call.valid_arguments().to_string(),
        }));
    }
    for (index, result) in step.results.iter().enumerate() {
        input.push(Item::FunctionCallOutput { call_id: step.call_id(raw, index), output: result.marked_text() });
    }
    // Not every server takes an image as a call's output, so images follow in a user message.
    for image in step.results.iter().filter_map(|result| result.image.as_ref()) {
        add_user_part(input, image_part(image));
    }
}

fn image_part(image: &Image) -> Part<'static> {
    Part::InputImage { image_url: image.data_url(), detail: "auto" }
}
