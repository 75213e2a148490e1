//! Server-sent events, for one local chat or for all of Creel. Messages come from the store and are never missed; progress may be.

use std::convert::Infallible;

use axum::{
    extract::State,
    response::{IntoResponse, Sse, sse},
};
use creel_protocol::{Progress, Seq, TurnId};
use futures_util::StreamExt;
use serde::{Deserialize, Serialize};
use tokio::sync::{broadcast, mpsc};

use super::{
    Api,
    error::Result,
    extract::{Path, Query},
    messages::PAGE,
};
use crate::{
    names::{ChatId, GroupName},
    store::{Message, News, Store},
};

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ChatEvent {
    Message(Message),
    Progress {
        turn: TurnId,
        progress: Progress,
    },
    /// Whether the chat has work under way. A client that reconnects passes `after` back.
    State {
        busy: bool,
        after: Seq,
    },
}

impl ChatEvent {
    pub(super) const SUMMARY: &str = "The local chat's messages, progress and state";
}

#[derive(Serialize)]
#[serde(rename_all = "snake_case")]
enum Event {
    /// Something that a view shows may be different now.
    Changed {
        group: Option<GroupName>,
    },
    Progress {
        chat: ChatId,
        turn: TurnId,
        progress: Progress,
    },
}

pub async fn everything(State(api): State<Api>) -> impl IntoResponse {
    let news = futures_util::stream::unfold(api.actions.store.news.subscribe(), async |mut news| {
        let event = match news.recv().await {
            Ok(News::Changed { group, .. }) => Event::Changed { group: Some(group) },
            Ok(News::Progress { chat, turn, progress }) => Event::Progress { chat, turn, progress },
            Ok(News::Board) | Err(_) => Event::Changed { group: None },
        };
        Some((event, news))
    });
    let events = futures_util::stream::iter([Event::Changed { group: None }]).chain(news);
    Sse::new(events.map(|event| sse::Event::default().json_data(event)).take_until(api.shutdown.cancelled_owned()))
}

#[derive(Deserialize, schemars::JsonSchema)]
pub(super) struct Start {
    /// Left out, the stream begins now.
    #[schemars(with = "Option<i64>")]
    after: Option<Seq>,
}

pub(super) async fn stream(
    State(api): State<Api>,
    Path(group): Path<GroupName>,
    Query(start): Query<Start>,
) -> Result<impl IntoResponse> {
    api.actions.groups.require(&group)?;
    let (store, (sender, mut events)) = (api.actions.store, mpsc::channel(64));
    let news = store.news.subscribe();
    let after = store.run(move |db| start.after.map_or_else(|| db.latest_seq(), Ok)).await?;
    tokio::spawn(async move {
        tokio::select! {
            _ = follow(&store, &group, after, news, &sender) => {}
            () = sender.closed() => {}
            () = api.shutdown.cancelled() => {}
        }
    });
    Ok(Sse::new(futures_util::stream::poll_fn(move |context| {
        let event = |event| Ok::<_, Infallible>(sse::Event::default().json_data(event).unwrap_or_default());
        events.poll_recv(context).map(|next| next.map(event))
    })))
}

async fn follow(
    store: &Store,
    group: &GroupName,
    mut after: Seq,
    mut news: broadcast::Receiver<News>,
    sender: &mpsc::Sender<ChatEvent>,
) -> anyhow::Result<()> {
    const ALL: Seq = Seq(i64::MAX);
    let (own_chat, mut upto) = (ChatId::local(group), ALL);
    loop {
        let (name, chat) = (group.clone(), own_chat.clone());
        let (mut messages, busy) =
            store.run(move |db| Ok((db.messages_after(&name, after, PAGE)?, db.is_busy(&name, &chat)?))).await?;
        // A later message waits for its own news, which comes after the progress that led to it.
        messages.retain(|message| message.seq <= upto);
        let more = messages.len() == PAGE as usize;
        for message in messages {
            after = message.seq;
            sender.send(ChatEvent::Message(message)).await?;
        }
        if more {
            continue;
        }
        sender.send(ChatEvent::State { busy, after }).await?;
        upto = loop {
            match news.recv().await {
                Ok(News::Changed { group: changed, upto }) if changed == *group => break upto,
                Ok(News::Progress { chat, turn, progress }) if chat == own_chat => {
                    sender.send(ChatEvent::Progress { turn, progress }).await?
                }
                Ok(_) => {}
                Err(_) => break ALL,
            }
        };
    }
}
