//! Our side of WhatsApp, fed with the library's own events.

use std::sync::Mutex;

use whatsapp_rust::{
    chrono::DateTime,
    prelude::{BatchOrigin, Event, InboundMessage, MessageBatch, MessageField, MessageInfo},
    types::events::{ConnectFailureReason, Connected, LoggedOut},
};

use super::*;
use crate::{MediaKind, Received, Sender, markdown};

const OWN: &str = "15550001@s.whatsapp.net";
const OWN_LID: &str = "901:3@lid";
const GROUP: &str = "120@g.us";

#[derive(Default)]
struct Recorder {
    received: Mutex<Vec<Received>>,
    calls: Mutex<Vec<String>>,
    memory: Mutex<HashMap<String, String>>,
}

#[async_trait]
impl Host for Recorder {
    async fn receive(&self, message: Received) -> Result<(), Fault> {
        self.received.lock().unwrap().push(message);
        Ok(())
    }
    async fn owners(&self) -> Result<Vec<String>, Fault> {
        Ok(Vec::new())
    }
    async fn pair(&self, chat: &str, owner: &Sender) -> Result<(), Fault> {
        self.advise(&format!("pair {chat} {}", owner.id));
        Ok(())
    }
    async fn moved(&self, from: &str, to: &str) -> Result<(), Fault> {
        self.advise(&format!("moved {from} {to}"));
        Ok(())
    }
    async fn followed(&self) -> Result<Vec<(Place, Option<String>)>, Fault> {
        Ok(vec![(Place { chat: "903@lid".into(), thread: None }, None)])
    }
    async fn recall(&self, key: &str) -> Result<Option<String>, Fault> {
        Ok(self.memory.lock().unwrap().get(key).cloned())
    }
    async fn remember(&self, key: &str, value: &str) -> Result<(), Fault> {
        self.memory.lock().unwrap().insert(key.into(), value.into());
        Ok(())
    }
    fn commands(&self) -> Vec<(&'static str, &'static str)> {
        Vec::new()
    }
    fn connected(&self, _: &str) {}
    fn interrupted(&self, _: &str) {}
    fn advise(&self, advice: &str) {
        self.calls.lock().unwrap().push(advice.into());
    }
}

struct Known;

#[async_trait]
impl Contacts for Known {
    async fn phone_of(&self, lid: &Jid) -> Option<String> {
        (lid.user == "902").then(|| "15550002".into())
    }
    async fn subject_of(&self, _: &Jid) -> Option<String> {
        Some("Family".into())
    }
}

fn link() -> Link {
    Link { number: "15550001".into(), since: 1000 }
}

fn inbox(shared: bool) -> Inbox<Known> {
    Inbox { me: Me { link: link(), lid: OWN_LID.parse().ok(), shared }, contacts: Known, subjects: HashMap::new() }
}

fn info(chat: &str, sender: &str) -> MessageInfo {
    let mut info =
        MessageInfo { id: "A1".into(), timestamp: DateTime::from_timestamp(2000, 0).unwrap(), ..Default::default() };
    (info.source.chat, info.source.sender) = (chat.parse().unwrap(), sender.parse().unwrap());
    (info.source.is_from_me, info.source.is_group) = ([OWN, OWN_LID].contains(&sender), chat == GROUP);
    info
}

async fn heard(shared: bool, info: MessageInfo, message: wa::Message) -> (Option<Received>, Vec<String>) {
    let (host, message) =
        (Recorder::default(), InboundMessage::builder().message(message.into()).info(info.into()).build());
    let batch =
        MessageBatch::builder().messages([message].into()).origin(BatchOrigin::Live).hook_committed(false).build();
    inbox(shared).notice(&host, &Event::Messages(batch), "".as_ref()).await.unwrap();
    (host.received.into_inner().unwrap().pop(), host.calls.into_inner().unwrap())
}

fn with_context(text: &str, context: wa::ContextInfo) -> wa::Message {
    let own = wa::message::ExtendedTextMessage {
        text: Some(text.into()),
        context_info: MessageField::some(context),
        ..Default::default()
    };
    wa::Message { extended_text_message: MessageField::some(own), ..Default::default() }
}

#[tokio::test]
async fn a_lid_and_a_phone_number_are_one_person_and_one_chat() {
    for (chat, sender, expected) in [
        (OWN, OWN, ("15550001", "15550001", true)),
        ("901@lid", OWN_LID, ("15550001", "15550001", true)),
        ("902@lid", "902:5@lid", ("15550002", "15550002", false)),
        ("15550002@s.whatsapp.net", OWN_LID, ("15550002", "15550001", false)),
        (GROUP, "902@lid", (GROUP, "15550002", false)),
        ("903@lid", "903@lid", ("903@lid", "903@lid", false)),
    ] {
        let got = heard(true, info(chat, sender), wa::Message::text("hi")).await.0.unwrap();
        assert_eq!((got.place.chat.as_str(), got.sender.id.as_str(), got.private), expected);
        assert_eq!(got.title == "Family", chat == GROUP);
    }
    let mut told = info("903@lid", "903@lid");
    told.source.sender_alt = Some(Jid::pn("15550003"));
    assert_eq!(heard(true, told, wa::Message::text("hi")).await.1, ["moved 903@lid 15550003"]);
}

#[tokio::test]
async fn our_own_replies_history_and_status_updates_wake_nobody() {
    let old = DateTime::from_timestamp(999, 0).unwrap();
    for (shared, info) in [
        (true, MessageInfo { id: incoming::own_id(&link(), "7-0"), ..info(OWN, OWN) }),
        (false, info(GROUP, OWN)),
        (true, MessageInfo { timestamp: old, ..info(OWN, OWN) }),
        (true, info("status@broadcast", "902@lid")),
    ] {
        assert!(heard(shared, info, wa::Message::text("@Andy hi")).await.0.is_none());
    }
    assert!(heard(true, info(OWN, OWN), wa::Message::text("*Andy:*\nthe owner typed this")).await.0.is_some());
}

#[tokio::test]
async fn a_mention_under_a_lid_or_a_reply_addresses_the_assistant() {
    let mention = with_context(
        "@901 ask @902",
        wa::ContextInfo { mentioned_jid: vec!["901@lid".into(), "902@lid".into()], ..Default::default() },
    );
    let got = heard(false, info(GROUP, "902@lid"), mention.clone()).await.0.unwrap();
    assert_eq!((got.addressed, got.text.as_str()), (true, "ask @15550002"));
    assert!(!heard(true, info(GROUP, "902@lid"), mention).await.0.unwrap().addressed);

    let (stanza_id, quoted_message) =
        (Some(incoming::own_id(&link(), "7-0")), MessageField::some(wa::Message::text("earlier")));
    let reply = with_context(
        "/sh x",
        wa::ContextInfo { stanza_id, quoted_message, is_forwarded: Some(true), ..Default::default() },
    );
    let got = heard(true, info(GROUP, OWN), reply).await.0.unwrap();
    assert_eq!(
        (got.addressed, got.text.as_str(), got.quote.unwrap().text.as_str()),
        (true, "(forwarded) /sh x", "earlier")
    );
}

#[tokio::test]
async fn a_voice_note_carries_what_its_download_needs() {
    let (media_key, hash) = (Some(vec![7; 32]), Some(vec![1; 32]));
    let audio = wa::message::AudioMessage {
        ptt: Some(true),
        direct_path: Some("/v/a".into()),
        media_key,
        file_sha256: hash.clone(),
        file_enc_sha256: hash,
        file_length: Some(9),
        ..Default::default()
    };
    let message = wa::Message { audio_message: MessageField::some(audio), ..Default::default() };
    let media = heard(true, info(OWN, OWN), message).await.0.unwrap().media.remove(0);
    let download = incoming::download_of(&media.source.unwrap()).unwrap();
    assert_eq!(
        (media.kind, download.direct_path.as_str(), download.media_key),
        (MediaKind::Voice, "/v/a", Some(vec![7; 32]))
    );
}

#[tokio::test]
async fn the_self_chat_is_paired_once_and_a_logout_says_what_to_do() {
    let (host, folder) = (Recorder::default(), tempfile::tempdir().unwrap());
    link().write(folder.path()).unwrap();
    for shared in [false, true, true] {
        inbox(shared).notice(&host, &Event::Connected(Connected::builder().build()), folder.path()).await.unwrap();
    }
    assert_eq!(*host.calls.lock().unwrap(), ["pair 15550001 15550001"]);

    let logout =
        Event::LoggedOut(LoggedOut::builder().on_connect(false).reason(ConnectFailureReason::LoggedOut).build());
    let ended = inbox(true).notice(&host, &logout, folder.path()).await.unwrap_err();
    assert!(matches!(&ended, Fault::Setup(remedy) if remedy.contains("creel channel login whatsapp")));
    let channel = WhatsApp::new(WhatsAppAccount { signature: None, folder: folder.path().into() });
    assert_eq!(channel.listen(&host).await.unwrap_err(), ended);
}

#[test]
fn a_reply_is_in_whatsapps_markup_and_on_a_shared_number_signed() {
    let part = &markdown::parts("**a** *b* ~~c~~ `d<` [e](https://e.example)", &WHATSAPP, false)[0];
    let text = Text { part, plain: false, buttons: &[], sender: None, key: "" };
    let signed = |signature| WhatsApp::new(WhatsAppAccount { signature, folder: "".into() }).signed(&text);
    assert_eq!(signed(None), "*a* _b_ ~c~ `d<` e (https://e.example)");
    assert_eq!(signed(Some("Andy".into())), format!("*Andy:*\n{}", signed(None)));
}
