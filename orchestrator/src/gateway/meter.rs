//! Reads the usage out of a model's reply, streamed or not, as its bytes go by.

use creel_protocol::Api;
use hyper::{HeaderMap, header::CONTENT_TYPE};
use serde::Deserialize;

use crate::store::Tokens;

#[derive(Debug, PartialEq)]
pub enum Reading {
    Metered(Tokens),
    /// The reply is whole, and its server reports no usage.
    Unreported {
        reply_bytes: usize,
    },
    /// The API ended the stream with an error, having reported this much.
    Failed(Tokens),
    /// The stream was cut before the final count. The input is known if the API gave it first.
    Cut(Option<Tokens>),
}

#[derive(Deserialize)]
struct Event {
    #[serde(rename = "type")]
    kind: Option<String>,
    usage: Option<Usage>,
    #[serde(alias = "response")]
    message: Option<Box<Event>>,
    error: Option<serde::de::IgnoredAny>,
}

#[derive(Deserialize)]
struct Usage {
    input_tokens: Option<u32>,
    output_tokens: Option<u32>,
    cache_read_input_tokens: Option<u32>,
    cache_creation_input_tokens: Option<u32>,
    prompt_tokens: Option<u32>,
    completion_tokens: Option<u32>,
    total_tokens: Option<u32>,
    /// DeepSeek's name for the input that was read from its cache.
    prompt_cache_hit_tokens: Option<u32>,
    #[serde(alias = "input_tokens_details")]
    prompt_tokens_details: Option<PromptDetails>,
}

#[derive(Deserialize)]
struct PromptDetails {
    cached_tokens: Option<u32>,
    cache_write_tokens: Option<u32>,
}

impl Usage {
    /// Anthropic counts cached tokens beside the input. A later event may leave out what has not changed.
    fn by_anthropics_rules(&self, before: Tokens) -> Tokens {
        Tokens {
            input: self.input_tokens.unwrap_or(before.input),
            output: self.output_tokens.unwrap_or(before.output),
            cache_read: self.cache_read_input_tokens.unwrap_or(before.cache_read),
            cache_write: self.cache_creation_input_tokens.unwrap_or(before.cache_write),
        }
    }

    /// OpenAI counts cached tokens among the input.
    fn by_openais_rules(&self, before: Tokens) -> Tokens {
        let output = self.completion_tokens.or(self.output_tokens).unwrap_or(before.output);
        let Some(all_input) = self.prompt_tokens.or(self.input_tokens) else { return Tokens { output, ..before } };
        let details = self.prompt_tokens_details.as_ref();
        let cache_read = details.and_then(|details| details.cached_tokens).or(self.prompt_cache_hit_tokens);
        let cache_read = cache_read.or(self.cache_read_input_tokens).unwrap_or(0);
        let cache_write = details.and_then(|details| details.cache_write_tokens);
        let cache_write = cache_write.or(self.cache_creation_input_tokens).unwrap_or(0);
        Tokens {
            input: all_input.saturating_sub(cache_read).saturating_sub(cache_write),
            // Gemini and xAI charge for reasoning as output, and show it only in the total.
            output: output.max(self.total_tokens.unwrap_or(0).saturating_sub(all_input)),
            cache_read,
            cache_write,
        }
    }
}

pub struct Meter {
    api: Api,
    streamed: bool,
    /// The unfinished line of a stream, or all of a plain reply.
    pending: Vec<u8>,
    events: usize,
    tokens: Option<Tokens>,
    /// Whether the API has said that the count is final.
    complete: bool,
    failed: bool,
}

impl Meter {
    pub fn new(api: Api, headers: &HeaderMap) -> Self {
        let streamed = !headers.get(CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(b"application/json"));
        Self { api, streamed, pending: Vec::new(), events: 0, tokens: None, complete: false, failed: false }
    }

    pub fn push(&mut self, chunk: &[u8]) {
        for piece in chunk.split_inclusive(|byte| *byte == b'\n') {
            self.pending.extend(piece);
            if self.streamed && piece.ends_with(b"\n") {
                let line = std::mem::take(&mut self.pending);
                line.strip_prefix(b"data:").into_iter().for_each(|data| self.read(data));
            }
        }
    }

    pub fn finish(mut self, whole: bool) -> Reading {
        let rest = std::mem::take(&mut self.pending);
        self.read(rest.strip_prefix(b"data:").unwrap_or(&rest));
        match self.tokens {
            tokens if self.failed => Reading::Failed(tokens.unwrap_or_default()),
            Some(tokens) if self.complete || (whole && (self.api == Api::OpenAi || !self.streamed)) => {
                Reading::Metered(tokens)
            }
            // An event of a stream holds about one token.
            None if whole => {
                Reading::Unreported { reply_bytes: if self.streamed { self.events * 4 } else { rest.len() } }
            }
            tokens => Reading::Cut(tokens),
        }
    }

    /// Counts in a stream are running totals, so each replaces the last.
    fn read(&mut self, data: &[u8]) {
        self.complete |= data.trim_ascii() == b"[DONE]";
        let Ok(event) = serde_json::from_slice::<Event>(data) else { return };
        self.events += 1;
        self.failed |= event.error.is_some() || event.kind.as_deref() == Some("response.failed");
        self.complete |=
            matches!(event.kind.as_deref(), Some("message_stop" | "response.completed" | "response.incomplete"));
        let Some(usage) = event.usage.or(event.message.and_then(|message| message.usage)) else { return };
        let before = self.tokens.unwrap_or_default();
        self.tokens = Some(if self.api == Api::OpenAi || usage.prompt_tokens.is_some() {
            usage.by_openais_rules(before)
        } else {
            usage.by_anthropics_rules(before)
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: &str = "event: x\r\ndata: {\"message\":{\"usage\":{\"input_tokens\":5,\"output_tokens\":1,\"cache_read_input_tokens\":7}}}\r\n\r\n";
    const END: &str =
        "data: {\"usage\":{\"output_tokens\":9,\"input_tokens\":null}}\n\ndata: {\"type\":\"message_stop\"}\n\n";
    const OPENAI: &str = "data:{\"usage\":{\"prompt_tokens\":12,\"completion_tokens\":9,\"prompt_tokens_details\":{\"cached_tokens\":7}}}\n";
    const TEXT: &str = "data: {\"usage\":null,\"choices\":[{\"delta\":{\"content\":\"{\\\"usage\\\":{\\\"output_tokens\\\":0}}\"}}]}\n";

    #[test]
    fn reasoning_that_only_the_total_shows_is_output_and_a_cache_write_is_not_counted_twice() {
        let gemini = r#"{"prompt_tokens":9,"completion_tokens":3,"total_tokens":105}"#;
        let written =
            r#"{"input_tokens":9,"output_tokens":3,"input_tokens_details":{"cached_tokens":2,"cache_write_tokens":4}}"#;
        for (usage, expected) in [
            (gemini, Tokens { input: 9, output: 96, cache_read: 0, cache_write: 0 }),
            (written, Tokens { input: 3, output: 3, cache_read: 2, cache_write: 4 }),
        ] {
            let mut meter = Meter::new(Api::OpenAi, &HeaderMap::new());
            meter.push(format!("data: {{\"usage\":{usage}}}\n").as_bytes());
            assert_eq!(meter.finish(true), Reading::Metered(expected));
        }
    }

    #[test]
    fn usage_is_read_however_the_bytes_are_cut() {
        let tokens = |output| Tokens { input: 5, output, cache_read: 7, cache_write: 0 };
        for (api, reply, whole, expected) in [
            (Api::Anthropic, format!("{START}{END}"), false, Reading::Metered(tokens(9))),
            (Api::Anthropic, START.into(), true, Reading::Cut(Some(tokens(1)))),
            (Api::Anthropic, format!("{START}data: {{\"error\":{{}}}}\n"), true, Reading::Failed(tokens(1))),
            (Api::OpenAi, format!("{OPENAI}{TEXT}"), true, Reading::Metered(tokens(9))),
            (Api::OpenAi, TEXT.into(), true, Reading::Unreported { reply_bytes: 4 }),
            (Api::OpenAi, TEXT.into(), false, Reading::Cut(None)),
        ] {
            for size in 1..=reply.len() {
                let mut meter = Meter::new(api, &HeaderMap::new());
                reply.as_bytes().chunks(size).for_each(|chunk| meter.push(chunk));
                assert_eq!(meter.finish(whole), expected);
            }
        }
    }
}
