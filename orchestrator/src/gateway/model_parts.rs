//! The tools and messages of a model call: which may pass, and what they weigh.

use std::{
    borrow::Cow,
    collections::HashMap,
    sync::{Mutex, PoisonError},
};

use creel_protocol::json;
use hyper::StatusCode;
use serde_json::{Value, value::RawValue};
use sha2::{Digest, Sha256};

use super::Denial;

/// English prose has about four bytes to a token, and code and most other scripts about three.
pub const BYTES_PER_TOKEN: usize = 3;
/// About the most that either API charges for one image.
const IMAGE_TOKENS: usize = 5000;
const MAX_REMEMBERED: usize = 10_000;

type Weights = HashMap<[u8; 32], usize>;

/// The parts that passed in a sandbox's last call. The next call repeats nearly all, and need not parse them again.
#[derive(Default)]
pub struct Passed(Mutex<Weights>);

/// The check of one call's parts.
pub struct Check<'a> {
    passed: &'a Passed,
    earlier: Weights,
    now: Weights,
    weight: usize,
}

impl<'a> Check<'a> {
    pub fn after(passed: &'a Passed) -> Self {
        let earlier = std::mem::take(&mut *passed.0.lock().unwrap_or_else(PoisonError::into_inner));
        Self { passed, now: Weights::with_capacity(earlier.len()), earlier, weight: 0 }
    }

    /// Returns the part as it is to be sent: written anew, so that the API reads exactly what was checked.
    pub fn part<'b>(&mut self, field: &str, raw: &'b RawValue) -> Result<Cow<'b, RawValue>, Denial> {
        let digest = Sha256::new().chain_update(field).chain_update([0]).chain_update(raw.get()).finalize().into();
        let (text, weight) = match self.earlier.get(&digest) {
            Some(weight) => (Cow::Borrowed(raw), *weight),
            None => {
                let value = json::parse(raw.get()).map_err(not_json)?;
                check(field, &value)?;
                let anew = serde_json::value::to_raw_value(&value).map_err(not_json)?;
                (if anew.get() == raw.get() { Cow::Borrowed(raw) } else { Cow::Owned(anew) }, weight(&value))
            }
        };
        // Only bytes that writing anew leaves as they are may skip it.
        if matches!(text, Cow::Borrowed(_)) && self.now.len() < MAX_REMEMBERED {
            self.now.insert(digest, weight);
        }
        self.weight += weight;
        Ok(text)
    }

    /// Returns the weight of them all.
    pub fn finish(self) -> usize {
        *self.passed.0.lock().unwrap_or_else(PoisonError::into_inner) = self.now;
        self.weight
    }
}

pub fn not_json(error: serde_json::Error) -> Denial {
    Denial::new(StatusCode::BAD_REQUEST, format!("The call is not a JSON object: {error}."))
}

pub fn refusal(what: &str) -> Denial {
    Denial::forbidden(format!("The gateway does not pass on `{what}` in a model call."))
}

/// `value` is a field of a call, or one item of it.
pub fn check(field: &str, value: &Value) -> Result<(), Denial> {
    let refused = match field {
        "tools" => server_tool(value),
        // In the Responses API, an item of the input can bring more tools.
        "messages" | "input" => server_tool(&value["tools"]).or(links_to_media(value).then_some("media by URL")),
        _ => None,
    };
    refused.map_or(Ok(()), |what| Err(refusal(what)))
}

/// The type of a tool that the provider would run itself.
fn server_tool(tool: &Value) -> Option<&str> {
    if let Value::Array(tools) = tool {
        return tools.iter().find_map(server_tool);
    }
    match tool["type"].as_str()? {
        "custom" | "function" => None,
        "namespace" => server_tool(&tool["tools"]),
        "tool_search" if tool["execution"] == "client" => None,
        other => Some(other),
    }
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
pub fn weight(value: &Value) -> usize {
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
