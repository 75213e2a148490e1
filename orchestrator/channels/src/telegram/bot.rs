//! frankenstein's API over our own HTTP client, whose own client would bring a second TLS library.

use std::{fmt::Debug, path::PathBuf};

use async_trait::async_trait;
use frankenstein::{AsyncTelegramApi, response::ErrorResponse};
use reqwest::multipart::{Form, Part};
use serde::{Serialize, de::DeserializeOwned};

use crate::{
    Fault, File,
    http::{self, CALL_TIMEOUT, FILE_TIMEOUT},
};

pub struct Bot {
    /// Its user id.
    pub id: u64,
    http: reqwest::Client,
    base: String,
    token: String,
}

impl Bot {
    pub fn new(http: &reqwest::Client, base: &str, token: &str) -> Option<Self> {
        let token = token.strip_prefix("bot").unwrap_or(token);
        let (id, _) = token
            .split_once(':')
            .filter(|(_, key)| key.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte)))?;
        Some(Self { id: id.parse().ok()?, http: http.clone(), base: base.into(), token: token.into() })
    }

    fn post(&self, method: &str) -> reqwest::RequestBuilder {
        self.http.post(format!("{}/bot{}/{method}", self.base, self.token))
    }

    /// `kind` is `Photo` or `Document`.
    pub async fn upload(&self, kind: &str, chat: i64, thread: Option<i32>, file: &File<'_>) -> Result<(), Fault> {
        let form = Form::new().percent_encode_noop().text("chat_id", chat.to_string());
        let form = thread.iter().fold(form, |form, thread| form.text("message_thread_id", thread.to_string()));
        let form = form.part(kind.to_lowercase(), Part::bytes(file.bytes.to_vec()).file_name(file.name.to_owned()));
        answer::<serde::de::IgnoredAny>(self.post(&format!("send{kind}")).multipart(form).timeout(FILE_TIMEOUT))
            .await
            .map(drop)
    }

    pub async fn download(&self, path: &str, limit: usize) -> Result<Vec<u8>, Fault> {
        http::download(self.http.get(format!("{}/file/bot{}/{path}", self.base, self.token)), limit).await
    }
}

#[async_trait]
impl AsyncTelegramApi for Bot {
    type Error = Fault;

    async fn request<Params, Output>(&self, method: &str, params: Option<Params>) -> Result<Output, Fault>
    where
        Params: Serialize + Debug + Send,
        Output: DeserializeOwned,
    {
        let timeout = CALL_TIMEOUT + if method == "getUpdates" { super::POLL } else { Default::default() };
        let request = self.post(method).timeout(timeout);
        answer(params.into_iter().fold(request, |request, params| request.json(&params))).await
    }

    async fn request_with_form_data<Params, Output>(
        &self,
        method: &str,
        _: Params,
        _: Vec<(&str, PathBuf)>,
    ) -> Result<Output, Fault>
    where
        Params: Serialize + Debug + Send,
        Output: DeserializeOwned,
    {
        Err(Fault::Lasting(format!("{method} takes its file from memory, through `upload`")))
    }
}

async fn answer<T: DeserializeOwned>(request: reqwest::RequestBuilder) -> Result<T, Fault> {
    let response = request.send().await?;
    let (status, body) = (response.status().as_u16(), response.bytes().await?);
    match (status, serde_json::from_slice(&body)) {
        (200, _) => Ok(serde_json::from_slice(&body)?),
        (_, Ok(error)) => Err(classify(error)),
        (413, _) => Err(Fault::Lasting("Telegram takes no file so large".into())),
        _ => Err(Fault::Passing(format!("Telegram answered HTTP {status}"))),
    }
}

fn classify(ErrorResponse { error_code, description, parameters, .. }: ErrorResponse) -> Fault {
    let mentions = |words: &[&str]| words.iter().any(|word| description.to_lowercase().contains(word));
    let setup = |text: &str| Fault::Setup(text.into());
    match (error_code, parameters.and_then(|more| more.migrate_to_chat_id)) {
        (_, Some(chat)) => Fault::Moved(chat.to_string()),
        (429, _) => Fault::wait(parameters.and_then(|more| more.retry_after).unwrap_or(5).into()),
        (401 | 404, _) => {
            setup("Telegram refuses the token. Copy TELEGRAM_BOT_TOKEN from @BotFather again, and restart Creel")
        }
        (409, _) if mentions(&["webhook"]) => {
            setup("this bot has a webhook set by another program. Remove it with deleteWebhook, or make another bot")
        }
        (409, _) => setup(
            "another program is polling with this token, and takes some of the messages. Stop it, or make another bot",
        ),
        (400, _) if mentions(&["entit", "url"]) => Fault::Markup(format!("Telegram said: {description}")),
        (400..500, _) => Fault::Lasting(format!("Telegram said: {description}")),
        _ => Fault::Passing(format!("Telegram said: {description}")),
    }
}
