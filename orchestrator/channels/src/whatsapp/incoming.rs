//! From the library's events to the host's messages.
//!
//! A person, and the chat with that person, is known by the phone number wherever WhatsApp tells it, and else by the LID.

use std::{collections::HashMap, path::Path};

use async_trait::async_trait;
use serde::{Deserialize, Serialize};
use whatsapp_rust::{
    Jid, Server,
    download::DownloadParams,
    prelude::{Event, InboundMessage, MessageExt, wa},
    wacore::download::{Downloadable, MediaType},
};

use super::link::Link;
use crate::{
    Fault, Host, Media, MediaKind, Place, Quote, Received, Sender,
    message::{digest, without_leading},
};

/// Begins as the web client's ids do.
const OWN_ID_START: &str = "3EB0C4EE1";

/// The same for every attempt, so that a resend shows once.
pub fn own_id(link: &Link, key: &str) -> String {
    let rest = digest(&[&link.since.to_be_bytes(), key.as_bytes()]).to_uppercase();
    OWN_ID_START.chars().chain(rest.chars()).take(22).collect()
}

pub fn address(chat: &str) -> Result<Jid, Fault> {
    match chat.contains('@') {
        true => chat.parse().map_err(|_| Fault::Lasting(format!("{chat} is no WhatsApp chat"))),
        false => Ok(Jid::pn(chat.trim_start_matches('+'))),
    }
}

#[async_trait]
pub trait Contacts: Send + Sync {
    async fn phone_of(&self, lid: &Jid) -> Option<String>;
    async fn subject_of(&self, group: &Jid) -> Option<String>;
}

pub struct Me {
    pub link: Link,
    pub lid: Option<Jid>,
    pub shared: bool,
}

pub struct Inbox<C> {
    pub me: Me,
    pub contacts: C,
    pub subjects: HashMap<Jid, String>,
}

impl<C: Contacts> Inbox<C> {
    /// An error ends the connection.
    pub async fn notice(&mut self, host: &dyn Host, event: &Event, folder: &Path) -> Result<(), Fault> {
        let Link { number, since } = &self.me.link;
        match event {
            Event::Connected(_) => {
                host.connected(&format!("+{number}"));
                // Once for each login, so that `creel owner remove` holds.
                if self.me.shared && host.recall("paired").await? != Some(since.to_string()) {
                    host.pair(number, &Sender { id: number.clone(), name: "Owner".into(), is_bot: false }).await?;
                    host.remember("paired", &since.to_string()).await?;
                }
            }
            Event::Disconnected(_) => host.interrupted("the connection was lost"),
            Event::GroupUpdate(_) => self.subjects.clear(),
            // A message that the phone had to send again does not pass the hook.
            Event::Messages(batch) if !batch.hook_committed => self.take(host, &batch.messages).await?,
            Event::LoggedOut(_) => drop(Link::remove(folder)?),
            Event::TemporaryBan(ban) => {
                host.advise("WhatsApp has banned this account for a time");
                return Err(Fault::wait((ban.expire.num_seconds() as f64).max(3600.0)));
            }
            Event::ClientOutdated(_) => {
                return Err(Fault::Setup("WhatsApp finds this client too old. Upgrade Creel".into()));
            }
            Event::StreamReplaced(_) => {
                return Err(Fault::Setup("another program uses this login. Stop that one".into()));
            }
            _ => {}
        }
        Ok(())
    }

    pub async fn take(&mut self, host: &dyn Host, batch: &[InboundMessage]) -> Result<(), Fault> {
        for message in batch {
            if let Some(received) = self.read(host, message).await? {
                host.receive(received).await?;
            }
        }
        Ok(())
    }

    async fn person(&self, jid: &Jid, other_form: Option<&Jid>) -> String {
        match (jid.server, other_form.filter(|other| other.is_pn())) {
            (Server::Lid, _) if self.me.lid.as_ref().is_some_and(|own| own.user == jid.user) => {
                self.me.link.number.clone()
            }
            (Server::Lid, Some(phone)) => phone.user.to_string(),
            (Server::Lid, None) => self.contacts.phone_of(jid).await.unwrap_or_else(|| jid.to_non_ad_string()),
            (Server::Pn, _) => jid.user.to_string(),
            _ => jid.to_non_ad_string(),
        }
    }

    async fn read(
        &mut self,
        host: &dyn Host,
        InboundMessage { message, info, .. }: &InboundMessage,
    ) -> Result<Option<Received>, Fault> {
        let (source, message, own) = (&info.source, message.get_base_message(), self.me.link.number.clone());
        let ours = source.is_from_me && (info.id.starts_with(OWN_ID_START) || !self.me.shared);
        let (mut text, media) = (words(message), media(message));
        let is_chat = matches!(source.chat.server, Server::Pn | Server::Lid | Server::Group);
        if ours || !is_chat || info.timestamp.timestamp() < self.me.link.since || (text.is_empty() && media.is_none()) {
            return Ok(None);
        }
        let sender =
            if source.is_from_me { own.clone() } else { self.person(&source.sender, source.sender_alt.as_ref()).await };
        let other_form = if source.is_from_me {
            source.recipient_alt.as_ref().or(info.peer_recipient_pn.as_ref())
        } else {
            source.sender_alt.as_ref()
        };
        let chat = self.person(&source.chat, other_form).await;
        let by_lid = source.chat.to_non_ad_string();
        if source.chat.is_lid()
            && chat != by_lid
            && host.followed().await?.iter().any(|(place, _)| place.chat == by_lid)
        {
            host.moved(&by_lid, &chat).await?;
        }
        if source.is_group && !self.subjects.contains_key(&source.chat) {
            let subject = self.contacts.subject_of(&source.chat).await;
            self.subjects.extend(subject.map(|subject| (source.chat.clone(), subject)));
        }

        let (context, mut addressed) = (context(message), false);
        for jid in context.iter().flat_map(|context| &context.mentioned_jid).filter_map(|jid| jid.parse::<Jid>().ok()) {
            let (person, written) = (self.person(&jid, None).await, format!("@{}", jid.user));
            // On a shared number, such a mention means the owner.
            if person == own && !self.me.shared {
                (addressed, text) = (true, without_leading(&text, &written).into());
            }
            text = text.replace(&written, &format!("@{person}"));
        }
        let mut quote = None;
        if let Some((context, quoted)) =
            context.and_then(|context| Some((context, context.quoted_message.as_option()?)))
        {
            addressed |= context.stanza_id.as_ref().is_some_and(|id| id.starts_with(OWN_ID_START));
            let author = context.participant.as_ref().and_then(|jid| jid.parse().ok()).unwrap_or_default();
            quote = Some(Quote { sender: self.person(&author, None).await, text: words(quoted.get_base_message()) });
        }
        Ok(Some(Received {
            title: match self.subjects.get(&source.chat) {
                Some(subject) => subject.clone(),
                None if source.is_group || source.is_from_me => chat.clone(),
                None => info.push_name.clone(),
            },
            private: !source.is_group && (!self.me.shared || chat == own),
            place: Place { chat, thread: None },
            // An id is the sender's own choice.
            id: digest(&[sender.as_bytes(), info.id.as_bytes()]),
            cursor: None,
            sender: Sender { id: sender, name: info.push_name.clone(), is_bot: source.sender.server == Server::Bot },
            text: if message.is_forwarded() { format!("(forwarded) {text}") } else { text },
            addressed,
            quote,
            media: media.into_iter().collect(),
        }))
    }
}

fn words(message: &wa::Message) -> String {
    message.text_content().or(message.get_caption()).unwrap_or_default().into()
}

fn context(message: &wa::Message) -> Option<&wa::ContextInfo> {
    macro_rules! first_of {
        ($($kind:ident),*) => { None$(.or_else(|| message.$kind.as_option()?.context_info.as_option()))* };
    }
    first_of!(extended_text_message, image_message, video_message, audio_message, document_message, sticker_message)
}

#[derive(Clone, Copy, Serialize, Deserialize)]
enum Kind {
    Image,
    Video,
    Audio,
    Document,
}

/// What it takes to fetch and decrypt a file.
#[derive(Serialize, Deserialize)]
struct Source {
    kind: Kind,
    path: String,
    key: Vec<u8>,
    hash: Vec<u8>,
    encrypted_hash: Vec<u8>,
    bytes: u64,
}

pub fn download_of(source: &str) -> Result<DownloadParams, Fault> {
    let Source { kind, path, key, hash, encrypted_hash, bytes } = serde_json::from_str(source)?;
    let kind = match kind {
        Kind::Image => MediaType::Image,
        Kind::Video => MediaType::Video,
        Kind::Audio => MediaType::Audio,
        Kind::Document => MediaType::Document,
    };
    Ok(DownloadParams::encrypted(path, &key, &hash, &encrypted_hash, bytes, kind))
}

fn media(message: &wa::Message) -> Option<Media> {
    let file = |kind, name: &str, file: &dyn Downloadable| {
        let source = || {
            let (key, hash, encrypted_hash) =
                (file.media_key()?.into(), file.file_sha256()?.into(), file.file_enc_sha256()?.into());
            serde_json::to_string(&Source {
                kind,
                path: file.direct_path()?.into(),
                key,
                hash,
                encrypted_hash,
                bytes: file.file_length()?,
            })
            .ok()
        };
        Media { kind: MediaKind::Other, name: name.into(), bytes: file.file_length(), source: source() }
    };
    let audio = |audio: &wa::message::AudioMessage| Media {
        kind: if audio.ptt == Some(true) { MediaKind::Voice } else { MediaKind::Other },
        ..file(Kind::Audio, "audio.ogg", audio)
    };
    let place = |place: &wa::message::LocationMessage| {
        Media::described(format!(
            "a place: {}, {}",
            place.degrees_latitude.unwrap_or_default(),
            place.degrees_longitude.unwrap_or_default()
        ))
    };
    (message.image_message.as_option().map(|image| file(Kind::Image, "photo.jpg", image)))
        .or(message.video_message.as_option().map(|video| file(Kind::Video, "video.mp4", video)))
        .or(message.audio_message.as_option().map(audio))
        .or(message
            .document_message
            .as_option()
            .map(|own| file(Kind::Document, own.file_name.as_deref().unwrap_or("file"), own)))
        .or(message.location_message.as_option().map(place))
        .or(message.sticker_message.as_option().map(|_| Media::described("a sticker".into())))
        .or(message
            .contact_message
            .as_option()
            .map(|card| Media::described(format!("a contact: {}", card.vcard.as_deref().unwrap_or_default()))))
}
