//! Slack: Socket Mode for what comes in, and the Web API for what goes out.

mod incoming;
mod socket;
mod web;

use std::{collections::HashMap, convert::Infallible, time::Duration};

use async_trait::async_trait;
use serde_json::{Value, json};
use tokio::sync::Mutex;
use web::Web;

use crate::{
    Channel, Fault, File, Host, Place, Text, http,
    markdown::{
        Dialect,
        dialects::{SLACK, entities},
    },
};

pub struct Slack {
    web: Web,
    http: reqwest::Client,
    /// The last message in each place.
    latest: Mutex<HashMap<Place, String>>,
    /// A bot cannot show that it types, so a reaction on the message stands for that.
    marked: Mutex<HashMap<Place, String>>,
}

impl Slack {
    pub fn new(
        http: reqwest::Client,
        base: &str,
        bot_token: Option<String>,
        app_token: Option<String>,
    ) -> Result<Self, String> {
        let bot_token = bot_token
            .filter(|token| !token.starts_with("xapp-"))
            .ok_or("SLACK_BOT_TOKEN must be set to the token that starts with xoxb-")?;
        let app_token = app_token
            .filter(|token| token.starts_with("xapp-"))
            .ok_or("SLACK_APP_TOKEN must be set to the app-level token, which starts with xapp-")?;
        Ok(Self {
            web: Web::new(base, bot_token, app_token)?,
            http,
            latest: Mutex::default(),
            marked: Mutex::default(),
        })
    }
}

#[async_trait]
impl Channel for Slack {
    async fn listen(&self, host: &dyn Host) -> Result<Infallible, Fault> {
        let mut session = incoming::Session::open(self, host).await?;
        loop {
            socket::serve(&self.web.socket_url().await?, &mut session).await?;
        }
    }

    async fn identify(&self) -> Result<String, Fault> {
        self.web.socket_url().await?;
        Ok(self.web.get::<incoming::Identity>("auth.test", &[]).await?.user)
    }

    fn dialect(&self) -> &'static Dialect {
        &SLACK
    }

    async fn send_text(&self, _: &dyn Host, place: &Place, text: &Text<'_>) -> Result<(), Fault> {
        let body = if text.plain { entities(&text.signed(&SLACK)) } else { text.signed(&SLACK) };
        // Slack would fetch any address that the agent writes, whatever the group's network rule.
        let mut message = json!({"channel": place.chat, "text": body, "mrkdwn": !text.plain, "unfurl_links": false, "unfurl_media": false});
        place.thread.iter().for_each(|thread| message["thread_ts"] = thread.as_str().into());
        if !text.buttons.is_empty() && !text.plain {
            let buttons = text.buttons.iter().map(|button| {
                json!({"type": "button", "action_id": button.command, "value": button.command, "text": {"type": "plain_text", "text": button.short_label()}})
            });
            // Without `verbatim`, a block turns "@channel" into a ping.
            let section =
                json!({"type": "section", "expand": true, "text": {"type": "mrkdwn", "text": body, "verbatim": true}});
            message["blocks"] = json!([section, {"type": "actions", "elements": buttons.collect::<Value>()}]);
        }
        self.web.post("chat.postMessage", &message).await
    }

    async fn send_file(&self, _: &dyn Host, place: &Place, file: &File<'_>) -> Result<(), Fault> {
        self.web.upload(&place.chat, place.thread.as_deref(), file).await
    }

    async fn typing(&self, place: &Place, on: bool) -> Result<Option<Duration>, Fault> {
        let (method, message) = match on {
            true => ("reactions.add", self.latest.lock().await.get(place).cloned()),
            false => ("reactions.remove", self.marked.lock().await.remove(place)),
        };
        if let Some(message) = message {
            self.web.post(method, &json!({"channel": place.chat, "timestamp": message, "name": "eyes"})).await?;
            self.marked.lock().await.extend(on.then(|| (place.clone(), message)));
        }
        Ok(None)
    }

    async fn download(&self, source: &str, limit: usize) -> Result<Vec<u8>, Fault> {
        // Without the scope, Slack sends the request on to its login page.
        let downloaded =
            http::download(self.http.get(source).bearer_auth(&self.web.bot_token.token_value.0), limit).await;
        downloaded.map_err(|fault| match fault {
            Fault::Lasting(cause) if cause.contains("HTTP") => {
                Fault::Lasting(format!("{cause}; does the Slack app have the scope files:read?"))
            }
            other => other,
        })
    }
}
