//! Reads the gateway's events, and after a fresh login fetches what was posted meanwhile.
//!
//! Discord has no acknowledgement, so each place's last committed message stands in for one.

use std::{
    collections::{HashMap, HashSet, VecDeque},
    convert::Infallible,
    time::Duration,
};

use serde::{Deserialize, de::IgnoredAny};
use serde_json::{Value, from_value};
use tokio::sync::mpsc;

use super::{gateway::Dispatch, rest::Rest};
use crate::{
    Fault, GAP_PAGES, Host, LISTENED, Media, MediaKind, Place, Quote, Received, Sender, WAITING_EVENTS, last_listened,
    message::without_leading,
};

/// An id holds the milliseconds since this moment, above 22 other bits.
const EPOCH_SECONDS: u64 = 1_420_070_400;
/// A server that is unavailable does not come after a login.
const GUILD_WAIT: Duration = Duration::from_secs(5);
const KNOWN_CHANNELS: usize = 10_000;
const VOICE_MESSAGE: u64 = 1 << 13;
/// Plain messages and replies. The rest are notices of pins, joins and the like.
const SPOKEN: [u8; 2] = [0, 19];

#[derive(Clone, Default, Deserialize)]
#[serde(default)]
pub struct User {
    id: String,
    username: String,
    global_name: Option<String>,
    bot: bool,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default)]
struct Channel {
    id: String,
    #[serde(rename = "type")]
    kind: u8,
    name: Option<String>,
    parent_id: Option<String>,
    last_message_id: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Message {
    id: String,
    channel_id: String,
    #[serde(rename = "type")]
    kind: u8,
    author: User,
    content: String,
    flags: u64,
    mentions: Vec<User>,
    mention_roles: Vec<String>,
    attachments: Vec<Attachment>,
    sticker_items: Vec<Sticker>,
    referenced_message: Option<Box<Message>>,
    message_snapshots: Vec<Snapshot>,
}

#[derive(Deserialize)]
struct Attachment {
    filename: String,
    size: u64,
    url: String,
}

#[derive(Deserialize)]
struct Sticker {
    name: String,
}

/// A forwarded message.
#[derive(Deserialize)]
struct Snapshot {
    message: Message,
}

#[derive(Deserialize)]
struct WithUser {
    user: User,
}

#[derive(Deserialize)]
struct Ready {
    user: User,
    guilds: Vec<IgnoredAny>,
}

#[derive(Deserialize)]
struct Interaction {
    id: String,
    channel_id: String,
    member: Option<WithUser>,
    user: Option<User>,
    data: Pressed,
}

#[derive(Deserialize)]
struct Pressed {
    custom_id: String,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Guild {
    roles: Vec<Role>,
    threads: Vec<Channel>,
}

#[derive(Deserialize)]
struct Role {
    id: String,
    tags: Option<RoleTags>,
}

#[derive(Deserialize)]
struct RoleTags {
    bot_id: Option<String>,
}

struct Session<'a> {
    rest: &'a Rest,
    host: &'a dyn Host,
    me: User,
    /// Discord gives a bot a role of its name in each server, and people often mention that by mistake.
    own_roles: HashSet<String>,
    channels: HashMap<String, Channel>,
    /// An id from when the login before this one began.
    since: u64,
}

pub async fn handle(rest: &Rest, host: &dyn Host, mut events: mpsc::Receiver<Dispatch>) -> Result<Infallible, Fault> {
    let mut session = Session {
        rest,
        host,
        me: User::default(),
        own_roles: HashSet::new(),
        channels: HashMap::new(),
        since: u64::MAX,
    };
    let mut held = VecDeque::new();
    while let Some(Dispatch { kind, data }) = if held.is_empty() { events.recv().await } else { held.pop_front() } {
        let handled = match kind.as_str() {
            "READY" => {
                // The servers follow, with the roles and threads that the gap cannot be read without.
                let (ready, mut guilds): (Ready, Vec<Guild>) = (from_value(data)?, Vec::new());
                while guilds.len() < ready.guilds.len()
                    && held.len() < WAITING_EVENTS
                    && let Ok(Some(event)) = tokio::time::timeout(GUILD_WAIT, events.recv()).await
                {
                    if event.kind == "GUILD_CREATE" {
                        guilds.push(from_value(event.data).unwrap_or_default())
                    } else {
                        held.push_back(event)
                    }
                }
                session.begin(ready.user, guilds).await
            }
            "RESUMED" => {
                host.connected(&session.me.username);
                Ok(())
            }
            "GUILD_CREATE" => {
                session.note_roles(&from_value(data).unwrap_or_default());
                Ok(())
            }
            "MESSAGE_CREATE" => session.take(data).await,
            "INTERACTION_CREATE" => match from_value(data) {
                Ok(interaction) => session.press(interaction).await,
                Err(_) => Ok(()),
            },
            _ => Ok(()),
        };
        session.tolerate(handled)?;
    }
    Err(Fault::Passing("Discord's gateway closed".into()))
}

impl Session<'_> {
    /// A channel that is gone or closed to us must not stop the others.
    fn tolerate(&self, result: Result<(), Fault>) -> Result<(), Fault> {
        match result {
            Err(Fault::Lasting(cause)) => {
                self.host.advise(&format!("some messages could not be read. {cause}"));
                Ok(())
            }
            other => other,
        }
    }

    async fn begin(&mut self, me: User, guilds: Vec<Guild>) -> Result<(), Fault> {
        let (before, now) = last_listened(self.host).await?;
        (self.me, self.since) = (me, (before.saturating_sub(EPOCH_SECONDS) * 1000) << 22);
        guilds.iter().for_each(|guild| self.note_roles(guild));
        let mut places = self.host.followed().await?;
        for thread in guilds.into_iter().flat_map(|guild| guild.threads) {
            let fresh = thread.last_message_id.and_then(|id| id.parse().ok()).is_some_and(|id: u64| id > self.since);
            let place = Place { chat: thread.parent_id.unwrap_or_default(), thread: Some(thread.id) };
            if fresh
                && places.iter().any(|(known, _)| known.chat == place.chat)
                && places.iter().all(|(known, _)| *known != place)
            {
                places.push((place, None));
            }
        }
        for (place, cursor) in places {
            let fetched = self
                .fetch_gap(place.thread.as_ref().unwrap_or(&place.chat), cursor.and_then(|id| id.parse().ok()))
                .await;
            self.tolerate(fetched)?;
        }
        self.host.remember(LISTENED, &now.to_string()).await?;
        self.host.connected(&self.me.username);
        Ok(())
    }

    fn note_roles(&mut self, guild: &Guild) {
        let own = guild
            .roles
            .iter()
            .filter(|role| role.tags.as_ref().is_some_and(|tags| tags.bot_id.as_ref() == Some(&self.me.id)));
        self.own_roles.extend(own.map(|role| role.id.clone()));
    }

    async fn fetch_gap(&mut self, channel: &str, cursor: Option<u64>) -> Result<(), Fault> {
        let (Ok(channel), mut after) = (channel.parse::<u64>(), cursor.unwrap_or(self.since)) else { return Ok(()) };
        for _ in 0..GAP_PAGES {
            let mut page: Vec<Value> =
                self.rest.get(&format!("channels/{channel}/messages?limit=100&after={after}")).await?;
            let (number, full) = (
                |message: &Value| message["id"].as_str().and_then(|id| id.parse::<u64>().ok()).unwrap_or_default(),
                page.len() == 100,
            );
            page.sort_by_key(number);
            for message in page {
                after = number(&message);
                let taken = self.take(message).await;
                self.tolerate(taken)?;
            }
            if !full {
                return Ok(());
            }
        }
        Err(Fault::Lasting(format!("More than {GAP_PAGES}00 were posted in {channel} while Creel was away")))
    }

    async fn take(&mut self, message: Value) -> Result<(), Fault> {
        let mut message: Message =
            from_value(message).map_err(|error| Fault::Lasting(format!("One has an unknown shape ({error})")))?;
        if message.author.id == self.me.id || !SPOKEN.contains(&message.kind) {
            return Ok(());
        }
        let replies_to_us = message.referenced_message.as_ref().is_some_and(|replied| replied.author.id == self.me.id);
        let addressed = replies_to_us
            || message.mentions.iter().any(|user| user.id == self.me.id)
            || message.mention_roles.iter().any(|role| self.own_roles.contains(role));
        let mut quote = message
            .referenced_message
            .as_ref()
            .map(|replied| Quote { sender: replied.author.name(), text: self.readable(replied) });
        if let Some(Snapshot { message: forwarded }) = message.message_snapshots.pop() {
            quote = Some(Quote { sender: "forwarded".into(), text: forwarded.content });
            message.attachments.extend(forwarded.attachments);
        }
        let kind = if message.flags & VOICE_MESSAGE == 0 { MediaKind::Other } else { MediaKind::Voice };
        let files = message.attachments.iter().map(|file| Media {
            kind,
            name: file.filename.clone(),
            bytes: Some(file.size),
            source: Some(file.url.clone()),
        });
        let stickers =
            message.sticker_items.iter().map(|sticker| Media::described(format!("a sticker: {}", sticker.name)));
        let chat = self.chat(&message.channel_id, &message.author).await?;
        let (id, text, media) = (message.id.clone(), self.readable(&message), files.chain(stickers).collect());
        self.host.receive(Received { cursor: Some(id.clone()), id, text, addressed, quote, media, ..chat }).await
    }

    async fn press(&mut self, Interaction { id, channel_id, member, user, data }: Interaction) -> Result<(), Fault> {
        let chat = self.chat(&channel_id, &member.map(|member| member.user).or(user).unwrap_or_default()).await?;
        self.host.receive(Received { id, text: data.custom_id, addressed: true, ..chat }).await
    }

    fn readable(&self, message: &Message) -> String {
        let roles = self.own_roles.iter().map(|role| (format!("<@&{role}>"), &self.me));
        let users =
            message.mentions.iter().flat_map(|user| ["", "!"].map(|sign| (format!("<@{sign}{}>", user.id), user)));
        roles.chain(users).fold(message.content.clone(), |text, (tag, user)| {
            let text = if user.id == self.me.id { without_leading(&text, &tag) } else { &text };
            text.replace(&tag, &format!("@{}", user.name()))
        })
    }

    async fn chat(&mut self, id: &str, from: &User) -> Result<Received, Fault> {
        let mut channel = self.channel(id).await?;
        // Types 10 to 12 are threads. Another channel's parent is only its category.
        let parent = channel.parent_id.clone().filter(|_| (10..=12).contains(&channel.kind));
        if let Some(parent) = &parent {
            channel = self.channel(parent).await?;
        }
        Ok(Received {
            place: Place { chat: channel.id, thread: parent.map(|_| id.into()) },
            title: channel.name.unwrap_or_else(|| from.name()),
            private: channel.kind == 1,
            sender: Sender { id: from.id.clone(), name: from.name(), is_bot: from.bot },
            ..Received::default()
        })
    }

    async fn channel(&mut self, id: &str) -> Result<Channel, Fault> {
        if let Some(known) = self.channels.get(id) {
            return Ok(known.clone());
        }
        if self.channels.len() == KNOWN_CHANNELS {
            self.channels.clear();
        }
        let channel: Channel = self.rest.get(&format!("channels/{id}")).await?;
        self.channels.insert(id.into(), channel.clone());
        Ok(channel)
    }
}

impl User {
    pub fn name(&self) -> String {
        self.global_name.clone().unwrap_or_else(|| self.username.clone())
    }
}
