//! Values in a page's words. They are methods, which a template can call on any reference.

use chrono::{DateTime, Utc};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use serde_json::{Map, Value};

use crate::store::{AuditEntry, InputState, PastTurn, Role};

pub trait Time {
    fn ago(&self) -> String;
    fn since(&self, start: &DateTime<Utc>) -> String;
}

impl Time for DateTime<Utc> {
    fn ago(&self) -> String {
        let seconds = (Utc::now() - self).num_seconds();
        let amount = match seconds.abs() {
            ..45 => return "just now".into(),
            own @ ..5400 => format!("{} min", (own + 30) / 60),
            own @ ..172_800 => format!("{} h", (own + 1800) / 3600),
            own => format!("{} days", own / 86_400),
        };
        if seconds > 0 { format!("{amount} ago") } else { format!("in {amount}") }
    }

    fn since(&self, start: &DateTime<Utc>) -> String {
        (*self - start).as_seconds_f64().max(0.0).seconds()
    }
}

pub trait Seconds {
    fn seconds(&self) -> String;
}

impl Seconds for f64 {
    fn seconds(&self) -> String {
        match *self {
            ..1.0 => format!("{:.0} ms", self * 1000.0),
            ..120.0 => format!("{self:.1} s"),
            ..7200.0 => format!("{:.0} min", self / 60.0),
            _ => format!("{:.1} h", self / 3600.0),
        }
    }
}

pub trait Count {
    fn short(&self) -> String;
}

impl Count for u64 {
    fn short(&self) -> String {
        let scaled = |unit: f64, letter| format!("{}{letter}", (*self as f64 / unit * 10.0).round() / 10.0);
        match self {
            ..1000 => self.to_string(),
            ..1_000_000 => scaled(1e3, 'k'),
            _ => scaled(1e6, 'M'),
        }
    }
}

pub trait Words {
    fn brief(&self) -> String;
    fn in_url(&self) -> String;
    /// HTML that is safe, whoever wrote the text.
    fn markdown(&self) -> String;
}

impl Words for str {
    fn brief(&self) -> String {
        creel_protocol::text::one_line(self, 200)
    }

    fn in_url(&self) -> String {
        utf8_percent_encode(self, NON_ALPHANUMERIC).to_string()
    }

    fn markdown(&self) -> String {
        super::markdown::render(self)
    }
}

pub trait Word: std::fmt::Debug {
    fn word(&self) -> String {
        format!("{self:?}").to_lowercase()
    }
}

impl Word for InputState {}
impl Word for Role {}

impl AuditEntry {
    /// The action's name, and those of its fields that say anything.
    pub fn in_words(&self) -> (String, Vec<String>) {
        fn fields(key: &str, value: &Value) -> Vec<String> {
            match value {
                Value::Null => Vec::new(),
                Value::Array(items) => items.iter().flat_map(|item| fields(key, item)).collect(),
                Value::Object(own) => {
                    own.iter().flat_map(|(name, value)| fields(format!("{key} {name}").trim(), value)).collect()
                }
                Value::String(text) => vec![format!("{key}: {text}")],
                other => vec![format!("{key}: {other}")],
            }
        }
        match serde_json::from_str::<Map<_, _>>(&self.action).ok().and_then(|action| action.into_iter().next()) {
            Some((name, value)) => (name.replace('_', " "), fields("", &value)),
            None => (String::new(), vec![self.action.clone()]),
        }
    }
}

impl PastTurn {
    pub fn tokens(&self) -> u64 {
        self.moments.iter().filter_map(|moment| moment.tokens).sum()
    }

    pub fn took(&self) -> String {
        self.ended_at.unwrap_or_else(Utc::now).since(&self.started_at)
    }

    /// When each of its moments began.
    pub fn offsets(&self) -> impl Iterator<Item = (String, &crate::store::Moment)> {
        self.moments.iter().map(|moment| (moment.at.since(&self.started_at), moment))
    }
}
