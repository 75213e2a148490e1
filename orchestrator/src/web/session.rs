//! Who may see the dashboard, and from where.
//!
//! A session is its end, signed with the API token for one host name. So it outlives a restart, and a new token ends all.

use std::net::IpAddr;

use axum::{
    extract::{Request, State},
    http::{
        HeaderMap, HeaderName, HeaderValue, Method,
        header::{COOKIE, HOST, ORIGIN, SET_COOKIE},
    },
    middleware::Next,
    response::{IntoResponse, Redirect},
};
use hmac::{Hmac, KeyInit, Mac};
use serde::Deserialize;
use sha2::Sha256;
use subtle::ConstantTimeEq;

use super::{Page, Web};
use crate::{api::extract::Query, refusal::refuse};

const LIFE_SECONDS: i64 = 14 * 86_400;
const HEADERS: [(&str, &str); 4] = [
    (
        "content-security-policy",
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; form-action 'self'; \
         base-uri 'none'; frame-ancestors 'none'",
    ),
    ("x-content-type-options", "nosniff"),
    ("referrer-policy", "same-origin"),
    ("cache-control", "no-store"),
];

fn header(headers: &HeaderMap, name: HeaderName) -> &str {
    headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default()
}

/// Another site can point a name of its own at this machine, but not an address.
fn is_ours(host: &str, listed: &[String]) -> bool {
    let name = host.rsplit_once(':').filter(|(_, port)| port.parse::<u16>().is_ok()).map_or(host, |(name, _)| name);
    name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
        || listed.iter().map(String::as_str).chain(["localhost"]).any(|own| own.eq_ignore_ascii_case(name))
}

pub async fn guard(State(web): State<Web>, request: Request, next: Next) -> axum::response::Response {
    let checked: Page = async {
        let (host, origin) = (header(request.headers(), HOST), header(request.headers(), ORIGIN));
        if !is_ours(host, &web.api.actions.settings.dashboard_hosts) {
            refuse!(
                Forbidden,
                "The dashboard does not answer under this name. List it under `dashboard_hosts` in creel.toml."
            );
        }
        if request.method() != Method::GET && origin.split_once("://").is_none_or(|(_, own)| own != host) {
            refuse!(Forbidden, "This request came from another site.");
        }
        Ok(next.run(request).await)
    }
    .await;
    let mut response = checked.into_response();
    response
        .headers_mut()
        .extend(HEADERS.map(|(name, value)| (HeaderName::from_static(name), HeaderValue::from_static(value))));
    response
}

fn session(web: &Web, headers: &HeaderMap, end: i64) -> anyhow::Result<String> {
    let mac = Hmac::<Sha256>::new_from_slice(web.api.actions.settings.api_token.expose().as_bytes())?;
    Ok(format!(
        "{end}.{}",
        hex::encode(mac.chain_update(format!("session {end} {}", header(headers, HOST))).finalize().into_bytes())
    ))
}

pub async fn require(State(web): State<Web>, request: Request, next: Next) -> Page {
    let cookies = header(request.headers(), COOKIE).split(';').filter_map(|cookie| cookie.trim().split_once('='));
    let holds = cookies.filter(|(name, _)| *name == &*web.cookie_name).any(|(_, given)| {
        let end = given
            .split('.')
            .next()
            .and_then(|end| end.parse().ok())
            .filter(|end| *end > chrono::Utc::now().timestamp());
        end.and_then(|end| session(&web, request.headers(), end).ok())
            .is_some_and(|own| own.as_bytes().ct_eq(given.as_bytes()).into())
    });
    if !holds {
        refuse!(Unauthorized, "Run `creel open` where Creel runs, and follow the link that it prints.");
    }
    Ok(next.run(request).await)
}

fn with_cookie(web: &Web, headers: &HeaderMap, value: &str, seconds: i64) -> Page {
    let secure = if headers.get("x-forwarded-proto").is_some_and(|scheme| scheme == "https") { "; Secure" } else { "" };
    let cookie = format!("{}={value}; Max-Age={seconds}; Path=/; HttpOnly; SameSite=Strict{secure}", web.cookie_name);
    Ok(([(SET_COOKIE, cookie)], Redirect::to("/")).into_response())
}

#[derive(Deserialize)]
pub struct Link {
    #[serde(default)]
    code: String,
}

pub async fn sign_in(State(web): State<Web>, Query(Link { code }): Query<Link>, headers: HeaderMap) -> Page {
    if !web.api.sign_ins.redeem(&code) {
        refuse!(Unauthorized, "This link has been used, or is too old. `creel open` prints another.");
    }
    with_cookie(&web, &headers, &session(&web, &headers, chrono::Utc::now().timestamp() + LIFE_SECONDS)?, LIFE_SECONDS)
}

pub async fn sign_out(State(web): State<Web>, headers: HeaderMap) -> Page {
    with_cookie(&web, &headers, "", 0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_addresses_localhost_and_listed_names_are_ours() {
        let ours = |host| is_ours(host, &["Creel.example".into()]);
        assert!(["127.0.0.1:7420", "[::1]:7420", "[::1]", "LOCALHOST:1", "creel.example"].into_iter().all(ours));
        assert!(!["", "localhost.example", "127.0.0.1.example:7420", "a.creel.example"].into_iter().any(ours));
    }
}
