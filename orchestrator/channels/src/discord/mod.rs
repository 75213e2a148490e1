//! Discord: the gateway for what comes in, and REST for what goes out. A thread is a channel with a parent.

mod gateway;
mod incoming;
mod rest;

use std::{convert::Infallible, time::Duration};

use async_trait::async_trait;
use reqwest::{
    Method,
    multipart::{Form, Part},
};
use rest::{Rest, call};
use serde_json::{Value, json};
use tokio::sync::mpsc;

use crate::{
    Channel, Fault, File, Host, Place, Text, WAITING_EVENTS,
    http::{self, FILE_TIMEOUT},
    markdown::{Dialect, dialects::DISCORD},
};

/// The sign lasts ten seconds.
const TYPING: Duration = Duration::from_secs(8);
const BUTTONS_IN_A_ROW: usize = 5;

pub struct Discord(Rest);

impl Discord {
    pub fn new(http: reqwest::Client, base: String, token: &str) -> Self {
        Self(Rest { http, base, token: token.strip_prefix("Bot ").unwrap_or(token).into() })
    }

    fn post(&self, place: &Place, what: &str) -> Result<reqwest::RequestBuilder, Fault> {
        let wrong = |_| Fault::Lasting("a Discord channel's id is a number. `creel chats` lists them".into());
        let channel: u64 = place.thread.as_ref().unwrap_or(&place.chat).parse().map_err(wrong)?;
        Ok(self.0.request(Method::POST, &format!("channels/{channel}/{what}")))
    }
}

/// It pings nobody and has no link previews (flag 4), and for some minutes Discord takes the same key only once.
fn payload(key: &str) -> Value {
    json!({"allowed_mentions": {"parse": []}, "flags": 4, "nonce": key, "enforce_nonce": true})
}

#[async_trait]
impl Channel for Discord {
    async fn listen(&self, host: &dyn Host) -> Result<Infallible, Fault> {
        let (sender, events) = mpsc::channel(WAITING_EVENTS);
        tokio::select! {
            ended = gateway::follow(&self.0, host, sender) => ended,
            ended = incoming::handle(&self.0, host, events) => ended,
        }
    }

    async fn identify(&self) -> Result<String, Fault> {
        Ok(self.0.get::<incoming::User>("users/@me").await?.name())
    }

    fn dialect(&self) -> &'static Dialect {
        &DISCORD
    }

    async fn send_text(&self, _: &dyn Host, place: &Place, text: &Text<'_>) -> Result<(), Fault> {
        let rows = text.buttons.chunks(BUTTONS_IN_A_ROW).map(|row| {
            let buttons = row.iter().map(
                |button| json!({"type": 2, "style": 2, "label": button.short_label(), "custom_id": button.command}),
            );
            json!({"type": 1, "components": buttons.collect::<Value>()})
        });
        let mut message = payload(text.key);
        (message["content"], message["components"]) = (text.signed(&DISCORD).into(), rows.collect());
        call(self.post(place, "messages")?.json(&message)).await.map(drop)
    }

    async fn send_file(&self, _: &dyn Host, place: &Place, file: &File<'_>) -> Result<(), Fault> {
        let mut message = payload(file.key);
        message["attachments"] = json!([{"id": 0, "filename": file.name}]);
        let content = Part::bytes(file.bytes.to_vec()).file_name(file.name.to_owned());
        let form =
            Form::new().percent_encode_noop().text("payload_json", message.to_string()).part("files[0]", content);
        call(self.post(place, "messages")?.multipart(form).timeout(FILE_TIMEOUT)).await.map(drop)
    }

    async fn typing(&self, place: &Place, on: bool) -> Result<Option<Duration>, Fault> {
        if on {
            call(self.post(place, "typing")?.header(reqwest::header::CONTENT_LENGTH, 0)).await?;
        }
        Ok(Some(TYPING))
    }

    async fn download(&self, source: &str, limit: usize) -> Result<Vec<u8>, Fault> {
        http::download(self.0.http.get(source), limit).await
    }
}
