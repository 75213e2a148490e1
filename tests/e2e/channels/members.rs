//! What a chat's members can and cannot do to Creel, and what ends when their chat is taken away.

use creel_tests::{
    assert_has,
    chat::{Kind, Post, Trouble},
    until,
};
use serde_json::json;

use super::{FAMILY, MEMBER, OWNER, Setting};
use crate::{WAIT_FOR_GO, bash, has_started};

fn mention(text: &str) -> Post {
    Post { mentions: true, ..Post::new(FAMILY, MEMBER, text) }
}

#[tokio::test]
async fn text_that_only_mentions_pairing_is_answered_and_costs_the_code_nothing() {
    let setting = Setting::started(Kind::Telegram).await;
    let code = setting.code().await;
    for round in 0..6 {
        for text in ["how do I connect/pair wireless earbuds?", "what does /pair actually do?"] {
            setting.service.post(mention(&format!("{text} {round}")));
            setting.service.shows(FAMILY, &format!("{text} {round}")).await;
        }
    }
    setting.service.say(OWNER, OWNER, &format!("my code is {code}, I think"));
    setting.service.shows(OWNER, "Paired").await;

    let exposed = setting.code().await;
    setting.service.post(mention(&format!("is this yours: {}?", exposed.to_lowercase().replace('-', ""))));
    setting.service.shows(OWNER, "is void").await;
    assert!(!setting.creel.texts("family", "user").await.concat().contains("is this yours"));
}

#[tokio::test]
async fn a_flood_of_commands_puts_six_posts_ahead_of_the_next_answer() {
    let setting = Setting::started(Kind::Telegram).await;
    for number in 0..300 {
        setting.service.say(FAMILY, MEMBER, ["/help", "/status", "/new york", "/answer 9 x"][number % 4]);
    }
    setting.service.post(mention("hello"));
    setting.service.shows(FAMILY, "hello").await;
    let posts = setting.settled().await;
    assert_eq!(posts.len(), 7, "{posts:?}");
    assert_has!(posts[5], "too many commands");
}

#[tokio::test]
async fn members_cannot_grow_a_group_without_end_one_stopped_turn_at_a_time() {
    let mut setting = Setting::new(Kind::Telegram).await;
    setting.creel.write("creel.toml", "[sandbox]\ndisk = '16m'");
    setting.start().await;
    let Setting { creel, service, .. } = &setting;
    service.post(mention(&bash("fallocate -l 40M big; sleep 50")));
    service.shows(FAMILY, "The sandbox was stopped").await;
    service.post(mention(&bash("fallocate -l 40M more")));
    service.shows(FAMILY, "only the owner's messages").await;
    assert_eq!(creel.ask("family", "/sh ls big more 2>/dev/null; rm big").await, "big");
    service.post(mention("hello again"));
    service.shows(FAMILY, "hello again").await;
}

#[tokio::test]
async fn a_sender_is_told_when_the_backlog_is_full() {
    let setting = Setting::started(Kind::Telegram).await;
    let Setting { creel, service, .. } = &setting;
    creel.ask("family", "/pause").await;
    creel.send("family", "the first of many").await;
    let database = rusqlite::Connection::open(creel.home.join("state/creel.db")).unwrap();
    assert_eq!(database.execute("UPDATE backlogs SET waiting = 10000", []).unwrap(), 1);

    (0..6).for_each(|_| service.say(FAMILY, MEMBER + 1, "/help"));
    service.post(mention("one more"));
    assert_has!(service.shows(FAMILY, "was not kept").await.text, "10000 unanswered messages");
    service.post(mention("and another"));
    service.post(Post { from: MEMBER + 1, ..mention("from someone else") });
    let notices = || service.sent_to(FAMILY).iter().filter(|sent| sent.text.contains("was not kept")).count();
    until("each sender is told once", async || notices() == 2).await;
}

#[tokio::test]
async fn a_chat_that_is_unbound_gets_nothing_more_and_its_work_stops() {
    let setting = Setting::started(Kind::Telegram).await;
    let Setting { creel, service, .. } = &setting;
    service.change(|world| world.troubles.extend((0..1000).map(|_| Trouble::RateLimit { seconds: 1 })));
    service.post(mention("written before"));
    until("a reply waits", async || creel.get("status").await["unsent"] == 1).await;
    service.post(mention(&bash(WAIT_FOR_GO)));
    has_started(creel, "family").await;

    let unbind = json!({"configure": {"group": "family", "remove": {"chats": [service.chat_id(FAMILY)]}}});
    assert_eq!(creel.post("actions", unbind).await.0, 200);
    creel.hears("main", "no longer belongs to the group `family`").await;
    service.change(|world| world.troubles.clear());
    assert_eq!(setting.settled().await, [""; 0]);
    creel.hears("main", "Its work there was stopped").await;
}

#[tokio::test]
async fn a_save_in_two_steps_that_takes_nothing_away_costs_a_chat_nothing() {
    let setting = Setting::started(Kind::Telegram).await;
    let Setting { creel, service, .. } = &setting;
    let settings = creel.read("groups/family/group.toml");
    service.post(mention(&bash(WAIT_FOR_GO)));
    has_started(creel, "family").await;

    creel.write("groups/family/group.toml", "# only the first line so far\n");
    assert_eq!(creel.ask("family", "/sh echo read").await, "read");
    creel.write("groups/family/group.toml", settings);
    creel.write("groups/family/workspace/go", "");
    service.shows(FAMILY, "went").await;
}

#[tokio::test]
async fn a_group_that_is_removed_while_its_files_are_fetched_stays_removed() {
    let setting = Setting::started(Kind::Telegram).await;
    let Setting { creel, service, .. } = &setting;
    service.change(|world| world.holds_downloads = true);
    service.post(Post { file: Some(("report.txt".into(), b"content".into())), ..mention("read this") });
    until("the download has begun", async || service.world.borrow().downloads > 0).await;

    creel.output(&["group", "remove", "family"]).await;
    service.change(|world| world.holds_downloads = false);
    until("the message is dealt with", async || !service.world.borrow().acknowledged.is_empty()).await;
    assert!(!creel.home.join("groups/family").exists() && !creel.home.join("state/groups/family").exists());
    assert_eq!(creel.get("status").await["groups"].as_array().unwrap().len(), 1);
}
