//! The rules and the stream of OpenAI's Responses API.

use serde_json::{Value, json};

use super::{
    Events, INPUT_TOKENS, OUTPUT_TOKENS, Part, Reply, Seen, Stop, chat_messages, items, pieces, require, text_of,
};

pub const PATH: &str = "/v1/responses";
pub const ENCRYPTED_REASONING: &str = "ZW5jcnlwdGVk";
const FIELDS: &str = "model input instructions tools tool_choice parallel_tool_calls reasoning include store stream text \
                      max_output_tokens max_tool_calls prompt_cache_key service_tier client_metadata";

pub fn check(body: &Value) -> Result<(String, Vec<Part>), String> {
    require(body["model"].is_string() && body["input"].is_array(), "Missing required parameter")?;
    for key in body.as_object().unwrap().keys() {
        require(FIELDS.split_whitespace().any(|field| field == key), &format!("Unknown parameter: '{key}'"))?;
    }
    require(
        body["max_output_tokens"].as_u64().is_none_or(|cap| cap >= 16),
        "Invalid 'max_output_tokens': below minimum",
    )?;
    for tool in items(&body["tools"]).iter().filter(|tool| tool["type"] == "function") {
        require(tool["name"].is_string(), "Missing required parameter: 'tools[0].name'")?;
        let is_closed = tool["parameters"]["additionalProperties"] == false;
        require(
            tool["strict"] == false || is_closed,
            "Invalid schema: 'additionalProperties' is required to be false",
        )?;
    }

    let mut system = text_of(&body["instructions"]);
    let mut history = Vec::new();
    let mut open = Vec::new();
    let mut has_reasoning = false;
    for item in items(&body["input"]) {
        match (item["type"].as_str().unwrap_or("message"), item["role"].as_str()) {
            ("message", Some("user")) => {
                history.extend(chat_messages(&text_of(&item["content"])));
                for part in items(&item["content"]).iter().filter(|part| part["type"] != "input_text") {
                    require(part["type"] == "input_image" && part["detail"].is_string(), "Invalid content part")?;
                    history.push(Part::Image);
                }
            }
            ("message", Some("assistant")) => {
                require(
                    items(&item["content"]).iter().all(|part| part["type"] == "output_text"),
                    "Invalid content part",
                )?;
                history.push(Part::Replied);
            }
            ("message", _) => system.push_str(&text_of(&item["content"])),
            ("reasoning", _) => {
                require(item["summary"].is_array(), "Missing required parameter: 'summary'")?;
                require(
                    item["encrypted_content"] == ENCRYPTED_REASONING,
                    "The encrypted content could not be verified.",
                )?;
                has_reasoning = true;
            }
            ("function_call", _) => {
                require(item["call_id"].as_str().is_some_and(|id| (1..=64).contains(&id.len())), "Invalid 'call_id'")?;
                require(
                    item["id"].is_null() || has_reasoning,
                    "Item was provided without its required 'reasoning' item",
                )?;
                open.push(&item["call_id"]);
                history.push(Part::Replied);
            }
            ("function_call_output", _) => {
                open.remove(open.iter().position(|id| *id == &item["call_id"]).ok_or("No tool call found for output")?);
                history.push(Part::Result(text_of(&item["output"])));
                has_reasoning = false;
            }
            _ => {}
        }
    }
    require(open.is_empty(), "No tool output found for function call").map(|()| (system, history))
}

pub fn events(reply: &Reply, seen: &Seen) -> Events {
    let event = |data: Value| format!("event: {}\ndata: {data}\n\n", data["type"].as_str().unwrap());
    let done = |item: Value| event(json!({"type": "response.output_item.done", "item": item}));
    let serial = seen.history.len();
    let id = format!("resp_{serial}");

    let mut reasoning = json!({"type": "reasoning", "id": format!("rs_{serial}"), "summary": []});
    if items(&seen.body["include"]).contains(&"reasoning.encrypted_content".into()) {
        reasoning["encrypted_content"] = ENCRYPTED_REASONING.into();
    }
    let message = |status: &str, content: Value| json!({"type": "message", "id": format!("msg_{serial}"), "status": status, "role": "assistant", "content": content});
    let mut first = vec![
        event(json!({"type": "response.created", "response": {"id": id, "error": null}})),
        done(reasoning),
        event(json!({"type": "response.output_item.added", "item": message("in_progress", json!([]))})),
    ];
    first.extend(
        pieces(&reply.text).iter().map(|text| event(json!({"type": "response.output_text.delta", "delta": text}))),
    );
    let content = match reply.stop {
        Stop::Refusal => json!({"type": "refusal", "refusal": "No."}),
        _ => json!({"type": "output_text", "text": reply.text, "annotations": [], "logprobs": []}),
    };
    first.push(done(message("completed", json!([content]))));

    // A tool that is not offered under its whole name is in a namespace, which the request need not list.
    let is_offered_whole = |name: &str| items(&seen.body["tools"]).iter().any(|tool| tool["name"] == name);
    let calls = reply.calls.iter().enumerate().map(|(index, (name, arguments))| {
        let call_id = format!("call_{serial}_{index}");
        let mut call = json!({"type": "function_call", "id": format!("fc_{call_id}"), "call_id": call_id, "name": name, "arguments": arguments.to_string()});
        if let Some((namespace, own_name)) = name.rsplit_once("__").filter(|_| !is_offered_whole(name)) {
            call["namespace"] = namespace.into();
            call["name"] = own_name.into();
        }
        done(call)
    });
    let usage = json!({"input_tokens": INPUT_TOKENS, "input_tokens_details": {"cached_tokens": 50}, "output_tokens": OUTPUT_TOKENS, "total_tokens": INPUT_TOKENS + OUTPUT_TOKENS});
    let end = match reply.stop {
        Stop::OutputLimit => {
            json!({"type": "response.incomplete", "response": {"id": id, "usage": usage, "incomplete_details": {"reason": "max_output_tokens"}}})
        }
        _ => {
            json!({"type": "response.completed", "response": {"id": id, "usage": usage, "error": null, "incomplete_details": null}})
        }
    };
    (first, calls.chain([event(end)]).collect())
}

/// The reply to a call with the provider's search tool, which is not streamed.
pub fn search_result(reply: &Reply) -> Value {
    let citation =
        json!({"type": "url_citation", "url": super::FOUND_URL, "title": "Otters", "start_index": 0, "end_index": 1});
    json!({
        "output": [
            {"type": "web_search_call", "id": "ws_1", "status": "completed"},
            {"type": "web_search_call", "id": "ws_2", "status": "completed"},
            {"type": "message", "role": "assistant", "content": [{"type": "output_text", "text": reply.text, "annotations": [citation]}]},
        ],
        "usage": {"input_tokens": INPUT_TOKENS, "output_tokens": OUTPUT_TOKENS},
    })
}
