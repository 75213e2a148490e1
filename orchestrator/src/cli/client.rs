//! How a command reaches Creel: through the running orchestrator's API, or else straight through the store.

use std::{
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, bail};
use creel_protocol::Seq;
use reqwest::{Method, RequestBuilder, Response};
use serde::de::DeserializeOwned;

use crate::{
    actions::{Action, Actions, Caller, Incoming, Reply},
    api::{Accepted, ErrorBody, NewMessage},
    app::{self, Holder},
    config::{Home, Settings},
    names::GroupName,
};

const RETRY: Duration = Duration::from_millis(200);
/// A request that is safe to repeat waits this many retries for an orchestrator that is restarting.
const RETRIES: u32 = 150;

pub enum Client {
    Remote(Remote),
    Offline(Actions),
}

impl Client {
    pub async fn open(home: &Home, settings: Arc<Settings>) -> anyhow::Result<Self> {
        Ok(match Holder::find(home).await? {
            Some(_) => Self::Remote(Remote::new(home, settings)?),
            None => Self::Offline(app::open_actions(home, settings)?),
        })
    }

    pub async fn perform(&self, action: Action) -> anyhow::Result<Reply> {
        match self {
            Self::Remote(remote) => remote.perform(&action).await,
            Self::Offline(actions) => actions.perform(Caller::owner(), action).await,
        }
    }

    pub async fn send(&self, group: &GroupName, text: String) -> anyhow::Result<Seq> {
        match self {
            Self::Remote(remote) => remote.send(group, text).await,
            Self::Offline(actions) => {
                actions.receive(Incoming::local(group.clone(), text, None)).await.map(|received| received.seq)
            }
        }
    }
}

#[derive(Clone)]
pub struct Remote {
    pub home: Home,
    pub settings: Arc<Settings>,
    http: reqwest::Client,
}

impl Remote {
    pub fn new(home: &Home, settings: Arc<Settings>) -> anyhow::Result<Self> {
        // The API speaks plain HTTP, so no time is spent on loading certificates.
        Ok(Self {
            home: home.clone(),
            settings,
            http: reqwest::Client::builder().no_proxy().tls_certs_only([]).build()?,
        })
    }

    pub async fn perform(&self, action: &Action) -> anyhow::Result<Reply> {
        Ok(self.once(Method::POST, "actions", serde_json::to_string(action)?).await?.json().await?)
    }

    /// For a request that must not be repeated.
    pub async fn once(&self, method: Method, path: &str, body: String) -> anyhow::Result<Response> {
        checked(self.request(method, path).await?.body(body).send().await.context("Creel does not answer")?).await
    }

    /// The message has an id of its own, so sending it again across a restart is harmless.
    pub async fn send(&self, group: &GroupName, text: String) -> anyhow::Result<Seq> {
        let message = NewMessage { text, id: Some(uuid::Uuid::new_v4().to_string()) };
        let accepted: Accepted =
            self.patiently(Method::POST, &format!("groups/{group}/messages"), |request| request.json(&message)).await?;
        Ok(accepted.seq)
    }

    pub async fn get<T: DeserializeOwned>(&self, path: &str) -> anyhow::Result<T> {
        self.patiently(Method::GET, path, |request| request).await
    }

    pub async fn stream(&self, path: &str) -> anyhow::Result<Response> {
        self.once(Method::GET, path, String::new()).await
    }

    async fn patiently<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        fill: impl Fn(RequestBuilder) -> RequestBuilder,
    ) -> anyhow::Result<T> {
        for _ in 0..RETRIES {
            if let Ok(request) = self.request(method.clone(), path).await
                && let Ok(response) = fill(request).send().await
                && let Ok(body) = checked(response).await?.bytes().await
            {
                return serde_json::from_slice(&body).context("the running Creel is of another version; restart it");
            }
            tokio::time::sleep(RETRY).await;
        }
        bail!("Creel has stopped. What it accepted is kept, and is answered when it runs again.")
    }

    /// The address is looked up each time: a restarted orchestrator may have another port.
    async fn request(&self, method: Method, path: &str) -> anyhow::Result<RequestBuilder> {
        let mut address =
            Holder::find(&self.home).await?.context("Creel is not running. Start it with `creel serve`")?.address;
        match address {
            SocketAddr::V4(_) if address.ip().is_unspecified() => address.set_ip(Ipv4Addr::LOCALHOST.into()),
            SocketAddr::V6(_) if address.ip().is_unspecified() => address.set_ip(Ipv6Addr::LOCALHOST.into()),
            _ => {}
        }
        Ok(self
            .http
            .request(method, format!("http://{address}/api/v1/{path}"))
            .bearer_auth(self.settings.api_token.expose()))
    }
}

async fn checked(response: Response) -> anyhow::Result<Response> {
    match response.status() {
        status if status.is_success() => Ok(response),
        status => bail!(
            response.json().await.map_or_else(|_| format!("Creel answered {status}"), |body: ErrorBody| body.error)
        ),
    }
}
