//! `[retention]` in `creel.toml`.

use std::{fmt, str::FromStr, time::Duration};

use chrono::{DateTime, Utc};
use serde::Deserialize;

use super::Span;
use crate::names::serde_as_text;

/// What people have said or sent is kept unless the owner says otherwise.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Retention {
    pub messages: Keep,
    pub attachments: Keep,
    pub runs: Keep,
    pub logs: Keep,
}

impl Default for Retention {
    fn default() -> Self {
        let days = |days: u64| Keep(Some(Span(Duration::from_secs(days * 86_400))));
        Self { messages: Keep(None), attachments: Keep(None), runs: days(30), logs: days(90) }
    }
}

/// A length of time, or `forever`.
#[derive(Clone, Copy, Debug)]
pub struct Keep(Option<Span>);

impl Keep {
    pub fn cutoff(self, now: DateTime<Utc>) -> Option<DateTime<Utc>> {
        self.0.map(|span| now - span.0)
    }
}

impl FromStr for Keep {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.eq_ignore_ascii_case("forever") {
            return Ok(Self(None));
        }
        // "6m" is six minutes, and is far more often meant as six months.
        let span = text.parse::<Span>().ok().filter(|span| span.0.as_secs() >= 86_400);
        span.map(|span| Self(Some(span))).ok_or_else(|| {
            format!("{text:?} is not \"forever\" or a time of a day or more, such as \"90d\" or \"6 months\"")
        })
    }
}

impl fmt::Display for Keep {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.map_or("forever".into(), |span| span.to_string()).fmt(f)
    }
}

serde_as_text!(Keep);
