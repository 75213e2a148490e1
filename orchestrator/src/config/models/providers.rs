//! All the providers that are set up, and which of them is the default.

use std::collections::BTreeMap;

use anyhow::{Context, anyhow};

use super::{CATALOG, KnownProvider, Provider, ProviderTable};
use crate::{
    config::Env,
    names::{ProviderName, nearest},
};

/// What the owner wrote about providers.
pub struct ProviderSettings {
    pub tables: BTreeMap<ProviderName, ProviderTable>,
    /// `provider` or `CREEL_PROVIDER`.
    pub provider: Option<ProviderName>,
    /// `model` or `CREEL_MODEL`.
    pub model: Option<String>,
    /// The variables that hold services' credentials. Such a key was not put there to choose a model.
    pub service_secrets: Vec<String>,
}

pub struct Providers {
    all: Vec<Provider>,
    /// The provider of every group that names none.
    default: Option<ProviderName>,
}

impl Providers {
    pub fn resolve(written: ProviderSettings, env: &Env, warnings: &mut Vec<String>) -> anyhow::Result<Self> {
        let mut all = Vec::new();
        for (name, table) in written.tables {
            let place = format!("creel.toml: [providers.{name}]");
            all.push(Provider::from_table(name, table, env).context(place)?);
        }
        let mut candidates: Vec<ProviderName> = all.iter().map(|provider| provider.name.clone()).collect();

        for known in CATALOG {
            if all.iter().any(|provider| provider.name.as_str() == known.name) {
                continue;
            }
            match Provider::from_variables(known, env) {
                Ok(Some(provider)) => {
                    let is_for_a_service =
                        known.variables().any(|name| written.service_secrets.iter().any(|own| own == name));
                    if known.is_generic() || !is_for_a_service {
                        candidates.push(provider.name.clone());
                    }
                    all.push(provider);
                }
                Ok(None) => {}
                Err(error) if known.is_generic() => return Err(error),
                // The variable may be another program's, so a mistake in it must not keep Creel from starting.
                Err(error) => warnings.push(format!("{error:#}; {} is not used", known.title)),
            }
        }

        let mut providers = Self { all, default: None };
        providers.choose_default(written.provider, written.model.as_deref(), &candidates)?;
        Ok(providers)
    }

    fn choose_default(
        &mut self,
        named: Option<ProviderName>,
        model: Option<&str>,
        candidates: &[ProviderName],
    ) -> anyhow::Result<()> {
        let (model, named_with_model) = model.map(|model| self.split(model)).unzip();
        let model = model.filter(|model| !model.is_empty());
        self.default = match named_with_model.flatten().or(named) {
            Some(name) if self.get(name.as_str()).is_none() => {
                return Err(anyhow!("the provider is {name}, but {}", self.how_to_set_up(&name)));
            }
            Some(name) => Some(name),
            None => self.most_likely(model, candidates),
        };
        let default = self.all.iter_mut().find(|provider| Some(&provider.name) == self.default.as_ref());
        if let (Some(provider), Some(model)) = (default, model) {
            provider.model = Some(model.into());
        }
        Ok(())
    }

    /// Anthropic and OpenAI come first, so that another provider's variable never changes what a home already uses.
    /// Between the two, the model's name decides.
    fn most_likely(&self, model: Option<&str>, candidates: &[ProviderName]) -> Option<ProviderName> {
        let prefers_openai = model.is_some_and(|model| !model.starts_with("claude"));
        let generic = if prefers_openai { ["openai", "anthropic"] } else { ["anthropic", "openai"] };
        let others = || candidates.iter().filter_map(|name| self.get(name.as_str()));
        let chosen = generic
            .into_iter()
            .find_map(|name| self.get(name))
            // Chats that stay on the owner's own server must not move to a hosted one because its key was added.
            .or_else(|| others().find(|provider| model.is_some() && provider.name.as_str() == "ollama"))
            .or_else(|| others().find(|provider| model.is_some() || provider.model.is_some()))
            .or_else(|| others().next());
        chosen.map(|provider| provider.name.clone())
    }

    pub fn all(&self) -> &[Provider] {
        &self.all
    }

    pub fn get(&self, name: &str) -> Option<&Provider> {
        self.all.iter().find(|provider| provider.name.as_str() == name)
    }

    pub fn default(&self) -> Option<&Provider> {
        self.get(self.default.as_ref()?.as_str())
    }

    /// The provider that a word names, if it is set up or in the catalog.
    pub fn recognise(&self, word: &str) -> Option<ProviderName> {
        let name: ProviderName = word.parse().ok()?;
        let is_known = self.get(name.as_str()).is_some() || KnownProvider::named(name.as_str()).is_some();
        is_known.then_some(name)
    }

    /// Splits `MODEL@PROVIDER`. Some models have an `@` in their own name, so what follows it counts only if it is a
    /// provider's name, or a slip for one.
    pub(super) fn split<'a>(&self, written: &'a str) -> (&'a str, Option<ProviderName>) {
        let (model, suffix) = written.rsplit_once('@').unwrap_or((written, ""));
        let names =
            self.all.iter().map(|provider| provider.name.as_str()).chain(CATALOG.iter().map(|known| known.name));
        let is_slip =
            nearest(suffix, names).is_some_and(|name| strsim::damerau_levenshtein(suffix, name) <= suffix.len() / 4);
        match self.recognise(suffix).or(suffix.parse().ok().filter(|_| is_slip)) {
            Some(provider) => (model, Some(provider)),
            None => (written, None),
        }
    }

    /// Says what is missing for a provider that is not set up, as the end of a sentence.
    pub(super) fn how_to_set_up(&self, name: &ProviderName) -> String {
        let Some(known) = KnownProvider::named(name.as_str()) else {
            let own = self.all.iter().map(|provider| provider.name.as_str());
            let closest = nearest(name.as_str(), own.chain(CATALOG.iter().map(|known| known.name))).unwrap_or_default();
            return format!("creel.toml has no [providers.{name}]; did you mean {closest}?");
        };
        match Vec::from_iter(known.variables())[..] {
            [key, url] => format!("neither {key} nor {url} is set; add one to .env, and restart Creel."),
            ref one => format!("{} is not set; add it to .env, and restart Creel.", one.concat()),
        }
    }
}
