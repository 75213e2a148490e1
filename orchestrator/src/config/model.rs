//! Which model API is used, and how it is reached.

use std::str::FromStr;

use anyhow::bail;
use creel_protocol::Api;

use super::{Env, Secret, WebUrl};
use crate::names::serde_as_text;

pub const HOW_TO_CONNECT: &str = "No model is connected yet. Run `creel setup`, or put one of these in the .env file \
    of Creel's home folder, and restart Creel:\n\
    - ANTHROPIC_API_KEY=…\n\
    - OPENAI_API_KEY=…\n\
    - OPENAI_BASE_URL=http://localhost:11434/v1 and CREEL_MODEL=…, for Ollama or another compatible server\n\
    Meanwhile, `/sh COMMAND` runs a command in the sandbox.";

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ProviderName(pub Api);

impl FromStr for ProviderName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.to_lowercase().as_str() {
            "anthropic" => Ok(Self(Api::Anthropic)),
            "openai" => Ok(Self(Api::OpenAi)),
            _ => Err(format!("{text:?} is not a provider; use anthropic, or openai for any compatible server")),
        }
    }
}

impl std::fmt::Display for ProviderName {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(if self.0 == Api::Anthropic { "anthropic" } else { "openai" })
    }
}

serde_as_text!(ProviderName);

pub enum Credential {
    AnthropicKey(Secret),
    Bearer(Secret),
}

pub struct Provider {
    pub api: Api,
    pub base_url: WebUrl,
    /// A local server needs none.
    pub credential: Option<Credential>,
    /// The model of every group that names none.
    pub model: String,
}

impl Provider {
    /// With both APIs set and neither named, the model's name decides.
    pub fn choose(env: &Env, named: Option<ProviderName>, model: Option<String>) -> anyhow::Result<Option<Self>> {
        let anthropic = Self::from_env(env, Api::Anthropic, model.as_deref())?;
        let openai = Self::from_env(env, Api::OpenAi, model.as_deref())?;
        let chosen = match named.map(|named| named.0) {
            Some(Api::Anthropic) => anthropic,
            Some(Api::OpenAi) => openai,
            None if model.is_some_and(|model| !model.starts_with("claude")) => openai.or(anthropic),
            None => anthropic.or(openai),
        };
        if let (None, Some(named)) = (&chosen, named) {
            let prefix = named.to_string().to_uppercase();
            bail!(
                "the provider is {named}, but neither {prefix}_API_KEY nor {prefix}_BASE_URL is set; add one to .env"
            );
        }
        Ok(chosen)
    }

    pub fn from_env(env: &Env, api: Api, model: Option<&str>) -> anyhow::Result<Option<Self>> {
        let (base_url, credential, default_url, default_model) = match api {
            Api::Anthropic => {
                let token = env.get("ANTHROPIC_AUTH_TOKEN")?.map(Credential::Bearer);
                let credential = token.or(env.get("ANTHROPIC_API_KEY")?.map(Credential::AnthropicKey));
                (env.get("ANTHROPIC_BASE_URL")?, credential, "https://api.anthropic.com", "claude-sonnet-5-5")
            }
            Api::OpenAi => {
                let credential = env.get("OPENAI_API_KEY")?.map(Credential::Bearer);
                (env.get("OPENAI_BASE_URL")?, credential, "https://api.openai.com/v1", "gpt-5.5")
            }
        };
        if base_url.is_none() && credential.is_none() {
            return Ok(None);
        }
        let base_url = base_url.unwrap_or(WebUrl(default_url.parse()?));
        Ok(Some(Self { api, base_url, credential, model: model.unwrap_or(default_model).into() }))
    }

    /// The address of an endpoint such as `/messages`. A base URL works with or without its `/v1`.
    pub fn endpoint(&self, path: &str) -> url::Url {
        let own_path = self.base_url.0.path().trim_end_matches('/');
        let lacks_version = own_path.is_empty() || (self.api == Api::Anthropic && !own_path.ends_with("/v1"));
        self.base_url.join(&format!("{}{path}", if lacks_version { "/v1" } else { "" }))
    }
}
