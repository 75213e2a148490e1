//! Named services: outside APIs whose credentials the gateway adds.

use anyhow::{Context, bail, ensure};
use creel_protocol::SearchEngine;
use hyper::header::HeaderName;
use serde::Deserialize;

use super::{Env, Secret, WebUrl};
use crate::names::ServiceName;

/// `[services.NAME]` in `creel.toml`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ServiceTable {
    url: WebUrl,
    #[serde(default)]
    description: String,
    /// The name of the variable that holds the credential.
    secret: Option<String>,
    search: Option<SearchEngine>,
    header: Option<String>,
    query: Option<String>,
}

pub enum Placement {
    Bearer,
    Header(HeaderName),
    Query(String),
}

pub struct Service {
    pub url: WebUrl,
    pub description: String,
    /// Set if it is what `web_search` uses.
    pub search: Option<SearchEngine>,
    pub credential: Option<(Placement, Secret)>,
}

impl ServiceTable {
    pub fn secret_variable(&self) -> Option<String> {
        self.secret.as_deref().map(str::to_uppercase)
    }

    pub fn resolve(self, name: &ServiceName, env: &Env) -> anyhow::Result<Service> {
        let credential = self.credential(env).with_context(|| format!("creel.toml: [services.{name}]"))?;
        Ok(Service { url: self.url, description: self.description, search: self.search, credential })
    }

    fn credential(&self, env: &Env) -> anyhow::Result<Option<(Placement, Secret)>> {
        let placement = match (&self.header, &self.query) {
            (None, None) if self.search == Some(SearchEngine::Brave) => {
                Placement::Header(HeaderName::from_static("x-subscription-token"))
            }
            (None, None) => Placement::Bearer,
            (Some(header), None) => {
                Placement::Header(header.parse().context("`header` is a header's name, such as X-Api-Key")?)
            }
            (None, Some(parameter)) => Placement::Query(parameter.clone()),
            (Some(_), Some(_)) => bail!("set `header` or `query`, not both"),
        };
        let Some(variable) = &self.secret else {
            ensure!(
                matches!(placement, Placement::Bearer),
                "`secret` is missing; it names the variable that holds the credential"
            );
            return Ok(None);
        };
        // The value is not quoted in the error: it may be the credential itself, pasted in the wrong place.
        let secret = env.get(&variable.to_uppercase())?;
        Ok(Some((
            placement,
            secret.context(
                "`secret` must be the name of a variable in .env, such as GITHUB_TOKEN, and that one is not set",
            )?,
        )))
    }
}
