//! What the dashboard's forms do.

use axum::{
    extract::State,
    http::{HeaderMap, header::REFERER},
    response::{IntoResponse, Redirect},
};
use bytes::Bytes;
use creel_channels::LoginCode;
use creel_protocol::{Enclosed, sandbox::WORKSPACE};
use serde::Deserialize;
use serde_json::{Map, Value};

use super::{Notice, Page, Web, page};
use crate::{
    actions::{self, Incoming, Reply},
    api::extract::{Path, Query},
    chats::media,
    config,
    confined::Folder,
    names::{GroupName, QuestionId},
    refusal::{Kind, refuse},
    store::News,
};

/// A login to WhatsApp that was begun here.
#[derive(Clone, Default)]
pub enum Linking {
    #[default]
    Idle,
    Begun(Option<LoginCode>),
    Ended(String),
}

pub fn field(form: &[u8], name: &str) -> String {
    url::form_urlencoded::parse(form)
        .find(|(own, _)| own == name)
        .map(|(_, value)| value.replace("\r\n", "\n"))
        .unwrap_or_default()
}

/// Only the path is taken, so this cannot lead off the site.
fn back(headers: &HeaderMap) -> Page {
    let from = headers.get(REFERER).and_then(|from| url::Url::parse(from.to_str().ok()?).ok());
    let query = from.as_ref().and_then(url::Url::query).map(|query| format!("?{query}")).unwrap_or_default();
    Ok(Redirect::to(&format!("/{}{query}", from.as_ref().map_or("", |from| from.path().trim_start_matches('/'))))
        .into_response())
}

/// The form's fields are the action's own. One named `inputs` holds a `NAME=VALUE` on each line.
pub async fn act(State(web): State<Web>, Path(name): Path<String>, headers: HeaderMap, form: Bytes) -> Page {
    let fields =
        url::form_urlencoded::parse(&form).filter(|(_, value)| !value.trim().is_empty()).map(|(key, value)| {
            let typed = match &*key {
                "id" => value.parse::<i64>().map_or(Value::Null, Value::from),
                "inputs" => value
                    .lines()
                    .map(|line| line.split_once('=').unwrap_or((line, "")))
                    .filter(|(name, _)| !name.is_empty())
                    .collect(),
                _ => value.into(),
            };
            (key.into_owned(), typed)
        });
    match web
        .perform(
            actions::parse_tool(&name, Map::from_iter(fields).into()).map_err(|cause| Kind::Invalid.because(cause))?,
        )
        .await?
    {
        Reply::Run(run) => Ok(Redirect::to(&format!("/runs/{}", run.id)).into_response()),
        reply @ (Reply::Pairing { .. } | Reply::Webhook(_)) => {
            page(&Notice { title: "Shown only once", text: &reply.with_secrets(), signed_in: true })
        }
        _ if ["remove_task", "remove_webhook"].contains(&name.as_str()) => Ok(Redirect::to("/tasks").into_response()),
        _ => back(&headers),
    }
}

pub async fn say(State(web): State<Web>, Path(group): Path<GroupName>, headers: HeaderMap, form: Bytes) -> Page {
    web.api.actions.receive(Incoming::local(group, field(&form, "text"), None)).await?;
    back(&headers)
}

/// The owner answers in the chat that was asked.
pub async fn answer(State(web): State<Web>, headers: HeaderMap, form: Bytes) -> Page {
    let id: Option<QuestionId> = field(&form, "id").parse().ok();
    let open = web.read(|_, db| db.open_questions()).await?;
    let Some((question, _)) = open.into_iter().find(|(question, _)| Some(question.id) == id) else {
        refuse!(NotFound, "That question has been answered.");
    };
    let (asker, text) = (question.conversation, format!("/answer {} {}", question.id, field(&form, "text")));
    web.api.actions.receive(Incoming { chat: asker.chat, ..Incoming::local(asker.group, text, None) }).await?;
    back(&headers)
}

#[derive(Deserialize)]
pub struct Upload {
    name: String,
    text: String,
}

pub async fn attach(
    State(web): State<Web>,
    Path(group): Path<GroupName>,
    Query(upload): Query<Upload>,
    headers: HeaderMap,
    bytes: Bytes,
) -> Page {
    let groups = &web.api.actions.groups;
    groups.require(&group)?;
    let (name, workspace) = (
        format!("{:08x}-{}", uuid::Uuid::new_v4().as_fields().0, media::safe_name(&upload.name)),
        groups.home().workspace(&group),
    );
    let mut incoming = Incoming::local(group, upload.text, None);
    incoming.enclosures.files.push(Enclosed {
        path: Some(format!("{WORKSPACE}/{}/{name}", config::ATTACHMENTS)),
        note: format!("{} bytes", bytes.len()),
    });
    tokio::task::spawn_blocking(move || Folder::open(&workspace)?.save(config::ATTACHMENTS, &name, &bytes)).await??;
    web.api.actions.receive(incoming).await?;
    back(&headers)
}

pub async fn link_whatsapp(State(web): State<Web>, headers: HeaderMap) -> Page {
    if !matches!(web.whatsapp.send_replace(Linking::Begun(None)), Linking::Begun(_)) {
        tokio::spawn(async move {
            let show = |linking| {
                web.whatsapp.send_replace(linking);
                let _ = web.api.actions.store.news.send(News::Board);
            };
            let linked = config::whatsapp(web.api.actions.groups.home(), None)
                .login(None, &|code| show(Linking::Begun(Some(code))))
                .await;
            show(Linking::Ended(linked.map_or_else(
                |cause| format!("Not linked: {cause}."),
                |number| format!("Linked to +{number}. It connects within two minutes."),
            )));
        });
    }
    back(&headers)
}
