//! What is particular to one service, and what needs testing on only one.

use creel_tests::{
    assert_has,
    chat::{Kind, Post, Service, TOKEN, Trouble},
    model::{Part, order},
    until,
};
use serde_json::json;

use super::{FAMILY, MEMBER, OWNER, Setting};

#[tokio::test]
async fn set_up_faults_are_named_and_a_broken_channel_stops_no_other() {
    let mut setting = Setting::new(Kind::Slack).await;
    let (telegram, discord) = (Service::start(Kind::Telegram).await, Service::start(Kind::Discord).await);
    for service in [&telegram, &discord, &setting.service] {
        service.change(|world| world.misconfigured = true);
        service.configure(&mut setting.creel);
    }
    setting.start().await;
    setting.creel.hears("main", "another program is polling").await;
    setting.creel.hears("main", "Message Content Intent").await;
    assert_has!(
        setting.creel.output(&["status"]).await,
        "slack: connected",
        "lacks the scope channels:history",
        "discord: down"
    );
    setting.service.say(FAMILY, MEMBER, "!chatid");
    setting.service.shows(FAMILY, "slack:C500").await;
    telegram.change(|world| world.misconfigured = false);
    until("privacy is named", async || setting.creel.output(&["status"]).await.contains("/setprivacy")).await;

    setting.creel.stop().await;
    setting.creel.set("TELEGRAM_BOT_TOKEN", "99:another-token-77").env.remove("SLACK_APP_TOKEN");
    setting.creel.start().await;
    setting.creel.hears("main", "Telegram refuses the token").await;
    setting.creel.hears("main", "SLACK_APP_TOKEN must be set").await;
    assert!(![setting.creel.log(), setting.creel.output(&["status"]).await].concat().contains("another-token"));
}

#[tokio::test]
async fn a_pairing_code_limits_guesses_and_is_void_once_others_have_seen_it() {
    let setting = Setting::started(Kind::Telegram).await;
    let Setting { creel, service, .. } = &setting;
    let code = setting.code().await;
    (0..10).for_each(|_| service.say(MEMBER, MEMBER, "/pair AAAA-AAAA"));
    service.say(OWNER, OWNER, &format!("/pair {code}"));
    until("it is refused", async || creel.log().contains("telegram:7 sent a pairing code")).await;
    let code = setting.code().await;
    service.say(FAMILY, OWNER, &format!("@Andy /pair {code}"));
    creel.hears("main", "is void").await;
    assert!(service.world.borrow().sent.is_empty() && !creel.output(&["audit"]).await.contains(&code));

    setting.pair().await;
    let origin = json!({"forward_origin": {"type": "hidden_user", "date": 0, "sender_user_name": "x"}});
    service.post(Post { more: origin, ..Post::new(OWNER, OWNER, "/register telegram:666 main") });
    service.shows(OWNER, "echo:").await;
    assert!(!creel.read("groups/main/group.toml").contains("666"), "a forwarded message is no command");
    service.say(600, OWNER, "/register club");
    service.shows(600, "club").await;
    service.say(FAMILY, OWNER, "/sh echo '*raw* <b>'");
    assert_eq!(service.shows(FAMILY, "raw").await.text, "<pre>*raw* &lt;b&gt;</pre>");
    creel.output(&["owner", "remove", "telegram:7"]).await;
    service.say(FAMILY, OWNER, "/sh true");
    service.shows(FAMILY, "Only the owner").await;
}

#[tokio::test]
async fn a_telegram_group_that_becomes_a_supergroup_keeps_its_group_tasks_and_history() {
    let setting = Setting::started(Kind::Telegram).await;
    let Setting { creel, service, model } = &setting;
    service.say(FAMILY, MEMBER, "@Andy before");
    service.shows(FAMILY, "before").await;
    creel
        .post(
            "tasks",
            json!({"group": "family", "chat": "telegram:-500", "schedule": "@yearly", "script": "echo task"}),
        )
        .await;
    service.post(Post { more: json!({"migrate_from_chat_id": -500}), ..Post::new(501, MEMBER, "") });
    service.post(Post { more: json!({"migrate_to_chat_id": -501}), ..Post::new(FAMILY, MEMBER, "") });
    service.post(Post { more: json!({"message_id": 1}), ..Post::new(501, MEMBER, "@Andy after") });
    service.shows(501, "after").await;
    assert_eq!(model.seen()[1].history[0], Part::Said("@Andy before".into()));

    service.change(|world| world.troubles.push_back(Trouble::MovedTo(502)));
    creel.post("tasks/1/run", json!({})).await;
    service.shows(502, "task").await;
    assert_eq!(creel.get("tasks/1").await["chat"], "telegram:-502");
    assert_eq!(creel.get("groups/family").await["settings"]["chats"], json!(["telegram:-502"]));
}

#[tokio::test]
async fn a_telegram_album_is_one_message_and_commands_name_their_bot() {
    let setting = Setting::started(Kind::Telegram).await;
    let Setting { service, model, .. } = &setting;
    for caption in ["@Andy compare", "", ""] {
        let file = Some(("a.png".into(), b"\x89PNG".into()));
        service.post(Post { file, more: json!({"media_group_id": "1"}), ..Post::new(FAMILY, MEMBER, caption) });
        tokio::task::yield_now().await;
    }
    service.shows(FAMILY, "compare").await;
    assert_eq!(model.seen()[0].history.iter().filter(|part| **part == Part::Image).count(), 3);
    service.say(FAMILY, MEMBER, "/help@other_bot");
    service.post(Post { more: json!({"chat": "of an unknown shape"}), ..Post::new(FAMILY, MEMBER, "") });
    service.say(FAMILY, MEMBER, "/chatid@Creel_Bot");
    service.shows(FAMILY, "telegram:-500").await;
    assert_eq!(setting.settled().await.len(), 2);
    assert_has!(service.world.borrow().profile[0].clone(), "\"command\":\"approve\"");
}

#[tokio::test]
async fn a_pool_bot_is_renamed_for_a_sender_and_stays_assigned() {
    let mut setting = Setting::new(Kind::Telegram).await;
    setting.creel.set("TELEGRAM_BOT_POOL", format!("1{TOKEN}, 2{TOKEN}"));
    for names in [["Cook", "Critic", "Guest"], ["Guest", "Critic", "Cook"]] {
        setting.start().await;
        let before = setting.service.sent_to(FAMILY).len();
        let calls = names.map(|name| ("send_message", json!({"text": "yes", "sender": name})));
        setting.service.post(Post { mentions: true, ..Post::new(FAMILY, MEMBER, &order(&calls)) });
        until("all four are sent", async || setting.service.sent_to(FAMILY).len() == before + 4).await;
        setting.settled().await;
        setting.creel.stop().await;
    }
    let spoken = setting.service.sent_to(FAMILY).into_iter().filter(|sent| sent.text.ends_with("yes"));
    let spoken: Vec<_> = spoken.map(|sent| format!("{} {}", sent.key, sent.text)).collect();
    assert_eq!(spoken, ["199 yes", "299 yes", "99 <b>Guest:</b>\nyes", "99 <b>Guest:</b>\nyes", "299 yes", "199 yes"]);
    let renames: Vec<_> =
        setting.service.world.borrow().profile.iter().filter(|call| !call.starts_with("99")).cloned().collect();
    assert_eq!(renames, ["199 {\"name\":\"Cook\"}", "299 {\"name\":\"Critic\"}"]);
}

#[tokio::test]
async fn discord_resumes_and_when_every_resume_is_refused_logs_in_afresh_and_fetches_the_gap() {
    let setting = Setting::started(Kind::Discord).await;
    let service = &setting.service;
    let logins_and_resumes = || (service.world.borrow().logins, service.world.borrow().resumes);
    service.change(|world| world.epoch += 1);
    service.say(FAMILY, MEMBER, "@Andy resumed");
    service.shows(FAMILY, "resumed").await;
    assert_eq!(logins_and_resumes(), (1, 1));

    service.change(|world| (world.refuses_resumes, world.epoch) = (true, world.epoch + 1));
    (0..120).for_each(|number| service.say(FAMILY, MEMBER, &format!("chatter {number}")));
    service.say(FAMILY, MEMBER, "@Andy in the gap");
    service.post(Post { thread: Some(77), ..Post::new(FAMILY, MEMBER, "@Andy in a new thread") });
    assert_has!(service.shows(FAMILY, "in the gap").await.text, "chatter 119");
    assert_eq!(service.shows(FAMILY, "new thread").await.thread, Some(77));
    assert_eq!((logins_and_resumes(), setting.settled().await.len()), ((2, 4), 3));
}
