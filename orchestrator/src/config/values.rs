//! Kinds of value that settings have, each with an error that shows the right form.

use std::{
    fmt,
    net::{SocketAddr, ToSocketAddrs},
    path::{Path, PathBuf},
    str::FromStr,
    time::Duration,
};

use anyhow::Context;
use chrono_tz::{TZ_VARIANTS, Tz};
use url::Url;

use crate::names::{nearest, serde_as_text};

/// A length of time, such as `30m` or `1 hour`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Span(pub Duration);

impl FromStr for Span {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const CENTURY: Duration = Duration::from_secs(100 * 366 * 86_400);
        let span = humantime::parse_duration(&text.trim().to_lowercase()).ok();
        let span = span.filter(|span| !span.is_zero() && *span < CENTURY && text.trim().ends_with(char::is_alphabetic));
        span.map(Self).ok_or_else(|| format!("{text:?} is not a length of time; give it a unit, as in 90s, 30m or 2h"))
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        humantime::format_duration(self.0).fmt(f)
    }
}

serde_as_text!(Span);

/// An amount of memory, such as `512m` or `2 GB`. As in Docker, every unit is binary.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Memory(pub i64);

impl FromStr for Memory {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let binary = format!("{}ib", text.trim().to_lowercase().trim_end_matches('b').trim_end_matches('i'));
        let bytes = binary.parse::<bytesize::ByteSize>().ok().and_then(|size| i64::try_from(size.as_u64()).ok());
        let bytes = bytes.filter(|bytes| *bytes >= 16 << 20);
        bytes.map(Self).ok_or_else(|| format!("{text:?} is not an amount of memory from 16m up, such as 512m or 2g"))
    }
}

impl fmt::Display for Memory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}m", self.0 >> 20)
    }
}

serde_as_text!(Memory);

/// An amount of disk space, written as an amount of [`Memory`] is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct DiskSize(pub u64);

impl FromStr for DiskSize {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let size = text.parse().map(|Memory(bytes)| Self(bytes.unsigned_abs()));
        size.map_err(|_| format!("{text:?} is not an amount of disk space from 16m up, such as 500m or 10g"))
    }
}

impl fmt::Display for DiskSize {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        bytesize::ByteSize(self.0).fmt(f)
    }
}

serde_as_text!(DiskSize);

/// An IANA time zone, in any letter case.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Zone(pub Tz);

impl Zone {
    pub fn of_system() -> Self {
        iana_time_zone::get_timezone().ok().and_then(|name| name.parse().ok()).unwrap_or(Self(Tz::UTC))
    }
}

impl FromStr for Zone {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // `TZ` may also name a file, as in `:/usr/share/zoneinfo/Asia/Tokyo`.
        let name = text.trim().trim_start_matches(':').rsplit("zoneinfo/").next().unwrap_or_default().replace(' ', "_");
        if name == "/etc/localtime" {
            return Ok(Self::of_system());
        }
        TZ_VARIANTS.iter().find(|zone| zone.name().eq_ignore_ascii_case(&name)).map(|zone| Self(*zone)).ok_or_else(
            || {
                let closest = nearest(&name, TZ_VARIANTS.iter().map(|zone| zone.name())).unwrap_or_default();
                match name.len() > 5 && !name.contains(|character: char| character.is_ascii_digit()) {
                    true => format!("{text:?} is not a time zone; did you mean {closest}?"),
                    false => format!("{text:?} is not a time zone; name a place, such as America/Los_Angeles"),
                }
            },
        )
    }
}

impl fmt::Display for Zone {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

serde_as_text!(Zone);

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Listen(pub SocketAddr);

impl FromStr for Listen {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let address = text.to_socket_addrs().ok().and_then(|found| found.min_by_key(SocketAddr::is_ipv6));
        address.map(Self).ok_or_else(|| format!("{text:?} is not an address and a port, such as 127.0.0.1:7420"))
    }
}

impl fmt::Display for Listen {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

serde_as_text!(Listen);

/// An HTTP or HTTPS address. It may hold a token, so it shows only its origin.
#[derive(Clone, PartialEq)]
pub struct WebUrl(pub Url);

impl WebUrl {
    /// This address with `path` after its own path.
    pub fn join(&self, path: &str) -> Url {
        let mut url = self.0.clone();
        url.set_path(&format!("{}{path}", self.0.path().trim_end_matches('/')));
        url
    }
}

impl FromStr for WebUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        url.map(Self).ok_or("this is not a URL that starts with http:// or https://")
    }
}

impl fmt::Display for WebUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.origin().ascii_serialization().fmt(f)
    }
}

serde_as_text!(WebUrl);

pub fn expand_tilde(path: &Path) -> anyhow::Result<PathBuf> {
    match path.strip_prefix("~") {
        Ok(rest) => Ok(std::env::home_dir().context("HOME is not set, so ~ has no meaning")?.join(rest)),
        Err(_) => Ok(path.into()),
    }
}
