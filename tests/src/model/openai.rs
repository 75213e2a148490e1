//! The rules and the stream of Chat Completions, with the quirks of compatible servers: every call has index 0, the
//! finish reason is `stop` after calls too, and `reasoning_content` must come back.

use serde_json::{Value, json};

use super::{
    Events, INPUT_TOKENS, OUTPUT_TOKENS, Part, Reply, Seen, Stop, Vendor, chat_messages, items, pieces, require,
    text_of, vendors::GEMINI_SIGNATURE,
};

const OWN_ID: &str = "functions.call:";
pub const USE_RESPONSES: &str = "Function tools with reasoning_effort are not supported for this model in /v1/chat/completions. \
                                 To use function tools, use /v1/responses or set reasoning_effort to 'none'.";

pub fn check(body: &Value) -> Result<(String, Vec<Part>), String> {
    let model = body["model"].as_str().ok_or("you must provide a model parameter")?;
    require(!model.starts_with("gpt-5") || body.get("max_tokens").is_none(), "Unsupported parameter: 'max_tokens'")?;
    let is_one_of = |starts: &[&str]| starts.iter().any(|start| model.starts_with(start));
    let reasons = match body["reasoning_effort"].as_str() {
        Some(effort) => effort != "none" && is_one_of(&["gpt-5.4", "gpt-5.5", "gpt-5.6", "gpt-6"]),
        None => is_one_of(&["gpt-5.6", "gpt-6"]),
    };
    require(!reasons || body.get("tools").is_none(), USE_RESPONSES)?;
    require(
        items(&body["tools"]).iter().all(|tool| tool["function"]["parameters"]["type"] == "object"),
        "Invalid schema for function",
    )?;
    let (mut system, mut history, mut open) = (String::new(), Vec::new(), Vec::new());
    for message in items(&body["messages"]) {
        let (role, text, calls) =
            (message["role"].as_str().unwrap_or_default(), text_of(&message["content"]), items(&message["tool_calls"]));
        let images = items(&message["content"]).iter().filter(|part| part["image_url"]["url"].is_string()).count();
        require(
            !text.trim().is_empty() || !calls.is_empty() || (role == "user" && images > 0),
            "a message must have content",
        )?;
        require(
            role == "tool" || open.is_empty(),
            "'tool_calls' must be followed by tool messages responding to each id",
        )?;
        match role {
            "system" => system += &text,
            "user" => history.extend(chat_messages(&text).into_iter().chain(vec![Part::Image; images])),
            "tool" => {
                let position = open.iter().position(|id| *id == &message["tool_call_id"]);
                open.remove(
                    position.ok_or("messages with role 'tool' must be a response to a preceding 'tool_calls'")?,
                );
                history.push(Part::Result(text));
            }
            "assistant" => {
                require(message.get("tool_calls").is_none() || !calls.is_empty(), "Invalid 'tool_calls': empty array")?;
                for call in calls {
                    let arguments = call["function"]["arguments"]
                        .as_str()
                        .and_then(|text| serde_json::from_str::<Value>(text).ok());
                    require(arguments.is_some() && call["type"] == "function", "Invalid tool call")?;
                    let own = call["id"].as_str().is_some_and(|id| id.starts_with(OWN_ID));
                    require(
                        !own || message["reasoning_content"] == "Let me think.",
                        "a field of the reply was not sent back",
                    )?;
                    open.push(&call["id"]);
                }
                history.push(Part::Replied);
            }
            _ => return Err("Invalid role".into()),
        }
    }
    require(open.is_empty(), "the last tool calls have no results")?;
    Ok((system, history))
}

pub fn events(reply: &Reply, seen: &Seen, vendor: Vendor) -> Events {
    let chunk = |delta: Value, finish_reason: Option<&str>| {
        format!(
            "data: {}\n\n",
            json!({"choices": [{"index": 0, "delta": delta, "finish_reason": finish_reason}], "usage": null})
        )
    };
    let mut first =
        vec![": keep-alive\n\n".into(), chunk(json!({"role": "assistant", "content": "", "refusal": null}), None)];
    let thinking = |piece: &str| match vendor {
        Vendor::Mistral => json!({"content": [{"type": "thinking", "thinking": [{"type": "text", "text": piece}]}]}),
        Vendor::Gemini => json!({}),
        _ => json!({"content": null, "reasoning_content": piece}),
    };
    let words = |piece: &str| match vendor {
        Vendor::Mistral => json!({"content": [{"type": "text", "text": piece}]}),
        _ => json!({"content": piece}),
    };
    first.extend(pieces("Let me think.").iter().map(|piece| chunk(thinking(piece), None)));
    first.extend(pieces(&reply.text).iter().map(|piece| chunk(words(piece), None)));

    let mut rest = Vec::new();
    for (number, (name, arguments)) in reply.calls.iter().enumerate() {
        let id = match vendor {
            Vendor::Mistral | Vendor::Gemini => format!("V{:04}{number:04}", seen.history.len()),
            _ => format!("{OWN_ID}{}.{number}", seen.history.len()),
        };
        let mut start = json!({"index": 0, "id": id, "type": "function", "function": {"name": name, "arguments": ""}});
        if vendor == Vendor::Gemini && number == 0 {
            start["extra_content"] = json!({"google": {"thought_signature": GEMINI_SIGNATURE}});
        }
        let more = pieces(&arguments.to_string())
            .into_iter()
            .map(|piece| json!({"index": 0, "function": {"arguments": piece}}));
        rest.extend([start].into_iter().chain(more).map(|call| chunk(json!({"tool_calls": [call]}), None)));
    }
    let finish_reason = match reply.stop {
        Stop::Refusal => "content_filter",
        Stop::OutputLimit | Stop::ContextFull => "length",
        Stop::Finished | Stop::Pause => "stop",
    };
    rest.push(chunk(json!({}), Some(finish_reason)));
    if seen.body["stream_options"]["include_usage"] == true || vendor == Vendor::Mistral {
        let usage = json!({"prompt_tokens": INPUT_TOKENS, "completion_tokens": OUTPUT_TOKENS, "prompt_tokens_details": {"cached_tokens": 50}});
        let usage = vendor.usage(&seen.body).unwrap_or(usage);
        rest.push(format!("data: {}\n\n", json!({"choices": [], "usage": usage})));
    }
    rest.push("data: [DONE]\n\n".into());
    (first, rest)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_fake_refuses_what_the_api_refuses() {
        let (user, result) =
            (json!({"role": "user", "content": "hi"}), json!({"role": "tool", "tool_call_id": "a", "content": "ok"}));
        let call = json!({"role": "assistant", "tool_calls": [{"id": "a", "type": "function", "function": {"arguments": "{}"}}]});
        let valid = |messages: Value| check(&json!({"model": "m", "messages": messages})).is_ok();
        assert!(valid(json!([user, call, result])));
        assert!(!valid(json!([user, call, user])));
        assert!(!valid(json!([user, result])));
        assert!(!valid(json!([user, {"role": "assistant", "content": ""}, user])));
    }
}
