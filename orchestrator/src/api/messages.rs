//! A group's local chat: speaking in it, reading it, and waiting on it.

use std::{sync::Arc, time::Duration};

use anyhow::Context;
use axum::{
    Json,
    extract::State,
    http::{StatusCode, header},
    response::IntoResponse,
};
use creel_protocol::Seq;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Deserialize, Serialize};
use tokio::time::Instant;
use tokio_util::io::ReaderStream;

use super::{
    Api,
    error::Result,
    extract::{Body, Path, Query},
};
use crate::{
    actions::{Incoming, Received},
    names::GroupName,
    refusal::refuse,
    store::{Db, Message, News, Trail},
};

pub(super) const PAGE: u32 = 1000;
const MAX_WAIT: Duration = Duration::from_secs(300);

#[derive(Serialize, Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewMessage {
    pub text: String,
    pub id: Option<String>,
}

#[derive(Serialize, Deserialize, schemars::JsonSchema)]
pub struct Accepted {
    #[schemars(with = "i64")]
    pub seq: Seq,
}

#[derive(Serialize, schemars::JsonSchema)]
pub(super) struct Messages {
    messages: Vec<Message>,
}

#[derive(Deserialize, schemars::JsonSchema)]
pub(super) struct Reading {
    #[serde(default)]
    #[schemars(with = "i64")]
    after: Seq,
    /// Seconds.
    #[serde(default)]
    #[schemars(range(min = 0))]
    wait: f64,
    /// In a list: only so many of the latest.
    last: Option<u16>,
}

pub(super) async fn send(
    State(api): State<Api>,
    Path(group): Path<GroupName>,
    Body(message): Body<NewMessage>,
) -> Result<(StatusCode, Json<Accepted>)> {
    let Received { seq, backlog } =
        api.actions.receive(Incoming::local(group.clone(), message.text, message.id)).await?;
    let hold = api.pace.hold(&group, backlog, std::time::Instant::now());
    if !hold.is_zero() {
        api.shutdown.run_until_cancelled(tokio::time::sleep(hold)).await;
    }
    Ok((StatusCode::ACCEPTED, Json(Accepted { seq })))
}

pub(super) async fn list(
    State(api): State<Api>,
    Path(group): Path<GroupName>,
    Query(reading): Query<Reading>,
) -> Result<Json<Messages>> {
    let read = move |db: &Db, group: &GroupName| {
        let start = reading.last.map_or(Ok(reading.after), |count| db.before_last(group, count))?;
        db.messages_after(group, start.max(reading.after), PAGE)
    };
    Ok(Json(Messages { messages: wait_for(&api, group, reading.wait, read, |messages| !messages.is_empty()).await? }))
}

/// Waits until the message is settled, or has a reply later than `after`.
pub(super) async fn trail(
    State(api): State<Api>,
    Path((group, seq)): Path<(GroupName, Seq)>,
    Query(reading): Query<Reading>,
) -> Result<Json<Trail>> {
    let ready =
        |trail: &Trail| trail.state.is_settled() || trail.replies.last().is_some_and(|reply| reply.seq > reading.after);
    Ok(Json(wait_for(&api, group, reading.wait, move |db, group| db.trail(group, seq), ready).await?))
}

pub async fn file(State(api): State<Api>, Path((group, seq)): Path<(GroupName, Seq)>) -> Result<impl IntoResponse> {
    let Some(file) = api.actions.store.run(move |db| db.message(&group, seq)).await?.and_then(|message| message.file)
    else {
        refuse!(NotFound, "This group has no message {seq} with a file.");
    };
    let content = tokio::fs::File::open(api.actions.groups.home().root().join(&file.path))
        .await
        .context("cannot open the file")?;
    Ok(download(&file.name, content))
}

/// Whatever it holds, a browser saves it and never shows it.
pub fn download(name: &str, content: tokio::fs::File) -> axum::response::Response {
    let headers = [
        (header::CONTENT_TYPE, "application/octet-stream".into()),
        (
            header::CONTENT_DISPOSITION,
            format!("attachment; filename*=UTF-8''{}", utf8_percent_encode(name, NON_ALPHANUMERIC)),
        ),
    ];
    (headers, axum::body::Body::from_stream(ReaderStream::new(content))).into_response()
}

/// Reads again after each change to the group, until the value is ready or the time is up.
pub(super) async fn wait_for<T: Send + 'static>(
    api: &Api,
    group: GroupName,
    seconds: f64,
    read: impl Fn(&Db, &GroupName) -> anyhow::Result<T> + Send + Sync + 'static,
    ready: impl Fn(&T) -> bool,
) -> Result<T> {
    api.actions.groups.require(&group)?;
    let Ok(wait) = Duration::try_from_secs_f64(seconds) else {
        refuse!(Invalid, "`wait` is a number of seconds from 0 up.")
    };
    let (deadline, read) = (Instant::now() + wait.min(MAX_WAIT), Arc::new(read));
    let mut news = api.actions.store.news.subscribe();
    loop {
        let (read, name) = (Arc::clone(&read), group.clone());
        let value = api.actions.store.run(move |db| read(db, &name)).await?;
        if ready(&value) || wait.is_zero() {
            return Ok(value);
        }
        let changed = async {
            // An error means that news was missed.
            while news
                .recv()
                .await
                .is_ok_and(|news| !matches!(news, News::Changed { group: changed, .. } if changed == group))
            {
            }
        };
        if !matches!(api.shutdown.run_until_cancelled(tokio::time::timeout_at(deadline, changed)).await, Some(Ok(()))) {
            return Ok(value);
        }
    }
}
