//! Connecting a model from the terminal. Nothing is saved until the model has answered a real call.

use anyhow::{Context, ensure};
use console::Term;

use super::context_advice::ContextAdvice;
use crate::{
    config::{
        CATALOG, GroupSettings, Home, KnownProvider, Provider, Secret, Settings, WebUrl, save_to_dotenv, write_private,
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
            let typed = self.ask(&format!("Type 1 to {}, or press Enter to go on without a model: ", items.len()))?;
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
        let usual_model = match item {
            MenuItem::Known(known) => known.model,
            MenuItem::OtherServer => None,
        };
        let model = self.choose_model(&Probe::new(&settings)?, provider, usual_model).await?;
        variables.retain(|(name, _)| *name != "CREEL_MODEL");
        variables.push(("CREEL_MODEL", model));

        self.check(&Settings::with_unsaved(self.home, &variables)?).await?;
        Ok(variables)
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

    fn ask(&self, question: &str) -> anyhow::Result<String> {
        self.term.write_str(question)?;
        let mut line = String::new();
        std::io::stdin().read_line(&mut line)?;
        Ok(line.trim().into())
    }

    fn ask_or(&self, question: &str, default: &str) -> anyhow::Result<String> {
        let hint = if default.is_empty() { String::new() } else { format!(" [{default}]") };
        let typed = self.ask(&format!("{question}{hint}: "))?;
        Ok(if typed.is_empty() { default.into() } else { typed })
    }

    fn ask_key(&self, question: &str) -> anyhow::Result<String> {
        self.term.write_str(question)?;
        let key: Secret = self.term.read_secure_line()?.trim().parse().map_err(anyhow::Error::msg)?;
        Ok(key.expose().into())
    }
}

/// The item that a typed number stands for, counted from 1.
fn numbered<'a, T>(items: &'a [T], typed: &str) -> Option<&'a T> {
    items.get(typed.trim_end_matches('.').parse::<usize>().ok()?.checked_sub(1)?)
}
