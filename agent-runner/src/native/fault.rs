//! Sorts a failed model call by what can be done about it, and puts it in plain words.
//!
//! The status decides. A provider's wording only names what no plainer request can mend (the key, the model's name,
//! money), or offers a shortcut. An error in unknown words is still recovered from: see [`super::recovery`].

use std::time::{Duration, SystemTime};

use creel_protocol::{ApiError, sandbox::GATEWAY_ERROR_HEADER};
use hyper::{HeaderMap, StatusCode};
use serde_json::Value;

const OUT_OF_CREDIT: &[&str] = &[
    "insufficient_quota",
    "credit balance",
    "credit_balance",
    "credits are depleted",
    "insufficient balance",
    "billing_error",
];
const SPENDING_CAP: &[&str] = &[
    "spend limit",
    "spend_limit",
    "spending cap",
    "spending limit",
    "usage limit",
    "usage_limit",
    "billing_hard_limit",
    "budget_exceeded",
    "budget has been exceeded",
];
const WRONG_KEY: &[&str] =
    &["valid api key", "incorrect api key", "api key not valid", "api key expired", "api_key_invalid"];
const UNKNOWN_MODEL: &[&str] = &[
    "model_not_found",
    "model not found",
    "model not exist",
    "invalid model",
    "invalid_model",
    "not a valid model",
    "unknown model",
    "supported api model names",
];
const CONTEXT_FULL: &[&str] =
    &["prompt is too long", "context length", "context_length", "context window", "context size"];
const WANTS_RESPONSES: &[&str] = &["/responses", "responses api", "not a chat model", "operationnotsupported"];

#[derive(Debug, PartialEq)]
pub enum Fault {
    /// Worth another attempt, and then another model.
    Outage(Outage),
    /// The API rejects this request, and may take a plainer one.
    Rejected(String),
    /// The API takes this request only through Responses.
    WantsResponses(String),
    /// The request is larger than the model's context.
    Full {
        /// A sentence that quotes the provider, or nothing.
        said: String,
    },
    /// The API does not have this model, or this route.
    NotFound(String),
    /// The error seems to be about the key or the money, under a status that also serves for a bad request.
    Doubtful(String),
    /// Only the owner can mend it.
    Lasting(String),
}

#[derive(Debug, PartialEq)]
pub struct Outage {
    pub cause: String,
    pub retry_after: Option<Duration>,
    /// Local servers also answer HTTP 500 to a request that they cannot handle, and routers pass that on as 502.
    pub may_be_the_request: bool,
}

impl Fault {
    fn outage(cause: impl Into<String>, retry_after: Option<Duration>) -> Self {
        Self::Outage(Outage { cause: cause.into(), retry_after, may_be_the_request: false })
    }

    pub fn cut_off() -> Self {
        Self::outage("the model's reply was cut off", None)
    }

    pub fn garbled(error: serde_json::Error) -> Self {
        Self::outage(format!("the model's reply could not be read ({error})"), None)
    }

    pub fn from_response(status: StatusCode, headers: &HeaderMap, body: &[u8]) -> Self {
        let error = ApiError::from_body(body);
        if headers.contains_key(GATEWAY_ERROR_HEADER) {
            return Self::from_gateway(status.as_u16(), headers, error.message);
        }
        Self::classify(status.as_u16(), headers, &error)
    }

    /// A 200 whose body is plain JSON.
    pub fn not_a_stream(body: &[u8]) -> Self {
        match serde_json::from_slice::<Value>(body).unwrap_or_default().get("error") {
            Some(error) if error["code"].is_u64() || error["type"].is_string() => Self::from_event(error),
            Some(error) => Self::classify(400, &HeaderMap::new(), &ApiError::from_value(error)),
            None => Self::Lasting("The model's address does not stream its answer. Check the base URL in .env.".into()),
        }
    }

    /// An error that arrives inside a stream, after a 200.
    pub fn from_event(error: &Value) -> Self {
        let status = match (error["type"].as_str(), error["code"].as_str()) {
            (Some("rate_limit_error"), _) | (_, Some("rate_limit_exceeded")) => 429,
            (Some("overloaded_error"), _) | (_, Some("server_is_overloaded" | "slow_down")) => 529,
            (Some("authentication_error" | "permission_error"), _) => 401,
            (Some("billing_error"), _) => 402,
            (Some("invalid_request_error"), _) => 400,
            (_, Some(code)) if code.starts_with("invalid_") || code.contains("image") || code.contains("context") => {
                400
            }
            _ => error["code"].as_u64().and_then(|code| code.try_into().ok()).unwrap_or(500),
        };
        Self::classify(status, &HeaderMap::new(), &ApiError::from_value(error))
    }

    /// The gateway's own message is already fit for the chat.
    fn from_gateway(status: u16, headers: &HeaderMap, message: String) -> Self {
        match status {
            429 | 500.. => Self::outage(message, retry_after(headers)),
            400 | 403 | 413 => Self::Rejected(message),
            _ => Self::Lasting(message),
        }
    }

    fn classify(status: u16, headers: &HeaderMap, error: &ApiError) -> Self {
        let said = error.quoted();
        let rejected = format!("The model's API rejected the request (HTTP {status}).{said}");
        let is_about_the_request = matches!(status, 400 | 404 | 413 | 422);
        let is_outage = match headers.get("x-should-retry") {
            Some(advice) => advice == "true",
            None => matches!(status, 408 | 409 | 429 | 500 | 502..),
        };

        let for_the_owner = if matches!(status, 401 | 402 | 429) { Self::Lasting } else { Self::Doubtful };

        if error.mentions(SPENDING_CAP) {
            for_the_owner(format!("The model's account has reached a spending limit at the provider.{said}"))
        } else if status == 402 || error.mentions(OUT_OF_CREDIT) {
            for_the_owner(format!("The model's account is out of credit. Top it up with the provider.{said}"))
        } else if is_about_the_request
            && error.mentions(WANTS_RESPONSES)
            && !error.mentions(&["invalid url", "cannot post"])
        {
            Self::WantsResponses(rejected)
        } else if (is_about_the_request || status == 500) && error.mentions(CONTEXT_FULL) {
            Self::Full { said }
        } else if (matches!(status, 500..=502) && error.mentions(&["image", "vision", "multimodal"]))
            || (status == 429 && error.mentions(&["request too large"]))
        {
            // Waiting cannot help with either: the second asks for more than a whole minute's allowance of tokens.
            Self::Rejected(rejected)
        } else if is_outage {
            let cause = match status {
                429 => "the model's API is limiting the rate of calls".into(),
                503 | 529 => "the model's API is overloaded".into(),
                _ => format!("the model's API failed with HTTP {status}"),
            };
            let cause = if error.message.is_empty() { cause } else { format!("{cause} ({})", error.message) };
            Self::Outage(Outage {
                cause,
                retry_after: retry_after(headers),
                may_be_the_request: matches!(status, 500 | 502),
            })
        } else if status == 403 && error.mentions(&["moderation", "flagged"]) {
            Self::Rejected(rejected)
        } else if matches!(status, 401 | 403) || error.mentions(WRONG_KEY) {
            for_the_owner(format!("The model's API refused the key. Check it in .env, then restart Creel.{said}"))
        } else if error.mentions(UNKNOWN_MODEL) || is_missing_route(status, error) {
            Self::NotFound(format!(
                "The API does not know this model. Check CREEL_MODEL, or choose one with `/model`. If the name is right, check the provider's base URL.{said}"
            ))
        } else if (300..400).contains(&status) {
            Self::Lasting(format!("The model's address redirects (HTTP {status}). Check the base URL in .env."))
        } else {
            Self::Rejected(rejected)
        }
    }

    pub fn calls_for_another_model(&self) -> bool {
        matches!(self, Self::Outage(_) | Self::NotFound(_))
    }

    /// Whether a different request to the same model might succeed.
    pub fn is_about_the_request(&self) -> bool {
        match self {
            Self::Rejected(_) | Self::WantsResponses(_) | Self::Full { .. } => true,
            Self::Outage(outage) => outage.may_be_the_request,
            Self::NotFound(_) | Self::Doubtful(_) | Self::Lasting(_) => false,
        }
    }

    /// Whether only the error's wording says that the request is not to blame.
    pub fn may_be_misread(&self) -> bool {
        matches!(self, Self::NotFound(_) | Self::Doubtful(_))
    }

    pub fn into_notice(self) -> String {
        match self {
            Self::Full { said } => format!(
                "This does not fit in the model's context, even after compacting. Send less, or /new. \
                 If the context is small, set `context_tokens` to its size.{said}"
            ),
            Self::Lasting(notice)
            | Self::Doubtful(notice)
            | Self::NotFound(notice)
            | Self::Rejected(notice)
            | Self::WantsResponses(notice) => notice,
            Self::Outage(Outage { cause, retry_after, .. }) => {
                let minutes = retry_after.map_or(0, |wait| wait.as_secs().div_ceil(60));
                let when = if minutes > 1 { format!("in {minutes} minutes") } else { "later".into() };
                format!("No answer, because {cause}. Try again {when}.")
            }
        }
    }
}

/// A 404 usually means a wrong model or path. A router also answers 404 when none of its backends supports some part
/// of the request, and OpenAI does for an item that it never stored.
fn is_missing_route(status: u16, error: &ApiError) -> bool {
    let blames_the_request = error.mentions(&["support", "image", "parameter", "item with id"]);
    let names_a_missing_model = error.mentions(&["not found", "does not exist"]) && error.mentions(&["model"]);
    matches!(status, 405 | 501) || (status == 404 && (names_a_missing_model || !blames_the_request))
}

fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let header = |name| headers.get(name)?.to_str().ok().map(str::trim);
    let seconds = |text: &str, scale: f64| Duration::try_from_secs_f64(text.parse::<f64>().ok()? * scale).ok();
    header("retry-after-ms").and_then(|text| seconds(text, 0.001)).or_else(|| {
        let text = header("retry-after")?;
        seconds(text, 1.0).or_else(|| httpdate::parse_http_date(text).ok()?.duration_since(SystemTime::now()).ok())
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn fault(status: u16, headers: &[(&'static str, &str)], body: &str) -> Fault {
        let headers = headers.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect();
        Fault::from_response(StatusCode::from_u16(status).unwrap(), &headers, body.as_bytes())
    }

    #[test]
    fn faults_name_their_remedy_without_raw_json() {
        for (status, body, remedy) in [
            (401, r#"{"error":{"message":"invalid x-api-key"}}"#, "Check it in .env"),
            (400, r#"{"error":{"message":"Your credit balance is too low"}}"#, "out of credit"),
            (429, r#"{"error":{"message":"Quota","code":"insufficient_quota"}}"#, "out of credit"),
            (400, r#"[{"error":{"message":"prompt is too long: 9 tokens"}}]"#, "/new"),
            (404, r#"{"error":"model 'x' not found"}"#, "model 'x' not found"),
            (400, "<html>", "HTTP 400"),
        ] {
            let fault = fault(status, &[], body);
            assert!(!matches!(fault, Fault::Outage(_)), "{body} would be retried");
            let notice = fault.into_notice();
            assert!(notice.contains(remedy) && !notice.contains(['{', '<']), "{notice}");
        }
    }

    #[test]
    fn only_a_rejection_of_the_request_itself_is_tried_in_a_plainer_form() {
        for (status, message, expected) in [
            (400, "Words that no provider has used yet", true),
            (422, "Extra inputs are not permitted", true),
            (404, "No endpoints found that support image input", true),
            (404, "Item with id 'rs_1' not found. Items are not persisted when `store` is set to false.", true),
            (413, "", true),
            (429, "Request too large for gpt-5.5 on tokens per min (TPM)", true),
            (500, "Conversation roles must alternate", true),
            (404, "No endpoints found for maker/name.", false),
            (404, "models/x is not found for API version v1, or is not supported for generateContent", false),
            (404, "Invalid URL (POST /v1/responses)", false),
            (400, "Model Not Exist", false),
            (400, "Please pass a valid API key", false),
            (429, "Your project has exceeded its monthly spending cap.", false),
            (400, "You have reached your specified API usage limits.", false),
            (429, "Rate limit reached", false),
            (503, "Overloaded", false),
        ] {
            let fault = fault(status, &[], &json!({"error": {"message": message}}).to_string());
            assert_eq!(fault.is_about_the_request(), expected, "{status} {message}");
            assert!(fault.into_notice().contains(message));
        }
    }

    #[test]
    fn retry_after_is_read_in_each_form() {
        let wait = |name, value: &str| match fault(429, &[(name, value)], "") {
            Fault::Outage(outage) => outage.retry_after,
            other => panic!("{other:?}"),
        };
        assert_eq!(wait("retry-after", "2.5"), Some(Duration::from_millis(2500)));
        assert_eq!(wait("retry-after-ms", "250"), Some(Duration::from_millis(250)));
        assert_eq!(wait("retry-after", "-1"), None);
        let date = httpdate::fmt_http_date(SystemTime::now() + Duration::from_secs(7200));
        assert!(wait("retry-after", &date).unwrap() > Duration::from_secs(3600));
    }
}
