//! One request to a model, before it is written in a protocol's form.

use bytes::Bytes;
use creel_protocol::{Model, Protocol, ToolSpec};

use super::{anthropic, fault::Fault, openai, responses};
use crate::transcript::{Entry, Omit, Step};

/// Few enough for code and for most scripts.
pub const BYTES_PER_TOKEN: usize = 3;
/// What an image counts for, beside text.
pub const IMAGE_BYTES: usize = 1600 * BYTES_PER_TOKEN;
/// The output cap of a request that omits the room for a long reply. Even old models allow this much.
pub const SHORT_OUTPUT_TOKENS: u32 = 4096;
/// The input is only estimated, so this much output is asked for even when the context looks full.
const LEAST_OUTPUT_TOKENS: u32 = 512;
/// What a protocol and a chat template add to each tool and message.
const FRAME_BYTES: usize = 80;

pub struct Request<'a> {
    pub model: &'a Model,
    pub instructions: &'a str,
    /// The end of the system prompt. It stands apart so that conversations share the cache of the instructions.
    pub memory: Option<&'a str>,
    pub tools: &'a [ToolSpec],
    pub history: Vec<Entry<'a>>,
    pub omit: Omit,
    /// The reply is not for the chat, so it is not streamed.
    pub quiet: bool,
}

impl<'a> Request<'a> {
    pub fn body(&self, protocol: Protocol) -> Result<Bytes, Fault> {
        let body = match protocol {
            Protocol::Messages => serde_json::to_vec(&anthropic::body(self)),
            Protocol::Chat => serde_json::to_vec(&openai::body(self)),
            Protocol::Responses => serde_json::to_vec(&responses::body(self)),
        };
        body.map(Bytes::from).map_err(|error| Fault::Lasting(error.to_string()))
    }

    pub fn effort(&self) -> Option<&'a str> {
        self.model.effort.as_deref().filter(|_| !self.omit.effort)
    }

    /// The system prompt as one text.
    pub fn system_text(&self) -> String {
        format!("{}\n{}", self.instructions, self.memory.unwrap_or_default())
    }

    pub fn steps(&self) -> impl DoubleEndedIterator<Item = &Step<'a>> {
        self.history.iter().filter_map(|entry| match entry {
            Entry::Step(step) => Some(step),
            Entry::User(_) | Entry::Image(_) => None,
        })
    }

    pub fn has_images(&self) -> bool {
        let in_a_result = self.steps().flat_map(|step| &step.results).any(|result| result.image.is_some());
        in_a_result || self.history.iter().any(|entry| matches!(entry, Entry::Image(_)))
    }

    /// The output cap. Servers such as vLLM reject a request whose input and cap together exceed the context.
    pub fn output_tokens(&self) -> u32 {
        let input_tokens = u32::try_from(self.input_bytes() / BYTES_PER_TOKEN).unwrap_or(u32::MAX);
        let room = self.model.context_tokens.saturating_sub(input_tokens).max(LEAST_OUTPUT_TOKENS);
        let cap = self.model.max_output_tokens.min(room);
        if self.omit.long_output { cap.min(SHORT_OUTPUT_TOKENS) } else { cap }
    }

    /// An estimate that errs on the large side.
    fn input_bytes(&self) -> usize {
        let system = self.instructions.len() + self.memory.map_or(0, str::len);
        let tools: usize = self.tools.iter().map(|tool| tool.bytes() + FRAME_BYTES).sum();
        let history: usize = self.history.iter().map(|entry| entry_bytes(entry) + FRAME_BYTES).sum();
        (system + tools + history) * 11 / 10
    }
}

fn entry_bytes(entry: &Entry<'_>) -> usize {
    match entry {
        Entry::User(text) => text.len(),
        Entry::Image(_) => IMAGE_BYTES,
        Entry::Step(step) => {
            let arguments = step.reply.calls.iter().filter_map(|call| call.arguments.as_ref());
            let calls: usize = arguments.map(|arguments| arguments.to_string().len() + FRAME_BYTES).sum();
            let texts: usize = step.results.iter().map(|result| result.text.len() + FRAME_BYTES).sum();
            let images = step.results.iter().filter(|result| result.image.is_some()).count();
            step.reply.text.len() + calls + texts + images * IMAGE_BYTES
        }
    }
}
