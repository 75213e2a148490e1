//! Reads Slack's events, and on each connection fetches what was posted since the last.
//!
//! Slack repeats an unacknowledged event for only a few minutes. A message is known by its `ts`, not by its event.

use std::collections::HashMap;

use serde::Deserialize;
use serde_json::{Value, from_value};

use super::Slack;
use crate::{
    Fault, GAP_PAGES, Host, LISTENED, Media, MediaKind, Place, Quote, Received, Sender, last_listened,
    message::without_leading,
};

/// The most names, and the most places, that are kept in memory.
const KEPT: usize = 10_000;
/// Other subtypes are edits, deletions and notices.
const SPOKEN: [&str; 4] = ["bot_message", "file_share", "me_message", "thread_broadcast"];

#[derive(Default, Deserialize)]
#[serde(default)]
struct Message {
    #[serde(rename = "type")]
    kind: String,
    subtype: Option<String>,
    channel: String,
    ts: String,
    thread_ts: Option<String>,
    parent_user_id: Option<String>,
    latest_reply: Option<String>,
    user: Option<String>,
    bot_id: Option<String>,
    username: Option<String>,
    text: String,
    files: Vec<File>,
    attachments: Vec<Shared>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct File {
    name: Option<String>,
    size: Option<u64>,
    mode: String,
    subtype: Option<String>,
    url_private: Option<String>,
}

/// A message that is shared inside another.
#[derive(Deserialize)]
struct Shared {
    author_name: Option<String>,
    text: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct History {
    messages: Vec<Message>,
    response_metadata: Option<NextPage>,
}

#[derive(Deserialize)]
struct NextPage {
    next_cursor: Option<String>,
}

#[derive(Deserialize)]
pub struct Identity {
    user_id: String,
    pub user: String,
}

/// A user or a channel.
#[derive(Deserialize)]
struct Named {
    id: String,
    name: Option<String>,
    real_name: Option<String>,
}

#[derive(Deserialize)]
struct Info {
    #[serde(alias = "channel")]
    user: Named,
}

#[derive(Deserialize)]
struct Interaction {
    user: Named,
    channel: Named,
    message: Message,
    actions: Vec<Pressed>,
}

#[derive(Deserialize)]
struct Pressed {
    value: String,
    action_ts: String,
}

pub struct Session<'a> {
    slack: &'a Slack,
    host: &'a dyn Host,
    me: Identity,
    names: HashMap<String, String>,
}

impl<'a> Session<'a> {
    pub async fn open(slack: &'a Slack, host: &'a dyn Host) -> Result<Self, Fault> {
        Ok(Self { slack, host, me: slack.web.get("auth.test", &[]).await?, names: HashMap::new() })
    }

    pub async fn begin(&mut self) -> Result<(), Fault> {
        let (before, now) = last_listened(self.host).await?;
        let mut places = self.host.followed().await?;
        // A thread may have begun meanwhile, under any recent message.
        for chat in places
            .iter()
            .filter(|(place, _)| place.thread.is_none())
            .map(|(place, _)| place.chat.clone())
            .collect::<Vec<_>>()
        {
            let recent =
                self.slack.web.get::<History>("conversations.history", &[("channel", &chat), ("limit", "100")]).await;
            for start in self.tolerate(recent)?.unwrap_or_default().messages {
                let thread = Place { chat: chat.clone(), thread: Some(start.ts) };
                if start.latest_reply > Some(before.to_string()) && places.iter().all(|(known, _)| *known != thread) {
                    places.push((thread, None));
                }
            }
        }
        for (place, cursor) in places {
            for message in self.missed(&place, &cursor.unwrap_or_else(|| before.to_string())).await? {
                self.take(Message { channel: place.chat.clone(), ..message }).await?;
            }
        }
        self.host.remember(LISTENED, &now.to_string()).await?;
        self.host.connected(&self.me.user);
        Ok(())
    }

    /// Oldest first.
    async fn missed(&self, place: &Place, after: &str) -> Result<Vec<Message>, Fault> {
        let method = if place.thread.is_some() { "conversations.replies" } else { "conversations.history" };
        let (mut messages, mut cursor) = (Vec::new(), None::<String>);
        for _ in 0..GAP_PAGES {
            let mut query = vec![("channel", place.chat.as_str()), ("oldest", after), ("limit", "100")];
            query.extend(
                place
                    .thread
                    .as_deref()
                    .map(|thread| ("ts", thread))
                    .into_iter()
                    .chain(cursor.as_deref().map(|cursor| ("cursor", cursor))),
            );
            let page: History = self.tolerate(self.slack.web.get(method, &query).await)?.unwrap_or_default();
            // A thread's first message comes with every page.
            messages.extend(page.messages.into_iter().filter(|message| Some(&message.ts) != place.thread.as_ref()));
            cursor = page.response_metadata.and_then(|more| more.next_cursor).filter(|cursor| !cursor.is_empty());
            if cursor.is_none() {
                break;
            }
        }
        cursor.iter().for_each(|_| {
            self.host.advise(&format!(
                "more than {GAP_PAGES}00 messages were posted in {} while Creel was away; some were not read",
                place.chat
            ))
        });
        messages.sort_by(|one, other| one.ts.cmp(&other.ts));
        Ok(messages)
    }

    pub async fn event(&mut self, mut payload: Value) -> Result<(), Fault> {
        self.take(payload.get_mut("event").and_then(|event| from_value(event.take()).ok()).unwrap_or_default()).await
    }

    pub async fn press(&mut self, payload: Value) -> Result<(), Fault> {
        let Ok(Interaction { user, channel, message, actions }) = from_value(payload) else { return Ok(()) };
        for Pressed { value, action_ts } in actions {
            let chat = self
                .chat(&Message {
                    channel: channel.id.clone(),
                    user: Some(user.id.clone()),
                    ts: message.ts.clone(),
                    thread_ts: message.thread_ts.clone(),
                    ..Message::default()
                })
                .await;
            self.host
                .receive(Received { id: format!("press/{action_ts}"), text: value, addressed: true, ..chat })
                .await?;
        }
        Ok(())
    }

    async fn take(&mut self, message: Message) -> Result<(), Fault> {
        let spoken =
            message.kind == "message" && message.subtype.as_deref().is_none_or(|subtype| SPOKEN.contains(&subtype));
        if !spoken || message.user.as_ref() == Some(&self.me.user_id) {
            return Ok(());
        }
        let (chat, mention) = (self.chat(&message).await, format!("<@{}>", self.me.user_id));
        let addressed = message.text.contains(&mention) || message.parent_user_id.as_ref() == Some(&self.me.user_id);
        let mut text = self.readable(without_leading(&message.text, &mention)).await;
        // Slack's own apps keep a message that starts with "/" for themselves.
        let word = text.strip_prefix('!').and_then(|rest| rest.split_whitespace().next());
        if word.is_some_and(|word| self.host.commands().iter().any(|(name, _)| name.eq_ignore_ascii_case(word))) {
            text = text.replacen('!', "/", 1);
        }
        let shared = message
            .attachments
            .into_iter()
            .find_map(|shared| Some(Quote { sender: shared.author_name?, text: shared.text? }));
        let quote = match self.is_first_in(&chat.place, &message.ts).await {
            true if shared.is_none() => self.thread_start(&chat.place).await,
            _ => shared,
        };
        let media = message.files.into_iter().map(|file| Media {
            kind: if file.subtype.as_deref() == Some("slack_audio") { MediaKind::Voice } else { MediaKind::Other },
            name: file.name.unwrap_or_else(|| "a file".into()),
            bytes: file.size,
            // An external file's address is its sender's choice, and must not be given the token.
            source: file.url_private.filter(|_| matches!(file.mode.as_str(), "hosted" | "snippet")),
        });
        self.host
            .receive(Received {
                id: message.ts.clone(),
                cursor: Some(message.ts),
                text,
                addressed,
                quote,
                media: media.collect(),
                ..chat
            })
            .await
    }

    async fn is_first_in(&self, place: &Place, message: &str) -> bool {
        let mut latest = self.slack.latest.lock().await;
        if latest.len() == KEPT {
            latest.clear();
        }
        latest.insert(place.clone(), message.into()).is_none()
    }

    /// Slack has no replies but threads, so a thread's first message stands as the quote.
    async fn thread_start(&mut self, place: &Place) -> Option<Quote> {
        let query = [("channel", place.chat.as_str()), ("ts", place.thread.as_ref()?), ("limit", "1")];
        let start =
            self.slack.web.get::<History>("conversations.replies", &query).await.ok()?.messages.into_iter().next()?;
        Some(Quote { sender: self.sender(&start).await.name, text: self.readable(&start.text).await })
    }

    async fn chat(&mut self, message: &Message) -> Received {
        let (sender, private) = (self.sender(message).await, message.channel.starts_with('D'));
        Received {
            place: Place {
                chat: message.channel.clone(),
                thread: message.thread_ts.clone().filter(|thread| *thread != message.ts),
            },
            title: if private {
                sender.name.clone()
            } else {
                self.name("conversations.info", "channel", &message.channel).await
            },
            private,
            sender,
            ..Received::default()
        }
    }

    async fn sender(&mut self, message: &Message) -> Sender {
        let name = match &message.user {
            Some(user) => self.name("users.info", "user", user).await,
            None => message.username.clone().unwrap_or_default(),
        };
        Sender {
            id: message.user.clone().or_else(|| message.bot_id.clone()).unwrap_or_default(),
            name,
            is_bot: message.bot_id.is_some(),
        }
    }

    /// The id will do where the name cannot be had.
    async fn name(&mut self, method: &str, key: &str, id: &str) -> String {
        if let Some(name) = self.names.get(id) {
            return name.clone();
        }
        let Ok(info) = self.tolerate::<Info>(self.slack.web.get(method, &[(key, id)]).await) else { return id.into() };
        if self.names.len() == KEPT {
            self.names.clear();
        }
        let name = info.and_then(|Info { user }| user.real_name.or(user.name)).unwrap_or_else(|| id.into());
        self.names.entry(id.into()).or_insert(name).clone()
    }

    /// Turns `<@U1>`, `<#C1|name>` and `<url|label>` into what a person sees.
    async fn readable(&mut self, text: &str) -> String {
        let mut pieces = text.split('<');
        let mut readable = pieces.next().unwrap_or_default().to_owned();
        for piece in pieces {
            let (inside, after) = piece.split_once('>').unwrap_or(("", piece));
            let (target, label) = inside.split_once('|').unwrap_or((inside, ""));
            readable += &*match target.split_at_checked(1) {
                Some(("@", user)) => format!("@{}", self.name("users.info", "user", user).await),
                Some(("#", channel)) => format!("#{}", self.name("conversations.info", "channel", channel).await),
                Some(("!", special)) if label.is_empty() => format!("@{special}"),
                _ if label.is_empty() => target.into(),
                // Slack makes a link of any bare domain or address, also inside a command.
                _ if target.starts_with('!') || target.ends_with(label) => label.into(),
                _ => format!("{label} ({target})"),
            };
            readable += after;
        }
        readable.replace("&lt;", "<").replace("&gt;", ">").replace("&amp;", "&")
    }

    /// A missing scope or a closed channel is told to the owner, and stops nothing else.
    fn tolerate<T>(&self, result: Result<T, Fault>) -> Result<Option<T>, Fault> {
        match result {
            Err(Fault::Lasting(cause)) => {
                self.host.advise(&cause);
                Ok(None)
            }
            other => other.map(Some),
        }
    }
}
