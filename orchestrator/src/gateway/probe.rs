//! Questions that the orchestrator puts to a provider: which models it has, whether one answers, and how large a local
//! server's context really is.

use std::time::Duration;

use anyhow::{anyhow, bail, ensure};
use creel_protocol::{Api, ApiError, Protocol};
use hyper::{Method, header::CONTENT_TYPE};
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::json;
use url::Url;

use super::{
    meter::{Meter, Reading},
    model_parts::Passed,
    model_request::ModelRequest,
    provider_call::{ProviderReply, own_headers, read_at_most},
    upstream::Upstream,
};
use crate::config::{ModelChoice, Provider, Redactor, Settings};

const LIST_TIMEOUT: Duration = Duration::from_secs(5);
/// A local server may have to load the model first.
const CALL_TIMEOUT: Duration = Duration::from_secs(180);
const MAX_REPLY_BYTES: usize = 16 << 20;
const TRIAL_OUTPUT_TOKENS: u32 = 64;
/// Providers list these among their models, and none of them can chat.
const NOT_FOR_CHAT: [&str; 9] =
    ["embed", "whisper", "tts", "dall-e", "gpt-image", "moderation", "transcribe", "realtime", "rerank"];

#[derive(Deserialize)]
struct ModelList {
    data: Option<Vec<ListedModel>>,
}

#[derive(Deserialize)]
struct ListedModel {
    id: String,
    #[serde(default)]
    created: serde_json::Value,
    /// vLLM's name for the context size.
    max_model_len: Option<u32>,
    /// From llama.cpp.
    meta: Option<LlamaCppMeta>,
}

#[derive(Deserialize)]
struct LlamaCppMeta {
    n_ctx: Option<u32>,
}

/// The reply to Ollama's `/api/ps`.
#[derive(Deserialize)]
struct LoadedModels {
    models: Vec<LoadedModel>,
}

#[derive(Deserialize)]
struct LoadedModel {
    name: String,
    context_length: Option<u32>,
}

/// The context that a local server gives a model, which is often far less than the model could take.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ServerContext {
    pub tokens: u32,
    pub server: LocalServer,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LocalServer {
    Ollama,
    LlamaCpp,
    Vllm,
}

impl LocalServer {
    /// How to give a model a larger context on this server, as the start of a sentence.
    pub fn how_to_enlarge(self) -> &'static str {
        match self {
            Self::Ollama => "Restart Ollama with OLLAMA_CONTEXT_LENGTH=32768 or more",
            Self::LlamaCpp => "Restart llama-server with `--ctx-size 32768` or more",
            Self::Vllm => "Restart vLLM with `--max-model-len 32768` or more",
        }
    }
}

#[derive(Clone)]
pub struct Probe {
    pub(super) upstream: Upstream,
    pub(super) redactor: Redactor,
}

impl Probe {
    pub fn new(settings: &Settings) -> anyhow::Result<Self> {
        Ok(Self { upstream: Upstream::new(settings)?, redactor: settings.redactor() })
    }

    /// The names of the provider's chat models, newest first.
    pub async fn models(&self, provider: &Provider) -> anyhow::Result<Vec<String>> {
        let mut models = self.listed(provider).await?;
        models.sort_by_key(|model| std::cmp::Reverse(model.created.as_i64()));
        // Gemini lists its names as paths, and takes them without.
        let is_gemini = provider.name.as_str() == "gemini" || provider.host().ends_with(".googleapis.com");
        let names =
            models.iter().map(|model| if is_gemini { model.id.trim_start_matches("models/") } else { &model.id });
        // A name is shown in the chat and the terminal, so it must be one plain word.
        let is_plain = |name: &&str| name.len() <= 200 && !name.contains(|next: char| next.is_control() || next == '`');
        let can_chat = |name: &&str| !NOT_FOR_CHAT.iter().any(|kind| name.contains(kind));
        Ok(names.filter(is_plain).filter(can_chat).map(String::from).collect())
    }

    /// Returns `None` if the server does not tell. Ollama tells only while the model is loaded, so call it first.
    pub async fn context(&self, model: ModelChoice<'_>) -> Option<ServerContext> {
        match self.context_in_ollama(model).await {
            Some(context) => Some(context),
            None => self.context_in_list(model).await,
        }
    }

    async fn context_in_ollama(&self, model: ModelChoice<'_>) -> Option<ServerContext> {
        let mut url = model.provider.base_url.0.clone();
        let path = format!("{}/api/ps", url.path().trim_end_matches('/').trim_end_matches("/v1"));
        url.set_path(&path);
        let loaded: LoadedModels = self.get(model.provider, url).await.ok()?;
        let wanted = model.name.trim_end_matches(":latest");
        let own =
            loaded.models.iter().find(|loaded| loaded.name.trim_end_matches(":latest").eq_ignore_ascii_case(wanted));
        Some(ServerContext { tokens: own?.context_length?, server: LocalServer::Ollama })
    }

    async fn context_in_list(&self, model: ModelChoice<'_>) -> Option<ServerContext> {
        let listed = self.listed(model.provider).await.ok()?;
        // llama.cpp answers to any name with the one model that it has.
        let own =
            listed.iter().find(|listed| listed.id == model.name).or(listed.first().filter(|_| listed.len() == 1))?;
        match own.meta.as_ref().and_then(|meta| meta.n_ctx) {
            Some(tokens) => Some(ServerContext { tokens, server: LocalServer::LlamaCpp }),
            None => Some(ServerContext { tokens: own.max_model_len?, server: LocalServer::Vllm }),
        }
    }

    /// Makes one small call, and fails with the provider's words unless the model answers.
    pub async fn try_model(&self, model: ModelChoice<'_>) -> anyhow::Result<()> {
        let protocol = model.provider.protocol;
        match self.try_protocol(model, protocol).await {
            // Some of OpenAI's models are served only through Responses.
            Err(error) if protocol == Protocol::Chat => {
                self.try_protocol(model, Protocol::Responses).await.or(Err(error))
            }
            result => result,
        }
    }

    async fn try_protocol(&self, model: ModelChoice<'_>, protocol: Protocol) -> anyhow::Result<()> {
        let list = if protocol == Protocol::Responses { "input" } else { "messages" };
        let question = json!([{"role": "user", "content": "This is a test of the connection. Answer with one word."}]);
        let body = json!({"model": model.name, "stream": true, list: question}).to_string();
        let call = ModelRequest::parse(protocol, body.as_bytes(), TRIAL_OUTPUT_TOKENS, &Passed::default())
            .map_err(|denial| anyhow!(denial.message))?;

        let headers = own_headers(model.provider);
        let sent = self.upstream.call_model(model.provider, &call, TRIAL_OUTPUT_TOKENS, &headers);
        let sent =
            tokio::time::timeout(CALL_TIMEOUT, sent).await.map_err(|_| anyhow!("no answer came in three minutes"))?;
        let reply = self.accepted(model.provider, sent)?;
        let kind = reply.headers().get(CONTENT_TYPE).and_then(|kind| kind.to_str().ok()).unwrap_or_default();
        let is_something_else = kind.starts_with("text/html") || kind.starts_with("application/json");
        ensure!(!is_something_else, "{} does not answer like a model's API", model.provider.base_url);

        let mut meter = Meter::new(protocol.api(), reply.headers());
        meter.push(&read_at_most(reply, MAX_REPLY_BYTES).await);
        ensure!(!matches!(meter.finish(true), Reading::Failed(_)), "the reply ended with an error");
        Ok(())
    }

    async fn listed(&self, provider: &Provider) -> anyhow::Result<Vec<ListedModel>> {
        let mut url = provider.endpoint("/models");
        if provider.api() == Api::Anthropic {
            // Its pages hold 20 models unless more are asked for.
            url.query_pairs_mut().append_pair("limit", "1000");
        }
        let list: ModelList = self.get(provider, url).await?;
        Ok(list.data.unwrap_or_default())
    }

    async fn get<T: DeserializeOwned>(&self, provider: &Provider, url: Url) -> anyhow::Result<T> {
        let request = self.upstream.request_to(provider, Method::GET, url, &own_headers(provider));
        let sent = match request.timeout(LIST_TIMEOUT).send().await {
            Ok(reply) => Ok(ProviderReply::read(reply).await),
            Err(error) => Err(error),
        };
        let body = read_at_most(self.accepted(provider, sent)?, MAX_REPLY_BYTES).await;
        serde_json::from_slice(&body).map_err(|_| anyhow!("{} does not answer like a model's API.", provider.base_url))
    }

    /// An error holds no key: only a failure's root cause is given, since the rest holds the URL.
    fn accepted(&self, provider: &Provider, sent: reqwest::Result<ProviderReply>) -> anyhow::Result<reqwest::Response> {
        let address = &provider.base_url;
        match sent {
            Ok(ProviderReply::Accepted(reply)) => Ok(reply),
            Ok(ProviderReply::Refused { status, mut body, .. }) => {
                self.redactor.in_place(&mut body);
                bail!("{address} answered HTTP {}.{}", status.as_u16(), ApiError::from_body(&body).quoted())
            }
            Err(error) => bail!("{address} cannot be reached ({}).", anyhow::Error::new(error).root_cause()),
        }
    }
}
