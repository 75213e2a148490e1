//! What some providers demand beyond the Chat Completions protocol.
//!
//! A provider is known by its name or the model's, or by a field in its earlier replies. A wrong guess costs one
//! rejected request, after which the recovery sends only what the protocol defines.

use creel_protocol::Protocol;
use serde_json::{Value, json};

use crate::native::request::Request;

const MISTRAL_MODELS: &[&str] = &["mistral", "magistral", "ministral", "devstral", "codestral", "pixtral", "mixtral"];
/// What Google's documentation gives for a call that Gemini did not make, or whose signature is lost.
const GEMINI_PLACEHOLDER: &str = "skip_thought_signature_validator";

#[derive(Default)]
pub struct Dialect {
    /// Mistral rejects a user message that directly follows a tool's result.
    pub speaks_after_tools: bool,
    /// Claude behind a router caches nothing unless it is asked to.
    pub asks_for_cache: bool,
    /// DeepSeek and Kimi reject an assistant message that has no `reasoning_content`. This is the text to give them.
    blank_reasoning: Option<&'static str>,
    /// Gemini rejects a tool call that has no thought signature.
    signs_calls: bool,
}

impl Dialect {
    pub fn of(request: &Request<'_>) -> Self {
        if request.omit.extra_fields {
            // Every server takes a history whose roles alternate.
            return Self { speaks_after_tools: true, ..Self::default() };
        }
        let model = request.model;
        let name = format!("{} {}", model.name, model.provider.as_deref().unwrap_or_default()).to_lowercase();
        let is_named = |words: &[&str]| words.iter().any(|word| name.contains(word));
        let own_replies = || request.steps().filter_map(|step| step.raw_for(Protocol::Chat, model));

        let blank_reasoning = if is_named(&["kimi", "moonshot"]) {
            // Moonshot takes an empty text for a missing one.
            Some(" ")
        } else if is_named(&["deepseek"]) || own_replies().any(|reply| reply["reasoning_content"].is_string()) {
            Some("")
        } else {
            None
        };
        Self {
            speaks_after_tools: is_named(MISTRAL_MODELS),
            asks_for_cache: !request.omit.hints && name.trim_start_matches('~').starts_with("anthropic/"),
            blank_reasoning,
            signs_calls: is_named(&["gemini"]) || own_replies().any(has_signature),
        }
    }

    /// Adds what the provider demands to an assistant message that lacks it.
    pub fn complete(&self, message: &mut Value) {
        let lacks_signature = self.signs_calls && !has_signature(message);
        let Some(fields) = message.as_object_mut() else { return };
        if let Some(blank) = self.blank_reasoning {
            fields.entry("reasoning_content").or_insert(blank.into());
        }
        // Only the first call of a reply carries a signature.
        let first_call = fields.get_mut("tool_calls").and_then(|calls| calls.get_mut(0)?.as_object_mut());
        if let Some(call) = first_call.filter(|_| lacks_signature) {
            call.insert("extra_content".into(), json!({"google": {"thought_signature": GEMINI_PLACEHOLDER}}));
        }
    }
}

fn has_signature(message: &Value) -> bool {
    message["tool_calls"][0]["extra_content"]["google"]["thought_signature"].is_string()
}
