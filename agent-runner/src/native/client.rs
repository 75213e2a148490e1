//! One model call through the gateway: streamed, and retried while the fault may pass. The gateway bounds the reply.

use std::time::Duration;

use bytes::Bytes;
use creel_protocol::{
    AgentJob, Progress, Protocol,
    sandbox::{PROVIDER_HEADER, TURN_HEADER},
};
use futures_util::StreamExt;
use http_body_util::{BodyExt, Full};
use hyper::{body::Incoming, header::CONTENT_TYPE};
use sse_stream::SseStream;

use super::{anthropic, fault::Fault, openai, protocol_choice, request::Request, responses, think_tags};
use crate::{
    gateway, internal,
    link::Link,
    transcript::{Record, Reply},
};

const FIRST_WAIT: Duration = Duration::from_millis(500);
/// The most that one call waits between its attempts, in all.
const MAX_WAIT: Duration = Duration::from_secs(300);

/// How often a call is repeated during an outage.
#[derive(Clone, Copy)]
pub enum Retries {
    None,
    Few,
    Many,
}

impl Retries {
    fn most_attempts(self) -> u32 {
        match self {
            Self::None => 1,
            Self::Few => 2,
            Self::Many => 7,
        }
    }
}

/// Builds a reply from one API's stream.
pub trait Assembler: Default {
    /// Takes one event's data, and returns the text that it adds.
    fn push(&mut self, data: &str) -> Result<String, Fault>;

    /// Fails unless the stream came to its proper end, so that no half block is ever stored.
    fn finish(self) -> Result<Reply, Fault>;
}

pub struct Client<'a> {
    /// The protocol for the next call. It changes when the server asks for another.
    pub protocol: Protocol,
    /// Whether Responses was chosen by the model's name alone. The server may be a proxy that lacks that route.
    is_guess: bool,
    pub retries: Retries,
    link: &'a Link,
}

impl<'a> Client<'a> {
    /// A client for the job's model, in a conversation that has these records.
    pub fn new(job: &AgentJob, records: &[Record], link: &'a Link) -> Self {
        let protocol = protocol_choice::first_choice(&job.model, records);
        let is_guess = protocol != job.model.protocol() && protocol_choice::last_used(&job.model, records).is_none();
        // An outage is waited out only if no other model can take over.
        let retries = if job.fallback.is_some() { Retries::Few } else { Retries::Many };
        Self { protocol, is_guess, retries, link }
    }

    pub async fn call(&mut self, request: &Request<'_>) -> Result<Reply, Fault> {
        let mut result = self.call_with_retries(request).await;

        let was_guess = std::mem::take(&mut self.is_guess);
        let may_lack_responses = match &result {
            Err(Fault::NotFound(_)) => self.protocol != request.model.protocol(),
            Err(Fault::Rejected(_) | Fault::WantsResponses(_) | Fault::Doubtful(_)) => was_guess,
            _ => false,
        };
        if may_lack_responses {
            self.protocol = Protocol::Chat;
            match self.call_with_retries(request).await {
                Err(Fault::WantsResponses(_)) if !matches!(result, Err(Fault::NotFound(_))) => {
                    self.protocol = Protocol::Responses
                }
                from_chat => result = from_chat,
            }
        }

        let Err(Fault::WantsResponses(notice)) = result else { return result };
        if self.protocol != Protocol::Chat {
            return Err(Fault::Rejected(notice));
        }
        log!("switching to the Responses API after: {notice}");
        self.protocol = Protocol::Responses;
        match self.call_with_retries(request).await {
            Err(Fault::NotFound(_) | Fault::WantsResponses(_)) => {
                self.protocol = Protocol::Chat;
                Err(Fault::Rejected(notice))
            }
            result => result,
        }
    }

    async fn call_with_retries(&self, request: &Request<'_>) -> Result<Reply, Fault> {
        let body = request.body(self.protocol)?;
        let mut attempts = 0;
        let mut waited = Duration::ZERO;
        loop {
            let outage = match self.attempt(request, body.clone()).await {
                Err(Fault::Outage(outage)) => outage,
                result => return result,
            };
            let wait = outage.retry_after.unwrap_or(FIRST_WAIT * 2_u32.pow(attempts));
            attempts += 1;
            waited = waited.saturating_add(wait);
            if attempts == self.retries.most_attempts() || waited > MAX_WAIT {
                return Err(Fault::Outage(outage));
            }
            let reason = format!("{}; trying again in {:.1} s", outage.cause, wait.as_secs_f32());
            log!("{reason}");
            self.link.progress(Progress::Retry { reason });
            tokio::time::sleep(wait).await;
        }
    }

    async fn attempt(&self, request: &Request<'_>, body: Bytes) -> Result<Reply, Fault> {
        let stream = self.open_stream(request, body).await?;
        let mut reply = match self.protocol {
            Protocol::Messages => self.read::<anthropic::Message>(request, stream).await,
            Protocol::Chat => self.read::<openai::Completion>(request, stream).await,
            Protocol::Responses => self.read::<responses::Response>(request, stream).await,
        }?;
        reply.text = think_tags::answer(&reply.text).into();
        reply.model = Some(request.model.into());
        Ok(reply)
    }

    async fn open_stream(&self, request: &Request<'_>, body: Bytes) -> Result<Incoming, Fault> {
        let mut post = hyper::Request::post(self.protocol.gateway_path())
            .header(CONTENT_TYPE, "application/json")
            .header(TURN_HEADER, self.link.turn.to_string());
        if let Some(provider) = &request.model.provider {
            post = post.header(PROVIDER_HEADER, provider);
        }
        if self.protocol == Protocol::Messages {
            post = post.header("anthropic-version", anthropic::VERSION);
        }
        let post = post.body(Full::new(body)).map_err(|error| Fault::Lasting(error.to_string()))?;
        let (head, body) = gateway::send(post).await.map_err(|_| Fault::cut_off())?.into_parts();

        if !head.status.is_success() {
            return Err(Fault::from_response(head.status, &head.headers, &whole(body).await));
        }
        let content_type = head.headers.get(CONTENT_TYPE).map_or(&[][..], |value| value.as_bytes());
        if content_type.starts_with(b"text/html") {
            let notice = "The model's address answers with a web page. Check the base URL in .env.";
            return Err(Fault::Lasting(notice.into()));
        }
        if content_type.starts_with(b"application/json") {
            return Err(Fault::not_a_stream(&whole(body).await));
        }
        Ok(body)
    }

    /// Puts the reply together, and passes on the text that the chat may see as it comes.
    async fn read<A: Assembler>(&self, request: &Request<'_>, stream: Incoming) -> Result<Reply, Fault> {
        let mut assembler = A::default();
        let mut without_thinking = think_tags::Filter::after(request.steps().next_back().map(|step| step.reply));
        let mut without_internal = internal::Filter::default();
        let mut events = std::pin::pin!(SseStream::new(stream));
        while let Some(Ok(event)) = events.next().await {
            let Some(data) = event.data.filter(|data| !data.trim().is_empty()) else { continue };
            let text = assembler.push(&data)?;
            if !request.quiet {
                self.link.stream_text(&without_internal.push(&without_thinking.push(&text)));
            }
        }
        assembler.finish()
    }
}

async fn whole(body: Incoming) -> Bytes {
    body.collect().await.map(|body| body.to_bytes()).unwrap_or_default()
}
