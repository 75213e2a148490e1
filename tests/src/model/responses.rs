//! The rules and the stream of OpenAI's Responses API, which Codex speaks.

use serde_json::{Value, json};

use super::{Events, INPUT_TOKENS, OUTPUT_TOKENS, Part, Reply, chat_messages, items, require, text_of};

pub const PATH: &str = "/v1/responses";

pub fn check(body: &Value) -> Result<(String, Vec<Part>), String> {
    require(body["model"].is_string() && body["input"].is_array(), "Missing required parameter")?;
    require(body.get("max_tokens").is_none(), "Unknown parameter: 'max_tokens'")?;
    let (mut system, mut history, mut open) = (text_of(&body["instructions"]), Vec::new(), Vec::new());
    for item in items(&body["input"]) {
        match (item["type"].as_str().unwrap_or("message"), item["role"].as_str()) {
            ("message", Some("user")) => history.extend(chat_messages(&text_of(&item["content"]))),
            ("message", Some("assistant")) => history.push(Part::Replied),
            ("message", _) => system.push_str(&text_of(&item["content"])),
            ("function_call", _) => {
                open.push(&item["call_id"]);
                history.push(Part::Replied);
            }
            ("function_call_output", _) => {
                open.remove(open.iter().position(|id| *id == &item["call_id"]).ok_or("No tool call found for output")?);
                history.push(Part::Result(text_of(&item["output"])));
            }
            _ => {}
        }
    }
    require(open.is_empty(), "No tool output found for function call").map(|()| (system, history))
}

pub fn events(reply: &Reply, serial: usize) -> Events {
    let event = |data: Value| format!("event: {}\ndata: {data}\n\n", data["type"].as_str().unwrap());
    let done = |item: Value| event(json!({"type": "response.output_item.done", "item": item}));
    let id = format!("resp_{serial}");
    let first = vec![
        event(json!({"type": "response.created", "response": {"id": id}})),
        done(json!({"type": "message", "role": "assistant", "content": [{"type": "output_text", "text": reply.text}]})),
    ];
    let calls = reply.calls.iter().enumerate().map(|(index, (name, arguments))| {
        let (namespace, name) = name.rsplit_once("__").map_or((None, name.as_str()), |(space, own)| (Some(space), own));
        let call_id = format!("call_{serial}_{index}");
        done(json!({"type": "function_call", "call_id": call_id, "namespace": namespace, "name": name, "arguments": arguments.to_string()}))
    });
    let usage = json!({"input_tokens": INPUT_TOKENS, "input_tokens_details": {"cached_tokens": 50}, "output_tokens": OUTPUT_TOKENS, "total_tokens": INPUT_TOKENS + OUTPUT_TOKENS});
    (
        first,
        calls.chain([event(json!({"type": "response.completed", "response": {"id": id, "usage": usage}}))]).collect(),
    )
}
