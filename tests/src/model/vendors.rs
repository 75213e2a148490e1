//! The rules by which single providers and servers differ from the API that they imitate. Each is from that provider's
//! documentation or source, with its own words for the error.

use serde_json::{Value, json};

use super::{Api, items, require, text_of};

/// What Gemini signs its calls with here, and what its documentation allows in place of a signature.
pub const GEMINI_SIGNATURE: &str = "Z2VtaW5p";
const GEMINI_PLACEHOLDER: &str = "skip_thought_signature_validator";

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Vendor {
    /// Only the API's own rules.
    #[default]
    Plain,
    /// The Messages API, where a thinking block's signature covers all that came before it.
    Claude,
    /// Serves an OpenAI model under a name that the owner chose.
    Azure,
    DeepSeek,
    Gemini,
    Mistral,
    Vllm {
        context: usize,
    },
    /// Cuts a request to its context without a word.
    Ollama {
        context: usize,
    },
}

impl Vendor {
    pub fn api(self) -> Api {
        if self == Self::Claude { Api::Anthropic } else { Api::OpenAi }
    }

    /// Checks a Chat Completions request.
    pub fn check(self, body: &Value) -> Result<(), String> {
        let messages = items(&body["messages"]);
        let mut replies = messages.iter().filter(|message| message["role"] == "assistant");
        match self {
            Self::Plain | Self::Claude | Self::Ollama { .. } => Ok(()),
            Self::Azure => {
                require(
                    body.get("max_tokens").is_none(),
                    "Unsupported parameter: 'max_tokens' is not supported with this model. Use 'max_completion_tokens' instead.",
                )?;
                require(
                    body.get("tools").is_none() || body.get("reasoning_effort").is_none(),
                    super::openai::USE_RESPONSES,
                )
            }
            Self::DeepSeek => require(
                replies.all(|reply| reply["reasoning_content"].is_string()),
                "The `reasoning_content` in the thinking mode must be passed back to the API.",
            ),
            Self::Gemini => {
                let mut first_calls = replies.filter_map(|reply| reply["tool_calls"].get(0));
                let is_signed = |call: &Value| {
                    let signature = &call["extra_content"]["google"]["thought_signature"];
                    signature == GEMINI_SIGNATURE || signature == GEMINI_PLACEHOLDER
                };
                require(
                    first_calls.all(is_signed),
                    "Function call is missing a thought_signature in functionCall parts.",
                )
            }
            Self::Mistral => {
                require(body.get("stream_options").is_none(), "stream_options: Extra inputs are not permitted")?;
                let is_valid_id = |id: &str| id.len() == 9 && id.chars().all(|next| next.is_ascii_alphanumeric());
                let mut calls = replies.flat_map(|reply| items(&reply["tool_calls"]));
                require(
                    calls.all(|call| call["id"].as_str().is_some_and(is_valid_id)),
                    "Tool call id must be a-z, A-Z, 0-9, with a length of 9.",
                )?;
                let user_follows_tool =
                    messages.windows(2).any(|pair| pair[0]["role"] == "tool" && pair[1]["role"] == "user");
                require(!user_follows_tool, "Unexpected role 'user' after role 'tool'")
            }
            Self::Vllm { context } => {
                let asked = input_tokens(body) + body["max_tokens"].as_u64().unwrap_or(0) as usize;
                let fault = format!(
                    "This model's maximum context length is {context} tokens. However, you requested {asked} tokens."
                );
                require(asked <= context, &fault)
            }
        }
    }

    /// The usage of a Chat Completions reply, where it differs from the usual one.
    pub fn usage(self, body: &Value) -> Option<Value> {
        match self {
            // Its reasoning shows only in the total.
            Self::Gemini => Some(json!({"prompt_tokens": 9, "completion_tokens": 3, "total_tokens": 105})),
            Self::Ollama { context } => {
                Some(json!({"prompt_tokens": input_tokens(body).min(context), "completion_tokens": 3}))
            }
            _ => None,
        }
    }
}

/// A token for every four bytes.
fn input_tokens(body: &Value) -> usize {
    let texts: usize = items(&body["messages"]).iter().map(|message| text_of(&message["content"]).len()).sum();
    (texts + body["tools"].to_string().len()) / 4
}
