//! The dashboard: pages rendered on the server, and forms that are actions. Its script only keeps a page live.

mod forms;
mod graph;
mod group;
mod markdown;
mod pages;
mod plot;
mod session;
mod show;

use std::sync::Arc;

use askama::Template;
use axum::{
    Router,
    extract::{DefaultBodyLimit, FromRef},
    http::{StatusCode, header::CONTENT_TYPE},
    middleware,
    response::{Html, IntoResponse, Response},
    routing::{get, post},
};
use show::Words;
use tokio::sync::watch;

use crate::{
    actions::{Action, Actions, Caller, Reply},
    api::{self, Api},
    store::Db,
};

/// The rows on one page.
const PAGE: u32 = 50;

#[derive(Clone)]
struct Web {
    api: Api,
    cookie_name: Arc<str>,
    whatsapp: watch::Sender<forms::Linking>,
}

impl FromRef<Web> for Api {
    fn from_ref(web: &Web) -> Self {
        web.api.clone()
    }
}

impl Web {
    async fn perform(&self, action: Action) -> anyhow::Result<Reply> {
        self.api.actions.perform(Caller::owner(), action).await
    }

    async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Actions, &Db) -> anyhow::Result<T> + Send + 'static,
    ) -> anyhow::Result<T> {
        let actions = self.api.actions.clone();
        self.api.actions.store.run(move |db| read(&actions, db)).await
    }
}

pub fn router(api: Api) -> anyhow::Result<Router> {
    // A browser gives a cookie to every port of a host, so each installation has a name of its own.
    let cookie_name = format!("creel-{}", api.actions.groups.home().installation()?).into();
    let web = Web { api, cookie_name, whatsapp: Default::default() };
    let asset = |kind: &'static str, text: &'static str| get(async move || ([(CONTENT_TYPE, kind)], text));
    Ok(Router::new()
        .route("/", get(pages::overview))
        .route("/groups", get(pages::groups))
        .route("/groups/{group}", get(group::chat))
        .route("/groups/{group}/say", post(forms::say))
        .route(
            "/groups/{group}/attach",
            post(forms::attach).layer(DefaultBodyLimit::max(crate::chats::media::MAX_BYTES)),
        )
        .route("/groups/{group}/turns", get(group::turns))
        .route("/groups/{group}/files", get(group::files))
        .route("/groups/{group}/network", get(group::network))
        .route("/groups/{group}/edit/{file}", get(group::editor).post(group::save))
        .route("/groups/{group}/messages/{seq}", get(group::trail))
        .route("/groups/{group}/messages/{seq}/file", get(api::messages::file))
        .route("/tasks", get(pages::tasks))
        .route("/tasks/{id}", get(pages::task))
        .route("/webhooks/{name}", get(pages::webhook))
        .route("/runs", get(pages::runs))
        .route("/runs/{id}", get(pages::run))
        .route("/channels", get(pages::channels))
        .route("/channels/whatsapp", post(forms::link_whatsapp))
        .route("/audit", get(pages::audit))
        .route("/search", get(pages::search))
        .route("/events", get(api::events::everything))
        .route("/do/{action}", post(forms::act))
        .route("/answer", post(forms::answer))
        .route("/sign-out", post(session::sign_out))
        .route_layer(middleware::from_fn_with_state(web.clone(), session::require))
        .route("/sign-in", get(session::sign_in))
        .route("/assets/creel.css", asset("text/css", include_str!("../../assets/creel.css")))
        .route("/assets/creel.js", asset("text/javascript", include_str!("../../assets/creel.js")))
        .route("/assets/creel.svg", asset("image/svg+xml", include_str!("../../assets/creel.svg")))
        .route_layer(middleware::from_fn_with_state(web.clone(), session::guard))
        .with_state(web))
}

#[derive(Template)]
#[template(path = "notice.html")]
struct Notice<'a> {
    title: &'a str,
    text: &'a str,
    signed_in: bool,
}

type Page = Result<Response, Trouble>;

fn page(template: &impl Template) -> Page {
    Ok(Html(template.render()?).into_response())
}

/// An error, as a page.
struct Trouble(api::error::Error);

impl<E: Into<anyhow::Error>> From<E> for Trouble {
    fn from(error: E) -> Self {
        Self(error.into().into())
    }
}

impl IntoResponse for Trouble {
    fn into_response(self) -> Response {
        let status = self.0.status();
        let title = if status == StatusCode::UNAUTHORIZED { "Sign in" } else { "That did not work" };
        let notice = Notice { title, text: &format!("{:#}", self.0.0), signed_in: status != StatusCode::UNAUTHORIZED };
        (status, Html(notice.render().unwrap_or_default())).into_response()
    }
}
