//! One group's pages.

use askama::Template;
use axum::{
    extract::State,
    response::{IntoResponse, Redirect},
};
use bytes::Bytes;
use chrono::{DateTime, Utc};
use creel_protocol::Seq;
use serde::Deserialize;

use super::{PAGE, Page, Web, forms::field, page, show::*};
use crate::{
    actions::{Action, Draft, Editable, GroupView},
    api::{
        self,
        extract::{Path, Query},
    },
    confined::Folder,
    names::{ChatId, GroupName},
    refusal::Kind,
    store::{Cue, Db, InputKind, InputState, PastTurn, Role, Said, Way},
};

const LISTED_FILES: usize = 1000;

#[derive(Deserialize)]
pub struct Place {
    before: Option<Seq>,
    #[serde(default)]
    path: String,
    saved: Option<String>,
}

impl Web {
    async fn with_group<T: Send + 'static>(
        &self,
        name: GroupName,
        read: impl FnOnce(&Db, &GroupName) -> anyhow::Result<T> + Send + 'static,
    ) -> anyhow::Result<(GroupView, T)> {
        let view = self.api.actions.group_view(&name).await?;
        Ok((view, self.read(move |_, db| read(db, &name)).await?))
    }
}

fn older(last: Option<&Said>) -> Option<String> {
    last.map(|said| format!("?before={}", said.message.seq))
}

#[derive(Template)]
#[template(path = "chat.html")]
struct Chat<'a> {
    group: GroupView,
    /// Newest first, which is how the page stays scrolled to the end.
    said: Vec<Said>,
    busy: bool,
    assistant: &'a str,
    next: Option<String>,
}

pub async fn chat(State(web): State<Web>, Path(name): Path<GroupName>, Query(place): Query<Place>) -> Page {
    let before = place.before.unwrap_or(Seq(i64::MAX));
    let (group, (said, busy)) = web
        .with_group(name, move |db, name| {
            Ok((db.said_before(name, before, PAGE)?, db.is_busy(name, &ChatId::local(name))?))
        })
        .await?;
    page(&Chat {
        next: older(said.get(PAGE as usize - 1)),
        group,
        said,
        busy,
        assistant: &web.api.actions.settings.assistant_name,
    })
}

#[derive(Template)]
#[template(path = "turns.html")]
struct Turns {
    group: GroupView,
    turns: Vec<(Said, PastTurn)>,
    next: Option<String>,
}

pub async fn turns(State(web): State<Web>, Path(name): Path<GroupName>, Query(place): Query<Place>) -> Page {
    let (group, turns) = web
        .with_group(name, move |db, name| db.turns_before(name, place.before.unwrap_or(Seq(i64::MAX)), PAGE))
        .await?;
    page(&Turns { next: older(turns.get(PAGE as usize - 1).map(|(said, _)| said)), group, turns })
}

#[derive(Template)]
#[template(path = "files.html")]
struct Files {
    group: GroupView,
    /// Empty, or with a slash at its end.
    path: String,
    parent: String,
    entries: Vec<(String, Option<u64>)>,
}

pub async fn files(
    State(web): State<Web>,
    Path(name): Path<GroupName>,
    Query(Place { path, .. }): Query<Place>,
) -> Page {
    let missing = |error| Kind::NotFound.because(format!("/workspace/{path} cannot be opened: {error}."));
    let (group, ()) = web.with_group(name, |_, _| Ok(())).await?;
    let workspace = Folder::open(&web.api.actions.groups.home().workspace(&group.name)).map_err(missing)?;
    let (parent, own) = path
        .trim_end_matches('/')
        .rsplit_once('/')
        .map_or((String::new(), path.as_str()), |(parent, own)| (format!("{parent}/"), own));
    if !path.is_empty() && !path.ends_with('/') {
        return Ok(api::messages::download(own, workspace.whole(path.as_ref()).map_err(missing)?.into()));
    }
    let mut entries = workspace.listing(path.as_ref(), LISTED_FILES).map_err(missing)?;
    entries.sort_by_key(|(name, bytes)| (bytes.is_some(), name.to_lowercase()));
    page(&Files { group, path, parent, entries })
}

#[derive(Template)]
#[template(path = "network.html")]
struct Network {
    group: GroupView,
    refusals: Vec<(DateTime<Utc>, String)>,
}

pub async fn network(State(web): State<Web>, Path(name): Path<GroupName>) -> Page {
    let (group, refusals) = web.with_group(name, Db::refusals).await?;
    page(&Network { group, refusals })
}

#[derive(Template)]
#[template(path = "editor.html")]
struct Editor {
    group: GroupView,
    draft: Draft,
    saved: bool,
    refusal: Option<String>,
    /// The file as it is now, if that is not what the draft was made from.
    newer: Option<String>,
}

pub async fn editor(
    State(web): State<Web>,
    Path((name, file)): Path<(GroupName, Editable)>,
    Query(place): Query<Place>,
) -> Page {
    let (group, ()) = web.with_group(name, |_, _| Ok(())).await?;
    page(&Editor {
        draft: web.api.actions.draft(&group.name, file)?,
        group,
        saved: place.saved.is_some(),
        refusal: None,
        newer: None,
    })
}

/// A refusal keeps what was typed. After a conflict both versions are shown, and the next save replaces the one shown.
pub async fn save(State(web): State<Web>, Path((name, file)): Path<(GroupName, Editable)>, form: Bytes) -> Page {
    let draft = Draft { group: name.clone(), file, text: field(&form, "text"), version: field(&form, "version") };
    let Err(refusal) = web.perform(Action::SaveFile(draft.clone())).await else {
        return Ok(Redirect::to("?saved=1").into_response());
    };
    let ((group, ()), now) = (web.with_group(name.clone(), |_, _| Ok(())).await?, web.api.actions.draft(&name, file)?);
    let (newer, refusal) = ((now.version != draft.version).then_some(now.text), api::error::Error(refusal));
    let editor = Editor {
        group,
        draft: Draft { version: now.version, ..draft },
        saved: false,
        refusal: Some(format!("{:#}", refusal.0)),
        newer,
    };
    Ok((refusal.status(), page(&editor)?).into_response())
}

/// One stop on a message's way.
struct Stop {
    title: &'static str,
    /// As a class of the style sheet.
    state: &'static str,
    at: Option<DateTime<Utc>>,
    text: String,
}

#[derive(Template)]
#[template(path = "trail.html")]
struct Trail {
    stops: Vec<Stop>,
    group: GroupView,
    way: Way,
}

pub async fn trail(State(web): State<Web>, Path((name, seq)): Path<(GroupName, Seq)>) -> Page {
    let (group, way) = web.with_group(name, move |db, name| db.way_of(name, seq)).await?;
    page(&Trail { stops: stops(&group, &way), group, way })
}

fn stop(title: &'static str, state: &'static str, at: Option<DateTime<Utc>>, text: &str) -> Stop {
    Stop { title, state, at, text: text.into() }
}

fn stops(group: &GroupView, way @ Way { said, input, deliveries, .. }: &Way) -> Vec<Stop> {
    let (received, sender) = (said.message.role == Role::User, &said.message.sender);
    let origin =
        if sender.is_empty() { format!("In {}.", said.chat) } else { format!("By {sender}, in {}.", said.chat) };
    let mut stops = vec![stop(if received { "Received" } else { "Written" }, "done", Some(said.message.at), &origin)];
    if received || input.is_some() {
        stops.extend(way_in(group, way));
    }
    stops.extend(deliveries.iter().map(|delivery| match (&delivery.error, delivery.sent_at) {
        (Some(error), at) => stop("Not delivered", "failed", at, error),
        (None, None) => stop("Waiting for its channel", "waiting", None, &delivery.reply.text.brief()),
        (None, at) => stop("Sent", "done", at, &delivery.reply.text.brief()),
    }));
    stops
}

fn way_in(group: &GroupView, Way { said, cue, input, turn, deliveries }: &Way) -> Vec<Stop> {
    let why = match (cue, input) {
        (_, None) => "Creel dealt with it at once, without a turn.",
        (Some(Cue::Bot), _) => "A bot wrote it. It goes along with the next trigger, as context.",
        (_, Some((InputKind::Context, _))) => {
            "It has no trigger word, mention or reply. It goes along with the next trigger, as context."
        }
        (Some(Cue::Word), _) => "It holds the trigger word.",
        (Some(Cue::Addressed), _) => "It mentions the assistant, or replies to it.",
        (Some(Cue::Absent), _) => "It is a command, or answers a question.",
        (Some(Cue::NotRequired) | None, _) => "This chat needs no trigger.",
    };
    let state = input.filter(|(kind, _)| *kind != InputKind::Context).map(|(_, state)| state);
    let (title, class) = if state.is_some() { ("Triggered", "done") } else { ("Not triggered", "skipped") };
    let mut stops = vec![stop(title, class, None, why)];
    match (state, turn) {
        (None, _) => {}
        (_, None) if group.paused => stops.push(stop("Queued", "waiting", None, "The group is paused.")),
        (_, None) => stops.push(stop(
            "Queued",
            "waiting",
            None,
            group.problems.last().map_or("It waits for a sandbox, or for an earlier turn.", String::as_str),
        )),
        (Some(state), Some(turn)) => {
            stops.push(stop("Queued", "done", None, &format!("For {}.", turn.started_at.since(&said.message.at))));
            let (title, class, text) = match state {
                InputState::Waiting | InputState::Running => ("Running", "running", "The agent is at work."),
                InputState::Failed => ("Failed", "failed", "The turn ended in a notice."),
                InputState::Stopped => ("Stopped", "skipped", "Someone stopped the turn."),
                InputState::Done if deliveries.is_empty() => ("Ran", "done", "The agent chose to say nothing."),
                InputState::Done => ("Ran", "done", "The agent answered."),
            };
            stops.push(stop(title, class, Some(turn.started_at), text));
        }
    }
    stops
}
