//! Everything that the owner writes: settings, secrets and groups, and where they live.

mod budget;
mod channels;
mod dotenv;
mod env;
mod files;
mod group;
mod group_edit;
mod groups;
mod home;
mod model;
mod mounts;
mod network;
mod retention;
mod secret;
mod services;
mod settings;
mod toml_file;
mod values;

pub use budget::{Allowance, Money, Price};
pub use dotenv::{lines as dotenv_lines, save as save_to_dotenv};
pub use env::Env;
pub use files::{private_dir, read_text, write_private};
pub use group::GroupSettings;
pub use group_edit::{Entries, GroupEdit, add_mounts};
pub use groups::Groups;
pub use home::Home;
pub use model::{Credential, HOW_TO_CONNECT, Provider};
pub use mounts::Mount;
pub use network::{Authority, HostRule, Network, Reach};
pub use retention::Retention;
pub use secret::{Redactor, Secret};
pub use services::{Placement, Service};
pub use settings::{AGENT_IMAGE, Settings};
pub use values::{Span, WebUrl, Zone, expand_tilde};
