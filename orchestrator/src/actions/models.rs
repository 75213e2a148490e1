//! `/model`: lists the models that the providers offer, and checks a name before it is saved.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, PoisonError},
};

use creel_protocol::text::one_line;
use futures_util::future::join_all;

use super::{Action, Actions, Reply, Who, configure::wake_and_reply, perform::Commit};
use crate::{
    config::{GroupEdit, GroupSettings, HOW_TO_CONNECT, ModelChoice, NoModel, Provider, Providers},
    gateway::Probe,
    names::{GroupName, ProviderName, nearest},
    refusal::{Kind, refuse},
    store::Db,
};

/// The most models of one provider in a list of everything, and in a list that was narrowed by a word.
const SHOWN: usize = 12;
const SHOWN_WHEN_NARROWED: usize = 60;

/// A provider's models, or why it did not list them.
type Listing = Result<Vec<String>, String>;

/// What each provider listed when it was last asked. The lists are fetched just before an action that needs them, so that a
/// slow provider holds up no other change to files.
#[derive(Clone, Default)]
pub struct ModelLists(Arc<Mutex<HashMap<ProviderName, Listing>>>);

impl ModelLists {
    fn of(&self, provider: &Provider) -> Listing {
        let lists = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        lists.get(&provider.name).cloned().unwrap_or_else(|| Err("it was not asked".into()))
    }
}

impl Actions {
    /// Whether the group has any provider. A provider that is named and missing counts, since its turn explains that.
    pub(super) fn is_connected(&self, group: &GroupName) -> bool {
        let providers = &self.settings.providers;
        let has_own_model = || {
            let group = self.groups.load(group);
            group.is_ok_and(|group| !matches!(providers.model_of(&group.settings), Err(NoModel::NotConnected)))
        };
        providers.default().is_some() || has_own_model()
    }

    /// Asks every provider for its models, if the action is going to need them.
    pub(super) async fn fetch_model_lists(&self, who: &Who, action: &Action) {
        if !matches!((who, action), (Who::Owner, Action::ListModels { .. } | Action::SetModel { .. })) {
            return;
        }
        let Ok(probe) = Probe::new(&self.settings) else { return };
        let fetch = async |provider: &Provider| {
            let listing = probe.models(provider).await.map_err(|error| format!("{error:#}"));
            (provider.name.clone(), listing)
        };
        let lists = join_all(self.settings.providers.all().iter().map(fetch)).await;
        *self.model_lists.0.lock().unwrap_or_else(PoisonError::into_inner) = lists.into_iter().collect();
    }

    pub(super) fn list_models(&self, name: &GroupName, containing: Option<&str>) -> anyhow::Result<Reply> {
        let providers = &self.settings.providers;
        if providers.all().is_empty() {
            return Ok(Reply::done(HOW_TO_CONNECT));
        }
        let group = self.groups.load(name)?.settings;
        let mut paragraphs = vec![match providers.model_of(&group) {
            Ok(model) => format!("`{name}` uses `{}` at {}.", model.name, model.provider.name),
            Err(NoModel::NotConnected | NoModel::NotChosen(_)) => format!("`{name}` has no model yet."),
            Err(missing) => missing.to_string(),
        }];
        let only = containing.and_then(|word| providers.get(&word.to_lowercase()));
        for provider in providers.all().iter().filter(|provider| only.is_none_or(|only| only.name == provider.name)) {
            let models = self.describe_listing(provider, containing);
            paragraphs.push(format!("**{}**: {models}", provider.name));
        }
        paragraphs.push(
            "`/model NAME` changes the model, and `/model NAME@PROVIDER` the provider too. \
             `/model list WORD` shows the models with that word."
                .into(),
        );
        Ok(Reply::done(paragraphs.join("\n\n")))
    }

    fn describe_listing(&self, provider: &Provider, containing: Option<&str>) -> String {
        let mut models = match self.model_lists.of(provider) {
            Ok(models) => models,
            Err(cause) => return format!("its models are not known, because {cause}"),
        };
        if let Some(word) = containing.map(str::to_lowercase).filter(|word| word != provider.name.as_str()) {
            models.retain(|model| model.to_lowercase().contains(&word));
        }
        let limit = if containing.is_some() { SHOWN_WHEN_NARROWED } else { SHOWN };
        let mut shown: Vec<String> = models.iter().take(limit).map(|model| format!("`{model}`")).collect();
        if models.len() > limit {
            shown.push(format!("and {} more", models.len() - limit));
        }
        if shown.is_empty() { "none".into() } else { shown.join(", ") }
    }

    pub(super) fn set_model(&self, name: &GroupName, typed: &str) -> anyhow::Result<Commit> {
        let save = |model| self.edit_settings(name, &GroupEdit { model: Some(model), ..GroupEdit::default() }, false);
        let typed = typed.trim().trim_matches(['`', '"', '\'']);
        let providers = &self.settings.providers;
        let group = self.groups.load(name)?.settings;
        if typed.eq_ignore_ascii_case("default") {
            let without_model = GroupSettings { model: None, ..GroupSettings::clone(&group) };
            let usual = match providers.model_of(&without_model) {
                Ok(model) => format!(" That is `{}` at {}.", model.name, model.provider.name),
                Err(NoModel::NotChosen(provider)) => {
                    refuse!(Invalid, "{provider} has no default model, so nothing was changed.")
                }
                Err(_) => String::new(),
            };
            return Ok(wake_and_reply(name, format!("{}{usual}", save("default".into())?)));
        }
        let written = self.interpret(&group, typed)?;
        let asked = providers.choose(&group, &written).map_err(|missing| Kind::Invalid.because(missing))?;

        let (model, remark) = match self.model_lists.of(asked.provider) {
            Ok(listed) => match find_listed(&listed, asked.name) {
                Some(model) => (model.to_owned(), String::new()),
                // What the owner wrote in the settings is trusted. Azure, for one, does not list its deployments.
                None if is_in_settings(providers, &group, asked) => (asked.name.to_owned(), String::new()),
                None => refuse!(NotFound, "{}", explain_unlisted(asked, &listed)),
            },
            Err(cause) => (asked.name.to_owned(), format!(" The name could not be checked, because {cause}")),
        };
        let saved = save(providers.label(&group, ModelChoice { name: &model, ..asked }))?;
        Ok(wake_and_reply(name, format!("{saved}{remark}")))
    }

    /// Turns each way in which people name a model into the form that the settings take.
    fn interpret(&self, group: &GroupSettings, typed: &str) -> anyhow::Result<String> {
        let providers = &self.settings.providers;
        let word = match Vec::from_iter(typed.split_whitespace())[..] {
            [word] => word,
            [provider, model] if providers.recognise(provider).is_some() => return Ok(format!("{model}@{provider}")),
            _ => refuse!(Invalid, "Write /model NAME, or /model NAME@PROVIDER. `/model list` shows the choices."),
        };
        let lists_it = |provider: &Provider| {
            self.model_lists.of(provider).is_ok_and(|listed| find_listed(&listed, word).is_some())
        };
        let own = providers.of_group(group).ok();
        if own.is_some_and(lists_it) {
            return Ok(word.into());
        }
        if providers.recognise(word).is_some() {
            return Ok(format!("@{word}"));
        }
        if let Some((provider, model)) = word.split_once(['/', ':'])
            && let Some(provider) = providers.get(&provider.to_lowercase())
            && self.model_lists.of(provider).is_ok_and(|listed| find_listed(&listed, model).is_some())
        {
            return Ok(format!("{model}@{}", provider.name));
        }
        match Vec::from_iter(providers.all().iter().filter(|provider| lists_it(provider)))[..] {
            [] => Ok(word.into()),
            [only] => Ok(format!("{word}@{}", only.name)),
            ref several => {
                let choices: Vec<_> =
                    several.iter().map(|provider| format!("`/model {word}@{}`", provider.name)).collect();
                refuse!(Conflict, "Several providers have that model. Send one of: {}.", choices.join(", "))
            }
        }
    }

    /// Tells a home from before the built-in prices, once, what they mean for it.
    pub async fn announce_prices(&self) -> anyhow::Result<()> {
        let budget = &self.settings.budget;
        let notice = if self.settings.prices.uses_built_in() {
            format!(
                "Creel now knows most models' prices in US dollars, so your daily money budget applies: {} for a group \
                 unless it has its own, and {} in all. `group_money` and `total_money` under [budget] in creel.toml change that.",
                budget.for_group(&GroupSettings::default().budget).money,
                budget.total().money
            )
        } else {
            "Creel now knows most models' prices in US dollars. It does not use them, because your [prices] may be in \
             another currency. If they are in dollars, set `currency = \"USD\"` under [budget] in creel.toml, and your \
             money budget applies to those models too."
                .into()
        };
        let groups = self.groups.clone();
        let announce = move |db: &Db| {
            if db.take_price_announcement()? {
                db.tell_owner(&groups, &notice, None, &[])?;
            }
            Ok(())
        };
        self.store.run(announce).await
    }
}

/// The name to save for a model that a provider lists, perhaps in other letters or in a longer form.
fn find_listed<'a>(listed: &'a [String], name: &'a str) -> Option<&'a str> {
    let is_longer_form = |listed: &String| {
        let ending = listed.strip_prefix(name).unwrap_or_default();
        let is_date = ending.len() == 9 && ending.starts_with("-20");
        // Anthropic lists dated names and takes them without the date. Ollama adds a tag.
        is_date || ending == ":latest"
    };
    // OpenRouter takes a routing preference after any name.
    let is_variant = |listed: &String| matches!(name.strip_prefix(listed), Some(":nitro" | ":floor" | ":exacto"));
    let same = listed.iter().find(|listed| listed.eq_ignore_ascii_case(name)).map(String::as_str);
    same.or(listed.iter().any(|listed| is_longer_form(listed) || is_variant(listed)).then_some(name))
}

fn is_in_settings(providers: &Providers, group: &GroupSettings, model: ModelChoice<'_>) -> bool {
    model.provider.model.as_deref() == Some(model.name) || providers.allowed_for(group).contains(&model)
}

fn explain_unlisted(asked: ModelChoice<'_>, listed: &[String]) -> String {
    let closest = nearest(asked.name, listed.iter().map(String::as_str));
    let closest = closest.filter(|closest| strsim::sorensen_dice(asked.name, closest) > 0.3);
    let suggestion = closest.map(|closest| format!(" Did you mean `{closest}`?")).unwrap_or_default();
    format!(
        "{} lists no model {:?}, so nothing was changed.{suggestion} `/model list` shows the choices. \
         To use a name that is not listed, set `model` in group.toml.",
        asked.provider.name,
        one_line(asked.name, 100)
    )
}
