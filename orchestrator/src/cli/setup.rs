//! Connecting a model from the terminal. Nothing is saved until the model has answered a real call.

use anyhow::{Context, ensure};
use console::Term;

use super::context_advice::ContextAdvice;
use crate::{
    config::{
        CATALOG, GroupSettings, Groups, Home, KnownProvider, Provider, Secret, Settings, WebUrl, save_to_dotenv,
        write_private,
    },
    gateway::{Probe, is_local},
};

const LISTED_MODELS: usize = 20;

/// Lines for `.env`. An empty value clears what an earlier set-up saved.
type Variables = Vec<(&'static str, String)>;

#[derive(Clone, Copy)]
enum MenuItem {
    Known(&'static KnownProvider),
    OtherServer,
}

fn menu() -> Vec<MenuItem> {
    let mut items: Vec<MenuItem> = CATALOG.iter().map(MenuItem::Known).collect();
    items.insert(2, MenuItem::OtherServer);
    items
}

/// Runs the set-up on the first run without a model. Says whether it saved anything.
pub async fn offer_once(home: &Home, settings: &Settings) -> anyhow::Result<bool> {
    let marker = home.state("setup-offered");
    if settings.providers.default_model().is_some() || marker.exists() {
        return Ok(false);
    }
    let saved = run(home).await?;
    write_private(&marker, "")?;
    Ok(saved)
}

pub async fn run(home: &Home) -> anyhow::Result<bool> {
    let term = Term::stdout();
    let dotenv = home.dotenv_file();
    ensure!(term.is_term(), "`creel setup` needs a terminal. Without one, put the key in {}", dotenv.display());
    let setup = Setup { term: &term, home };

    let variables = loop {
        let Some(item) = setup.choose_provider()? else {
            term.write_line("`creel setup` asks again. Meanwhile, `/sh COMMAND` runs a command in the sandbox.\n")?;
            return Ok(false);
        };
        match setup.connect(item).await {
            Ok(variables) => break variables,
            Err(error) => term.write_line(&format!("Not saved: {}\n", super::printable(&format!("{error:#}"))))?,
        }
    };
    save_to_dotenv(&dotenv, &variables)?;
    term.write_line(&format!("Saved in {}. A Creel that is already running needs a restart.\n", dotenv.display()))?;
    Ok(true)
}

struct Setup<'a> {
    term: &'a Term,
    home: &'a Home,
}

impl Setup<'_> {
    /// Returns `None` if the user wants no model for now.
    fn choose_provider(&self) -> anyhow::Result<Option<MenuItem>> {
        let items = menu();
        self.term.write_line("Creel needs a model. Which will you use?")?;
        for (item, number) in items.iter().zip(1..) {
            let title = match item {
                MenuItem::Known(known) if known.key_variable.is_some() => format!("{}, with an API key", known.title),
                MenuItem::Known(known) => known.title.into(),
                MenuItem::OtherServer => "A local or other OpenAI-compatible server (llama.cpp, vLLM, Azure)".into(),
            };
            self.term.write_line(&format!("  {number:>2}  {title}"))?;
        }
        loop {
            let question = format!("Type 1 to {}, or press Enter to go on without a model: ", items.len());
            let typed = self.ask(&question)?.unwrap_or_default();
            if typed.is_empty() {
                return Ok(None);
            }
            let named = KnownProvider::named(&typed.to_lowercase()).map(MenuItem::Known);
            if let Some(item) = numbered(&items, &typed).copied().or(named) {
                return Ok(Some(item));
            }
        }
    }

    async fn connect(&self, item: MenuItem) -> anyhow::Result<Variables> {
        let mut variables = match item {
            MenuItem::Known(known) => self.ask_for_known(known)?,
            MenuItem::OtherServer => self.ask_for_server()?,
        };
        for (name, _) in &variables {
            if std::env::var_os(name).is_some_and(|value| !value.is_empty()) {
                self.term.write_line(&format!("{name} is set in the environment, which wins over .env. Unset it."))?;
            }
        }

        let settings = Settings::with_unsaved(self.home, &variables)?;
        let provider = settings.providers.default().context("the provider is not set up")?;
        if let Some((_, typed)) =
            variables.iter().find(|(name, _)| *name == "OPENAI_BASE_URL" && matches!(item, MenuItem::OtherServer))
        {
            let in_force = &provider.base_url;
            ensure!(
                in_force.0.as_str() == typed,
                "{in_force} would be used instead, from [providers.openai] in creel.toml or from the environment. Remove that first."
            );
        }
        let usual_model = match item {
            MenuItem::Known(known) => known.model,
            MenuItem::OtherServer => None,
        };
        let model = self.choose_model(&Probe::new(&settings)?, provider, usual_model).await?;
        variables.retain(|(name, _)| *name != "CREEL_MODEL");
        variables.push(("CREEL_MODEL", model));

        let settings = Settings::with_unsaved(self.home, &variables)?;
        self.check(&settings).await?;
        self.name_groups_that_move(&settings)?;
        Ok(variables)
    }

    /// A group that names a model and no provider follows the default provider, where that model may not exist.
    fn name_groups_that_move(&self, new: &Settings) -> anyhow::Result<()> {
        let Ok(old) = Settings::load(self.home) else { return Ok(()) };
        let groups = Groups::open(self.home)?;
        for name in groups.names()? {
            let Ok(group) = groups.load(&name) else { continue };
            let (Ok(before), Ok(after)) =
                (old.providers.model_of(&group.settings), new.providers.model_of(&group.settings))
            else {
                continue;
            };
            if group.settings.model.is_some() && before.provider.base_url != after.provider.base_url {
                self.term.write_line(&format!(
                    "The group `{name}` will now ask for {after}. Send `/model` there to choose a model that exists."
                ))?;
            }
        }
        Ok(())
    }

    fn ask_for_known(&self, known: &KnownProvider) -> anyhow::Result<Variables> {
        let mut variables = vec![("CREEL_PROVIDER", known.name.into()), ("CREEL_MODEL", String::new())];
        if let Some(key_variable) = known.key_variable {
            let key = self.ask_key("API key (not shown): ")?;
            ensure!(!key.is_empty(), "the key is empty.");
            variables.push((key_variable, key));
            // The key must never go to an address that was saved for another server.
            variables.extend(known.url_variable.map(|name| (name, String::new())));
        } else if let Some(url_variable) = known.url_variable {
            variables.push((url_variable, self.ask_or("Address", known.url.trim_end_matches("/v1"))?));
        }
        if known.name == "anthropic" {
            variables.push(("ANTHROPIC_AUTH_TOKEN", String::new()));
        }
        Ok(variables)
    }

    fn ask_for_server(&self) -> anyhow::Result<Variables> {
        if Settings::load(self.home).is_ok_and(|settings| settings.providers.get("openai").is_some()) {
            self.term.write_line(
                "This server takes the place of the provider `openai` and its key. To keep both, add a [providers.NAME] table to creel.toml instead.",
            )?;
        }
        let typed = self.ask_or("URL", "http://localhost:11434/v1")?;
        let typed = if typed.contains("://") { typed } else { format!("http://{typed}") };
        let WebUrl(mut url) = typed.parse().map_err(anyhow::Error::msg)?;
        let base = url.path().trim_end_matches('/').trim_end_matches("/chat/completions").to_owned();
        url.set_path(if base.is_empty() { "/v1" } else { &base });
        Ok(vec![
            ("CREEL_PROVIDER", "openai".into()),
            ("CREEL_MODEL", String::new()),
            ("OPENAI_BASE_URL", url.into()),
            ("OPENAI_API_KEY", self.ask_key("API key (not shown; Enter for none): ")?),
        ])
    }

    async fn choose_model(&self, probe: &Probe, provider: &Provider, usual: Option<&str>) -> anyhow::Result<String> {
        let mut models = match probe.models(provider).await {
            Ok(models) => models,
            Err(error) => {
                self.term
                    .write_line(&format!("The models are not listed: {}", super::printable(&error.to_string())))?;
                Vec::new()
            }
        };
        let usual = usual.filter(|usual| models.is_empty() || models.iter().any(|model| model == usual));
        let suggested = usual.or(models.first().map(String::as_str)).unwrap_or_default().to_owned();
        let unlisted = models.len().saturating_sub(LISTED_MODELS);
        models.sort_by_key(|model| unlisted > 0 && *model != suggested);
        models.truncate(LISTED_MODELS);
        for (model, number) in models.iter().zip(1..) {
            self.term.write_line(&format!("  {number:>2}  {model}"))?;
        }
        if unlisted > 0 {
            self.term.write_line(&format!("      and {unlisted} more, which you can type by name"))?;
        }

        loop {
            let typed =
                self.ask_or(if models.is_empty() { "Model" } else { "Model, by number or name" }, &suggested)?;
            ensure!(!typed.is_empty(), "a model's name is needed.");
            match numbered(&models, &typed) {
                Some(model) => return Ok(model.clone()),
                None if typed.parse::<usize>().is_ok() => self.term.write_line("No model has that number.")?,
                None => return Ok(typed),
            }
        }
    }

    async fn check(&self, settings: &Settings) -> anyhow::Result<()> {
        let model = settings.providers.default_model().context("no model is chosen")?;
        self.term.write_line(&format!("Calling {model}…"))?;
        let probe = Probe::new(settings)?;
        probe.try_model(model).await?;
        self.term.write_line("It answers.")?;

        if is_local(model.provider)
            && let Some(context) = probe.context(model).await
        {
            let advice = ContextAdvice::new(context, settings.context_of(&GroupSettings::default(), model));
            self.term.write_line(&format!("Its {}. {}", advice.finding, advice.remedy.unwrap_or_default()))?;
        }
        Ok(())
    }

    /// Returns `None` after Ctrl-D.
    fn ask(&self, question: &str) -> anyhow::Result<Option<String>> {
        self.term.write_str(question)?;
        let mut line = String::new();
        let length = std::io::stdin().read_line(&mut line)?;
        Ok((length > 0).then(|| line.trim().into()))
    }

    fn ask_or(&self, question: &str, default: &str) -> anyhow::Result<String> {
        let hint = if default.is_empty() { String::new() } else { format!(" [{default}]") };
        let typed = self.ask(&format!("{question}{hint}: "))?.context("you cancelled.")?;
        Ok(if typed.is_empty() { default.into() } else { typed })
    }

    fn ask_key(&self, question: &str) -> anyhow::Result<String> {
        self.term.write_str(question)?;
        let typed = self.term.read_secure_line()?;
        // People paste a whole line from a shell or a .env file.
        let value = typed.split_once("_KEY=").map_or(typed.as_str(), |(_, value)| value);
        let key: Secret = value.trim().trim_matches(['"', '\'']).parse().map_err(anyhow::Error::msg)?;
        Ok(key.expose().into())
    }
}

/// The item that a typed number stands for, counted from 1.
fn numbered<'a, T>(items: &'a [T], typed: &str) -> Option<&'a T> {
    items.get(typed.trim_end_matches('.').parse::<usize>().ok()?.checked_sub(1)?)
}
