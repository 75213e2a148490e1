//! The credentials for each service, and the one place that knows which services are compiled in.

use std::sync::Arc;

use reqwest::Url;

use crate::Channel;

/// `api` replaces the service's own address.
#[derive(Clone)]
pub enum Account {
    Telegram { token: String, pool: Vec<String>, api: Option<Url> },
    Discord { token: String, api: Option<Url> },
    Slack { bot_token: Option<String>, app_token: Option<String>, api: Option<Url> },
}

impl Account {
    /// The start of its chats' ids, and the name of its cargo feature.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Telegram { .. } => "telegram",
            Self::Discord { .. } => "discord",
            Self::Slack { .. } => "slack",
        }
    }

    pub fn secrets(&self) -> Vec<String> {
        match self {
            Self::Telegram { token, pool, .. } => pool.iter().chain([token]).cloned().collect(),
            Self::Discord { token, .. } => vec![token.clone()],
            Self::Slack { bot_token, app_token, .. } => bot_token.iter().chain(app_token).cloned().collect(),
        }
    }

    /// Makes no call yet. An error says what the owner must change.
    pub fn open(self, http: reqwest::Client) -> Result<Arc<dyn Channel>, String> {
        let base = |api: Option<Url>, default: &str| {
            api.as_ref().map_or(default, Url::as_str).trim_end_matches('/').to_owned()
        };
        match self {
            #[cfg(feature = "telegram")]
            Self::Telegram { token, pool, api } => Ok(Arc::new(crate::telegram::Telegram::new(
                &http,
                &base(api, "https://api.telegram.org"),
                &token,
                &pool,
            )?)),
            #[cfg(feature = "discord")]
            Self::Discord { token, api } => {
                Ok(Arc::new(crate::discord::Discord::new(http, base(api, "https://discord.com/api/v10"), &token)))
            }
            #[cfg(feature = "slack")]
            Self::Slack { bot_token, app_token, api } => {
                Ok(Arc::new(crate::slack::Slack::new(http, &base(api, "https://slack.com/api"), bot_token, app_token)?))
            }
            #[allow(unreachable_patterns, reason = "reached in a build that lacks a service")]
            other => Err(format!(
                "its credentials are set, but this Creel was built without it. Build with `--features {}`, or remove them",
                other.name()
            )),
        }
    }
}
