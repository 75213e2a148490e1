//! The model providers that the owner has set up, which model each group uses, and what a model costs.

mod catalog;
mod choice;
mod prices;
mod provider;
mod providers;

pub use catalog::{CATALOG, KnownProvider};
pub use choice::{ModelChoice, NoModel, written_model};
pub use prices::{Price, Prices, Tariff};
pub use provider::{Credential, Provider, ProviderTable};
pub use providers::{ProviderSettings, Providers};

pub const HOW_TO_CONNECT: &str = "No model is connected yet. Run `creel setup`, or put one of these in the .env file \
    of Creel's home folder, and restart Creel:\n\
    - ANTHROPIC_API_KEY=…\n\
    - OPENAI_API_KEY=…\n\
    - OPENROUTER_API_KEY=…, GEMINI_API_KEY=… or another provider's key (see docs/models.md)\n\
    - OPENAI_BASE_URL=http://localhost:11434/v1 and CREEL_MODEL=…, for Ollama or another compatible server\n\
    Meanwhile, `/sh COMMAND` runs a command in the sandbox.";
