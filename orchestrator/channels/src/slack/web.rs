//! Slack's Web API through slack-morphism, with its errors put in plain words.

use hyper_rustls::HttpsConnectorBuilder;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use slack_morphism::{errors::SlackClientError, prelude::*};

use crate::{
    Fault, File,
    http::{CALL_TIMEOUT, FILE_TIMEOUT},
};

pub struct Web {
    client: SlackHyperClient,
    pub bot_token: SlackApiToken,
    app_token: SlackApiToken,
}

impl Web {
    pub fn new(base: &str, bot_token: String, app_token: String) -> Result<Self, String> {
        let provider =
            rustls::crypto::CryptoProvider::get_default().ok_or("the program has installed no TLS provider")?;
        let tls = HttpsConnectorBuilder::new()
            .with_provider_and_native_roots(std::sync::Arc::clone(provider))
            .map_err(|error| format!("cannot set up TLS ({error}); install the system's CA certificates"))?;
        let connector = SlackClientHyperConnector::with_connector(tls.https_or_http().enable_http1().build())
            .with_slack_api_url(base);
        let token = |token: String| SlackApiToken::new(token.into());
        Ok(Self { client: SlackClient::new(connector), bot_token: token(bot_token), app_token: token(app_token) })
    }

    /// Each address serves one connection.
    pub async fn socket_url(&self) -> Result<String, Fault> {
        let session = self.client.open_session(&self.app_token);
        let opened =
            bounded(CALL_TIMEOUT, session.apps_connections_open(&SlackApiAppsConnectionOpenRequest::new())).await?;
        Ok(opened.url.0.into())
    }

    /// The caller names only the fields that it reads, so that a new kind of message or block breaks nothing.
    pub async fn get<T: DeserializeOwned + Send>(&self, method: &str, query: &[(&str, &str)]) -> Result<T, Fault> {
        let (session, query) = (
            self.client.open_session(&self.bot_token),
            Vec::from_iter(query.iter().map(|(name, value)| (*name, Some(*value)))),
        );
        crate::fault::patiently(|| bounded(CALL_TIMEOUT, session.http_session_api.http_get(method, &query, None))).await
    }

    pub async fn post(&self, method: &str, body: &(impl Serialize + Send + Sync)) -> Result<(), Fault> {
        let session = self.client.open_session(&self.bot_token);
        bounded::<serde::de::IgnoredAny>(CALL_TIMEOUT, session.http_session_api.http_post(method, body, None))
            .await
            .map(drop)
    }

    /// Nothing shows in the chat before the last of the three steps.
    pub async fn upload(&self, channel: &str, thread: Option<&str>, file: &File<'_>) -> Result<(), Fault> {
        let session = self.client.open_session(&self.bot_token);
        let slot = bounded(
            CALL_TIMEOUT,
            session.get_upload_url_external(&SlackApiFilesGetUploadUrlExternalRequest::new(
                file.name.into(),
                file.bytes.len(),
            )),
        )
        .await?;
        let content = SlackApiFilesUploadViaUrlRequest::new(
            slot.upload_url,
            file.bytes.into(),
            "application/octet-stream".into(),
        );
        bounded(FILE_TIMEOUT, session.files_upload_via_url(&content)).await?;
        let share = SlackApiFilesCompleteUploadExternalRequest::new(vec![SlackApiFilesComplete::new(slot.file_id)]);
        self.post(
            "files.completeUploadExternal",
            &share.with_channel_id(channel.into()).opt_thread_ts(thread.map(Into::into)),
        )
        .await
    }
}

async fn bounded<T>(limit: std::time::Duration, call: impl Future<Output = ClientResult<T>>) -> Result<T, Fault> {
    tokio::time::timeout(limit, call)
        .await
        .map_err(|_| Fault::Passing("Slack did not answer in time".into()))?
        .map_err(classify)
}

fn classify(error: SlackClientError) -> Fault {
    #[derive(Default, Deserialize)]
    struct Scope {
        needed: String,
    }
    let refusal = match error {
        SlackClientError::ApiError(refusal) => refusal,
        SlackClientError::RateLimitError(limit) => {
            return Fault::wait(limit.retry_after.map_or(5.0, |wait| wait.as_secs_f64()));
        }
        SlackClientError::HttpError(error) => {
            return Fault::Passing(format!("Slack answered HTTP {}", error.status_code.as_u16()));
        }
        other => return Fault::unreachable(&other),
    };
    match refusal.code.as_str() {
        code @ ("invalid_auth"
        | "not_authed"
        | "account_inactive"
        | "token_revoked"
        | "token_expired"
        | "not_allowed_token_type") => Fault::Setup(format!(
            "Slack refuses a token ({code}). Check SLACK_BOT_TOKEN and SLACK_APP_TOKEN, and restart Creel"
        )),
        "missing_scope"
            if refusal.http_response_body.as_ref().is_some_and(|body| body.contains("connections:write")) =>
        {
            Fault::Setup(
                "SLACK_APP_TOKEN lacks the scope connections:write. Make another under Basic Information".into(),
            )
        }
        "missing_scope" => {
            let Scope { needed } =
                serde_json::from_str(&refusal.http_response_body.unwrap_or_default()).unwrap_or_default();
            Fault::Lasting(format!(
                "the Slack app lacks the scope {needed}. Add it under OAuth & Permissions, and reinstall the app"
            ))
        }
        "not_in_channel" => Fault::Lasting("the Slack app is not in that channel. Invite it there with /invite".into()),
        code @ ("invalid_blocks" | "invalid_blocks_format") => Fault::Markup(format!("Slack said: {code}")),
        "ratelimited" | "rate_limited" => Fault::wait(5.0),
        code @ ("internal_error" | "fatal_error" | "service_unavailable" | "request_timeout") => {
            Fault::Passing(format!("Slack said: {code}"))
        }
        code => Fault::Lasting(format!("Slack said: {code}")),
    }
}
