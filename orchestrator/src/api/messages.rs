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
    actions::Incoming,
    names::GroupName,
    refusal::refuse,
    store::{Db, Message, News, Trail},
};

pub(super) const PAGE: u32 = 1000;
const MAX_WAIT: Duration = Duration::from_secs(300);

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewMessage {
    pub text: String,
    pub id: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Accepted {
    pub seq: Seq,
}

#[derive(Serialize)]
pub(super) struct Messages {
    messages: Vec<Message>,
}

#[derive(Deserialize)]
pub(super) struct Reading {
    #[serde(default)]
    after: Seq,
    /// Seconds.
    #[serde(default)]
    wait: f64,
}

pub(super) async fn send(
    State(api): State<Api>,
    Path(group): Path<GroupName>,
    Body(message): Body<NewMessage>,
) -> Result<(StatusCode, Json<Accepted>)> {
    let seq = api.actions.receive(Incoming::local(group, message.text, message.id)).await?;
    Ok((StatusCode::ACCEPTED, Json(Accepted { seq })))
}

pub(super) async fn list(
    State(api): State<Api>,
    Path(group): Path<GroupName>,
    Query(reading): Query<Reading>,
) -> Result<Json<Messages>> {
    let read = move |db: &Db, group: &GroupName| db.messages_after(group, reading.after, PAGE);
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

pub(super) async fn file(
    State(api): State<Api>,
    Path((group, seq)): Path<(GroupName, Seq)>,
) -> Result<impl IntoResponse> {
    let Some(file) = api.actions.store.run(move |db| db.message(&group, seq)).await?.and_then(|message| message.file)
    else {
        refuse!(NotFound, "This group has no message {seq} with a file.");
    };
    let content = tokio::fs::File::open(api.actions.groups.home().root().join(&file.path))
        .await
        .context("cannot open the file")?;
    let headers = [
        (header::CONTENT_TYPE, "application/octet-stream".into()),
        (
            header::CONTENT_DISPOSITION,
            format!("attachment; filename*=UTF-8''{}", utf8_percent_encode(&file.name, NON_ALPHANUMERIC)),
        ),
    ];
    Ok((headers, axum::body::Body::from_stream(ReaderStream::new(content))))
}

/// Reads again after each change to the group, until the value is ready or the time is up.
async fn wait_for<T: Send + 'static>(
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
