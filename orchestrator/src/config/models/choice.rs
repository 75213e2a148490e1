//! Which model, at which provider, a group's settings name.
//!
//! Wherever a model is written, `NAME` is at the group's provider, `NAME@PROVIDER` is at another, and `@PROVIDER` is
//! that provider's default model.

use creel_protocol::{Api, Engine};

use super::{HOW_TO_CONNECT, Provider, Providers};
use crate::{config::GroupSettings, names::ProviderName};

#[derive(Clone, Copy)]
pub struct ModelChoice<'a> {
    pub provider: &'a Provider,
    /// As the provider knows it.
    pub name: &'a str,
}

impl PartialEq for ModelChoice<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name && self.provider.name == other.provider.name
    }
}

impl std::fmt::Display for ModelChoice<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} at {}", self.name, self.provider.base_url)
    }
}

/// Why a group has no model to call. Each is worded for the chat.
#[derive(Debug, thiserror::Error)]
pub enum NoModel {
    #[error("{HOW_TO_CONNECT}")]
    NotConnected,
    #[error("This group needs the provider {name}, but {remedy}")]
    ProviderMissing { name: ProviderName, remedy: String },
    #[error("No model is chosen at {0}. Send `/model` to choose one, or set CREEL_MODEL in .env.")]
    NotChosen(ProviderName),
}

/// Joins the keys `model` and `provider` into the one text that names both.
pub fn written_model(model: Option<&str>, provider: Option<&ProviderName>) -> Option<String> {
    match provider {
        Some(provider) => {
            let suffix = format!("@{provider}");
            Some(format!("{}{suffix}", model.unwrap_or_default().trim_end_matches(&suffix)))
        }
        None => model.map(String::from),
    }
}

impl Providers {
    pub fn default_model(&self) -> Option<ModelChoice<'_>> {
        let provider = self.default()?;
        Some(ModelChoice { provider, name: provider.model.as_deref()? })
    }

    pub fn model_of<'a>(&'a self, group: &'a GroupSettings) -> Result<ModelChoice<'a>, NoModel> {
        self.choose(group, group.model.as_deref().unwrap_or_default())
    }

    pub fn fallback_of<'a>(&'a self, group: &'a GroupSettings) -> Result<Option<ModelChoice<'a>>, NoModel> {
        let name = group.fallback_model.as_deref();
        match &group.fallback_provider {
            Some(provider) => Ok(Some(at(self.require(provider)?, self.split(name.unwrap_or_default()).0)?)),
            None => name.map(|name| self.choose(group, name)).transpose(),
        }
    }

    /// All that the gateway lets the group call.
    pub fn allowed_for<'a>(&'a self, group: &'a GroupSettings) -> Vec<ModelChoice<'a>> {
        let more = group.models.iter().filter_map(|written| self.choose(group, written).ok());
        self.model_of(group).into_iter().chain(self.fallback_of(group).ok().flatten()).chain(more).collect()
    }

    pub fn allows(&self, group: &GroupSettings, written: &str) -> bool {
        self.choose(group, written).is_ok_and(|choice| self.allowed_for(group).contains(&choice))
    }

    /// The models that a group may call, as its settings would write them.
    pub fn list_allowed(&self, group: &GroupSettings) -> String {
        let names: Vec<String> = self.allowed_for(group).into_iter().map(|choice| self.label(group, choice)).collect();
        names.join(", ")
    }

    /// What a written model means for a group. An empty name is the provider's default model.
    pub fn choose<'a>(&'a self, group: &GroupSettings, written: &'a str) -> Result<ModelChoice<'a>, NoModel> {
        let (name, provider) = self.split(written);
        let provider = match provider {
            Some(provider) => self.require(&provider)?,
            None => self.of_group(group)?,
        };
        at(provider, name)
    }

    /// The shortest text that names this model for this group.
    pub fn label(&self, group: &GroupSettings, choice: ModelChoice<'_>) -> String {
        let is_at_own_provider = self.of_group(group).is_ok_and(|own| own.name == choice.provider.name);
        if is_at_own_provider { choice.name.into() } else { format!("{}@{}", choice.name, choice.provider.name) }
    }

    /// The provider of the group's models that name none.
    pub fn of_group(&self, group: &GroupSettings) -> Result<&Provider, NoModel> {
        let (api, vendor) = match (group.engine, &group.provider) {
            (Engine::Native, Some(name)) => return self.require(name),
            (Engine::Native, None) => return self.default().ok_or(NoModel::NotConnected),
            (Engine::ClaudeCode, _) => (Api::Anthropic, ProviderName::anthropic()),
            (Engine::Codex, _) => (Api::OpenAi, ProviderName::openai()),
        };
        // Each vendor's engine speaks only its own API.
        let own = group.provider.as_ref().and_then(|name| self.get(name.as_str()));
        let mut candidates = own.into_iter().chain(self.get(vendor.as_str())).chain(self.default());
        candidates.find(|provider| provider.api() == api).ok_or_else(|| self.not_set_up(&vendor))
    }

    /// A sentence for each model in the group's settings that cannot be called.
    pub fn problems_of(&self, group: &GroupSettings) -> Vec<String> {
        let more = group.models.iter().map(|written| self.choose(group, written).err());
        let errors = [self.model_of(group).err(), self.fallback_of(group).err()].into_iter().chain(more).flatten();
        let mut problems: Vec<String> =
            errors.filter(|error| !matches!(error, NoModel::NotConnected)).map(|error| error.to_string()).collect();
        problems.dedup();
        problems
    }

    pub fn require(&self, name: &ProviderName) -> Result<&Provider, NoModel> {
        self.get(name.as_str()).ok_or_else(|| self.not_set_up(name))
    }

    fn not_set_up(&self, name: &ProviderName) -> NoModel {
        NoModel::ProviderMissing { name: name.clone(), remedy: self.how_to_set_up(name) }
    }
}

fn at<'a>(provider: &'a Provider, name: &'a str) -> Result<ModelChoice<'a>, NoModel> {
    let name = if name.is_empty() { provider.model.as_deref() } else { Some(name) };
    Ok(ModelChoice { provider, name: name.ok_or_else(|| NoModel::NotChosen(provider.name.clone()))? })
}
