//! The Anthropic Messages API: a reply put together from its stream.

mod request;

use std::collections::BTreeMap;

use creel_protocol::Protocol;
pub use request::body;
use serde::Deserialize;
use serde_json::{Map, Value};

use super::{client::Assembler, fault::Fault};
use crate::transcript::{Call, Reply, Stop};

pub const VERSION: &str = "2023-06-01";

#[derive(Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
enum Event {
    ContentBlockStart {
        index: usize,
        content_block: Map<String, Value>,
    },
    ContentBlockDelta {
        index: usize,
        delta: Delta,
    },
    MessageDelta {
        delta: MessageDelta,
    },
    MessageStop,
    Error {
        error: Value,
    },
    #[serde(other)]
    Other,
}

#[derive(Deserialize)]
#[serde(tag = "type")]
enum Delta {
    #[serde(rename = "text_delta")]
    Text { text: String },
    #[serde(rename = "thinking_delta")]
    Thinking { thinking: String },
    #[serde(rename = "signature_delta")]
    Signature { signature: String },
    #[serde(rename = "input_json_delta")]
    Input { partial_json: String },
    #[serde(other)]
    Other,
}

#[derive(Deserialize)]
struct MessageDelta {
    stop_reason: Option<String>,
}

#[derive(Default)]
struct Block {
    fields: Map<String, Value>,
    input_json: String,
}

impl Block {
    fn text(&self, field: &str) -> &str {
        self.fields.get(field).and_then(Value::as_str).unwrap_or_default()
    }

    fn extend(&mut self, field: &str, more: &str) {
        match self.fields.get_mut(field) {
            Some(Value::String(text)) => text.push_str(more),
            _ => drop(self.fields.insert(field.into(), more.into())),
        }
    }
}

#[derive(Default)]
pub struct Message {
    blocks: BTreeMap<usize, Block>,
    stop_reason: Option<String>,
    ended: bool,
}

impl Assembler for Message {
    fn push(&mut self, data: &str) -> Result<String, Fault> {
        match serde_json::from_str(data).map_err(Fault::garbled)? {
            Event::ContentBlockStart { index, content_block } => {
                let block = Block { fields: content_block, input_json: String::new() };
                return Ok(self.blocks.entry(index).or_insert(block).text("text").into());
            }
            Event::ContentBlockDelta { index, delta } => match (self.blocks.get_mut(&index), delta) {
                (Some(block), Delta::Text { text }) => {
                    block.extend("text", &text);
                    return Ok(text);
                }
                (Some(block), Delta::Thinking { thinking }) => block.extend("thinking", &thinking),
                (Some(block), Delta::Signature { signature }) => block.extend("signature", &signature),
                (Some(block), Delta::Input { partial_json }) => block.input_json.push_str(&partial_json),
                (None, _) | (_, Delta::Other) => {}
            },
            Event::MessageDelta { delta } => self.stop_reason = delta.stop_reason.or(self.stop_reason.take()),
            Event::MessageStop => self.ended = true,
            Event::Error { error } => return Err(Fault::from_event(&error)),
            Event::Other => {}
        }
        Ok(String::new())
    }

    fn finish(self) -> Result<Reply, Fault> {
        if !self.ended {
            return Err(Fault::cut_off());
        }
        let (mut text, mut calls, mut raw) = (String::new(), Vec::new(), Vec::new());
        for mut block in self.blocks.into_values() {
            match block.text("type") {
                // The API takes back neither a blank text nor a thought without its signature.
                "text" if block.text("text").trim().is_empty() => continue,
                "thinking" if block.text("signature").is_empty() => continue,
                "text" => text.push_str(block.text("text")),
                "tool_use" => {
                    let arguments = match block.input_json.is_empty() {
                        true => block.fields.get("input").filter(|input| input.is_object()).cloned(),
                        false => Call::parse_arguments(&block.input_json),
                    };
                    let call = Call { id: block.text("id").into(), name: block.text("name").into(), arguments };
                    block.fields.insert("input".into(), call.valid_arguments());
                    calls.push(call);
                }
                _ => {}
            }
            raw.push(Value::Object(block.fields));
        }
        let stop = match self.stop_reason.as_deref() {
            Some("pause_turn") => Stop::Paused,
            Some("refusal") => Stop::Refused,
            Some("max_tokens") => Stop::OutputLimit,
            Some("model_context_window_exceeded") => return Err(Fault::Full { said: String::new() }),
            _ => Stop::Finished,
        };
        Ok(Reply { text, calls, stop, api: Protocol::Messages, model: None, raw: raw.into() })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn assemble(blocks: &[(Value, Value)], ended: bool) -> Result<Reply, Fault> {
        let mut message = Message::default();
        for (index, (block, delta)) in blocks.iter().enumerate() {
            message
                .push(&json!({"type": "content_block_start", "index": index, "content_block": block}).to_string())?;
            message.push(&json!({"type": "content_block_delta", "index": index, "delta": delta}).to_string())?;
        }
        message.push(if ended { r#"{"type":"message_stop"}"# } else { r#"{"type":"ping"}"# })?;
        message.finish()
    }

    #[test]
    fn only_whole_blocks_are_kept_with_their_unknown_fields() {
        let blocks = [
            (
                json!({"type": "thinking", "thinking": "a", "new": 1}),
                json!({"type": "signature_delta", "signature": "s"}),
            ),
            (json!({"type": "thinking", "signature": ""}), json!({"type": "thinking_delta", "thinking": "unsigned"})),
            (json!({"type": "text", "text": ""}), json!({"type": "text_delta", "text": "\n"})),
            (
                json!({"type": "tool_use", "id": "t", "name": "bash", "input": {}}),
                json!({"type": "input_json_delta", "partial_json": "{\"command\": \"rm"}),
            ),
        ];
        let reply = assemble(&blocks, true).unwrap();
        let thinking = json!({"type": "thinking", "thinking": "a", "new": 1, "signature": "s"});
        assert_eq!(reply.raw, json!([thinking, blocks[3].0]));
        assert_eq!(reply.calls, [Call { id: "t".into(), name: "bash".into(), arguments: None }]);
        assert_eq!(assemble(&blocks, false).unwrap_err(), Fault::cut_off());
    }
}
