//! Messages in both directions, in no service's terms.

use serde::{Deserialize, Serialize};

use crate::markdown::{Dialect, Part};

/// A chat, or a thread in one, by the service's own ids.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Place {
    pub chat: String,
    pub thread: Option<String>,
}

/// With no text and no media, it only says that the chat exists.
#[derive(Clone, Debug, Default)]
pub struct Received {
    pub place: Place,
    /// The chat's.
    pub title: String,
    /// Whether the chat holds only the bot and the sender.
    pub private: bool,
    /// Unique in the chat.
    pub id: String,
    /// Where to go on reading this place after a gap. A later one is longer, or as long and greater.
    pub cursor: Option<String>,
    pub sender: Sender,
    /// Without a mention of the bot at its start.
    pub text: String,
    /// It mentions the bot, replies to it or presses its button.
    pub addressed: bool,
    pub quote: Option<Quote>,
    pub media: Vec<Media>,
}

#[derive(Clone, Debug, Default)]
pub struct Sender {
    pub id: String,
    pub name: String,
    pub is_bot: bool,
}

#[derive(Clone, Debug)]
pub struct Quote {
    pub sender: String,
    pub text: String,
}

#[derive(Clone, Debug)]
pub struct Media {
    pub kind: MediaKind,
    /// As the sender chose it. With no source, a description.
    pub name: String,
    pub bytes: Option<u64>,
    /// For [`crate::Channel::download`].
    pub source: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum MediaKind {
    Voice,
    Other,
}

impl Media {
    /// Something that is no file, such as a sticker or a place.
    pub(crate) fn described(name: String) -> Self {
        Self { kind: MediaKind::Other, name, bytes: None, source: None }
    }
}

/// To press it is to send its command. This is a stored format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Button {
    pub label: String,
    /// At most 64 bytes.
    pub command: String,
}

impl Button {
    /// Within every service's limit.
    pub(crate) fn short_label(&self) -> String {
        self.label.chars().take(37).chain(self.label.chars().nth(37).map(|_| '…')).collect()
    }
}

pub struct Text<'a> {
    pub part: &'a Part,
    /// The service has refused the markup.
    pub plain: bool,
    pub buttons: &'a [Button],
    /// A name to speak under, other than the bot's.
    pub sender: Option<&'a str>,
    /// The same for every attempt at this part, and at most 25 bytes.
    pub key: &'a str,
}

impl Text<'_> {
    pub(crate) fn body(&self) -> &str {
        if self.plain { &self.part.plain } else { &self.part.markup }
    }

    /// The body, under the sender's name if it has one.
    pub(crate) fn signed(&self, dialect: &Dialect) -> String {
        let signature = self.sender.map(|name| Part::signature(name, dialect));
        signature.map(|part| if self.plain { part.plain } else { part.markup }).unwrap_or_default() + self.body()
    }
}

pub struct File<'a> {
    pub name: &'a str,
    pub bytes: &'a [u8],
    /// As in [`Text`].
    pub key: &'a str,
}

impl File<'_> {
    pub(crate) fn media_type(&self) -> mime_guess::Mime {
        mime_guess::from_path(self.name).first_or_octet_stream()
    }
}

/// A short id that is the same for the same parts.
pub(crate) fn digest(parts: &[&[u8]]) -> String {
    hex::encode(&<sha2::Sha256 as sha2::Digest>::digest(parts.join(&0))[..12])
}

/// `text` without `mention` at its start, unless that is all there is.
pub(crate) fn without_leading<'a>(text: &'a str, mention: &str) -> &'a str {
    let split =
        text.trim_start().split_at_checked(mention.len()).filter(|(start, _)| start.eq_ignore_ascii_case(mention));
    let rest = split
        .map(|(_, rest)| rest)
        .filter(|rest| !rest.starts_with(|next: char| next.is_ascii_alphanumeric() || next == '_'));
    rest.map(|rest| rest.trim_start_matches([' ', ',', ':', '\n'])).filter(|rest| !rest.is_empty()).unwrap_or(text)
}
