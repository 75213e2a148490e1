//! Discord's REST API.
//!
//! twilight-http is not used: it repeats a rate-limited call by itself, at once if the limit is global, and the outbox
//! must know of the wait to keep the whole chat quiet.

use reqwest::{Method, RequestBuilder, header};
use serde::{Deserialize, de::DeserializeOwned};

use crate::{Fault, http::CALL_TIMEOUT};

pub const BAD_TOKEN: &str =
    "Discord refuses the token. Reset it under Bot in the developer portal, set DISCORD_BOT_TOKEN, and restart Creel";

pub struct Rest {
    pub http: reqwest::Client,
    pub base: String,
    pub token: String,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Refused {
    code: u32,
    message: String,
    retry_after: Option<f64>,
}

impl Rest {
    pub fn request(&self, method: Method, path: &str) -> RequestBuilder {
        let request = self.http.request(method, format!("{}/{path}", self.base)).timeout(CALL_TIMEOUT);
        // Discord blocks clients whose name has another form.
        request
            .header(header::AUTHORIZATION, format!("Bot {}", self.token))
            .header(header::USER_AGENT, concat!("DiscordBot (creel, ", env!("CARGO_PKG_VERSION"), ")"))
    }

    pub async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T, Fault> {
        let body = crate::fault::patiently(|| call(self.request(Method::GET, path))).await?;
        Ok(serde_json::from_slice(&body)?)
    }
}

pub async fn call(request: RequestBuilder) -> Result<Vec<u8>, Fault> {
    let response = request.send().await?;
    let asked_wait = response.headers().get(header::RETRY_AFTER).and_then(|wait| wait.to_str().ok()?.parse().ok());
    let (status, body) = (response.status().as_u16(), response.bytes().await?);
    if status < 300 {
        return Ok(body.into());
    }
    let Refused { code, message, retry_after } = serde_json::from_slice(&body).unwrap_or_default();
    Err(match (status, code) {
        (429, _) => Fault::wait(retry_after.or(asked_wait).unwrap_or(5.0)),
        (401, _) => Fault::Setup(BAD_TOKEN.into()),
        (413, _) => Fault::Lasting("Discord takes no file so large in this server".into()),
        (_, 50001 | 50013) => Fault::Lasting(format!(
            "Discord said: {message}. In that channel the bot needs View Channel, Send Messages (in threads too), Attach Files and Read Message History"
        )),
        // Without a message of Discord's own, it is something in front of it that refuses.
        (400..500, _) if !message.is_empty() => Fault::Lasting(format!("Discord said: {message}")),
        _ => Fault::Passing(format!("Discord answered HTTP {status}")),
    })
}
