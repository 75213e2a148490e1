//! The variables that start chat services.

use std::str::FromStr;

use anyhow::Context;
use creel_channels::{Account, MailAccount, MatrixAccount, WhatsAppAccount};

use super::{Env, Home, Secret, WebUrl};

/// `WHATSAPP_NUMBER`: whose number Creel is linked to.
#[derive(PartialEq)]
enum Number {
    Shared,
    Own,
}

impl FromStr for Number {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.to_lowercase().as_str() {
            "shared" => Ok(Self::Shared),
            "own" => Ok(Self::Own),
            _ => Err("write `shared` if the number is yours, or `own` if the assistant has one to itself"),
        }
    }
}

pub fn whatsapp(home: &Home, signature: Option<String>) -> WhatsAppAccount {
    WhatsAppAccount { signature, folder: home.state("channels/whatsapp") }
}

pub fn accounts(env: &Env, home: &Home, assistant: &str) -> anyhow::Result<Vec<Account>> {
    let secret = |name| anyhow::Ok(env.get::<Secret>(name)?.map(|secret| secret.expose().to_owned()));
    let api = |name| anyhow::Ok(env.get::<WebUrl>(name)?.map(|url| url.0));
    let mut accounts = Vec::new();
    if let Some(token) = secret("TELEGRAM_BOT_TOKEN")? {
        let pool = secret("TELEGRAM_BOT_POOL")?.unwrap_or_default();
        let pool = pool.split([',', ';', ' ']).filter(|token| !token.is_empty()).map(Into::into).collect();
        accounts.push(Account::Telegram { token, pool, api: api("TELEGRAM_API_URL")? });
    }
    if let Some(token) = secret("DISCORD_BOT_TOKEN")? {
        accounts.push(Account::Discord { token, api: api("DISCORD_API_URL")? });
    }
    let (bot_token, app_token) = (secret("SLACK_BOT_TOKEN")?, secret("SLACK_APP_TOKEN")?);
    if bot_token.is_some() || app_token.is_some() {
        accounts.push(Account::Slack { bot_token, app_token, api: api("SLACK_API_URL")? });
    }
    if let Some(WebUrl(homeserver)) = env.get("MATRIX_HOMESERVER")? {
        let missing = "MATRIX_HOMESERVER is set, so MATRIX_USER and MATRIX_PASSWORD must be too";
        let (user, password) = env.get("MATRIX_USER")?.zip(env.get("MATRIX_PASSWORD")?).context(missing)?;
        accounts.push(Account::Matrix(MatrixAccount {
            homeserver,
            user,
            password,
            folder: home.state("channels/matrix"),
        }));
    }
    if let Some(address) = env.get::<String>("EMAIL_ADDRESS")? {
        let missing = |name| format!("EMAIL_ADDRESS is set, so EMAIL_{name} must be too; see docs/channels.md");
        accounts.push(Account::Email(MailAccount {
            name: assistant.into(),
            user: env.get("EMAIL_USER")?.unwrap_or(address.clone()),
            password: env.get("EMAIL_PASSWORD")?.with_context(|| missing("PASSWORD"))?,
            imap: env.get("EMAIL_IMAP")?.with_context(|| missing("IMAP"))?,
            smtp: env.get("EMAIL_SMTP")?.with_context(|| missing("SMTP"))?,
            authserv_id: env.get("EMAIL_AUTHSERV_ID")?.with_context(|| missing("AUTHSERV_ID"))?,
            address: address.to_lowercase(),
        }));
    }
    if let Some(number) = env.get::<Number>("WHATSAPP_NUMBER")? {
        accounts.push(Account::WhatsApp(whatsapp(home, (number == Number::Shared).then(|| assistant.into()))));
    }
    Ok(accounts)
}
