//! The settings of the whole installation: the environment over `.env` over `creel.toml` over the defaults.

use std::{
    collections::BTreeMap,
    net::{Ipv4Addr, SocketAddr},
    num::NonZero,
    path::PathBuf,
    time::Duration,
};

use chrono_tz::Tz;
use creel_channels::Account;
use creel_protocol::Engine;
use serde::Deserialize;

use super::{
    Credential, Endpoint, Env, GroupSettings, Home, ModelChoice, Mount, Price, Prices, Providers, Redactor, Retention,
    Routes, Secret, Service, Span, WebUrl,
    budget::Budget,
    channels,
    models::{ProviderSettings, ProviderTable},
    mounts::MountRules,
    read_text_or_pipe,
    resources::Resources,
    services::ServiceTable,
    toml_file,
    values::{Listen, Zone},
};

use crate::names::{ProviderName, ServiceName};

/// The default image, which Creel can build.
pub const AGENT_IMAGE: &str = "creel-agent";
/// A larger context makes every call dearer, so it is used only if the owner asks for it.
const LARGEST_DEFAULT_CONTEXT: u32 = 200_000;

crate::names::choice! {
    LogFormat { Text, Json }
}

impl std::str::FromStr for LogFormat {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        clap::ValueEnum::from_str(text, true).or(Err("write `text` or `json`"))
    }
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct File {
    dashboard_hosts: Vec<String>,
    listen: Option<Listen>,
    assistant_name: Option<String>,
    timezone: Option<Zone>,
    provider: Option<ProviderName>,
    providers: BTreeMap<ProviderName, ProviderTable>,
    model: Option<String>,
    max_steps: Option<NonZero<u32>>,
    max_output_tokens: Option<NonZero<u32>>,
    context_tokens: Option<NonZero<u32>>,
    image: Option<String>,
    max_sandboxes: Option<NonZero<usize>>,
    idle_timeout: Option<Span>,
    turn_timeout: Option<Span>,
    orphan_timeout: Option<Span>,
    retry_delay: Option<Span>,
    approval_timeout: Option<Span>,
    sandbox: Resources,
    budget: Budget,
    prices: BTreeMap<String, Price>,
    services: BTreeMap<ServiceName, ServiceTable>,
    mount_roots: Vec<Mount>,
    retention: Retention,
    routes: Routes,
}

impl File {
    fn read(home: &Home) -> anyhow::Result<Self> {
        let path = home.settings_file();
        toml_file::parse(&path, &read_text_or_pipe(&path)?.unwrap_or_default())
    }
}

pub struct Settings {
    pub listen: SocketAddr,
    pub api_token: Secret,
    pub assistant_name: String,
    pub zone: Tz,
    pub providers: Providers,
    /// Left out, it follows the model: see [`Self::context_of`].
    pub context_tokens: Option<NonZero<u32>>,
    pub max_steps: u32,
    pub max_output_tokens: u32,
    pub image: String,
    pub max_sandboxes: usize,
    pub idle_timeout: Duration,
    pub turn_timeout: Duration,
    /// How long a sandbox waits for an orchestrator that has gone.
    pub orphan_timeout: Duration,
    /// The first wait after a sandbox fails. It doubles.
    pub retry_delay: Duration,
    pub approval_timeout: Duration,
    pub resources: Resources,
    pub budget: Budget,
    pub retention: Retention,
    pub prices: Prices,
    pub services: BTreeMap<ServiceName, Service>,
    pub mount_rules: MountRules,
    pub routes: Routes,
    /// The names under which the dashboard answers, beside `localhost` and addresses.
    pub dashboard_hosts: Vec<String>,
    pub log_format: LogFormat,
    pub accounts: Vec<Account>,
    pub transcription: Option<Endpoint>,
    pub embeddings: Option<Endpoint>,
    pub runner: Option<PathBuf>,
    pub docker_host: String,
    pub http_proxy: Option<String>,
    pub https_proxy: Option<String>,
    pub no_proxy: Option<String>,
    pub warnings: Vec<String>,
}

/// The first engine's socket that this user may use. If there is none yet, Docker's own is waited for.
fn usual_socket(env: &Env) -> String {
    const DOCKER: &str = "/var/run/docker.sock";
    let runtime = env
        .get("XDG_RUNTIME_DIR")
        .ok()
        .flatten()
        .unwrap_or_else(|| format!("/run/user/{}", rustix::process::geteuid().as_raw()));
    let sockets = [
        DOCKER.into(),
        format!("{runtime}/docker.sock"),
        format!("{runtime}/podman/podman.sock"),
        "/run/podman/podman.sock".into(),
    ];
    let usable = sockets.iter().find(|path| rustix::fs::access(*path, rustix::fs::Access::WRITE_OK).is_ok());
    format!("unix://{}", usable.map_or(DOCKER, String::as_str))
}

fn process_variables() -> impl Iterator<Item = (String, String)> {
    std::env::vars_os().filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok()))
}

impl Settings {
    pub fn load(home: &Home) -> anyhow::Result<Self> {
        Self::with_environment(home, process_variables())
    }

    /// Enough to reach a running Creel while `creel.toml` is broken.
    pub fn without_file(home: &Home) -> anyhow::Result<Self> {
        Self::resolve(home, File::default(), Env::load(&home.dotenv_file(), &[], process_variables())?)
    }

    /// The settings as they would be with these variables saved in `.env`.
    pub fn with_unsaved(home: &Home, variables: &[(&str, String)]) -> anyhow::Result<Self> {
        Self::resolve(home, File::read(home)?, Env::load(&home.dotenv_file(), variables, process_variables())?)
    }

    pub fn with_environment(home: &Home, process: impl IntoIterator<Item = (String, String)>) -> anyhow::Result<Self> {
        Self::resolve(home, File::read(home)?, Env::load(&home.dotenv_file(), &[], process)?)
    }

    fn resolve(home: &Home, file: File, env: Env) -> anyhow::Result<Self> {
        let service_secrets: Vec<String> = file.services.values().filter_map(ServiceTable::secret_variable).collect();
        let provider_secrets = file.providers.values().filter_map(ProviderTable::secret_variable);
        let mut warnings = env.check_names(&Vec::from_iter(provider_secrets.chain(service_secrets.clone())))?;
        let span = |span: Option<Span>, seconds| span.map_or(Duration::from_secs(seconds), |span| span.0);
        let listen = env.get("CREEL_LISTEN")?.or(file.listen);
        let providers = ProviderSettings {
            tables: file.providers,
            provider: env.get("CREEL_PROVIDER")?.or(file.provider),
            model: env.get("CREEL_MODEL")?.or(file.model),
            service_secrets,
        };
        let services =
            file.services.into_iter().map(|(name, table)| table.resolve(&name, &env).map(|service| (name, service)));
        let docker_host: String = env.get("DOCKER_HOST")?.unwrap_or_else(|| usual_socket(&env));
        let docker_socket = docker_host.strip_prefix("unix://").map(PathBuf::from);
        // The settings files and the groups may be links to somewhere else.
        let own = [home.root().into(), home.dotenv_file(), home.settings_file(), home.groups(), home.state("")]
            .into_iter()
            .chain(docker_socket);
        let assistant_name = env.get("ASSISTANT_NAME")?.or(file.assistant_name).unwrap_or_else(|| "Andy".into());
        Ok(Self {
            listen: listen.map_or((Ipv4Addr::LOCALHOST, 7420).into(), |listen| listen.0),
            api_token: match env.get("CREEL_API_TOKEN")? {
                Some(token) => token,
                None => home.lasting_random("api-token")?.parse().map_err(anyhow::Error::msg)?,
            },
            assistant_name: assistant_name.clone(),
            zone: env.get("TZ")?.or(file.timezone).unwrap_or_else(Zone::of_system).0,
            providers: Providers::resolve(providers, &env, &mut warnings)?,
            context_tokens: file.context_tokens,
            max_steps: file.max_steps.map_or(100, NonZero::get),
            max_output_tokens: file.max_output_tokens.map_or(16_000, NonZero::get),
            image: env.get("CREEL_IMAGE")?.or(file.image).unwrap_or_else(|| AGENT_IMAGE.into()),
            max_sandboxes: env.get("CREEL_MAX_SANDBOXES")?.or(file.max_sandboxes).map_or(16, NonZero::get),
            idle_timeout: span(env.get("CREEL_IDLE_TIMEOUT")?.or(file.idle_timeout), 1800),
            turn_timeout: span(env.get("CREEL_TURN_TIMEOUT")?.or(file.turn_timeout), 1800),
            orphan_timeout: span(env.get("CREEL_ORPHAN_TIMEOUT")?.or(file.orphan_timeout), 300),
            retry_delay: span(file.retry_delay, 1),
            approval_timeout: span(file.approval_timeout, 86_400),
            resources: file.sandbox,
            prices: Prices::new(file.prices, file.budget.currency.as_deref()),
            budget: file.budget,
            retention: file.retention,
            routes: file.routes,
            dashboard_hosts: file.dashboard_hosts,
            log_format: env.get("CREEL_LOG_FORMAT")?.unwrap_or_default(),
            services: services.collect::<anyhow::Result<_>>()?,
            mount_rules: MountRules { roots: file.mount_roots, user_home: std::env::home_dir(), own: own.collect() },
            accounts: channels::accounts(&env, home, &assistant_name)?,
            transcription: Endpoint::from_env(&env, "TRANSCRIPTION", "whisper-1")?,
            embeddings: Endpoint::from_env(&env, "EMBEDDINGS", "text-embedding-3-small")?,
            runner: env.get("CREEL_RUNNER")?,
            docker_host,
            http_proxy: env.get("HTTP_PROXY")?,
            https_proxy: env.get("HTTPS_PROXY")?,
            no_proxy: env.get("NO_PROXY")?,
            warnings,
        })
    }

    /// The size of context that a group's conversations with this model keep to.
    pub fn context_of(&self, group: &GroupSettings, model: ModelChoice<'_>) -> u32 {
        match group.context_tokens.or(self.context_tokens) {
            Some(tokens) => tokens.get(),
            None => model.known_context().unwrap_or(u32::MAX).min(LARGEST_DEFAULT_CONTEXT),
        }
    }

    pub fn image_of<'a>(&'a self, group: &'a GroupSettings) -> &'a str {
        group.image.as_deref().unwrap_or(match group.engine {
            Engine::Native => &self.image,
            Engine::ClaudeCode => "creel-claude-code",
            Engine::Codex => "creel-codex",
        })
    }

    /// Knows every secret in these settings, those inside URLs too.
    pub fn redactor(&self) -> Redactor {
        let mut secrets = vec![self.api_token.expose().to_owned()];
        let mut urls: Vec<WebUrl> =
            [&self.http_proxy, &self.https_proxy].into_iter().flatten().flat_map(|url| url.parse()).collect();
        for provider in self.providers.all() {
            urls.push(provider.base_url.clone());
            if let Some(Credential::AnthropicKey(secret) | Credential::Bearer(secret)) = &provider.credential {
                secrets.push(secret.expose().into());
            }
        }
        secrets.extend(self.accounts.iter().flat_map(Account::secrets));
        for endpoint in self.transcription.iter().chain(&self.embeddings) {
            urls.push(endpoint.base_url.clone());
            secrets.extend(endpoint.key.iter().map(|key| key.expose().into()));
        }
        for service in self.services.values() {
            urls.push(service.url.clone());
            // A header's value may be a scheme and a token.
            secrets.extend(
                service.credential.iter().filter_map(|(_, secret)| secret.expose().rsplit(' ').next().map(Into::into)),
            );
        }
        for WebUrl(url) in urls {
            secrets.push(
                percent_encoding::percent_decode_str(url.password().unwrap_or(url.username()))
                    .decode_utf8_lossy()
                    .into(),
            );
            // A part of the path or the query that is long and has a digit may be a key.
            let parts =
                url.path().split('/').map(Into::into).chain(url.query_pairs().map(|(_, value)| value.into_owned()));
            secrets
                .extend(parts.filter(|part: &String| part.len() >= 20 && part.contains(|c: char| c.is_ascii_digit())));
        }
        Redactor::new(secrets)
    }
}

#[cfg(test)]
mod tests {
    use creel_protocol::Api;

    use super::*;

    fn load(toml: &str, dotenv: &str, process: &[(&str, &str)]) -> Result<Settings, String> {
        let dir = tempfile::tempdir().unwrap();
        let home = Home::open(dir.path()).unwrap();
        std::fs::write(home.settings_file(), toml).unwrap();
        std::fs::write(home.dotenv_file(), dotenv).unwrap();
        let process = process.iter().map(|(name, value)| (name.to_string(), value.to_string()));
        let root = format!("{}/", home.root().display());
        Settings::with_environment(&home, process).map_err(|error| format!("{error:#}").replace(&root, ""))
    }

    #[test]
    fn the_environment_wins_over_dotenv_which_wins_over_the_file() {
        let toml = "\u{feff}Max_Sandboxes = 1\r\nimage = ' a '\r\nidle_timeout = '5M'\r\ntimezone = 'asia/tokyo'\r\n\
                    [sandbox]\r\nmemory = '1 GB'\r\ncpus = 1";
        let settings = load(toml, "CREEL_MAX_SANDBOXES=2\nCREEL_IMAGE=b", &[("CREEL_MAX_SANDBOXES", "3")]).unwrap();
        assert_eq!((settings.max_sandboxes, settings.image.as_str()), (3, "b"));
        assert_eq!((settings.idle_timeout.as_secs(), settings.zone), (300, chrono_tz::Asia::Tokyo));
        assert_eq!((settings.resources.memory_bytes(), settings.resources.cpus()), (1 << 30, 1.0));
    }

    #[test]
    fn a_mistake_is_reported_with_file_line_and_remedy() {
        for (toml, dotenv, expected) in [
            ("\nmax_sandbox = 2", "", "creel.toml:2: unknown setting `max_sandbox`; did you mean `max_sandboxes`?"),
            ("[sandbox]\nmemroy = '1g'", "", "creel.toml:2: unknown setting `memroy`; did you mean `memory`?"),
            ("\n\nidle_timeout = '30'", "", "creel.toml:3: \"30\" is not a length of time; give it a unit"),
            ("model = 'a'\nMODEL = 'b'", "", "this setting is given twice"),
            ("model = a", "", "creel.toml:1: "),
            ("", "\nCREEL_MODLE=x", ".env:2: unknown setting `CREEL_MODLE`; did you mean `CREEL_MODEL`?"),
            ("", "CREEL_MAX_STEPS=9", "Most settings belong in creel.toml"),
            ("", "TZ=Europe/Berln", ".env:1: TZ: \"Europe/Berln\" is not a time zone; did you mean Europe/Berlin?"),
            ("", "CREEL_MAX_SANDBOXES=0", ".env:1: CREEL_MAX_SANDBOXES: "),
            ("provider = 'openai'", "", "neither OPENAI_API_KEY nor OPENAI_BASE_URL is set"),
            ("provider = 'grok'", "", "has no [providers.grok]; did you mean groq?"),
            ("model = 'kimi@moonshoot'", "", "did you mean moonshot?"),
            ("[prices.gpt-5.5]\ninput = 1", "", "a name with a dot needs quotes"),
            ("[providers.lab]\napi_key = 'pasted-secret'", "", "give its variable's name as `secret`"),
            ("[providers.lab]\napi = 'chat'", "", "[providers.lab]: `url` is missing"),
            ("[providers.groq]\nsecret = 'pasted-secret'", "", "[providers.groq]: `secret` must be the name"),
            (
                "[services.a]\nurl = 'https://a.example'\nsecret = 'pasted-secret'",
                "",
                "[services.a]: `secret` must be the name",
            ),
            ("", "OPENAI_BASE_URL=user:pasted-secret@host", ".env:1: OPENAI_BASE_URL: this is not a URL"),
            ("", "OPENAI_API_KEY='pasted-secret", ".env:1: the closing quote is missing"),
            (
                "mount_roots = [{ path = '/a', writeable = true }]",
                "",
                "creel.toml:1: unknown setting `writeable`; did you mean `writable`?",
            ),
        ] {
            let error = load(toml, dotenv, &[]).err().unwrap();
            assert!(error.contains(expected) && !error.contains("pasted-secret"), "{error}");
        }
        let warnings = load("", "ANTROPIC_API_KEY=x\nGITHUB_TOKEN=y", &[]).unwrap().warnings;
        assert!(matches!(&warnings[..], [only] if only.ends_with("did you mean `ANTHROPIC_API_KEY`?")));
    }

    #[test]
    fn the_provider_follows_from_what_is_set() {
        let both = "ANTHROPIC_API_KEY=a\nOPENAI_API_KEY=b\n";
        for (dotenv, api, url) in [
            (both.into(), Api::Anthropic, "https://api.anthropic.com/v1/x"),
            (format!("{both}CREEL_MODEL=gpt-5"), Api::OpenAi, "https://api.openai.com/v1/x"),
            ("OPENAI_BASE_URL=http://localhost:1".into(), Api::OpenAi, "http://localhost:1/v1/x"),
            ("OPENAI_BASE_URL=http://localhost:1/api/v4/".into(), Api::OpenAi, "http://localhost:1/api/v4/x"),
            ("ANTHROPIC_BASE_URL=http://localhost:1/a".into(), Api::Anthropic, "http://localhost:1/a/v1/x"),
        ] {
            let settings = load("", &dotenv, &[]).unwrap();
            let provider = settings.providers.default().unwrap();
            assert_eq!((provider.api(), provider.endpoint("/x").as_str()), (api, url));
        }
        assert!(load("", "OPENAI_API_KEY=", &[]).unwrap().providers.default().is_none());
    }

    #[test]
    fn another_providers_variable_is_enough_alone_and_changes_nothing_beside_an_older_one() {
        let service = "[services.speech]\nurl = 'https://a.example'\nsecret = 'groq_api_key'";
        let own = "[providers.Lab]\napi = 'Responses'\nurl = 'http://lab/v1'\nmodel = 'm'";
        for (toml, dotenv, expected) in [
            ("", "GROQ_API_KEY=a", Some("openai/gpt-oss-120b at https://api.groq.com")),
            ("", "OLLAMA_HOST=nas\nCREEL_MODEL=qwen", Some("qwen at http://nas:11434")),
            ("", "OLLAMA_HOST=nas\nXAI_API_KEY=a", Some("grok-4.7 at https://api.x.ai")),
            ("", "OPENAI_API_KEY=a\nOPENROUTER_API_KEY=b", Some("gpt-5.5 at https://api.openai.com")),
            ("", "ANTHROPIC_API_KEY=a\nXAI_API_KEY=b\nCREEL_MODEL=grok", Some("grok at https://api.anthropic.com")),
            ("", "ANTHROPIC_API_KEY=a\nXAI_API_KEY=b\nCREEL_MODEL=grok@XAI", Some("grok at https://api.x.ai")),
            ("", "OPENAI_API_KEY=a\nCREEL_MODEL=@cf/m@2", Some("@cf/m@2 at https://api.openai.com")),
            ("", "OPENAI_API_KEY=a\nOLLAMA_HOST=not a host", Some("gpt-5.5 at https://api.openai.com")),
            ("", "OLLAMA_HOST=nas\nCREEL_MODEL=qwen\nGROQ_API_KEY=a", Some("qwen at http://nas:11434")),
            (service, "GROQ_API_KEY=a", None),
            (own, "GROQ_API_KEY=a", Some("m at http://lab")),
        ] {
            let settings = load(toml, dotenv, &[]).unwrap();
            let model = settings.providers.default_model().map(|model| model.to_string());
            assert_eq!(model.as_deref(), expected, "{dotenv}");
        }
        assert_eq!(load("", "EXA_API_KEY=a\nFAL_API_KEY=b", &[]).unwrap().warnings, [""; 0]);
    }

    #[test]
    fn the_default_context_is_the_smaller_of_200000_and_the_models_own() {
        for (toml, expected) in [
            ("model = 'gpt-4o'", 128_000),
            ("model = 'gpt-5.5'", 200_000),
            ("model = 'unheard-of'", 200_000),
            ("model = 'gpt-4o'\ncontext_tokens = 300000", 300_000),
        ] {
            let settings = load(toml, "OPENAI_API_KEY=a", &[]).unwrap();
            let model = settings.providers.default_model().unwrap();
            assert_eq!(settings.context_of(&GroupSettings::default(), model), expected, "{toml}");
        }
    }
}
