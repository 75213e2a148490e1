//! What can go wrong with a service, sorted by what is to be done about it.

use std::time::Duration;

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Fault {
    /// Worth another attempt, after a growing wait.
    #[error("{0}")]
    Passing(String),
    /// Nothing may go to this chat for so long.
    #[error("the service asks for a pause of {} s", .0.as_secs())]
    RateLimited(Duration),
    /// The text may be taken without its markup.
    #[error("{0}")]
    Markup(String),
    /// The chat has this id now.
    #[error("the chat has moved to {0}")]
    Moved(String),
    /// This request will never be taken.
    #[error("{0}")]
    Lasting(String),
    /// Nothing works until the owner does what this says. Replies wait.
    #[error("{0}")]
    Setup(String),
}

impl Fault {
    /// Gives only the root cause: the rest of a client's error holds the URL, which may hold a token.
    pub(crate) fn unreachable(error: &(dyn std::error::Error + 'static)) -> Self {
        let root = std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error);
        Self::Passing(format!("the service cannot be reached ({root})"))
    }

    pub(crate) fn too_large(limit: usize) -> Self {
        Self::Lasting(format!("it is over the limit of {} MiB", limit >> 20))
    }

    pub(crate) fn wait(seconds: f64) -> Self {
        Self::RateLimited(Duration::try_from_secs_f64(seconds.clamp(0.1, 86_400.0)).unwrap_or(Duration::from_secs(1)))
    }
}

impl From<reqwest::Error> for Fault {
    fn from(error: reqwest::Error) -> Self {
        Self::unreachable(&error.without_url())
    }
}

impl From<std::io::Error> for Fault {
    fn from(error: std::io::Error) -> Self {
        Self::Passing(error.to_string())
    }
}

impl From<serde_json::Error> for Fault {
    fn from(error: serde_json::Error) -> Self {
        Self::Passing(format!("the service's answer cannot be read ({error})"))
    }
}

/// Waits out rate limits, for calls that nobody else would repeat.
pub(crate) async fn patiently<T, F: Future<Output = Result<T, Fault>>>(call: impl Fn() -> F) -> Result<T, Fault> {
    for _ in 0..5 {
        match call().await {
            Err(Fault::RateLimited(wait)) if wait.as_secs() <= 120 => tokio::time::sleep(wait).await,
            result => return result,
        }
    }
    call().await
}
