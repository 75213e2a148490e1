//! Everything that the owner writes: settings, secrets and groups, and where they live.

mod broken_group;
mod budget;
mod channels;
mod dotenv;
mod endpoint;
mod env;
mod files;
pub mod front_matter;
mod group;
mod group_edit;
mod group_removal;
mod groups;
mod home;
mod mcp;
mod models;
mod mounts;
mod network;
mod resources;
mod retention;
mod routes;
mod secret;
mod services;
mod settings;
mod skills;
mod toml_file;
mod values;

pub use budget::{Allowance, Money};
pub use channels::whatsapp;
pub use dotenv::{lines as dotenv_lines, save as save_to_dotenv};
pub use endpoint::Endpoint;
pub use env::Env;
pub use files::{private_dir, read_text, read_text_or_pipe, write_private};
pub use group::GroupSettings;
pub use group_edit::{Entries, GroupEdit, add_mounts};
pub use groups::{Group, Groups, INSTRUCTIONS_BYTES};
pub use home::{ATTACHMENTS, Home};
pub use models::{
    CATALOG, Credential, HOW_TO_CONNECT, KnownProvider, ModelChoice, NoModel, Price, Prices, Provider, Providers,
    Tariff, written_model,
};
pub use mounts::{Granted, Mount};
pub use network::{Authority, HostRule, Network, Reach};
pub use retention::Retention;
pub use routes::Routes;
pub use secret::{Redactor, Secret};
pub use services::{Placement, Service};
pub use settings::{AGENT_IMAGE, LogFormat, Settings};
pub use skills::{Library, read_skill};
pub use values::{DiskSize, Span, WebUrl, Zone, expand_tilde};
