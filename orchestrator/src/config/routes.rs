//! `[routes.TYPE]` in `creel.toml`: who does a workflow's task of that type.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::names::{GroupName, ProviderName};

/// This is a stored format.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Route {
    pub group: Option<GroupName>,
    pub model: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub provider: Option<ProviderName>,
    #[serde(default)]
    pub description: String,
}

pub type Routes = BTreeMap<String, Route>;
