//! The rules and the stream of Anthropic's Messages API.

use std::{
    collections::HashSet,
    hash::{DefaultHasher, Hash, Hasher},
};

use serde_json::{Value, json};

use super::{
    Events, INPUT_TOKENS, OUTPUT_TOKENS, Part, Reply, Stop, Vendor, chat_messages, items, pieces, require, text_of,
};

const THOUGHT: &str = "Let me think.";
pub const SIGNATURE: &str = "c2lnbmVk";
const FIELDS: &str =
    "model max_tokens stream cache_control tools system messages thinking output_config context_management metadata";

/// The signature of the thinking in the message at `index`.
pub fn signature(body: &Value, index: usize, vendor: Vendor) -> String {
    if vendor != Vendor::Claude {
        return SIGNATURE.into();
    }
    let mut hasher = DefaultHasher::new();
    (text_of(&body["system"]), &body["tools"], &items(&body["messages"])[..index]).hash(&mut hasher);
    format!("{SIGNATURE}{:x}", hasher.finish())
}

fn check_signatures(body: &Value, vendor: Vendor) -> Result<(), String> {
    for (index, message) in items(&body["messages"]).iter().enumerate() {
        for block in items(&message["content"]).iter().filter(|block| block["type"] == "thinking") {
            require(block["signature"] == signature(body, index, vendor), "Invalid `signature` in `thinking` block")?;
        }
    }
    Ok(())
}

/// After a paused reply, a request may end with that reply.
pub fn check(body: &Value, vendor: Vendor, paused: bool) -> Result<(String, Vec<Part>), String> {
    require(body["model"].is_string() && body["max_tokens"].is_u64(), "model, max_tokens: Field required")?;
    require(
        body.as_object().unwrap().keys().all(|key| FIELDS.split(' ').any(|field| field == key)),
        "Extra inputs are not permitted",
    )?;
    require(
        items(&body["tools"])
            .iter()
            .all(|tool| tool["input_schema"]["type"] == "object" || tool["type"] == "web_search_20250305"),
        "input_schema: must be an object",
    )?;
    let messages: Vec<_> = items(&body["messages"]).iter().filter(|message| message["role"] != "system").collect();
    require(messages.first().is_some_and(|first| first["role"] == "user"), "the first message must use the user role")?;
    require(
        paused || messages.last().is_some_and(|last| last["role"] == "user"),
        "This model does not support prefill",
    )?;
    check_signatures(body, vendor)?;
    items(&body["system"]).iter().try_for_each(check_block)?;

    let (mut history, mut open, mut ids) = (Vec::new(), Vec::new(), HashSet::new());
    for message in messages {
        let plain = [json!({"type": "text", "text": message["content"]})];
        let blocks = if message["content"].is_string() { &plain } else { items(&message["content"]) };
        require(!blocks.is_empty(), "all messages must have non-empty content")?;
        history.extend((message["role"] == "assistant").then_some(Part::Replied));
        let mut unanswered = std::mem::take(&mut open);
        for block in blocks {
            check_block(block)?;
            if block["type"] == "tool_result" {
                let position = unanswered.iter().position(|id| *id == &block["tool_use_id"]);
                unanswered.remove(position.ok_or("unexpected `tool_use_id` found in `tool_result` blocks")?);
                history.push(Part::Result(text_of(&block["content"])));
                history.extend(
                    items(&block["content"]).iter().filter(|part| part["type"] == "image").map(|_| Part::Image),
                );
                continue;
            }
            require(unanswered.is_empty(), "`tool_result` blocks must come first, one for each `tool_use`")?;
            if block["type"] == "tool_use" {
                require(ids.insert(block["id"].to_string()), "`tool_use` ids must be unique")?;
            } else if block["type"] == "image" {
                history.push(Part::Image);
            } else if message["role"] == "user" {
                history.extend(chat_messages(block["text"].as_str().unwrap_or_default()));
            }
        }
        require(unanswered.is_empty(), "`tool_use` ids were found without `tool_result` blocks immediately after")?;
        open = items(&message["content"])
            .iter()
            .filter(|block| block["type"] == "tool_use")
            .map(|block| &block["id"])
            .collect();
    }
    Ok((text_of(&body["system"]), history))
}

fn check_block(block: &Value) -> Result<(), String> {
    let id_character = |character: char| character.is_ascii_alphanumeric() || "_-".contains(character);
    match block["type"].as_str().unwrap_or_default() {
        "text" => require(
            block["text"].as_str().is_some_and(|text| !text.trim().is_empty()),
            "text content blocks must be non-empty",
        ),
        "thinking" => require(block["thinking"] == THOUGHT, "Invalid `signature` in `thinking` block"),
        "tool_use" => require(
            block["input"].is_object() && block["id"].as_str().is_some_and(|id| id.chars().all(id_character)),
            "tool_use: invalid id or input",
        ),
        "tool_result" => items(&block["content"]).iter().try_for_each(check_block),
        "image" => require(
            block["source"]["data"].is_string() && block["source"]["media_type"].is_string(),
            "image: invalid source",
        ),
        _ => Err("unknown content block".into()),
    }
}

pub fn events(reply: &Reply, serial: usize, signature: &str) -> Events {
    let event = |data: Value| format!("event: {}\ndata: {data}\n\n", data["type"].as_str().unwrap());
    let block = |index: usize, start: Value, deltas: Vec<Value>| {
        let deltas =
            deltas.into_iter().map(move |delta| json!({"type": "content_block_delta", "index": index, "delta": delta}));
        let start = json!({"type": "content_block_start", "index": index, "content_block": start});
        [start].into_iter().chain(deltas).chain([json!({"type": "content_block_stop", "index": index})]).map(event)
    };
    let usage = json!({"input_tokens": INPUT_TOKENS - 60, "cache_read_input_tokens": 50, "cache_creation_input_tokens": 10, "output_tokens": 1});
    let message = json!({"id": format!("msg_{serial}"), "role": "assistant", "content": [], "usage": usage});
    let mut first = vec![event(json!({"type": "message_start", "message": message}))];
    let thinking = vec![
        json!({"type": "thinking_delta", "thinking": THOUGHT}),
        json!({"type": "signature_delta", "signature": signature}),
    ];
    first.extend(block(0, json!({"type": "thinking", "thinking": "", "signature": ""}), thinking));
    first.push(event(json!({"type": "ping"})));
    let text = pieces(&reply.text).into_iter().map(|text| json!({"type": "text_delta", "text": text}));
    first.extend(block(1, json!({"type": "text", "text": ""}), text.collect()));

    let mut rest = Vec::new();
    for (index, (name, arguments)) in reply.calls.iter().enumerate() {
        let start = json!({"type": "tool_use", "id": format!("toolu_{serial}_{index}"), "name": name, "input": {}});
        let input = pieces(&arguments.to_string())
            .into_iter()
            .map(|piece| json!({"type": "input_json_delta", "partial_json": piece}));
        rest.extend(block(index + 2, start, input.collect()));
    }
    let stop_reason = match reply.stop {
        Stop::Finished if reply.calls.is_empty() => "end_turn",
        Stop::Finished => "tool_use",
        Stop::Refusal => "refusal",
        Stop::Pause => "pause_turn",
        Stop::OutputLimit => "max_tokens",
        Stop::ContextFull => "model_context_window_exceeded",
    };
    rest.push(event(json!({"type": "message_delta", "delta": {"stop_reason": stop_reason}, "usage": {"output_tokens": OUTPUT_TOKENS}})));
    rest.push(event(json!({"type": "message_stop"})));
    (first, rest)
}

/// The reply to a call with the provider's search tool, which is not streamed.
pub fn search_result(reply: &Reply) -> Value {
    let page = |kind: &str| json!({"type": kind, "url": super::FOUND_URL, "title": "Otters"});
    json!({
        "content": [
            {"type": "server_tool_use", "id": "srvtoolu_1", "name": "web_search", "input": {"query": "otters"}},
            {"type": "web_search_tool_result", "tool_use_id": "srvtoolu_1", "content": [page("web_search_result")]},
            {"type": "text", "text": reply.text, "citations": [page("web_search_result_location")]},
        ],
        "usage": {"input_tokens": INPUT_TOKENS, "output_tokens": OUTPUT_TOKENS, "server_tool_use": {"web_search_requests": 2}},
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_fake_refuses_what_the_api_refuses() {
        let user = |content: Value| json!({"role": "user", "content": content});
        let call = json!({"role": "assistant", "content": [{"type": "tool_use", "id": "a", "name": "x", "input": {}}]});
        let result = user(json!([{"type": "tool_result", "tool_use_id": "a", "content": "ok"}]));
        let valid = |messages: Value| {
            check(&json!({"model": "m", "max_tokens": 1, "messages": messages}), Vendor::Plain, false).is_ok()
        };
        assert!(valid(json!([user("hi".into()), call, result])));
        assert!(!valid(json!([user("hi".into()), call, user("hi".into())])));
        assert!(!valid(json!([result])));
        assert!(!valid(json!([user(" ".into())])));
        assert!(!valid(json!([user(json!([]))])));
    }
}
