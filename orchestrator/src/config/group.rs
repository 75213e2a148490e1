//! What `group.toml` can say.

use serde::{Deserialize, Serialize};

use super::{Mount, Network, budget::GroupBudget};
use crate::names::{ChatId, Package, SenderId, ServiceName};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct GroupSettings {
    /// Chats beside the group's local one.
    pub chats: Vec<ChatId>,
    /// Who may speak to the agent beside the owner. Left out, anyone in its chats may.
    pub senders: Option<Vec<SenderId>>,
    pub trigger: Option<String>,
    pub requires_trigger: Option<bool>,
    pub model: Option<String>,
    pub image: Option<String>,
    /// Debian packages to add to the image.
    pub packages: Vec<Package>,
    pub network: Network,
    pub services: Vec<ServiceName>,
    pub mounts: Vec<Mount>,
    pub budget: GroupBudget,
}
