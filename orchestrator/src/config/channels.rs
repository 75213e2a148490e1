//! The variables that start chat services.

use creel_channels::Account;

use super::{Env, Secret, WebUrl};

pub fn accounts(env: &Env) -> anyhow::Result<Vec<Account>> {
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
    Ok(accounts)
}
