//! Fakes of the chat services. Each speaks its service's protocol over one shared picture of a world, and refuses what
//! the service refuses. Matrix and email are real servers, joined to the same picture.
//!
//! People and chats are numbers. A chat below 100 is private, with the person of that number.

mod discord;
pub mod email;
pub mod matrix;
mod slack;
mod telegram;

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    time::Instant,
};

use axum::{
    body::Body,
    extract::{Multipart, Request, State},
    http::StatusCode,
    middleware::{self, Next},
    response::{IntoResponse, Response},
};
use chrono::{DateTime, Utc};
use serde_json::Value;
use tokio::sync::watch;

use crate::{creel::Creel, eventually};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Telegram,
    Discord,
    Slack,
    Matrix,
    Email,
}

impl Kind {
    /// Whether the service shows a resent message once.
    pub fn is_idempotent(self) -> bool {
        matches!(self, Self::Discord | Self::Matrix)
    }
}

pub const TOKEN: &str = "99:made-up-bot-token-5d1c";
const BOT: u64 = 99;
/// The text of the bot's message that a [`Post`] can reply to.
pub const EARLIER: &str = "what the bot said earlier";

/// Something that a person does.
#[derive(Clone, Debug, Default)]
pub struct Post {
    pub chat: u64,
    pub thread: Option<u64>,
    pub from: u64,
    pub text: String,
    /// It starts with the service's own mention of the bot.
    pub mentions: bool,
    pub replies_to_bot: bool,
    pub from_bot: bool,
    /// The text is the command of a button that is pressed.
    pub presses: bool,
    pub file: Option<(String, Vec<u8>)>,
    pub voice: bool,
    /// Telegram only: fields to add to the message.
    pub more: Value,
    pub at: DateTime<Utc>,
}

impl Post {
    pub fn new(chat: u64, from: u64, text: &str) -> Self {
        Self { chat, from, text: text.into(), ..Self::default() }
    }
}

/// Something that the bot has sent.
#[derive(Clone, Debug, Default)]
pub struct Sent {
    pub chat: u64,
    pub thread: Option<u64>,
    /// With its markup.
    pub text: String,
    pub file: Option<(String, Vec<u8>)>,
    /// Their commands.
    pub buttons: Vec<String>,
    /// The sending bot's id on Telegram, the nonce on Discord, the event's id on Matrix, and a mail's headers.
    pub key: String,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Trouble {
    None,
    RateLimit {
        seconds: u64,
    },
    BadMarkup,
    /// The service takes the message, and the answer is lost.
    DropsTheConnection,
    Forbidden,
    /// Telegram only.
    MovedTo(u64),
}

#[derive(Default)]
pub struct World {
    pub posts: Vec<Post>,
    pub sent: Vec<Sent>,
    /// Each attempt to send or to show typing: the chat, and when.
    pub calls: Vec<(u64, Instant)>,
    pub typing: Vec<(u64, Option<u64>)>,
    /// What the next attempts to send meet.
    pub troubles: VecDeque<Trouble>,
    pub offline: bool,
    /// How many files have been asked for, and whether they are made to wait.
    pub downloads: u32,
    pub holds_downloads: bool,
    /// The posts that the service will not deliver again by itself.
    pub acknowledged: BTreeSet<usize>,
    /// Raising it cuts every connection.
    pub epoch: u64,
    pub logins: u32,
    pub resumes: u32,
    pub refuses_resumes: bool,
    /// The service's usual set-up fault: a second poller, no content intent, a missing scope.
    pub misconfigured: bool,
    /// Calls that only change the bot: its menu and its name.
    pub profile: Vec<String>,
    /// For a real server: what Creel needs to reach it, and the ids that it has given to chats and people.
    pub variables: Vec<(&'static str, String)>,
    pub chat_ids: BTreeMap<u64, String>,
    pub people_ids: BTreeMap<u64, String>,
    /// Email only: shell commands to run beside the servers.
    pub commands: Vec<String>,
}

#[derive(Clone)]
pub struct Service {
    pub kind: Kind,
    pub world: watch::Sender<World>,
    url: watch::Sender<String>,
}

impl Service {
    pub async fn start(kind: Kind) -> Self {
        let service = Self { kind, world: Default::default(), url: Default::default() };
        let router = match kind {
            Kind::Telegram => telegram::router(),
            Kind::Discord => discord::router(),
            Kind::Slack => slack::router(),
            Kind::Matrix => matrix::start(&service).await,
            Kind::Email => return email::start(service).await,
        };
        let outage = async |State(service): State<Self>, request: Request, next: Next| {
            let offline = service.world.borrow().offline;
            if offline { StatusCode::BAD_GATEWAY.into_response() } else { next.run(request).await }
        };
        let router = router.layer(middleware::from_fn_with_state(service.clone(), outage)).with_state(service.clone());
        service.url.send_replace(crate::listen(router).await);
        service
    }

    fn url(&self) -> String {
        self.url.borrow().clone()
    }

    pub fn name(&self) -> String {
        format!("{:?}", self.kind).to_lowercase()
    }

    pub fn configure(&self, creel: &mut Creel) {
        let name = self.name().to_uppercase();
        creel.env.extend(self.world.borrow().variables.iter().map(|(name, value)| ((*name).into(), value.clone())));
        match self.kind {
            Kind::Email => return,
            Kind::Matrix => creel.set("MATRIX_HOMESERVER", self.url()),
            _ => creel.set(&format!("{name}_API_URL"), self.url()).set(&format!("{name}_BOT_TOKEN"), TOKEN),
        };
        if self.kind == Kind::Slack {
            creel.set("SLACK_APP_TOKEN", slack::APP_TOKEN);
        }
    }

    /// As it is written in `group.toml`.
    pub fn chat_id(&self, chat: u64) -> String {
        let id = match self.kind {
            Kind::Telegram => telegram::chat_id(chat).to_string(),
            Kind::Discord => chat.to_string(),
            Kind::Slack => slack::channel_id(chat),
            Kind::Matrix => self.world.borrow().chat_ids[&chat].clone(),
            Kind::Email => email::address(chat),
        };
        format!("{}:{id}", self.name())
    }

    pub fn sender_id(&self, person: u64) -> String {
        let made_up = format!("{}{person}", if self.kind == Kind::Slack { "U" } else { "" });
        format!("{}:{}", self.name(), self.world.borrow().people_ids.get(&person).unwrap_or(&made_up))
    }

    pub fn change(&self, change: impl FnOnce(&mut World)) {
        self.world.send_modify(change);
    }

    pub fn post(&self, post: Post) {
        self.change(|world| world.posts.push(Post { at: Utc::now(), ..post }));
    }

    pub fn say(&self, chat: u64, from: u64, text: &str) {
        self.post(Post::new(chat, from, text));
    }

    pub fn sent_to(&self, chat: u64) -> Vec<Sent> {
        self.world.borrow().sent.iter().filter(|sent| sent.chat == chat).cloned().collect()
    }

    /// Waits for a message in the chat that holds `part`.
    pub async fn shows(&self, chat: u64, part: &str) -> Sent {
        let what = format!("chat {chat} shows {part:?}");
        let found = async || {
            self.sent_to(chat)
                .into_iter()
                .find(|sent| sent.text.contains(part) || sent.file.as_ref().is_some_and(|file| file.0 == part))
        };
        eventually(&what, found).await
    }

    /// Records a valid message, unless trouble is due. Where keys count, a repeat is not recorded again.
    fn accept(&self, sent: Sent) -> Trouble {
        let mut met = Trouble::None;
        self.change(|world| {
            world.calls.push((sent.chat, Instant::now()));
            met = world.troubles.pop_front().unwrap_or(Trouble::None);
            let repeat = self.kind.is_idempotent()
                && world.sent.iter().any(|earlier| !sent.key.is_empty() && earlier.key == sent.key);
            if matches!(met, Trouble::None | Trouble::DropsTheConnection) && !repeat {
                world.sent.push(sent);
            }
        });
        met
    }

    fn show_typing(&self, chat: u64, thread: Option<u64>) {
        self.change(|world| {
            world.calls.push((chat, Instant::now()));
            world.typing.push((chat, thread));
        });
    }

    fn file(&self, post: &str) -> Vec<u8> {
        self.world.borrow().posts[post.parse::<usize>().unwrap()].file.clone().unwrap().1
    }

    /// Ends when every connection is to be cut.
    async fn cut(&self) {
        let epoch = self.world.borrow().epoch;
        self.world.subscribe().wait_for(|world| world.epoch != epoch || world.offline).await.unwrap();
    }

    /// For a real server, which takes posts whether or not Creel can reach it.
    async fn post_number(&self, index: usize) -> Post {
        self.world.subscribe().wait_for(|world| world.posts.len() > index).await.unwrap().posts[index].clone()
    }

    /// Waits for the post at `index`. `None` if the connection is to be cut first.
    async fn next_post(&self, index: usize, epoch: u64) -> Option<Post> {
        let mut changes = self.world.subscribe();
        let world = changes.wait_for(|world| world.epoch != epoch || world.posts.len() > index).await.unwrap();
        (world.epoch == epoch).then(|| world.posts[index].clone())
    }
}

fn dropped_connection() -> Response {
    Body::from_stream(futures_util::stream::iter([Err::<String, _>(std::io::Error::other("dropped"))])).into_response()
}

/// A form's text fields as an object, and its file.
async fn read_form(mut form: Multipart) -> (Value, Option<(String, Vec<u8>)>) {
    let (mut fields, mut file) = (Value::Null, None);
    while let Some(field) = form.next_field().await.unwrap() {
        match (field.name().unwrap().to_owned(), field.file_name().map(String::from)) {
            (_, Some(name)) => file = Some((name, field.bytes().await.unwrap().into())),
            (name, None) => fields[name] = field.text().await.unwrap().parse().unwrap(),
        }
    }
    (fields, file)
}

/// Every string under `key`, at any depth.
fn strings_under(value: &Value, key: &str) -> Vec<String> {
    let children: Vec<&Value> = value
        .as_array()
        .into_iter()
        .flatten()
        .chain(value.as_object().into_iter().flat_map(|object| object.values()))
        .collect();
    value[key]
        .as_str()
        .map(String::from)
        .into_iter()
        .chain(children.into_iter().flat_map(|child| strings_under(child, key)))
        .collect()
}
