//! What is particular to Matrix. The people here use a real client.

use creel_tests::{
    assert_has,
    chat::{Kind, TOKEN, matrix::synapse},
    eventually, until,
};
use matrix_sdk::{
    Client, Room, RoomMemberships,
    attachment::AttachmentConfig,
    config::SyncSettings,
    room::MessagesOptions,
    ruma::{OwnedUserId, events::room::message::RoomMessageEventContent},
};

use super::{MEMBER, OWNER, Setting};

impl Setting {
    fn user(&self, person: u64) -> OwnedUserId {
        self.service.world.borrow().people_ids[&person].parse().unwrap()
    }

    /// An encrypted room, to which the person has invited the bot.
    async fn invitation_by(&self, person: u64) -> Room {
        let client = Client::builder().homeserver_url(synapse()).build().await.unwrap();
        client.matrix_auth().login_username(self.user(person), TOKEN).await.unwrap();
        client.sync_once(SyncSettings::new().timeout(Default::default())).await.unwrap();
        client.create_dm(&self.user(99)).await.unwrap()
    }
}

async fn sync(room: &Room) {
    room.client().sync_once(SyncSettings::new().timeout(std::time::Duration::from_millis(200))).await.unwrap();
}

async fn has_joined(room: &Room) -> bool {
    sync(room).await;
    room.members(RoomMemberships::JOIN).await.unwrap().len() == 2
}

async fn say(room: &Room, text: &str) {
    room.send(RoomMessageEventContent::text_plain(text)).await.unwrap();
}

/// How many encrypted messages hold the text, once one does.
async fn reads(room: &Room, text: &str) -> usize {
    eventually(text, async || {
        sync(room).await;
        let events = room.messages(MessagesOptions::backward()).await.unwrap().chunk;
        let found =
            events.iter().filter(|event| event.encryption_info().is_some() && event.raw().json().get().contains(text));
        Some(found.count()).filter(|count| *count > 0)
    })
    .await
}

#[tokio::test]
async fn an_encrypted_room_is_paired_and_what_came_while_creel_was_down_is_answered_once() {
    let mut setting = Setting::started(Kind::Matrix).await;
    let room = setting.invitation_by(OWNER).await;
    until("the bot joins", async || has_joined(&room).await).await;
    say(&room, &format!("/pair {}", setting.code().await)).await;
    reads(&room, "Paired").await;

    setting.creel.kill().await;
    say(&room, "while you were away").await;
    setting.start().await;
    reads(&room, "echo: while you were away").await;
    room.send_attachment("a.txt", &"text/plain".parse().unwrap(), b"sealed".into(), AttachmentConfig::new())
        .await
        .unwrap();
    reads(&room, "6 bytes").await;
    assert_eq!(setting.creel.ask("main", "/sh cat attachments/*").await, "sealed");
    assert_eq!(reads(&room, "echo: while you were away").await, 1);
    assert!(!setting.model.seen().iter().any(|seen| seen.raw.contains("this is history")));
}

#[tokio::test]
async fn the_owners_invitation_is_taken_and_the_owner_is_asked_about_anyone_elses() {
    let setting = Setting::started(Kind::Matrix).await;
    setting.pair().await;
    let (strangers, owners) = (setting.invitation_by(MEMBER).await, setting.invitation_by(OWNER).await);
    until("the bot joins", async || has_joined(&owners).await).await;
    let question = setting.service.shows(OWNER, "invited me to").await;
    assert_has!(question.text, setting.user(MEMBER).as_str());
    assert!(!has_joined(&strangers).await);
    setting.service.say(OWNER, OWNER, &question.buttons[0]);
    until("the bot joins", async || has_joined(&strangers).await).await;
    say(&strangers, "hello").await;
    reads(&strangers, "echo: hello").await;
}

#[tokio::test]
async fn whatsapp_without_a_login_and_matrix_with_a_wrong_password_say_what_to_do() {
    let mut setting = Setting::new(Kind::Matrix).await;
    setting.creel.set("MATRIX_PASSWORD", "another-password").set("WHATSAPP_NUMBER", "Shared").start().await;
    setting.creel.hears("main", "Check the MATRIX_ variables").await;
    setting.creel.hears("main", "creel channel login whatsapp").await;
}
