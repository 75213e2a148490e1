//! Sends a checked call to a provider, with its key.
//!
//! The gateway writes two fields of a Chat Completions call itself, so that no sandbox can escape its budget: the output
//! cap, and the wish for usage figures. Servers differ on both, so the gateway also learns which form each one takes.

use std::{
    collections::HashMap,
    sync::{Mutex, PoisonError},
};

use creel_protocol::{ApiError, Protocol};
use hyper::{
    HeaderMap, Method, StatusCode,
    header::{CONTENT_TYPE, HeaderName},
};
use url::Url;

use super::{model_request::ModelRequest, upstream::Upstream};
use crate::{
    config::{Credential, Provider},
    names::ProviderName,
};

const MAX_ERROR_BYTES: usize = 64 << 10;
/// Every other header is dropped, and so is any credential that the sandbox sent.
const REQUEST_HEADERS: [&str; 3] = ["accept", "anthropic-version", "anthropic-beta"];
/// The first attempt, and one for each of the two fields.
const MOST_ATTEMPTS: usize = 3;
const UNKNOWN_FIELD: &[&str] = &[
    "unsupported",
    "not supported",
    "unknown",
    "unrecognized",
    "unexpected",
    "not permitted",
    "not allowed",
    "instead",
];

pub enum ProviderReply {
    Accepted(reqwest::Response),
    Refused { status: StatusCode, headers: HeaderMap, body: Vec<u8> },
}

impl ProviderReply {
    pub async fn read(reply: reqwest::Response) -> Self {
        let status = reply.status();
        if status.is_success() {
            return Self::Accepted(reply);
        }
        let headers = reply.headers().clone();
        Self::Refused { status, headers, body: read_at_most(reply, MAX_ERROR_BYTES).await }
    }
}

/// The body, as far as it comes and until it reaches `limit`.
pub async fn read_at_most(mut reply: reqwest::Response, limit: usize) -> Vec<u8> {
    let mut body = Vec::new();
    while body.len() < limit
        && let Ok(Some(chunk)) = reply.chunk().await
    {
        body.extend(chunk);
    }
    body
}

/// The form of the gateway's own fields in a Chat Completions call.
#[derive(Clone, Copy, PartialEq)]
pub struct ChatForm {
    pub cap: CapName,
    pub usage: UsageOption,
}

/// Whether a call carries `stream_options`, which asks for the usage figures.
#[derive(Clone, Copy, PartialEq)]
pub enum UsageOption {
    Sent,
    /// The server's error named it.
    Rejected,
    /// A call failed with it and passed without it, which may have been chance. So it is left out only while the
    /// runner's recovery leaves it out too.
    Suspect,
}

#[derive(Clone, Copy, PartialEq)]
pub enum CapName {
    MaxTokens,
    MaxCompletionTokens,
}

impl CapName {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::MaxTokens => "max_tokens",
            Self::MaxCompletionTokens => "max_completion_tokens",
        }
    }

    fn other(self) -> Self {
        match self {
            Self::MaxTokens => Self::MaxCompletionTokens,
            Self::MaxCompletionTokens => Self::MaxTokens,
        }
    }
}

impl ChatForm {
    /// OpenAI's newer models refuse `max_tokens`, and many compatible servers ignore its successor.
    pub fn usual_for(model: &str) -> Self {
        let is_openai = matches!(model.as_bytes(), [b'g', b'p', b't', b'-', b'0'..=b'9', ..] | [b'o', b'0'..=b'9', ..]);
        let cap = if is_openai { CapName::MaxCompletionTokens } else { CapName::MaxTokens };
        Self { cap, usage: UsageOption::Sent }
    }

    /// The form to try after a rejection, if the gateway's own fields may be the cause.
    fn after(self, error: &ApiError, call: &ModelRequest<'_>) -> Option<Self> {
        let with_other_cap = Self { cap: self.cap.other(), ..self };
        let blames_the_name = error.mentions(UNKNOWN_FIELD) || error.mentions(&[with_other_cap.cap.as_str()]);
        // A server that merely finds the cap too high might ignore it under the other name.
        if error.mentions(&[self.cap.as_str()]) && blames_the_name && !error.mentions(&["too large"]) {
            return Some(with_other_cap);
        }
        if self.usage != UsageOption::Rejected && error.mentions(&["stream_options", "include_usage"]) {
            return Some(Self { usage: UsageOption::Rejected, ..self });
        }
        if !call.streams_without_options() {
            return None;
        }
        // The runner is trying plainer requests after an error that names nothing, so the gateway does too.
        let is_renamed_openai_model = ["gpt-5", "gpt-6"].iter().any(|family| call.model().contains(family));
        if is_renamed_openai_model && self.cap == CapName::MaxTokens {
            return Some(with_other_cap);
        }
        (self.usage == UsageOption::Sent).then_some(Self { usage: UsageOption::Suspect, ..self })
    }

    pub fn asks_for_usage(self, call: &ModelRequest<'_>) -> bool {
        match self.usage {
            UsageOption::Sent => true,
            UsageOption::Rejected => false,
            UsageOption::Suspect => !call.streams_without_options(),
        }
    }
}

/// The form that each model took after it had rejected the usual one.
#[derive(Default)]
pub struct LearnedForms(Mutex<HashMap<(ProviderName, String), ChatForm>>);

impl Upstream {
    pub async fn call_model(
        &self,
        provider: &Provider,
        call: &ModelRequest<'_>,
        output_tokens: u32,
        headers: &HeaderMap,
    ) -> reqwest::Result<ProviderReply> {
        let key = (provider.name.clone(), call.model().to_owned());
        let learned = || self.learned_forms.0.lock().unwrap_or_else(PoisonError::into_inner);
        let known_form = learned().get(&key).copied();
        let mut form = known_form.unwrap_or_else(|| ChatForm::usual_for(call.model()));
        let mut attempts = 0;
        loop {
            let request = self.post_to(provider, call.protocol(), headers).body(call.body(output_tokens, form));
            let reply = ProviderReply::read(request.send().await?).await;
            attempts += 1;

            let ProviderReply::Refused { status, body, .. } = &reply else {
                if attempts > 1 {
                    learned().insert(key, form);
                }
                return Ok(reply);
            };
            let is_rejected_chat = call.protocol() == Protocol::Chat && matches!(status.as_u16(), 400 | 422);
            match form.after(&ApiError::from_body(body), call) {
                Some(next) if is_rejected_chat && attempts < MOST_ATTEMPTS => form = next,
                _ => return Ok(reply),
            }
        }
    }

    pub fn post_to(&self, provider: &Provider, protocol: Protocol, headers: &HeaderMap) -> reqwest::RequestBuilder {
        let url = provider.endpoint(match protocol {
            Protocol::Messages => "/messages",
            Protocol::Chat => "/chat/completions",
            Protocol::Responses => "/responses",
        });
        self.request_to(provider, Method::POST, url, headers).header(CONTENT_TYPE, "application/json")
    }

    /// `url` must be at the provider's own address, since the request carries its key.
    pub fn request_to(
        &self,
        provider: &Provider,
        method: Method,
        url: Url,
        headers: &HeaderMap,
    ) -> reqwest::RequestBuilder {
        let request = self.client.request(method, url).headers(only(headers, &REQUEST_HEADERS));
        // Clients of the 2023 version send a key in `x-api-key`, and clients of later ones as a bearer token.
        let old_version =
            headers.get("anthropic-version").is_none_or(|version| version.as_bytes().starts_with(b"2023"));
        match &provider.credential {
            Some(Credential::AnthropicKey(key)) if old_version => request.header("x-api-key", key.expose()),
            Some(Credential::AnthropicKey(key) | Credential::Bearer(key)) => request.bearer_auth(key.expose()),
            None => request,
        }
    }
}

/// The headers for a request that the orchestrator makes by itself.
pub fn own_headers(provider: &Provider) -> HeaderMap {
    let mut headers = HeaderMap::new();
    if provider.protocol == Protocol::Messages {
        headers.insert("anthropic-version", hyper::header::HeaderValue::from_static("2023-06-01"));
    }
    headers
}

pub fn only(headers: &HeaderMap, names: &[&str]) -> HeaderMap {
    let kept = headers.iter().filter(|(name, _)| names.contains(&name.as_str()));
    kept.map(|(name, value)| (HeaderName::clone(name), value.clone())).collect()
}
