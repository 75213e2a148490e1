//! Chat services, behind one trait. A channel knows nothing of groups, the queue or the store.
//!
//! Whatever all channels share (backoff, triggers, pairing, the outbox) is the host's work, not a channel's.

// With only some services compiled in, parts of what they share go unused.
#![cfg_attr(
    not(all(
        feature = "discord",
        feature = "email",
        feature = "matrix",
        feature = "slack",
        feature = "telegram",
        feature = "whatsapp"
    )),
    allow(dead_code, unused)
)]
// The Matrix client's futures nest deeply.
#![recursion_limit = "256"]

mod account;
#[cfg(feature = "discord")]
mod discord;
#[cfg(feature = "email")]
mod email;
mod fault;
mod http;
pub mod markdown;
#[cfg(feature = "matrix")]
mod matrix;
mod message;
#[cfg(feature = "slack")]
mod slack;
#[cfg(feature = "telegram")]
mod telegram;
#[cfg(feature = "whatsapp")]
mod whatsapp;

use std::{convert::Infallible, time::Duration};

pub use account::{Account, LoginCode, MailAccount, MailServer, MatrixAccount, WhatsAppAccount};
use async_trait::async_trait;
pub use fault::Fault;
pub use message::{Button, File, Media, MediaKind, Place, Quote, Received, Sender, Text};

#[async_trait]
pub trait Channel: Send + Sync {
    /// Connects, and hands messages to the host until the connection is lost. The service is told that a message has
    /// arrived only after [`Host::receive`] has returned.
    async fn listen(&self, host: &dyn Host) -> Result<Infallible, Fault>;

    /// The bot's name, which shows that the credentials hold. It takes no message.
    async fn identify(&self) -> Result<String, Fault>;

    fn dialect(&self) -> &'static markdown::Dialect;

    fn footing(&self) -> Footing {
        Footing::OwnAccount
    }

    async fn send_text(&self, host: &dyn Host, place: &Place, text: &Text<'_>) -> Result<(), Fault>;

    async fn send_file(&self, host: &dyn Host, place: &Place, file: &File<'_>) -> Result<(), Fault>;

    /// Shows or ends a sign of work. Returns how soon it must be shown again to last.
    async fn typing(&self, place: &Place, on: bool) -> Result<Option<Duration>, Fault>;

    async fn download(&self, source: &str, limit: usize) -> Result<Vec<u8>, Fault>;
}

/// How Creel stands on a service.
#[derive(Clone, Copy, PartialEq)]
pub enum Footing {
    /// It has an account of its own, and the service vouches for each sender.
    OwnAccount,
    /// It shares the owner's account, so most chats are not meant for it.
    OwnersAccount,
    /// What vouches for a sender is too weak to carry the owner's authority.
    OpenToAll,
}

/// What a channel needs from Creel.
#[async_trait]
pub trait Host: Send + Sync {
    /// Returns once the message is on disk. The same id again counts once.
    async fn receive(&self, message: Received) -> Result<(), Fault>;

    /// The paired accounts on this service.
    async fn owners(&self) -> Result<Vec<String>, Fault>;

    /// Pairs an account without a code, for a login that only the owner can have made.
    async fn pair(&self, chat: &str, owner: &Sender) -> Result<(), Fault>;

    /// A chat has a new id.
    async fn moved(&self, from: &str, to: &str) -> Result<(), Fault>;

    /// The places whose messages matter, each with its last [`Received::cursor`].
    async fn followed(&self) -> Result<Vec<(Place, Option<String>)>, Fault>;

    /// A value that lasts across restarts.
    async fn recall(&self, key: &str) -> Result<Option<String>, Fault>;

    async fn remember(&self, key: &str, value: &str) -> Result<(), Fault>;

    /// The chat commands, as name and help.
    fn commands(&self) -> Vec<(&'static str, &'static str)>;

    fn connected(&self, account: &str);

    /// For a channel that is mending its connection by itself.
    fn interrupted(&self, cause: &str);

    /// Something that the owner should know, though the channel works.
    fn advise(&self, advice: &str);
}

/// A connection's events wait here while an earlier one is handled, so that its heartbeat goes on.
const WAITING_EVENTS: usize = 1024;

/// Notes that the channel listens from now on, and returns when it last began to, in seconds since 1970.
///
/// In a chat from which nothing has come yet, whatever is newer than that was missed.
async fn last_listened(host: &dyn Host) -> Result<(u64, u64), Fault> {
    let now = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
    Ok((host.recall(LISTENED).await?.and_then(|seconds| seconds.parse().ok()).unwrap_or(now), now))
}

const LISTENED: &str = "listened";
/// The most pages of 100 missed messages that are fetched for one place.
const GAP_PAGES: usize = 10;
