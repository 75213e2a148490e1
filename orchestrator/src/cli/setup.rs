//! Connecting a model from the terminal.

use std::time::Duration;

use anyhow::ensure;
use console::Term;
use serde::Deserialize;

use crate::config::{Home, Secret, Settings, WebUrl, save_to_dotenv, write_private};

const MENU: &str = "Creel needs a model. Which will you use?\n  \
    1  Anthropic, with an API key\n  \
    2  OpenAI, with an API key\n  \
    3  A local or other OpenAI-compatible server (Ollama, llama.cpp, OpenRouter)";

type Variables = Vec<(&'static str, String)>;

/// Runs the set-up on the first run without a model. Says whether it saved anything.
pub async fn offer_once(home: &Home, settings: &Settings) -> anyhow::Result<bool> {
    let marker = home.state("setup-offered");
    if settings.provider.is_some() || marker.exists() {
        return Ok(false);
    }
    let saved = run(home).await?;
    write_private(&marker, "")?;
    Ok(saved)
}

pub async fn run(home: &Home) -> anyhow::Result<bool> {
    let term = Term::stdout();
    ensure!(
        term.is_term(),
        "`creel setup` needs a terminal. Without one, put the key in {}",
        home.dotenv_file().display()
    );
    term.write_line(MENU)?;
    let variables = loop {
        let answered = match ask(&term, "Type 1, 2 or 3, or press Enter to go on without a model: ")?.as_str() {
            "" => {
                term.write_line("`creel setup` asks again. Meanwhile, `/sh COMMAND` runs a command in the sandbox.\n")?;
                return Ok(false);
            }
            "1" => vendor(&term, "anthropic", "ANTHROPIC_API_KEY", "ANTHROPIC_BASE_URL"),
            "2" => vendor(&term, "openai", "OPENAI_API_KEY", "OPENAI_BASE_URL"),
            "3" => server(&term).await,
            _ => continue,
        };
        match answered {
            Ok(variables) => break variables,
            Err(error) => term.write_line(&format!("Not saved: {error:#}."))?,
        }
    };
    save_to_dotenv(&home.dotenv_file(), &variables)?;
    for (name, _) in variables.iter().filter(|(name, _)| std::env::var_os(name).is_some_and(|value| !value.is_empty()))
    {
        term.write_line(&format!("{name} is set in the environment, which wins over .env. Unset it."))?;
    }
    term.write_line(&format!(
        "Saved in {}. A Creel that is already running needs a restart.\n",
        home.dotenv_file().display()
    ))?;
    Ok(true)
}

/// Empty values clear what an earlier set-up saved, so that a key never goes to another server's address.
fn vendor(term: &Term, provider: &str, key_name: &'static str, url_name: &'static str) -> anyhow::Result<Variables> {
    let key = ask_key(term, "API key (not shown): ")?;
    ensure!(!key.is_empty(), "the key is empty");
    Ok(vec![
        ("CREEL_PROVIDER", provider.into()),
        (key_name, key),
        (url_name, String::new()),
        ("ANTHROPIC_AUTH_TOKEN", String::new()),
        ("CREEL_MODEL", String::new()),
    ])
}

async fn server(term: &Term) -> anyhow::Result<Variables> {
    let typed = match ask(term, "URL [http://localhost:11434/v1]: ")? {
        typed if typed.is_empty() => "http://localhost:11434".into(),
        typed if typed.contains("://") => typed,
        typed => format!("http://{typed}"),
    };
    let mut url: WebUrl = typed.parse().map_err(anyhow::Error::msg)?;
    if url.0.path() == "/" {
        url.0.set_path("/v1");
    }
    let key = ask_key(term, "API key (not shown; Enter for none): ")?;
    let models = match list_models(&url, &key).await {
        Ok(models) => models,
        Err(error) => term
            .write_line(&format!("The server did not list its models: {}", error.root_cause()))
            .map(|()| Vec::new())?,
    };
    for model in models.iter().take(15) {
        term.write_line(&format!("  {}", super::printable(model)))?;
    }
    let first = models.first().map(|model| super::printable(model)).unwrap_or_default();
    let model = Some(ask(term, &format!("Model [{first}]: "))?).filter(|model| !model.is_empty()).unwrap_or(first);
    ensure!(!model.is_empty(), "a model's name is needed");
    Ok(vec![
        ("CREEL_PROVIDER", "openai".into()),
        ("OPENAI_BASE_URL", url.0.into()),
        ("OPENAI_API_KEY", key),
        ("CREEL_MODEL", model),
    ])
}

async fn list_models(url: &WebUrl, key: &str) -> anyhow::Result<Vec<String>> {
    #[derive(Deserialize)]
    struct Models {
        data: Vec<Model>,
    }
    #[derive(Deserialize)]
    struct Model {
        id: String,
    }
    let request = reqwest::Client::builder().timeout(Duration::from_secs(5)).build()?.get(url.join("/models"));
    let request = if key.is_empty() { request } else { request.bearer_auth(key) };
    let models: Models = request.send().await?.error_for_status().map_err(reqwest::Error::without_url)?.json().await?;
    Ok(models.data.into_iter().map(|model| model.id).collect())
}

fn ask(term: &Term, question: &str) -> anyhow::Result<String> {
    term.write_str(question)?;
    let mut line = String::new();
    std::io::stdin().read_line(&mut line)?;
    Ok(line.trim().into())
}

fn ask_key(term: &Term, question: &str) -> anyhow::Result<String> {
    term.write_str(question)?;
    let key: Secret = term.read_secure_line()?.trim().parse().map_err(anyhow::Error::msg)?;
    Ok(key.expose().into())
}
