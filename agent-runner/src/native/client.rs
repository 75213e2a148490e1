//! One model call through the gateway: streamed, and retried while the fault may pass. The gateway bounds the reply.

use std::time::Duration;

use bytes::Bytes;
use creel_protocol::{Api, Model, Progress, ToolSpec, sandbox::TURN_HEADER};
use futures_util::StreamExt;
use http_body_util::{BodyExt, Full};
use hyper::{Request, header::CONTENT_TYPE};
use sse_stream::SseStream;

use super::{anthropic, fault::Fault, openai, prompt::System};
use crate::{
    gateway,
    internal::Filter,
    link::Link,
    transcript::{Entry, Reply},
};

const MAX_ATTEMPTS: u32 = 7;
const ATTEMPTS_BEFORE_FALLBACK: u32 = 2;
const FIRST_WAIT: Duration = Duration::from_millis(500);
/// The most that one call waits between its attempts, in all.
const MAX_WAIT: Duration = Duration::from_secs(300);

pub struct Prompt<'a> {
    pub system: &'a System,
    pub tools: &'a [ToolSpec],
    pub history: Vec<Entry<'a>>,
    /// The reply is not for the chat, so it is not streamed.
    pub quiet: bool,
}

/// Builds a reply from one API's stream.
pub trait Assembler: Default {
    /// Takes one event's data, and returns the text that it adds.
    fn push(&mut self, data: &str) -> Result<String, Fault>;

    /// Fails unless the stream came to its proper end, so that no half block is ever stored.
    fn finish(self) -> Result<Reply, Fault>;
}

pub async fn call(model: &Model, prompt: Prompt<'_>, link: &Link) -> Result<Reply, Fault> {
    let body = match model.api {
        Api::Anthropic => serde_json::to_vec(&anthropic::request(model, &prompt)),
        Api::OpenAi => serde_json::to_vec(&openai::request(model, &prompt)),
    };
    let (body, quiet) = (Bytes::from(body.map_err(|error| Fault::Lasting(error.to_string()))?), prompt.quiet);
    let most_attempts = if model.fallback.is_some() { ATTEMPTS_BEFORE_FALLBACK } else { MAX_ATTEMPTS };
    let (mut attempts, mut waited) = (0, Duration::ZERO);
    loop {
        let result = match model.api {
            Api::Anthropic => attempt::<anthropic::Message>(model.api, body.clone(), quiet, link).await,
            Api::OpenAi => attempt::<openai::Completion>(model.api, body.clone(), quiet, link).await,
        };
        let Err(Fault::Passing { cause, retry_after }) = result else { return result };
        let wait = retry_after.unwrap_or(FIRST_WAIT * 2_u32.pow(attempts));
        attempts += 1;
        waited = waited.saturating_add(wait);
        if attempts == most_attempts || waited > MAX_WAIT {
            return Err(Fault::Passing { cause, retry_after });
        }
        let reason = format!("{cause}; trying again in {:.1} s", wait.as_secs_f32());
        log!("{reason}");
        link.progress(Progress::Retry { reason });
        tokio::time::sleep(wait).await;
    }
}

async fn attempt<A: Assembler>(api: Api, body: Bytes, quiet: bool, link: &Link) -> Result<Reply, Fault> {
    let mut request = Request::post(api.gateway_path())
        .header(CONTENT_TYPE, "application/json")
        .header(TURN_HEADER, link.turn.to_string());
    if api == Api::Anthropic {
        request = request.header("anthropic-version", anthropic::VERSION);
    }
    let request = request.body(Full::new(body)).map_err(|error| Fault::Lasting(error.to_string()))?;
    let (head, body) = gateway::send(request).await.map_err(|_| Fault::cut_off())?.into_parts();
    if !head.status.is_success() {
        let body = body.collect().await.map(|body| body.to_bytes()).unwrap_or_default();
        return Err(Fault::from_response(head.status, &head.headers, &body));
    }
    if head.headers.get(CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(b"text/html")) {
        return Err(Fault::Lasting("The model's address answers with a web page. Check the base URL in .env.".into()));
    }

    if head.headers.get(CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(b"application/json")) {
        return Err(Fault::not_a_stream(&body.collect().await.map(|body| body.to_bytes()).unwrap_or_default()));
    }
    let (mut assembler, mut filter) = (A::default(), Filter::default());
    let mut events = std::pin::pin!(SseStream::new(body));
    while let Some(Ok(event)) = events.next().await {
        if let Some(data) = event.data.filter(|data| !data.trim().is_empty()) {
            let text = assembler.push(&data)?;
            link.stream_text(&filter.push(if quiet { "" } else { &text }));
        }
    }
    assembler.finish()
}
