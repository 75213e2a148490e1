//! The credentials for each service, and the one place that knows which services are compiled in.

use std::{path::PathBuf, str::FromStr, sync::Arc};

use reqwest::Url;

use crate::Channel;

/// `api` replaces the service's own address.
#[derive(Clone)]
pub enum Account {
    Telegram { token: String, pool: Vec<String>, api: Option<Url> },
    Discord { token: String, api: Option<Url> },
    Slack { bot_token: Option<String>, app_token: Option<String>, api: Option<Url> },
    Matrix(MatrixAccount),
    Email(MailAccount),
    WhatsApp(WhatsAppAccount),
}

#[derive(Clone)]
pub struct MatrixAccount {
    pub homeserver: Url,
    pub user: String,
    pub password: String,
    /// For the login and the encryption keys.
    pub folder: PathBuf,
}

#[derive(Clone)]
pub struct MailAccount {
    pub address: String,
    /// To show beside the address.
    pub name: String,
    pub user: String,
    pub password: String,
    pub imap: MailServer,
    pub smtp: MailServer,
    /// The name under which the receiving server writes `Authentication-Results`.
    pub authserv_id: String,
}

#[derive(Clone)]
pub struct MailServer {
    pub host: String,
    pub port: Option<u16>,
    /// TLS begins after a plain greeting. There is no way to do without it.
    pub starttls: bool,
}

impl FromStr for MailServer {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const WRONG: &str = "write HOST, HOST:PORT or starttls://HOST:PORT";
        let url =
            Url::parse(&if text.contains("://") { text.into() } else { format!("tls://{text}") }).or(Err(WRONG))?;
        let starttls = match url.scheme() {
            "tls" | "imaps" | "smtps" => matches!(url.port(), Some(25 | 143 | 587)),
            "starttls" => true,
            _ => return Err(WRONG),
        };
        Ok(Self { host: url.host_str().ok_or(WRONG)?.to_lowercase(), port: url.port(), starttls })
    }
}

#[derive(Clone)]
pub struct WhatsAppAccount {
    /// On a number that is shared with the owner, the name that each reply begins with.
    pub signature: Option<String>,
    pub folder: PathBuf,
}

/// What the owner gives to the phone, to link Creel.
#[derive(Clone)]
pub enum LoginCode {
    Scan(String),
    Type(String),
}

impl WhatsAppAccount {
    /// Links Creel as a device, and returns the number. With `phone`, the code is one to type.
    pub async fn login(&self, phone: Option<String>, show: &(dyn Fn(LoginCode) + Sync)) -> Result<String, String> {
        #[cfg(feature = "whatsapp")]
        return crate::whatsapp::login(&self.folder, phone, show).await.map_err(|fault| fault.to_string());
        #[cfg(not(feature = "whatsapp"))]
        Err(not_built("whatsapp"))
    }
}

fn not_built(name: &str) -> String {
    format!("this Creel was built without it. `make install` and `make run` build it in, as does `--features {name}`")
}

impl Account {
    /// The start of its chats' ids, and the name of its cargo feature.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Telegram { .. } => "telegram",
            Self::Discord { .. } => "discord",
            Self::Slack { .. } => "slack",
            Self::Matrix(_) => "matrix",
            Self::Email(_) => "email",
            Self::WhatsApp(_) => "whatsapp",
        }
    }

    pub fn secrets(&self) -> Vec<String> {
        match self {
            Self::Telegram { token, pool, .. } => pool.iter().chain([token]).cloned().collect(),
            Self::Discord { token, .. } => vec![token.clone()],
            Self::Slack { bot_token, app_token, .. } => bot_token.iter().chain(app_token).cloned().collect(),
            Self::Matrix(MatrixAccount { password, .. }) | Self::Email(MailAccount { password, .. }) => {
                vec![password.clone()]
            }
            Self::WhatsApp(_) => Vec::new(),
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
            #[cfg(feature = "matrix")]
            Self::Matrix(account) => Ok(Arc::new(crate::matrix::Matrix::new(account))),
            #[cfg(feature = "email")]
            Self::Email(account) => Ok(Arc::new(crate::email::Email::new(account)?)),
            #[cfg(feature = "whatsapp")]
            Self::WhatsApp(account) => Ok(Arc::new(crate::whatsapp::WhatsApp::new(account))),
            #[allow(unreachable_patterns, reason = "reached in a build that lacks a service")]
            other => Err(format!("it is configured, but {}", not_built(other.name()))),
        }
    }
}
