//! One model provider: where it is, what it speaks, and the key that it takes.

use std::str::FromStr;

use anyhow::{Context, bail};
use creel_protocol::{Api, Protocol};
use serde::Deserialize;
use url::Url;

use super::KnownProvider;
use crate::{
    config::{Env, Secret, WebUrl},
    names::ProviderName,
};

#[derive(Clone)]
pub enum Credential {
    AnthropicKey(Secret),
    Bearer(Secret),
}

#[derive(Clone)]
pub struct Provider {
    pub name: ProviderName,
    /// A provider that is set to Chat Completions is still called through Responses for a model that needs it.
    pub protocol: Protocol,
    pub base_url: WebUrl,
    /// A local server needs none.
    pub credential: Option<Credential>,
    /// The model of every group that names none.
    pub model: Option<String>,
}

/// `[providers.NAME]` in `creel.toml`. For a provider in the catalog, each key has a default.
#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ProviderTable {
    api: Option<ApiName>,
    url: Option<WebUrl>,
    /// The name of the variable that holds the key.
    secret: Option<String>,
    model: Option<String>,
}

impl ProviderTable {
    pub fn secret_variable(&self) -> Option<String> {
        self.secret.as_deref().map(str::to_uppercase)
    }
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
enum ApiName {
    Anthropic,
    Chat,
    Responses,
}

impl From<ApiName> for Protocol {
    fn from(name: ApiName) -> Self {
        match name {
            ApiName::Anthropic => Self::Messages,
            ApiName::Chat => Self::Chat,
            ApiName::Responses => Self::Responses,
        }
    }
}

impl Provider {
    /// Returns `None` if none of the provider's variables is set.
    pub(super) fn from_variables(known: &KnownProvider, env: &Env) -> anyhow::Result<Option<Self>> {
        let provider =
            Self::from_table(known.name.parse().map_err(anyhow::Error::msg)?, ProviderTable::default(), env)?;
        let has_own_url = known.url_variable.is_some_and(|variable| env.is_set(variable));
        Ok((has_own_url || provider.credential.is_some()).then_some(provider))
    }

    pub(super) fn from_table(name: ProviderName, table: ProviderTable, env: &Env) -> anyhow::Result<Self> {
        let known = KnownProvider::named(name.as_str());
        let protocol = table.api.map(Protocol::from).or(known.map(|known| known.protocol)).unwrap_or(Protocol::Chat);
        let base_url = match (table.url, known) {
            (Some(url), _) => without_endpoint(url),
            (None, Some(known)) => usual_url(known, env)?,
            (None, None) => bail!("`url` is missing; give the API's address, such as https://example.com/v1"),
        };

        let key: Option<Secret> = match (&table.secret, known.and_then(|known| known.key_variable)) {
            // The value is not quoted in the error: it may be the key itself, pasted in the wrong place.
            (Some(variable), _) => Some(env.get(&variable.to_uppercase())?.context(
                "`secret` must be the name of a variable in .env, such as TOGETHER_API_KEY, and that one is not set",
            )?),
            (None, Some(variable)) => env.get(variable)?,
            (None, None) => None,
        };
        let takes_token = name.as_str() == "anthropic" && table.secret.is_none();
        let token = if takes_token { env.get("ANTHROPIC_AUTH_TOKEN")? } else { None };
        let credential = match protocol.api() {
            Api::Anthropic => token.map(Credential::Bearer).or(key.map(Credential::AnthropicKey)),
            Api::OpenAi => key.map(Credential::Bearer),
        };

        let model = table.model.or(known.and_then(|known| known.model).map(String::from));
        Ok(Self { name, protocol, base_url, credential, model })
    }

    pub fn api(&self) -> Api {
        self.protocol.api()
    }

    pub fn host(&self) -> &str {
        self.base_url.0.host_str().unwrap_or_default()
    }

    /// The address of an endpoint such as `/messages`. A base URL works with or without its `/v1`.
    pub fn endpoint(&self, path: &str) -> Url {
        let own_path = self.base_url.0.path().trim_end_matches('/');
        let lacks_version = own_path.is_empty() || (self.api() == Api::Anthropic && !own_path.ends_with("/v1"));
        self.base_url.join(&format!("{}{path}", if lacks_version { "/v1" } else { "" }))
    }
}

/// Providers' docs show the address of a call, and people paste that as the base URL.
fn without_endpoint(WebUrl(mut url): WebUrl) -> WebUrl {
    let path = url.path().trim_end_matches('/');
    let base = ["/chat/completions", "/responses", "/messages"].iter().find_map(|endpoint| path.strip_suffix(endpoint));
    if let Some(base) = base.map(String::from) {
        url.set_path(&base);
    }
    WebUrl(url)
}

fn usual_url(known: &KnownProvider, env: &Env) -> anyhow::Result<WebUrl> {
    let own_url = match known.url_variable {
        Some(variable @ "OLLAMA_HOST") => env.get::<OllamaHost>(variable)?.map(|host| host.0),
        Some(variable) => env.get(variable)?,
        None => None,
    };
    Ok(own_url.unwrap_or(WebUrl(known.url.parse()?)))
}

/// The value of `OLLAMA_HOST`, read as Ollama reads it: the scheme, the host and the port are each optional.
struct OllamaHost(WebUrl);

impl FromStr for OllamaHost {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const WRONG: &str = "write a host and a port, such as localhost:11434";
        let text = text.trim_matches(['"', '\'']);
        let full = if text.contains("://") {
            text.to_owned()
        } else {
            let (authority, path) = text.split_once('/').unwrap_or((text, ""));
            let host = if authority.starts_with(':') { "127.0.0.1" } else { "" };
            let has_port = authority.contains(':') && !authority.ends_with(']');
            let port = if has_port { "" } else { ":11434" };
            format!("http://{host}{authority}{port}/{path}")
        };
        let WebUrl(mut url) = full.parse().map_err(|_| WRONG)?;

        // The same variable tells Ollama's server where to listen, and there it often means every address.
        if matches!(url.host_str(), Some("0.0.0.0" | "[::]")) {
            url.set_host(Some("127.0.0.1")).map_err(|_| WRONG)?;
        }
        let path = format!("{}/v1", url.path().trim_end_matches('/').trim_end_matches("/v1"));
        url.set_path(&path);
        Ok(Self(WebUrl(url)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ollama_host_is_read_in_each_form_that_ollama_takes() {
        for (text, expected) in [
            ("nas", "http://nas:11434/v1"),
            ("nas:8080", "http://nas:8080/v1"),
            (":8080", "http://127.0.0.1:8080/v1"),
            ("0.0.0.0", "http://127.0.0.1:11434/v1"),
            ("[::1]", "http://[::1]:11434/v1"),
            ("http://nas", "http://nas/v1"),
            ("http://localhost:11434/v1/", "http://localhost:11434/v1"),
            ("https://example.com/ollama", "https://example.com/ollama/v1"),
        ] {
            assert_eq!(text.parse::<OllamaHost>().unwrap().0.0.as_str(), expected);
        }
        assert!("two words".parse::<OllamaHost>().is_err());
    }
}
