//! The gateway connection. twilight keeps its heartbeat and resumes it; this decides when to stop trying that.

use std::{convert::Infallible, time::Duration};

use futures_util::StreamExt;
use serde::Deserialize;
use serde_json::Value;
use tokio::sync::mpsc;
use twilight_gateway::{ConfigBuilder, Intents, Message, Shard, ShardId};

use super::rest::{BAD_TOKEN, Rest};
use crate::{Fault, Host};

/// After this many connections in a row that close before they are of use, the next login is a fresh one.
const RESUMES: u32 = 3;
const FIRST_WAIT: Duration = Duration::from_millis(500);
/// Heartbeats are answered about every 41 seconds.
const SILENCE: Duration = Duration::from_secs(150);
const NO_INTENT: &str =
    "the bot may not read messages. Turn on Message Content Intent under Bot in Discord's developer portal";

#[derive(Deserialize)]
pub struct Dispatch {
    #[serde(rename = "t")]
    pub kind: String,
    #[serde(rename = "d", default)]
    pub data: Value,
}

#[derive(Deserialize)]
struct Gateway {
    url: reqwest::Url,
}

pub async fn follow(rest: &Rest, host: &dyn Host, events: mpsc::Sender<Dispatch>) -> Result<Infallible, Fault> {
    let Gateway { url } = rest.get("gateway/bot").await?;
    let intents = Intents::GUILDS | Intents::GUILD_MESSAGES | Intents::DIRECT_MESSAGES | Intents::MESSAGE_CONTENT;
    let config = ConfigBuilder::new(rest.token.clone(), intents).proxy_url(url.as_str().trim_end_matches('/').into());
    let (mut shard, mut closes) = (Shard::with_config(ShardId::ONE, config.build()), 0);
    loop {
        match tokio::time::timeout(SILENCE, shard.next()).await.ok().flatten() {
            Some(Ok(Message::Text(text))) => {
                let Ok(dispatch) = serde_json::from_str::<Dispatch>(&text) else { continue };
                if matches!(dispatch.kind.as_str(), "READY" | "RESUMED") {
                    closes = 0;
                }
                let _ = events.send(dispatch).await;
            }
            Some(Ok(Message::Close(frame))) => match frame.map(|frame| frame.code) {
                Some(4004) => return Err(Fault::Setup(BAD_TOKEN.into())),
                Some(4014) => return Err(Fault::Setup(NO_INTENT.into())),
                _ if closes == RESUMES || shard.session().is_none() => {
                    return Err(Fault::Passing("Discord's gateway wants a fresh login".into()));
                }
                _ => {
                    host.interrupted("the connection to Discord's gateway closed");
                    tokio::time::sleep(FIRST_WAIT * 2_u32.pow(closes)).await;
                    closes += 1;
                }
            },
            Some(Err(error)) => return Err(Fault::unreachable(&error)),
            None => return Err(Fault::Passing("Discord's gateway has gone silent".into())),
        }
    }
}
