//! Sorts a failed model call by what can be done about it, and puts it in plain words.

use std::time::{Duration, SystemTime};

use creel_protocol::{sandbox::GATEWAY_ERROR_HEADER, text::one_line};
use hyper::{HeaderMap, StatusCode};
use serde_json::Value;

use crate::transcript::Repair;

#[derive(Debug, PartialEq)]
pub enum Fault {
    /// Worth another attempt.
    Passing {
        cause: String,
        retry_after: Option<Duration>,
    },
    /// The API rejects something in the history.
    Repairable {
        repair: Repair,
        notice: String,
    },
    /// The request is larger than the model's context.
    Full,
    /// The API does not have this model.
    NoModel(String),
    Lasting(String),
}

impl Fault {
    pub fn cut_off() -> Self {
        Self::Passing { cause: "the model's reply was cut off".into(), retry_after: None }
    }

    pub fn garbled(error: serde_json::Error) -> Self {
        Self::Passing { cause: format!("the model's reply could not be read ({error})"), retry_after: None }
    }

    pub fn from_response(status: StatusCode, headers: &HeaderMap, body: &[u8]) -> Self {
        let body: Value = serde_json::from_slice(body).unwrap_or_default();
        // Some servers wrap the error in a list, and some do not nest it.
        let body = body.get(0).unwrap_or(&body);
        Self::classify(status.as_u16(), headers, body.get("error").unwrap_or(body))
    }

    /// A 200 whose body is plain JSON.
    pub fn not_a_stream(body: &[u8]) -> Self {
        match serde_json::from_slice::<Value>(body).unwrap_or_default().get("error") {
            Some(error) if error["code"].is_u64() || error["type"].is_string() => Self::from_event(error),
            Some(error) => Self::classify(400, &HeaderMap::new(), error),
            None => Self::Lasting("The model's address does not stream its answer. Check the base URL in .env.".into()),
        }
    }

    /// An error that arrives inside a stream, after a 200.
    pub fn from_event(error: &Value) -> Self {
        let status = match error["type"].as_str() {
            Some("invalid_request_error") => 400,
            Some("authentication_error" | "permission_error") => 401,
            Some("billing_error") => 402,
            Some("rate_limit_error") => 429,
            Some("overloaded_error") => 529,
            _ => error["code"].as_u64().and_then(|code| code.try_into().ok()).unwrap_or(500),
        };
        Self::classify(status, &HeaderMap::new(), error)
    }

    fn classify(status: u16, headers: &HeaderMap, error: &Value) -> Self {
        let message = one_line(error["message"].as_str().or(error.as_str()).unwrap_or_default(), 500);
        let clues = format!("{message} {} {}", error["type"], error["code"]).to_lowercase();
        let mentions = |words: &[&str]| words.iter().any(|word| clues.contains(word));
        let passing = match headers.get("x-should-retry") {
            Some(advice) => advice == "true",
            None => matches!(status, 408 | 409 | 429 | 500..),
        };
        if headers.contains_key(GATEWAY_ERROR_HEADER) {
            return match passing {
                true => Self::Passing { cause: message, retry_after: retry_after(headers) },
                false if status == 413 => Self::Repairable { repair: Repair::Images, notice: message },
                false => Self::Lasting(message),
            };
        }

        let said = if message.is_empty() { String::new() } else { format!(" It said: {message}") };
        let rejected = format!("The model's API rejected the request (HTTP {status}).{said}");
        let invalid = matches!(status, 400 | 413 | 422);
        if status == 402 || mentions(&["insufficient_quota", "credit balance", "billing_error"]) {
            Self::Lasting(format!("The model's account is out of credit. Top it up with the provider.{said}"))
        } else if invalid
            && mentions(&["prompt is too long", "context length", "context_length", "context window", "context size"])
        {
            Self::Full
        } else if invalid && mentions(&["signature", "thinking", "reasoning"]) {
            Self::Repairable { repair: Repair::Thinking, notice: rejected }
        } else if status == 413 || ((invalid || status == 500) && mentions(&["image"])) {
            Self::Repairable { repair: Repair::Images, notice: rejected }
        } else if passing {
            let cause = match status {
                429 => "the model's API is limiting the rate of calls".into(),
                503 | 529 => "the model's API is overloaded".into(),
                _ => format!("the model's API failed with HTTP {status} {message}").trim_end().into(),
            };
            Self::Passing { cause, retry_after: retry_after(headers) }
        } else if matches!(status, 401 | 403) {
            Self::Lasting(format!("The model's API refused the key. Check it in .env, then restart Creel.{said}"))
        } else if status == 404 {
            Self::NoModel(format!("The API does not know this model. Check CREEL_MODEL and the base URL.{said}"))
        } else {
            Self::Lasting(rejected)
        }
    }

    /// Whether another model might do better.
    pub fn is_the_models(&self) -> bool {
        matches!(self, Self::Passing { .. } | Self::NoModel(_))
    }

    pub fn into_notice(self) -> String {
        match self {
            Self::Full => "This does not fit in the model's context, even after compacting. Send less, or /new.".into(),
            Self::Lasting(notice) | Self::NoModel(notice) | Self::Repairable { notice, .. } => notice,
            Self::Passing { cause, retry_after } => {
                let minutes = retry_after.map_or(0, |wait| wait.as_secs().div_ceil(60));
                let when = if minutes > 1 { format!("in {minutes} minutes") } else { "later".into() };
                format!("No answer, because {cause}. Try again {when}.")
            }
        }
    }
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
    use super::*;

    fn fault(status: u16, headers: &[(&'static str, &str)], body: &str) -> Fault {
        let headers = headers.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect();
        Fault::from_response(StatusCode::from_u16(status).unwrap(), &headers, body.as_bytes())
    }

    #[test]
    fn lasting_faults_name_their_remedy_without_raw_json() {
        for (status, body, remedy) in [
            (401, r#"{"error":{"message":"invalid x-api-key"}}"#, "Check it in .env"),
            (400, r#"{"error":{"message":"Your credit balance is too low"}}"#, "out of credit"),
            (429, r#"{"error":{"message":"Quota","code":"insufficient_quota"}}"#, "out of credit"),
            (400, r#"[{"error":{"message":"prompt is too long: 9 tokens"}}]"#, "/new"),
            (404, r#"{"error":"model 'x' not found"}"#, "model 'x' not found"),
            (400, "<html>", "HTTP 400"),
        ] {
            let fault = fault(status, &[], body);
            assert!(matches!(fault, Fault::Lasting(_) | Fault::Full | Fault::NoModel(_)), "{body} is not lasting");
            let notice = fault.into_notice();
            assert!(notice.contains(remedy) && !notice.contains(['{', '<']), "{notice}");
        }
    }

    #[test]
    fn retry_after_is_read_in_each_form() {
        let wait = |name, value: &str| match fault(429, &[(name, value)], "") {
            Fault::Passing { retry_after, .. } => retry_after,
            other => panic!("{other:?}"),
        };
        assert_eq!(wait("retry-after", "2.5"), Some(Duration::from_millis(2500)));
        assert_eq!(wait("retry-after-ms", "250"), Some(Duration::from_millis(250)));
        assert_eq!(wait("retry-after", "-1"), None);
        let date = httpdate::fmt_http_date(SystemTime::now() + Duration::from_secs(7200));
        assert!(wait("retry-after", &date).unwrap() > Duration::from_secs(3600));
    }
}
