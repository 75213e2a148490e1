//! Reads Telegram's messages.

use frankenstein::types::{CallbackQuery, Chat, ChatType, MaybeInaccessibleMessage, Message, MessageEntityType, User};

use crate::{Media, MediaKind, Place, Quote, Received, Sender, message::without_leading};

pub struct Identity {
    /// The bot's and its pool's.
    pub ids: Vec<u64>,
    pub mention: String,
}

/// `None` for a message of our own.
pub fn message(message: &Message, me: &Identity) -> Option<Received> {
    let is_ours = |message: &Message| message.from.as_ref().is_some_and(|from| me.ids.contains(&from.id));
    // In a topic, every message is a reply to the topic's start.
    let replied = message.reply_to_message.as_deref().filter(|replied| replied.forum_topic_created.is_none());
    let (text, mentioned) = text(message, me);
    // Someone else wrote these words, so they must not carry the sender's authority, least of all as a command.
    let (text, forwarded) = match message.forward_origin.is_some() || message.via_bot.is_some() {
        true => (String::new(), Some(Quote { sender: "forwarded".into(), text })),
        false => (text, None),
    };
    let words = without_leading(&text, &me.mention);
    let (command, rest) = words.split_at(words.find(char::is_whitespace).unwrap_or(words.len()));
    let command = match command.find('@').map(|at| command.split_at(at)) {
        Some((command, bot)) if command.starts_with('/') && bot.eq_ignore_ascii_case(&me.mention) => command,
        _ => command,
    };
    (!is_ours(message)).then(|| Received {
        // A chat that moves numbers its messages afresh.
        id: format!("{}/{}", message.chat.id, message.message_id),
        sender: sender_of(message),
        text: format!("{}{rest}", if command == "/start" { "/help" } else { command }),
        addressed: mentioned || replied.is_some_and(is_ours),
        quote: replied
            .map(|replied| Quote {
                sender: sender_of(replied).name,
                text: message.quote.as_ref().map_or_else(|| self::text(replied, me).0, |part| part.text.clone()),
            })
            .filter(|_| forwarded.is_none())
            .or(forwarded),
        media: media(message).into_iter().collect(),
        ..in_chat(&message.chat, Some(message))
    })
}

/// Adds the next item of an album.
pub fn join(mut album: Received, next: Received) -> Received {
    album.text = format!("{}\n{}", album.text, next.text).trim().into();
    album.addressed |= next.addressed;
    album.media.extend(next.media);
    album
}

pub fn press(press: &CallbackQuery) -> Option<Received> {
    let chat = match press.message.as_ref()? {
        MaybeInaccessibleMessage::Message(message) => in_chat(&message.chat, Some(message)),
        MaybeInaccessibleMessage::InaccessibleMessage(message) => in_chat(&message.chat, None),
    };
    Some(Received {
        id: format!("press/{}", press.id),
        sender: person(&press.from),
        text: press.data.clone()?,
        addressed: true,
        ..chat
    })
}

fn in_chat(chat: &Chat, message: Option<&Message>) -> Received {
    // Replies have a thread id too, even in the General topic, and Telegram refuses a message that is sent to it.
    let topic =
        message.filter(|message| message.is_topic_message == Some(true)).and_then(|message| message.message_thread_id);
    Received {
        place: Place { chat: chat.id.to_string(), thread: topic.map(|topic| topic.to_string()) },
        title: chat.title.clone().or_else(|| chat.first_name.clone()).unwrap_or_default(),
        private: chat.type_field == ChatType::Private,
        ..Received::default()
    }
}

fn person(user: &User) -> Sender {
    let name = format!("{} {}", user.first_name, user.last_name.as_deref().unwrap_or_default());
    Sender { id: user.id.to_string(), name: name.trim().into(), is_bot: user.is_bot }
}

/// An anonymous administrator or a channel writes as a chat, under a stand-in user that many share.
fn sender_of(message: &Message) -> Sender {
    match &message.sender_chat {
        Some(chat) => Sender {
            id: chat.id.to_string(),
            name: chat.title.clone().unwrap_or_default(),
            is_bot: message.is_automatic_forward == Some(true),
        },
        None => message.from.as_deref().map(person).unwrap_or_default(),
    }
}

/// The text or caption with its hidden links, and whether it mentions the bot.
fn text(message: &Message, me: &Identity) -> (String, bool) {
    let mut text = message.text.clone().or_else(|| message.caption.clone()).unwrap_or_default();
    let (units, mut mentioned): (Vec<u16>, bool) = (text.encode_utf16().collect(), false);
    for entity in message.entities.iter().chain(&message.caption_entities).flatten() {
        let covered = units.iter().copied().skip(entity.offset.into()).take(entity.length.into());
        let covered = String::from_utf16_lossy(&covered.collect::<Vec<_>>());
        let names_us = matches!(entity.type_field, MessageEntityType::Mention | MessageEntityType::BotCommand)
            && covered.to_lowercase().ends_with(&me.mention.to_lowercase());
        mentioned |= names_us || entity.user.as_ref().is_some_and(|user| me.ids.contains(&user.id));
        text.extend(entity.url.iter().map(|url| format!("\n({covered}: {url})")));
    }
    (text, mentioned)
}

fn media(message: &Message) -> Option<Media> {
    let file = |id: &str, bytes, name: Option<&String>, default: &str| Media {
        kind: if message.voice.is_some() { MediaKind::Voice } else { MediaKind::Other },
        name: name.map_or(default, String::as_str).into(),
        bytes,
        source: Some(id.into()),
    };
    let photo = message.photo.iter().flatten().max_by_key(|size| u64::from(size.width) * u64::from(size.height));
    let kinds = [
        photo.map(|photo| file(&photo.file_id, photo.file_size, None, "photo.jpg")),
        message.voice.as_ref().map(|voice| file(&voice.file_id, voice.file_size, None, "voice.ogg")),
        message
            .document
            .as_ref()
            .map(|document| file(&document.file_id, document.file_size, document.file_name.as_ref(), "file")),
        message
            .audio
            .as_ref()
            .map(|audio| file(&audio.file_id, audio.file_size, audio.file_name.as_ref(), "audio.mp3")),
        message
            .video
            .as_ref()
            .map(|video| file(&video.file_id, video.file_size, video.file_name.as_ref(), "video.mp4")),
        message.video_note.as_ref().map(|video| file(&video.file_id, video.file_size, None, "video.mp4")),
        message
            .sticker
            .as_ref()
            .map(|sticker| Media::described(format!("a sticker {}", sticker.emoji.as_deref().unwrap_or_default()))),
        message.location.as_ref().map(|at| Media::described(format!("a location: {}, {}", at.latitude, at.longitude))),
        message
            .contact
            .as_ref()
            .map(|contact| Media::described(format!("a contact: {}, {}", contact.first_name, contact.phone_number))),
        message.poll.as_ref().map(|poll| Media::described(format!("a poll: {}", poll.question))),
        message.dice.as_ref().map(|dice| Media::described(format!("a throw of {}: {}", dice.emoji, dice.value))),
        message.story.as_ref().map(|_| Media::described("a story".into())),
        message.rich_message.as_ref().map(|_| Media::described("a rich message, which cannot be read".into())),
    ];
    kinds.into_iter().flatten().next()
}
