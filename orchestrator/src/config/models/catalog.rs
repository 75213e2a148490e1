//! The providers that one variable is enough to set up.

use creel_protocol::Protocol;

pub struct KnownProvider {
    pub name: &'static str,
    /// Its name as its maker writes it.
    pub title: &'static str,
    pub protocol: Protocol,
    pub url: &'static str,
    /// The variable that replaces `url`.
    pub url_variable: Option<&'static str>,
    pub key_variable: Option<&'static str>,
    /// The model of a group that names none.
    pub model: Option<&'static str>,
}

/// With several set up and none chosen, the first in this list is used.
pub const CATALOG: &[KnownProvider] = &[
    KnownProvider {
        protocol: Protocol::Messages,
        url_variable: Some("ANTHROPIC_BASE_URL"),
        ..hosted("anthropic", "Anthropic", "https://api.anthropic.com", "ANTHROPIC_API_KEY", "claude-sonnet-5-5")
    },
    KnownProvider {
        url_variable: Some("OPENAI_BASE_URL"),
        ..hosted("openai", "OpenAI", "https://api.openai.com/v1", "OPENAI_API_KEY", "gpt-5.5")
    },
    hosted(
        "openrouter",
        "OpenRouter",
        "https://openrouter.ai/api/v1",
        "OPENROUTER_API_KEY",
        "anthropic/claude-sonnet-5.5",
    ),
    hosted(
        "gemini",
        "Google Gemini",
        "https://generativelanguage.googleapis.com/v1beta/openai",
        "GEMINI_API_KEY",
        "gemini-flash-latest",
    ),
    hosted("deepseek", "DeepSeek", "https://api.deepseek.com", "DEEPSEEK_API_KEY", "deepseek-flash"),
    hosted("groq", "Groq", "https://api.groq.com/openai/v1", "GROQ_API_KEY", "openai/gpt-oss-120b"),
    hosted("mistral", "Mistral", "https://api.mistral.ai/v1", "MISTRAL_API_KEY", "mistral-large-latest"),
    hosted("xai", "xAI", "https://api.x.ai/v1", "XAI_API_KEY", "grok-4.7"),
    hosted("moonshot", "Moonshot (Kimi)", "https://api.moonshot.ai/v1", "MOONSHOT_API_KEY", "kimi-k3"),
    KnownProvider {
        name: "ollama",
        title: "Ollama",
        protocol: Protocol::Chat,
        url: "http://127.0.0.1:11434/v1",
        url_variable: Some("OLLAMA_HOST"),
        key_variable: None,
        model: None,
    },
];

const fn hosted(
    name: &'static str,
    title: &'static str,
    url: &'static str,
    key_variable: &'static str,
    model: &'static str,
) -> KnownProvider {
    KnownProvider {
        name,
        title,
        protocol: Protocol::Chat,
        url,
        url_variable: None,
        key_variable: Some(key_variable),
        model: Some(model),
    }
}

impl KnownProvider {
    pub fn named(name: &str) -> Option<&'static Self> {
        CATALOG.iter().find(|known| known.name == name)
    }

    /// Anthropic and OpenAI each stand for any server that speaks their API. They take precedence over the others.
    pub fn is_generic(&self) -> bool {
        matches!(self.name, "anthropic" | "openai")
    }

    pub fn variables(&self) -> impl Iterator<Item = &'static str> {
        self.key_variable.into_iter().chain(self.url_variable)
    }
}
