//! The gateway connection. twilight keeps its heartbeat and resumes it; this decides when to stop trying that.

use std::{convert::Infallible, time::Duration};

use futures_util::StreamExt;
use serde::Deserialize;
use serde_json::Value;
use tokio::sync::mpsc;
use twilight_gateway::{ConfigBuilder, Intents, Message, Shard, ShardId, ShardState};

use super::rest::{BAD_TOKEN, Rest, call};
use crate::{Fault, Host};

const HELLO: u8 = 10;
/// After this many resumes in a row have failed, the next login is a fresh one.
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
struct Frame {
    op: u8,
}

#[derive(Deserialize)]
struct Gateway {
    url: reqwest::Url,
}

pub async fn follow(rest: &Rest, host: &dyn Host, events: mpsc::Sender<Dispatch>) -> Result<Infallible, Fault> {
    let Gateway { url } = rest.get("gateway/bot").await?;
    let intents = Intents::GUILDS | Intents::GUILD_MESSAGES | Intents::DIRECT_MESSAGES | Intents::MESSAGE_CONTENT;
    let config = ConfigBuilder::new(rest.token.clone(), intents).proxy_url(url.as_str().trim_end_matches('/').into());
    let fresh_login = || Fault::Passing("Discord's gateway wants a fresh login".into());
    let (mut shard, mut resumes) = (Shard::with_config(ShardId::ONE, config.build()), 0);
    loop {
        match tokio::time::timeout(SILENCE, shard.next()).await.ok().flatten() {
            Some(Ok(Message::Text(text))) => {
                let Ok(dispatch) = serde_json::from_str::<Dispatch>(&text) else {
                    // twilight reconnects at once, and after some kinds of loss without a word. Each new connection says hello.
                    if shard.state() == ShardState::Resuming
                        && serde_json::from_str(&text).is_ok_and(|Frame { op }| op == HELLO)
                    {
                        if resumes == RESUMES {
                            return Err(fresh_login());
                        }
                        host.interrupted("the connection to Discord's gateway was lost");
                        tokio::time::sleep(FIRST_WAIT * 2_u32.pow(resumes)).await;
                        resumes += 1;
                    }
                    continue;
                };
                if dispatch.kind == "RESUMED" {
                    resumes = 0;
                }
                if let ("INTERACTION_CREATE", Some(id), Some(token)) =
                    (dispatch.kind.as_str(), dispatch.data["id"].as_str(), dispatch.data["token"].as_str())
                {
                    // Discord allows three seconds, and never repeats a press. Type 6 only ends the button's spinner.
                    let answer = rest.request(reqwest::Method::POST, &format!("interactions/{id}/{token}/callback"));
                    tokio::spawn(call(answer.json(&serde_json::json!({"type": 6}))));
                }
                let _ = events.send(dispatch).await;
            }
            Some(Ok(Message::Close(frame))) => match frame.map(|frame| frame.code) {
                Some(4004) => return Err(Fault::Setup(BAD_TOKEN.into())),
                Some(4014) => return Err(Fault::Setup(NO_INTENT.into())),
                _ if shard.session().is_none() => return Err(fresh_login()),
                _ => host.interrupted("the connection to Discord's gateway was lost"),
            },
            Some(Err(error)) => return Err(Fault::unreachable(&error)),
            None => return Err(Fault::Passing("Discord's gateway has gone silent".into())),
        }
    }
}
