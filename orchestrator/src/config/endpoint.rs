//! An OpenAI-compatible server for one job beside the model's: transcription, or embeddings.

use super::{Env, Secret, WebUrl};

pub struct Endpoint {
    pub base_url: WebUrl,
    pub key: Option<Secret>,
    pub model: String,
}

impl Endpoint {
    /// From `PREFIX_BASE_URL`, `PREFIX_API_KEY` and `PREFIX_MODEL`.
    pub fn from_env(env: &Env, prefix: &str, default_model: &str) -> anyhow::Result<Option<Self>> {
        let Some(base_url) = env.get(&format!("{prefix}_BASE_URL"))? else { return Ok(None) };
        let model = env.get(&format!("{prefix}_MODEL"))?.unwrap_or_else(|| default_model.into());
        Ok(Some(Self { base_url, key: env.get(&format!("{prefix}_API_KEY"))?, model }))
    }

    /// A base URL works with or without its `/v1`.
    pub fn post(&self, http: &reqwest::Client, path: &str) -> reqwest::RequestBuilder {
        let url = self.base_url.join(&format!("{}{path}", if self.base_url.0.path() == "/" { "/v1" } else { "" }));
        self.key.iter().fold(http.post(url), |request, key| request.bearer_auth(key.expose()))
    }
}
