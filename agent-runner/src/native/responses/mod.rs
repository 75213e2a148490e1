//! OpenAI's Responses API: a reply put together from its stream.

mod request;

use creel_protocol::Protocol;
pub use request::body;
use serde::Deserialize;
use serde_json::Value;

use super::{client::Assembler, fault::Fault};
use crate::transcript::{Call, Reply, Stop};

#[derive(Deserialize)]
#[serde(tag = "type")]
enum Event {
    #[serde(rename = "response.output_text.delta")]
    Text { delta: String },
    #[serde(rename = "response.output_item.done")]
    Item { item: Value },
    #[serde(rename = "response.completed", alias = "response.incomplete", alias = "response.failed")]
    End { response: Ending },
    #[serde(rename = "error")]
    Error(Value),
    #[serde(other)]
    Other,
}

#[derive(Deserialize)]
struct Ending {
    output: Option<Vec<Value>>,
    error: Option<Value>,
    incomplete_details: Option<IncompleteDetails>,
}

#[derive(Deserialize)]
struct IncompleteDetails {
    reason: Option<String>,
}

/// The parts of an output item that Creel reads. The item itself is kept whole, to be sent back.
#[derive(Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
enum Item {
    Message {
        content: Vec<Content>,
    },
    FunctionCall {
        call_id: String,
        name: String,
        arguments: String,
    },
    Reasoning {
        encrypted_content: Option<String>,
    },
    #[serde(other)]
    Other,
}

#[derive(Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
enum Content {
    OutputText {
        text: String,
    },
    Refusal,
    #[serde(other)]
    Other,
}

#[derive(Default)]
pub struct Response {
    items: Vec<Value>,
    /// The text so far, which is all there is of a message that the output limit cut off.
    streamed_text: String,
    ending: Option<Ending>,
}

impl Assembler for Response {
    fn push(&mut self, data: &str) -> Result<String, Fault> {
        if data.trim() == "[DONE]" {
            return Ok(String::new());
        }
        let event: Value = serde_json::from_str(data).map_err(Fault::garbled)?;
        if let Some(error) = event.get("error").filter(|error| !error.is_null()) {
            return Err(Fault::from_event(error));
        }
        match serde_json::from_value(event).map_err(Fault::garbled)? {
            Event::Text { delta } => {
                self.streamed_text.push_str(&delta);
                return Ok(delta);
            }
            Event::Item { item } => self.items.push(item),
            Event::End { response: Ending { error: Some(error), .. } } | Event::Error(error) => {
                return Err(Fault::from_event(&error));
            }
            Event::End { response } => self.ending = Some(response),
            Event::Other => {}
        }
        Ok(String::new())
    }

    fn finish(self) -> Result<Reply, Fault> {
        let ending = self.ending.ok_or_else(Fault::cut_off)?;
        let mut items = if self.items.is_empty() { ending.output.unwrap_or_default() } else { self.items };
        let mut stop = match ending.incomplete_details.and_then(|details| details.reason).as_deref() {
            None => Stop::Finished,
            Some("content_filter") => Stop::Refused,
            Some(_) => Stop::OutputLimit,
        };

        let mut texts = Vec::new();
        let mut calls = Vec::new();
        // The API takes items back only if they are whole, and reasoning only if it carries its encrypted content.
        // Each other item refers to the reasoning before it, so they all go back, or else none does.
        let mut can_go_back = stop == Stop::Finished;
        for item in &mut items {
            match Item::deserialize(&*item).map_err(Fault::garbled)? {
                Item::Message { content } => {
                    for part in content {
                        match part {
                            Content::OutputText { text } => texts.push(text),
                            Content::Refusal => stop = Stop::Refused,
                            Content::Other => {}
                        }
                    }
                }
                Item::FunctionCall { call_id, name, arguments } => {
                    let call = Call { id: call_id, name, arguments: Call::parse_arguments(&arguments) };
                    item["arguments"] = call.valid_arguments().to_string().into();
                    calls.push(call);
                }
                Item::Reasoning { encrypted_content } => {
                    can_go_back &= encrypted_content.is_some_and(|text| !text.is_empty())
                }
                Item::Other => {}
            }
        }

        let text = if texts.is_empty() { self.streamed_text } else { texts.join("\n\n") };
        let raw = if can_go_back && !items.is_empty() { items.into() } else { Value::Null };
        Ok(Reply { text, calls, stop, api: Protocol::Responses, model: None, raw })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn assemble(items: &[Value], end: Value) -> Result<Reply, Fault> {
        let mut response = Response::default();
        for item in items {
            response.push(&json!({"type": "response.output_item.done", "item": item}).to_string())?;
        }
        response.push(&end.to_string())?;
        response.finish()
    }

    fn completed() -> Value {
        json!({"type": "response.completed", "response": {"error": null, "incomplete_details": null}})
    }

    #[test]
    fn items_go_back_whole_only_if_their_reasoning_can() {
        let call = json!({"type": "function_call", "id": "fc_1", "call_id": "a", "name": "read", "arguments": "{}"});
        let encrypted = json!({"type": "reasoning", "id": "rs_1", "summary": [], "encrypted_content": "x"});
        let reply = assemble(&[encrypted.clone(), call.clone()], completed()).unwrap();
        assert_eq!(reply.raw, json!([encrypted, call]));

        let bare = json!({"type": "reasoning", "id": "rs_1", "summary": []});
        let reply = assemble(&[bare, call], completed()).unwrap();
        assert_eq!((reply.raw, reply.calls.len()), (Value::Null, 1));
    }

    #[test]
    fn a_stream_that_fails_or_never_ends_gives_no_reply() {
        let error = json!({"code": "context_length_exceeded", "message": "Too long"});
        let failed = json!({"type": "response.failed", "response": {"error": error}});
        assert!(matches!(assemble(&[], failed), Err(Fault::Full { .. })));
        let error = json!({"type": "error", "code": "server_error", "message": "Sorry"});
        assert!(matches!(assemble(&[], error), Err(Fault::Outage(_))));
        assert_eq!(assemble(&[], json!({"type": "response.created"})).unwrap_err(), Fault::cut_off());
    }
}
