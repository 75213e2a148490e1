//! A model call as the sandbox wrote it, checked and brought into a form whose cost can be bounded.

use hyper::StatusCode;
use serde_json::{Map, Value, json};

use super::Denial;
use crate::store::Tokens;

/// About the most that either API charges for one image.
const IMAGE_TOKENS: usize = 5000;
/// English prose has about four bytes to a token, and code and most other scripts about three.
const BYTES_PER_TOKEN: usize = 3;
/// A parsed value takes far more memory than its text, so the body's size alone is no bound.
const MAX_VALUES: usize = 300_000;
/// These multiply the reply, or have the provider reach the web or run code, outside the group's rules and budget.
const REFUSED_FIELDS: [&str; 11] = [
    "background",
    "conversation",
    "previous_response_id",
    "prompt",
    "mcp_servers",
    "container",
    "web_search_options",
    "plugins",
    "models",
    "best_of",
    "n_predict",
];

/// The endpoints that engines need.
#[derive(Clone, Copy, PartialEq)]
pub enum Form {
    Messages,
    Chat,
    Responses,
}

pub struct ModelRequest {
    form: Form,
    fields: Map<String, Value>,
    most: Tokens,
}

impl ModelRequest {
    pub fn parse(form: Form, body: &[u8], models: &[&str], default_output: u32) -> Result<Self, Denial> {
        if body.len() > MAX_VALUES && separators(body) > MAX_VALUES {
            return Err(Denial::new(
                StatusCode::PAYLOAD_TOO_LARGE,
                "This conversation has too many parts. Send /new to start another.",
            ));
        }
        let not_json = |error| Denial::new(StatusCode::BAD_REQUEST, format!("The call is not a JSON object: {error}."));
        let mut fields: Map<String, Value> = serde_json::from_slice(body).map_err(not_json)?;
        if fields.get("model").is_none_or(|asked| !models.iter().any(|model| asked == model)) {
            return Err(Denial::forbidden(format!(
                "This group may call only {}. `model` and `models` in group.toml set that.",
                models.join(", ")
            )));
        }
        // In the Responses API, an item of the input can bring more tools.
        let items = fields.get("input").and_then(Value::as_array).into_iter().flatten();
        let server_tool = fields.get("tools").into_iter().chain(items.map(|item| &item["tools"])).find_map(server_tool);
        let refused = (REFUSED_FIELDS.into_iter().find(|field| fields.contains_key(*field)))
            .or(fields.get("n").is_some_and(|replies| replies != 1).then_some("n"))
            .or(server_tool)
            .or(["messages", "input"]
                .iter()
                .filter_map(|field| fields.get(*field))
                .any(links_to_media)
                .then_some("media by URL"));
        if let Some(refused) = refused {
            return Err(Denial::forbidden(format!("The gateway does not pass on `{refused}` in a model call.")));
        }

        let asked = ["max_tokens", "max_completion_tokens", "max_output_tokens"]
            .map(|field| fields.shift_remove(field).and_then(|cap| cap.as_u64()));
        let output = asked.into_iter().flatten().filter(|cap| *cap > 0).min().map_or(default_output, saturate);
        let input = saturate((fields.values().map(weight).sum::<usize>() / BYTES_PER_TOKEN) as u64);
        Ok(Self { form, fields, most: Tokens { input, output, ..Tokens::default() } })
    }

    pub fn model(&self) -> &str {
        self.fields.get("model").and_then(Value::as_str).unwrap_or_default()
    }

    /// The output that it asks for, and an estimate of its input.
    pub fn most(&self) -> Tokens {
        self.most
    }

    /// The body is written anew, so the API reads exactly what was checked.
    pub fn into_body(mut self, output_tokens: u32) -> Vec<u8> {
        let cap = match self.form {
            Form::Responses => "max_output_tokens",
            Form::Chat if is_openai_model(self.model()) => "max_completion_tokens",
            _ => "max_tokens",
        };
        self.fields.shift_insert(0, cap.into(), output_tokens.into());
        if self.form == Form::Chat && self.fields.get("stream").is_some_and(|stream| stream != false) {
            self.fields.insert("stream_options".into(), json!({"include_usage": true}));
        }
        serde_json::to_vec(&self.fields).unwrap_or_default()
    }
}

/// The type of a tool that the provider would run itself.
fn server_tool(tools: &Value) -> Option<&str> {
    tools.as_array()?.iter().find_map(|tool| match tool["type"].as_str()? {
        "custom" | "function" => None,
        "namespace" => server_tool(&tool["tools"]),
        "tool_search" if tool["execution"] == "client" => None,
        other => Some(other),
    })
}

/// OpenAI's newer models refuse `max_tokens`, and many compatible servers ignore its successor.
fn is_openai_model(model: &str) -> bool {
    matches!(model.as_bytes(), [b'g', b'p', b't', b'-', b'0'..=b'9', ..] | [b'o', b'0'..=b'9', ..])
}

/// Counts the commas and opening brackets outside strings, which is about the number of values.
fn separators(json: &[u8]) -> usize {
    let (mut bytes, mut in_string, mut count) = (json.iter(), false, 0);
    while let Some(byte) = bytes.next() {
        match byte {
            b'\\' => drop(bytes.next()),
            b'"' => in_string = !in_string,
            b',' | b'[' | b'{' if !in_string => count += 1,
            _ => {}
        }
    }
    count
}

fn saturate(number: u64) -> u32 {
    number.try_into().unwrap_or(u32::MAX)
}

/// Follows only `content`, so that a tool call's own arguments may look like anything.
fn links_to_media(value: &Value) -> bool {
    match value {
        Value::Array(items) => items.iter().any(links_to_media),
        Value::Object(fields) => {
            let inline = |url: &Value| url.as_str().is_some_and(|url| url.starts_with("data:"));
            value["source"]["type"] == "url"
                || fields.iter().any(|(key, media)| key.ends_with("_url") && !inline(media) && !inline(&media["url"]))
                || value["file"].get("file_data").is_some_and(|data| !inline(data))
                || links_to_media(&value["content"])
                || links_to_media(&value["output"])
                || links_to_media(&value["source"]["content"])
        }
        _ => false,
    }
}

/// Bytes of text, with a flat weight for an image in a message's content.
fn weight(value: &Value) -> usize {
    match value {
        Value::String(text) => text.len(),
        Value::Array(items) => items.iter().map(weight).sum(),
        Value::Object(_) if ["image", "image_url", "input_image"].iter().any(|kind| value["type"] == *kind) => {
            IMAGE_TOKENS * BYTES_PER_TOKEN
        }
        Value::Object(fields) => {
            let field = |(key, value): (&String, &Value)| match key.as_str() {
                "messages" | "content" | "output" => weight(value),
                _ => key.len() + size(value),
            };
            fields.iter().map(field).sum()
        }
        _ => 4,
    }
}

/// About the length of its JSON, whatever it claims to be.
fn size(value: &Value) -> usize {
    2 + match value {
        Value::String(text) => text.len(),
        Value::Array(items) => items.iter().map(size).sum(),
        Value::Object(fields) => fields.iter().map(|(key, value)| key.len() + 4 + size(value)).sum(),
        Value::Number(number) => number.to_string().len(),
        Value::Bool(_) | Value::Null => 3,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(model: &str, mut call: Value) -> Result<ModelRequest, Denial> {
        call.as_object_mut().unwrap().entry("model").or_insert(model.into());
        ModelRequest::parse(Form::Chat, call.to_string().as_bytes(), &[model], 100)
    }

    #[test]
    fn a_call_that_would_escape_the_budget_or_the_network_rule_is_refused() {
        let content = |block: Value| json!({"messages": [{"role": "user", "content": [block]}]});
        let linked = json!({"type": "image", "source": {"type": "url", "url": "https://example.com"}});
        for call in [
            json!({"model": "a-dearer-one"}),
            json!({"n": 8}),
            json!({"mcp_servers": []}),
            json!({"tools": [{"type": "web_fetch_20250910"}]}),
            content(json!({"type": "tool_result", "content": [linked]})),
            content(json!({"type": "image_url", "image_url": {"url": "https://example.com"}})),
        ] {
            assert_eq!(parse("m", call.clone()).err().unwrap().status, StatusCode::FORBIDDEN, "{call}");
        }
        assert!(
            parse("m", content(json!({"type": "tool_use", "input": {"image_url": "https://example.com"}}))).is_ok()
        );
    }

    #[test]
    fn the_output_is_capped_under_the_name_that_the_model_knows_and_usage_is_asked_for() {
        for (model, cap) in
            [("gpt-5.5", "max_completion_tokens"), ("o3", "max_completion_tokens"), ("gpt-oss", "max_tokens")]
        {
            let call = parse(model, json!({"max_tokens": 900, "max_completion_tokens": 50, "stream": true})).unwrap();
            assert_eq!(call.most().output, 50);
            let expected = json!({cap: 7, "model": model, "stream": true, "stream_options": {"include_usage": true}});
            assert_eq!(serde_json::from_slice::<Value>(&call.into_body(7)).unwrap(), expected);
        }
    }

    #[test]
    fn a_body_of_countless_tiny_values_is_refused_before_it_is_parsed() {
        assert_eq!(
            parse("m", json!({"messages": vec![0; MAX_VALUES]})).err().unwrap().status,
            StatusCode::PAYLOAD_TOO_LARGE
        );
        assert!(parse("m", json!({"system": "\",".repeat(MAX_VALUES * 2)})).is_ok());
    }

    #[test]
    fn an_image_weighs_as_an_image_and_not_as_its_bytes() {
        let image = json!({"type": "image_url", "image_url": {"url": format!("data:{}", "A".repeat(3_000_000))}});
        let text = json!({"type": "text", "text": "A".repeat(30_000)});
        let input = parse("m", json!({"messages": [{"content": [image, text]}]})).unwrap().most().input;
        assert!((15_000..15_100).contains(&input), "{input}");
    }
}
