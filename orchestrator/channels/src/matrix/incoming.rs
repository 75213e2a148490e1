//! Reads rooms and invitations.
//!
//! The library stores its sync token before we have stored the messages. So a sync only says which rooms have news, and
//! those are read from a token of our own, which moves once they are on disk. A gap is then no special case.

use std::{convert::Infallible, time::Duration};

use matrix_sdk::{
    Client, Room,
    config::SyncSettings,
    room::MessagesOptions,
    ruma::{OwnedEventId, OwnedRoomId, OwnedUserId, events::room::MediaSource},
    store::StateStoreDataKey,
};
use serde::Deserialize;

use crate::{
    Fault, GAP_PAGES, Host, Media, MediaKind, Place, Quote, Received, Sender, fault::patiently,
    message::without_leading,
};

const POLL: Duration = Duration::from_secs(30);
/// The most messages that wait for their keys.
const MAX_LOCKED: usize = 50;

#[derive(Deserialize)]
struct Event {
    #[serde(rename = "type")]
    kind: String,
    event_id: OwnedEventId,
    sender: OwnedUserId,
    content: Content,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Content {
    msgtype: String,
    body: String,
    formatted_body: String,
    filename: Option<String>,
    info: Option<Info>,
    geo_uri: Option<String>,
    #[serde(flatten)]
    source: Option<MediaSource>,
    #[serde(rename = "org.matrix.msc3245.voice")]
    voice: Option<serde::de::IgnoredAny>,
    #[serde(rename = "m.mentions")]
    mentions: Option<Mentions>,
    #[serde(rename = "m.relates_to")]
    relation: Relation,
}

#[derive(Deserialize)]
struct Info {
    size: Option<u64>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Mentions {
    user_ids: Vec<String>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Relation {
    rel_type: String,
    event_id: Option<OwnedEventId>,
    is_falling_back: bool,
    #[serde(rename = "m.in_reply_to")]
    in_reply_to: Option<Box<Relation>>,
}

/// `synced` is called once the client knows its rooms.
pub async fn follow(client: &Client, host: &dyn Host, synced: &(dyn Fn() + Sync)) -> Result<Infallible, Fault> {
    let me = client.user_id().map(ToString::to_string).unwrap_or_default();
    let (since_key, mut first) = (format!("since/{me}"), true);
    let mut since = host.recall(&since_key).await?;
    let mut locked: Vec<(OwnedRoomId, OwnedEventId)> =
        serde_json::from_str(&host.recall("locked").await?.unwrap_or("[]".into()))?;
    loop {
        let news = client.sync_once(SyncSettings::new().timeout(if first { Duration::ZERO } else { POLL })).await?;
        let until =
            client.state_store().get_kv_data(StateStoreDataKey::SyncToken).await.map_err(matrix_sdk::Error::from)?;
        let (until, were_locked) = (until.and_then(|token| token.into_sync_token()), locked.clone());
        synced();
        for (room, id) in locked.extract_if(.., |_| first || !news.to_device.is_empty()).collect::<Vec<_>>() {
            let Some(room) = client.get_room(&room) else { continue };
            match fetch(&room, &id).await {
                Some(event) if event.kind != "m.room.encrypted" => take(&room, host, event).await?,
                _ => locked.push((room.room_id().into(), id)),
            }
        }
        let mut rooms = client.joined_rooms();
        rooms.retain(|room| {
            first || news.rooms.joined.get(room.room_id()).is_some_and(|news| !news.timeline.events.is_empty())
        });
        // What the very first sync holds is history.
        for room in rooms.iter().filter(|_| since.is_some() && since != until) {
            for event in between(room, since.clone(), until.clone()).await? {
                match event.kind == "m.room.encrypted" {
                    true => locked.push((room.room_id().into(), event.event_id)),
                    false => take(room, host, event).await?,
                }
            }
        }
        if locked != were_locked {
            locked.iter().for_each(|(room, _)| host.advise(&format!("a message in {room} waits for its sender's key")));
            locked.drain(..locked.len().saturating_sub(MAX_LOCKED));
            host.remember("locked", &serde_json::to_string(&locked)?).await?;
        }
        if let Some(until) = until.as_ref().filter(|_| first || !rooms.is_empty()) {
            host.remember(&since_key, until).await?;
        }
        (since, first) = (until, false);
        host.connected(&me);
        answer_invitations(client, host).await?;
    }
}

/// The messages of others, oldest first.
async fn between(room: &Room, since: Option<String>, until: Option<String>) -> Result<Vec<Event>, Fault> {
    let (mut events, mut from) = (Vec::new(), until);
    for _ in 0..GAP_PAGES {
        let page = patiently(async || {
            let mut options = MessagesOptions::backward();
            (options.from, options.to, options.limit) = (from.clone(), since.clone(), 100_u8.into());
            Ok(room.messages(options).await?)
        });
        let page = match page.await {
            // We have been put out of the room.
            Err(Fault::Lasting(_)) => break,
            page => page?,
        };
        events.extend(page.chunk.iter().filter_map(|event| parse(event.raw().json().get())));
        from = page.end;
        if from.is_none() || page.chunk.is_empty() {
            break;
        }
    }
    Ok(events.into_iter().rev().filter(|event| event.sender != room.own_user_id()).collect())
}

fn parse(json: &str) -> Option<Event> {
    serde_json::from_str(json).ok()
}

async fn fetch(room: &Room, id: &OwnedEventId) -> Option<Event> {
    parse(room.event(id, None).await.ok()?.raw().json().get())
}

async fn answer_invitations(client: &Client, host: &dyn Host) -> Result<(), Fault> {
    for room in client.invited_rooms() {
        let Ok(invitation) = room.invite_details().await else { continue };
        let (inviter, owners, id) = (invitation.inviter_id.to_string(), host.owners().await?, room.room_id().as_str());
        // A pairing code cannot be read without joining.
        let may_pair = owners.is_empty() && room.is_direct().await.unwrap_or_default();
        if owners.contains(&inviter) || may_pair || host.followed().await?.iter().any(|(place, _)| place.chat == id) {
            let _ = room.join().await.inspect_err(|error| host.advise(&format!("{id} cannot be joined: {error}")));
        } else {
            let title = format!("{}, by {inviter}", room.name().unwrap_or_else(|| id.into()));
            let (place, sender) =
                (Place { chat: id.into(), thread: None }, Sender { id: inviter, ..Sender::default() });
            host.receive(Received { place, title, sender, ..Received::default() }).await?;
        }
    }
    Ok(())
}

async fn name_of(room: &Room, user: &matrix_sdk::ruma::UserId) -> String {
    room.get_member_no_sync(user).await.ok().flatten().map_or_else(|| user.to_string(), |member| member.name().into())
}

async fn take(room: &Room, host: &dyn Host, Event { kind, event_id, sender, content }: Event) -> Result<(), Fault> {
    let (me, relation) = (room.own_user_id(), &content.relation);
    if !["m.room.message", "m.sticker"].contains(&kind.as_str()) || relation.rel_type == "m.replace" {
        return Ok(());
    }
    let mut addressed = match &content.mentions {
        Some(mentions) => mentions.user_ids.iter().any(|user| user == me.as_str()),
        None => content.body.contains(me.as_str()) || content.formatted_body.contains(me.as_str()),
    };
    let (mut text, mut quote) = (content.body.as_str(), None);
    if let Some(id) =
        relation.in_reply_to.as_ref().filter(|_| !relation.is_falling_back).and_then(|to| to.event_id.as_ref())
    {
        // Older clients begin a reply with a copy of what it answers.
        text = text.split_once("\n\n").filter(|_| text.starts_with("> <")).map_or(text, |(_, own)| own);
        if let Some(earlier) = fetch(room, id).await {
            addressed |= earlier.sender == me;
            quote = Some(Quote { sender: name_of(room, &earlier.sender).await, text: earlier.content.body });
        }
    }
    if addressed {
        text = without_leading(without_leading(text, me.as_str()), &name_of(room, me).await);
    }
    let media = match (&content.source, &content.geo_uri) {
        _ if kind == "m.sticker" => Some(Media::described(format!("a sticker: {text}"))),
        (Some(source), _) => Some(Media {
            kind: if content.voice.is_some() { MediaKind::Voice } else { MediaKind::Other },
            name: content.filename.clone().unwrap_or_else(|| content.body.clone()),
            bytes: content.info.as_ref().and_then(|info| info.size),
            source: Some(serde_json::to_string(source)?),
        }),
        (None, place) => place.as_ref().map(|place| Media::described(format!("a place: {place}"))),
    };
    let is_caption = content.filename.as_ref().is_some_and(|name| *name != content.body);
    let thread = relation.event_id.as_ref().filter(|_| relation.rel_type == "m.thread").map(ToString::to_string);
    let received = Received {
        place: Place { chat: room.room_id().into(), thread },
        title: room.cached_display_name().map(|name| name.to_string()).unwrap_or_default(),
        private: room.members(matrix_sdk::RoomMemberships::ACTIVE).await?.len() == 2,
        id: event_id.into(),
        cursor: None,
        sender: Sender { name: name_of(room, &sender).await, id: sender.into(), is_bot: content.msgtype == "m.notice" },
        text: if media.is_none() || is_caption { text.into() } else { String::new() },
        addressed,
        quote,
        media: media.into_iter().collect(),
    };
    host.receive(received).await
}
