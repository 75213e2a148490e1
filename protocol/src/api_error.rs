//! A model provider's error, read from any of the shapes in which providers send one.

use serde_json::Value;

use crate::text::one_line;

const MESSAGE_BYTES: usize = 500;

#[derive(Debug, Default, PartialEq)]
pub struct ApiError {
    /// The provider's own words, on one line. Empty if it gave none.
    pub message: String,
    /// The whole message with the error's type and code, in lower case.
    clues: String,
}

impl ApiError {
    pub fn from_body(body: &[u8]) -> Self {
        let Ok(body) = serde_json::from_slice::<Value>(body) else {
            let text = String::from_utf8_lossy(body);
            let is_markup = text.trim_start().starts_with(['<', '{', '[']);
            return if is_markup { Self::default() } else { Self::from_value(&text.into()) };
        };
        // Gemini wraps its error in a list, and Mistral does not nest it.
        let body = body.get(0).unwrap_or(&body);
        let has_own_message = body["error"].is_string() && body["message"].is_string();
        Self::from_value(body.get("error").filter(|_| !has_own_message).unwrap_or(body))
    }

    /// Reads the error object itself.
    pub fn from_value(error: &Value) -> Self {
        let mut message = words(error);
        // OpenRouter says only that a provider failed, and encloses that provider's reply.
        if let Some(enclosed) = error["metadata"]["raw"].as_str() {
            message = format!("{message}: {}", Self::from_body(enclosed.as_bytes()).message);
        }
        let clues = format!("{message} {} {}", error["type"], error["code"]).to_lowercase();
        Self { message: one_line(&message, MESSAGE_BYTES), clues }
    }

    /// Whether the message, type or code holds one of these lower-case phrases.
    pub fn mentions(&self, phrases: &[&str]) -> bool {
        phrases.iter().any(|phrase| self.clues.contains(phrase))
    }

    /// A sentence to put after a notice, with a space before it. Empty if the provider said nothing.
    pub fn quoted(&self) -> String {
        if self.message.is_empty() { String::new() } else { format!(" It said: {}", self.message) }
    }
}

/// The text of a message. Servers built on FastAPI give a list of mistakes instead, each with its place.
fn words(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Array(items) => items.iter().map(words).collect::<Vec<_>>().join("; "),
        Value::Object(fields) => {
            let text = ["message", "detail", "msg"].iter().find_map(|key| fields.get(*key)).map(words);
            let field = value["loc"].as_array().and_then(|place| place.last()?.as_str());
            match field {
                Some(field) => format!("{field}: {}", text.unwrap_or_default()),
                None => text.unwrap_or_default(),
            }
        }
        Value::Null | Value::Bool(_) | Value::Number(_) => String::new(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_providers_words_are_found_in_every_shape() {
        for (body, expected) in [
            (r#"{"error":{"message":"Too\nlong"}}"#, "Too long"),
            (r#"[{"error":{"message":"Too long"}}]"#, "Too long"),
            (r#"{"error":"Too long"}"#, "Too long"),
            (r#"{"error":"Bad Request","message":"Too long"}"#, "Too long"),
            (r#"{"object":"error","message":{"detail":[{"loc":["body","seed"],"msg":"No"}]}}"#, "seed: No"),
            (r#"{"error":{"message":"Failed","metadata":{"raw":"{\"error\":\"Too long\"}"}}}"#, "Failed: Too long"),
            ("404 page not found", "404 page not found"),
            ("<html>Bad gateway</html>", ""),
        ] {
            assert_eq!(ApiError::from_body(body.as_bytes()).message, expected);
        }
    }
}
