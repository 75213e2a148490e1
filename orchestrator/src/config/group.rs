//! What `group.toml` can say.

use std::{collections::BTreeMap, num::NonZero};

use creel_protocol::Engine;
use serde::{Deserialize, Serialize};

use super::{HostRule, Mount, Network, budget::GroupBudget, mcp::Mcp};
use crate::names::{ChatId, GroupName, Package, ProviderName, SenderId, ServiceName, choice};

choice! {
    /// Each model takes only some of these.
    Effort { None, Minimal, Low, Medium, High, Xhigh, Max }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct GroupSettings {
    /// Chats beside the group's local one.
    pub chats: Vec<ChatId>,
    /// Who may speak to the agent beside the owner. Left out, anyone in its chats may.
    pub senders: Option<Vec<SenderId>>,
    pub trigger: Option<String>,
    pub requires_trigger: Option<bool>,
    pub engine: Engine,
    pub provider: Option<ProviderName>,
    pub model: Option<String>,
    pub fallback_model: Option<String>,
    pub fallback_provider: Option<ProviderName>,
    /// More that its teammates may use.
    pub models: Vec<String>,
    pub effort: Option<Effort>,
    pub context_tokens: Option<NonZero<u32>>,
    pub disabled_tools: Vec<String>,
    pub plan: bool,
    pub mcp: BTreeMap<ServiceName, Mcp>,
    /// The groups that it may hand work to.
    pub links: Vec<GroupName>,
    pub image: Option<String>,
    /// Debian packages to add to the image.
    pub packages: Vec<Package>,
    pub network: Network,
    pub services: Vec<ServiceName>,
    pub mounts: Vec<Mount>,
    pub budget: GroupBudget,
}

impl GroupSettings {
    /// Whether the chat, or the chat of that thread, is this group's local one or bound to it.
    pub fn has_chat(&self, chat: &ChatId) -> bool {
        chat.is_local() || self.chats.contains(&chat.whole())
    }

    /// Whether the group is kept from something that a new group may do.
    pub fn is_narrower_than_default(&self) -> bool {
        !self.network.0.contains(&HostRule::Public)
            || !self.disabled_tools.is_empty()
            || self.plan
            || self.budget != GroupBudget::default()
    }
}
