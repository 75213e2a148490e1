//! OpenAI's Chat Completions and the servers that imitate it: a reply put together from its stream.

mod dialect;
mod request;

use creel_protocol::{Protocol, text::tail};
pub use request::body;
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::{client::Assembler, fault::Fault};
use crate::transcript::{Call, Reply, Stop};

/// Fields that name something. Servers repeat them in every chunk, so they are not joined like streamed text.
const NAMING_FIELDS: [&str; 5] = ["role", "type", "id", "name", "format"];

fn reply_value(mut fields: Map<String, Value>, text: &str, calls: Vec<Value>) -> Value {
    fields.insert("role".into(), "assistant".into());
    fields.insert("content".into(), if text.trim().is_empty() { Value::Null } else { text.into() });
    if !calls.is_empty() {
        fields.insert("tool_calls".into(), calls.into());
    }
    fields.into()
}

fn call_value(mut fields: Map<String, Value>, id: &str, call: &Call) -> Value {
    fields.insert("id".into(), id.into());
    fields.insert("type".into(), "function".into());
    fields
        .insert("function".into(), json!({"name": call.valid_name(), "arguments": call.valid_arguments().to_string()}));
    fields.into()
}

#[derive(Deserialize)]
struct Chunk {
    choices: Option<Vec<Choice>>,
    error: Option<Value>,
}

#[derive(Deserialize)]
struct Choice {
    delta: Option<Delta>,
    finish_reason: Option<String>,
}

#[derive(Deserialize)]
struct Delta {
    content: Option<Content>,
    tool_calls: Option<Vec<CallDelta>>,
    #[serde(flatten)]
    other: Map<String, Value>,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Content {
    Text(String),
    /// Mistral's reasoning models send their thinking and their answer as parts of different types.
    Parts(Vec<ContentPart>),
}

#[derive(Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
enum ContentPart {
    Text {
        text: String,
    },
    #[serde(other)]
    Other,
}

impl Content {
    fn into_text(self) -> String {
        match self {
            Self::Text(text) => text,
            Self::Parts(parts) => {
                let texts = parts.into_iter().filter_map(|part| match part {
                    ContentPart::Text { text } => Some(text),
                    ContentPart::Other => None,
                });
                texts.collect()
            }
        }
    }
}

#[derive(Deserialize)]
struct CallDelta {
    index: Option<usize>,
    id: Option<String>,
    function: Option<FunctionDelta>,
    #[serde(flatten)]
    other: Map<String, Value>,
}

#[derive(Default, Deserialize)]
struct FunctionDelta {
    name: Option<String>,
    /// A piece of JSON text; from some servers, the object itself.
    arguments: Option<Value>,
}

#[derive(Default)]
struct PartialCall {
    index: Option<usize>,
    id: String,
    name: String,
    arguments: String,
    other: Map<String, Value>,
}

#[derive(Default)]
pub struct Completion {
    text: String,
    calls: Vec<PartialCall>,
    other: Map<String, Value>,
    finish_reason: Option<String>,
    done: bool,
}

impl Completion {
    /// Some servers give every call index 0, and some give no id. So a piece starts a new call if its id is new,
    /// or if it names a tool when the call at its index is already whole.
    fn push_call(&mut self, delta: CallDelta) {
        let function = delta.function.unwrap_or_default();
        let (id, name) = (delta.id.unwrap_or_default(), function.name.unwrap_or_default());
        let same_place = |call: &PartialCall| delta.index.is_none() || call.index == delta.index;
        let latest = self.calls.iter().rposition(|call| same_place(call) && (id.is_empty() || call.id == id));
        let whole = |call: &PartialCall| serde_json::from_str::<Map<String, Value>>(&call.arguments).is_ok();
        let brings_arguments = function.arguments.as_ref().is_some_and(|arguments| arguments != "");
        let restarts = |position: &usize| !name.is_empty() && brings_arguments && whole(&self.calls[*position]);
        let position = latest.filter(|position| !restarts(position)).unwrap_or_else(|| {
            self.calls.push(PartialCall { index: delta.index, id, ..PartialCall::default() });
            self.calls.len() - 1
        });
        let call = &mut self.calls[position];
        if call.name != name {
            call.name.push_str(&name);
        }
        match function.arguments {
            Some(Value::String(piece)) => call.arguments.push_str(&piece),
            Some(object) => call.arguments = object.to_string(),
            None => {}
        }
        merge(&mut call.other, delta.other);
    }
}

impl Assembler for Completion {
    fn push(&mut self, data: &str) -> Result<String, Fault> {
        if data.trim() == "[DONE]" {
            self.done = true;
            return Ok(String::new());
        }
        let chunk: Chunk = serde_json::from_str(data).map_err(Fault::garbled)?;
        if let Some(error) = chunk.error {
            return Err(Fault::from_event(&error));
        }
        let Some(choice) = chunk.choices.into_iter().flatten().next() else { return Ok(String::new()) };
        self.finish_reason = choice.finish_reason.filter(|reason| !reason.is_empty()).or(self.finish_reason.take());
        let Some(delta) = choice.delta else { return Ok(String::new()) };
        delta.tool_calls.into_iter().flatten().for_each(|call| self.push_call(call));
        merge(&mut self.other, delta.other);
        let text = delta.content.map(Content::into_text).unwrap_or_default();
        self.text.push_str(&text);
        Ok(text)
    }

    fn finish(self) -> Result<Reply, Fault> {
        let refused = self.other.get("refusal").is_some_and(|refusal| refusal != "");
        let stop = match self.finish_reason.as_deref() {
            None if !self.done => return Err(Fault::cut_off()),
            Some("error") => return Err(Fault::cut_off()),
            Some("length") => Stop::OutputLimit,
            Some("model_length" | "model_context_window_exceeded") => return Err(Fault::Full { said: String::new() }),
            Some("content_filter") => Stop::Refused,
            _ if refused => Stop::Refused,
            _ => Stop::Finished,
        };
        let (mut calls, mut raw_calls) = (Vec::<Call>::new(), Vec::new());
        for partial in self.calls {
            let needs_new_id = partial.id.is_empty() || calls.iter().any(|call| call.id == partial.id);
            let id = if needs_new_id {
                let random = uuid::Uuid::new_v4().simple().to_string();
                tail(&random, 9).into()
            } else {
                partial.id
            };
            let call = Call { id, name: partial.name, arguments: Call::parse_arguments(&partial.arguments) };
            raw_calls.push(call_value(partial.other, &call.id, &call));
            calls.push(call);
        }
        let raw = reply_value(self.other, &self.text, raw_calls);
        Ok(Reply { text: self.text, calls, stop, api: Protocol::Chat, model: None, raw })
    }
}

/// Adds a delta's fields to a message: text is joined, objects are merged, and list items are merged by `index`.
fn merge(into: &mut Map<String, Value>, delta: Map<String, Value>) {
    for (key, value) in delta {
        match (into.get_mut(&key), value) {
            (_, Value::Null) => {}
            (Some(Value::String(text)), Value::String(more)) if !NAMING_FIELDS.contains(&key.as_str()) => {
                text.push_str(&more);
            }
            (Some(Value::Object(fields)), Value::Object(more)) => merge(fields, more),
            (Some(Value::Array(items)), Value::Array(more)) => {
                for item in more {
                    let continues = |last: &Value| {
                        item["index"].is_number() && last["index"] == item["index"] && last["type"] == item["type"]
                    };
                    match (items.last_mut().filter(|last| continues(last)), item) {
                        (Some(Value::Object(last)), Value::Object(item)) => merge(last, item),
                        (_, item) => items.push(item),
                    }
                }
            }
            (_, value) => drop(into.insert(key, value)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn assemble(deltas: Vec<Value>) -> Reply {
        let mut completion = Completion::default();
        for delta in deltas {
            completion.push(&json!({"choices": [{"delta": delta, "finish_reason": null}]}).to_string()).unwrap();
        }
        completion.push(r#"{"choices":[{"delta":{},"finish_reason":"stop"}]}"#).unwrap();
        completion.finish().unwrap()
    }

    fn piece(index: Option<usize>, id: Option<&str>, name: Option<&str>, arguments: &str) -> Value {
        json!({"tool_calls": [{"index": index, "id": id, "function": {"name": name, "arguments": arguments}}]})
    }

    #[test]
    fn calls_are_told_apart_however_a_server_numbers_them() {
        let (one, two, read) = (r#"{"n":1}"#, r#"{"n":2}"#, Some("read"));
        for deltas in [
            vec![
                piece(Some(0), Some("a"), read, one),
                piece(Some(0), Some("b"), read, ""),
                piece(Some(0), None, None, two),
            ],
            vec![piece(Some(0), None, read, one), piece(Some(0), None, read, two)],
            vec![piece(None, Some("a"), read, one), piece(None, Some("a"), read, two)],
            vec![
                piece(Some(0), Some("a"), read, "{\"n\""),
                piece(Some(1), Some("b"), read, two),
                piece(Some(0), Some("a"), read, ":1}"),
                piece(Some(0), Some(""), read, ""),
            ],
        ] {
            let reply = assemble(deltas);
            let seen: Vec<_> =
                reply.calls.iter().map(|call| format!("{} {}", call.name, call.valid_arguments())).collect();
            assert_eq!(seen, [format!("read {one}"), format!("read {two}")]);
            assert_ne!(reply.calls[0].id, reply.calls[1].id);
        }
    }

    #[test]
    fn fields_that_we_do_not_know_survive() {
        let detail = |text| json!([{"type": "reasoning.text", "index": 0, "text": text}]);
        let reply = assemble(vec![
            json!({"role": "assistant", "reasoning_content": "be", "reasoning_details": detail("a")}),
            json!({"role": "assistant", "reasoning_content": "cause", "reasoning_details": detail("b"), "content": "hi"}),
        ]);
        let expected = json!({"role": "assistant", "reasoning_content": "because", "reasoning_details": detail("ab"), "content": "hi"});
        assert_eq!(reply.raw, expected);
    }
}
