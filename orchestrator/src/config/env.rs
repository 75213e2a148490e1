//! Variables from the environment and from `.env`, each knowing where it came from.

use std::{collections::BTreeMap, fmt::Display, path::Path, str::FromStr};

use anyhow::{anyhow, bail};

use super::dotenv;
use crate::names::nearest;

const KNOWN: &[&str] = &[
    "CREEL_HOME",
    "CREEL_LISTEN",
    "CREEL_API_TOKEN",
    "CREEL_PROVIDER",
    "CREEL_MODEL",
    "CREEL_IMAGE",
    "CREEL_MAX_SANDBOXES",
    "CREEL_IDLE_TIMEOUT",
    "CREEL_TURN_TIMEOUT",
    "CREEL_ORPHAN_TIMEOUT",
    "CREEL_LOG_FORMAT",
    "CREEL_RUNNER",
    "CREEL_RUN_AS_OWNER",
    "ASSISTANT_NAME",
    "TZ",
    "DOCKER_HOST",
    "ANTHROPIC_API_KEY",
    "ANTHROPIC_AUTH_TOKEN",
    "ANTHROPIC_BASE_URL",
    "OPENAI_API_KEY",
    "OPENAI_BASE_URL",
    "OPENROUTER_API_KEY",
    "GEMINI_API_KEY",
    "DEEPSEEK_API_KEY",
    "GROQ_API_KEY",
    "MISTRAL_API_KEY",
    "XAI_API_KEY",
    "MOONSHOT_API_KEY",
    "OLLAMA_HOST",
    "HTTP_PROXY",
    "HTTPS_PROXY",
    "NO_PROXY",
    "TELEGRAM_BOT_TOKEN",
    "TELEGRAM_BOT_POOL",
    "TELEGRAM_API_URL",
    "DISCORD_BOT_TOKEN",
    "DISCORD_API_URL",
    "SLACK_BOT_TOKEN",
    "SLACK_APP_TOKEN",
    "SLACK_API_URL",
    "MATRIX_HOMESERVER",
    "MATRIX_USER",
    "MATRIX_PASSWORD",
    "EMAIL_ADDRESS",
    "EMAIL_USER",
    "EMAIL_PASSWORD",
    "EMAIL_IMAP",
    "EMAIL_SMTP",
    "EMAIL_AUTHSERV_ID",
    "WHATSAPP_NUMBER",
    "TRANSCRIPTION_BASE_URL",
    "TRANSCRIPTION_API_KEY",
    "TRANSCRIPTION_MODEL",
    "EMBEDDINGS_BASE_URL",
    "EMBEDDINGS_API_KEY",
    "EMBEDDINGS_MODEL",
];

struct Variable {
    value: String,
    /// `file:line`, or `None` for the environment.
    origin: Option<String>,
}

/// The environment wins over `.env`. An empty value counts as unset.
pub struct Env(BTreeMap<String, Variable>);

impl Env {
    /// `unsaved` counts as if it stood at the end of the file.
    pub fn load(
        dotenv_file: &Path,
        unsaved: &[(&str, String)],
        process: impl IntoIterator<Item = (String, String)>,
    ) -> anyhow::Result<Self> {
        let from_file = dotenv::read(dotenv_file)?.into_iter().map(|line| {
            (
                line.name,
                Variable { value: line.value, origin: Some(format!("{}:{}", dotenv_file.display(), line.number)) },
            )
        });
        let from_process = process.into_iter().map(|(name, value)| {
            // The proxy variables are written in either case by custom.
            let name = if name.ends_with("_proxy") { name.to_uppercase() } else { name };
            (name, Variable { value, origin: None })
        });
        // In the file the last line wins, even an empty one.
        let unsaved = unsaved.iter().map(|(name, value)| {
            (name.to_string(), Variable { value: value.clone(), origin: Some("your answer".into()) })
        });
        let from_file: BTreeMap<_, _> = from_file.chain(unsaved).collect();
        let variables = from_file.into_iter().chain(from_process);
        Ok(Self(variables.filter(|(_, variable)| !variable.value.trim().is_empty()).collect()))
    }

    pub fn is_set(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    pub fn get<T: FromStr<Err: Display>>(&self, name: &str) -> anyhow::Result<Option<T>> {
        let Some(variable) = self.0.get(name) else { return Ok(None) };
        let origin = variable.origin.as_deref().unwrap_or("in the environment");
        variable.value.trim().parse().map(Some).map_err(|error| anyhow!("{origin}: {name}: {error}"))
    }

    /// An unknown `CREEL_` name in `.env` is an error. Other likely slips may belong to another program, and are
    /// returned as warnings.
    pub fn check_names(&self, named_in_settings: &[String]) -> anyhow::Result<Vec<String>> {
        let mut warnings = Vec::new();
        for (name, variable) in self.0.iter().filter(|(name, _)| !KNOWN.contains(&name.as_str())) {
            if named_in_settings.contains(name) && !name.starts_with("CREEL_") {
                continue;
            }
            let closest = nearest(name, KNOWN.iter().copied()).unwrap_or_default();
            // Many keys end alike, and that ending is no sign of a slip: EXA_API_KEY is not meant to be XAI_API_KEY.
            let telling_letters = name.trim_end_matches("_API_KEY").len();
            let slip =
                strsim::damerau_levenshtein(name, closest) <= (telling_letters + 1) / 5 || closest.ends_with(name);
            let report = |origin| format!("{origin}: unknown setting `{name}`; did you mean `{closest}`?");
            match (variable.origin.as_deref(), name.starts_with("CREEL_")) {
                (Some(origin), true) if slip => bail!(report(origin)),
                (Some(origin), true) => bail!("{} Most settings belong in creel.toml.", report(origin)),
                (Some(origin), false) if slip => warnings.push(report(origin)),
                (None, true) => warnings.push(report("in the environment")),
                _ => {}
            }
        }
        if let Some(Variable { origin: Some(origin), .. }) = self.0.get("CREEL_HOME") {
            warnings.push(format!("{origin}: CREEL_HOME has no effect here; set it in the environment"));
        }
        Ok(warnings)
    }
}
