//! The HTTP client for addresses that the owner has set, and the host's own proxy.

use std::{net::IpAddr, sync::Arc, time::Duration};

use anyhow::Context;
use hyper::Uri;
use hyper_util::client::proxy::matcher::{Intercept, Matcher};

use super::provider_call::LearnedForms;
use crate::config::Settings;

pub const CONNECT_TIMEOUT: Duration = Duration::from_secs(15);
/// A local model can think this long before its first byte.
const READ_TIMEOUT: Duration = Duration::from_secs(600);

#[derive(Clone)]
pub struct Upstream {
    pub client: reqwest::Client,
    pub(super) learned_forms: Arc<LearnedForms>,
    proxies: Arc<Matcher>,
    proxy: reqwest::Proxy,
}

impl Upstream {
    pub fn new(settings: &Settings) -> anyhow::Result<Self> {
        let value = |setting: &Option<String>| setting.clone().unwrap_or_default();
        let (http, https) = (value(&settings.http_proxy), value(&settings.https_proxy));
        let proxies = Arc::new(Matcher::builder().http(&http).https(&https).no(value(&settings.no_proxy)).build());
        let rules = Arc::clone(&proxies);
        let proxy = reqwest::Proxy::custom(move |url| {
            intercept(&rules, &url.as_str().parse().ok()?)?;
            let proxy = if url.scheme() == "https" { &https } else { &http };
            Some(if proxy.contains("://") { proxy.clone() } else { format!("http://{proxy}") })
        });
        let client =
            builder(proxy.clone()).build().context("cannot set up TLS; install the system's CA certificates")?;
        Ok(Self { client, learned_forms: Arc::default(), proxies, proxy })
    }

    pub fn builder(&self) -> reqwest::ClientBuilder {
        builder(self.proxy.clone())
    }

    pub fn proxy_for(&self, target: &Uri) -> Option<Intercept> {
        intercept(&self.proxies, target)
    }
}

fn builder(proxy: reqwest::Proxy) -> reqwest::ClientBuilder {
    reqwest::Client::builder()
        .proxy(proxy)
        // A redirect would carry a credential to an address that the owner did not set.
        .redirect(reqwest::redirect::Policy::none())
        // The same in every build, though one channel's library turns this on.
        .no_gzip()
        .connect_timeout(CONNECT_TIMEOUT)
        .read_timeout(READ_TIMEOUT)
        .user_agent(concat!("creel/", env!("CARGO_PKG_VERSION")))
}

/// A proxy's loopback is not ours, so loopback never goes through one.
fn intercept(proxies: &Matcher, target: &Uri) -> Option<Intercept> {
    let host = target.host()?.trim_matches(['[', ']']);
    let loopback = host == "localhost" || host.parse().is_ok_and(|address: IpAddr| address.is_loopback());
    proxies.intercept(target).filter(|_| !loopback)
}
