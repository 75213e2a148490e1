//! What every channel must do.

use std::time::Duration;

use creel_tests::{
    assert_has,
    chat::{EARLIER, Kind, Post, TOKEN, Trouble},
    model::{Part, order},
    until,
};
use serde_json::json;

use super::{FAMILY, MEMBER, OWNER, Setting};
use crate::{WAIT_FOR_GO, bash, has_started, tool};

macro_rules! for_each_service {
    ($($name:ident $([$($more:ident: $kind:ident),*])?),* $(,)?) => {$(
        mod $name {
            #[tokio::test]
            async fn telegram() { super::$name(super::Kind::Telegram).await }
            #[tokio::test]
            async fn discord() { super::$name(super::Kind::Discord).await }
            #[tokio::test]
            async fn slack() { super::$name(super::Kind::Slack).await }
            $($(
                #[tokio::test]
                async fn $more() { super::$name(super::Kind::$kind).await }
            )*)?
        }
    )*};
}

// Matrix has no buttons. Mail has no owner and no bystanders either, and `email.rs` covers its files.
for_each_service!(
    pairing_makes_the_admin_chat_and_strangers_get_no_answer [matrix: Matrix],
    only_a_trigger_wakes_the_agent_and_the_rest_is_context [matrix: Matrix],
    each_thread_is_a_conversation_and_shows_typing [matrix: Matrix, email: Email],
    a_long_reply_comes_in_ordered_valid_parts_and_pings_nobody [matrix: Matrix],
    files_travel_both_ways [matrix: Matrix],
    the_outbox_waits_resends_and_reports [matrix: Matrix],
    an_outage_loses_nothing_and_status_tells_of_it [matrix: Matrix, email: Email],
    kill_9_before_the_acknowledgement_loses_and_doubles_nothing [matrix: Matrix, email: Email],
    buttons_answer_questions_and_only_the_owners_approve,
);

fn mention(text: &str) -> Post {
    Post { mentions: true, ..Post::new(FAMILY, MEMBER, text) }
}

async fn pairing_makes_the_admin_chat_and_strangers_get_no_answer(kind: Kind) {
    let setting = Setting::started(kind).await;
    let Setting { creel, service, .. } = &setting;
    let printed: String = creel.log().split_once("/pair ").unwrap().1.chars().take(9).collect();
    service.say(MEMBER, MEMBER, "/pair WRON-GONE");
    service.say(OWNER, OWNER, &format!("/pair {}", printed.to_lowercase()));
    service.shows(OWNER, "This is now the admin chat").await;
    service.say(MEMBER, MEMBER, &format!("/pair {printed}"));
    service.say(OWNER, OWNER, "hello");
    service.shows(OWNER, "echo: hello").await;
    assert_has!(setting.model.seen()[0].raw, "source=\\\"owner\\\" sender=\\\"Person 7\\\"");

    for _ in 0..2 {
        service.post(Post { chat: 600, ..mention("a stranger's words") });
    }
    let notice = service.shows(OWNER, "belongs to no group").await;
    service.post(Post { presses: true, ..Post::new(OWNER, OWNER, &notice.buttons[0]) });
    service.shows(OWNER, "family-2").await;
    service.post(Post { chat: 600, ..mention("now?") });
    service.shows(600, "echo: now?").await;

    assert_eq!((service.sent_to(OWNER).len(), service.sent_to(600).len(), service.sent_to(MEMBER).len()), (4, 1, 0));
    assert_eq!(creel.output(&["owner", "list"]).await, format!("{} \"Person 7\"\n", service.sender_id(OWNER)));
    let stored =
        ["creel.db", "creel.db-wal"].map(|name| std::fs::read(creel.home.join("state").join(name)).unwrap()).concat();
    assert!(!String::from_utf8_lossy(&stored).contains("stranger's words") && !creel.log().contains(TOKEN));
}

async fn only_a_trigger_wakes_the_agent_and_the_rest_is_context(kind: Kind) {
    let setting = Setting::started(kind).await;
    let Setting { creel, service, model } = &setting;
    for number in 0..40 {
        service.say(FAMILY, MEMBER, &format!("chatter {number}"));
    }
    service.post(Post { from: 50, from_bot: true, ..mention("a bot") });
    service.post(Post { from: 99, from_bot: true, ..mention("our own") });
    service.say(FAMILY, MEMBER, "so, @ANDY?");
    let first = service.shows(FAMILY, "so, @ANDY?").await.text;
    assert!(
        first.ends_with(
            "chatter 39 | a bot | so, @ANDY?".replace('|', if kind == Kind::Discord { "\\|" } else { "|" }).as_str()
        ),
        "{first}"
    );
    assert_eq!(model.seen().len(), 1);

    service.post(mention("natively"));
    service.shows(FAMILY, "echo: natively").await;
    service.post(Post { replies_to_bot: true, ..Post::new(FAMILY, MEMBER, "in reply") });
    service.shows(FAMILY, "in reply").await;
    assert_has!(model.seen()[2].last_said().to_owned(), &format!("<quote sender=\"Person 99\">{EARLIER}</quote>"));
    service.say(FAMILY, MEMBER, "@andy /status");
    service.shows(FAMILY, "Only the owner").await;

    let rules = format!(
        "chats = ['{}']\nrequires_trigger = false\nsenders = ['{}']",
        service.chat_id(FAMILY),
        service.sender_id(MEMBER)
    );
    for (rules, text) in
        [(rules.clone(), "first"), (rules.replace("senders = [", "senders = 1 ["), "after a broken edit")]
    {
        creel.write("groups/family/group.toml", rules);
        service.post(Post { from: 9, ..mention("not allowed") });
        service.say(FAMILY, MEMBER, text);
        service.shows(FAMILY, &format!("echo: {text}")).await;
    }
    assert!(!model.seen().last().unwrap().raw.contains("not allowed"));
}

async fn each_thread_is_a_conversation_and_shows_typing(kind: Kind) {
    let setting = Setting::started(kind).await;
    let Setting { creel, service, model } = &setting;
    service.post(Post { thread: Some(55), ..mention(&bash(WAIT_FOR_GO)) });
    has_started(creel, "family").await;
    let (renewals, thread) = match kind {
        Kind::Email => (0, None),
        Kind::Matrix => (2, None),
        Kind::Slack => (1, Some(55)),
        Kind::Discord | Kind::Telegram => (2, Some(55)),
    };
    until("typing shows, and lasts", async || {
        service.world.borrow().typing.iter().filter(|place| **place == (FAMILY, thread)).count() >= renewals
    })
    .await;
    service.post(Post { thread: Some(56), ..mention("second") });
    assert_eq!(service.shows(FAMILY, "second").await.thread, Some(56));
    assert_eq!(model.seen()[1].history.len(), 1);
    service.post(mention("third"));
    assert_eq!(service.shows(FAMILY, "echo: third").await.thread, None);
    creel.write("groups/family/workspace/go", "");
    assert_eq!(service.shows(FAMILY, "went").await.thread, Some(55));
}

async fn a_long_reply_comes_in_ordered_valid_parts_and_pings_nobody(kind: Kind) {
    let setting = Setting::started(kind).await;
    let words = |numbers: std::ops::Range<u32>| numbers.map(|number| format!("w{number}")).collect::<Vec<_>>();
    let text = format!(
        "@everyone <!channel> **{}**\n\n```\n{}\n```\nend",
        words(0..1200).join(" "),
        words(1200..2400).join("\n")
    );
    setting.creel.write("groups/family/workspace/long", text);
    let checks_markup = matches!(kind, Kind::Telegram | Kind::Slack);
    if checks_markup {
        setting.service.change(|world| world.troubles.extend([Trouble::None, Trouble::BadMarkup]));
    }
    setting.service.post(mention(&bash("cat long")));
    setting.service.shows(FAMILY, "end").await;

    let parts = setting.settled().await;
    let found =
        parts.iter().flat_map(|part| part.split(|c: char| !c.is_alphanumeric())).filter(|word| word.starts_with('w'));
    assert_eq!(found.collect::<Vec<_>>(), words(0..2400));
    assert!(parts.len() >= 4 && parts.iter().all(|part| part.matches("```").count() % 2 == 0 && part != "PINGED"));
    assert!(parts[0].contains(['<', '*']) && (!checks_markup || !parts[1].contains(['<', '*', '`'])), "{}", parts[1]);
}

async fn files_travel_both_ways(kind: Kind) {
    let mut setting = Setting::new(kind).await;
    let transcribe = async |headers: axum::http::HeaderMap, body: String| {
        assert_has!(body, "whisper-1", ".ogg\"", "sounds");
        axum::Json(json!({"text": format!("buy milk, key {}", headers.contains_key("authorization"))}))
    };
    let url =
        creel_tests::listen(axum::Router::new().route("/v1/audio/transcriptions", axum::routing::post(transcribe)))
            .await;
    setting.creel.set("TRANSCRIPTION_BASE_URL", url).set("TRANSCRIPTION_API_KEY", "made-up");
    setting.start().await;
    let Setting { creel, service, model } = &setting;
    let with = |name: &str, bytes: &[u8], post| Post { file: Some((name.into(), bytes.into())), ..post };

    service.post(with("../a b.txt", b"content", Post::new(FAMILY, MEMBER, "")));
    service.post(with("huge.bin", &vec![0; (20 << 20) + 1], Post::new(FAMILY, MEMBER, "")));
    service.post(Post { voice: true, ..with("note.ogg", b"sounds", Post::new(FAMILY, MEMBER, "")) });
    service.post(with("dot.png", b"\x89PNG\r\n\x1a\n", mention("look")));
    service.shows(FAMILY, "look").await;
    let said = model.seen()[0].said().join("\n");
    assert_has!(said, "huge.bin could not be saved: it is over the limit", "which says: buy milk, key true");
    assert!(model.seen()[0].history.contains(&Part::Image));
    let path = said.split('"').nth(1).unwrap();
    assert_eq!(creel.ask("family", &format!("/sh cat {path}; echo; mv {path} out.txt")).await, "content");

    service.post(Post { thread: Some(55), ..mention("hi") });
    service.shows(FAMILY, "echo: hi").await;
    service.post(Post { thread: Some(55), ..mention(&tool("send_file", json!({"path": "out.txt", "text": "here"}))) });
    let file = service.shows(FAMILY, "out.txt").await;
    assert_eq!((file.thread, file.file.unwrap().1), (Some(55), b"content".into()));

    creel.ask("family", "/sh rm -r attachments; ln -s .. attachments").await;
    service.post(with("x.txt", b"x", mention("through a link")));
    service.shows(FAMILY, "x.txt could not be saved").await;
    assert_eq!(std::fs::read_dir(creel.home.join("groups/family")).unwrap().count(), 3);
}

async fn the_outbox_waits_resends_and_reports(kind: Kind) {
    let setting = Setting::started(kind).await;
    let Setting { creel, service, .. } = &setting;
    service.change(|world| world.troubles.push_back(Trouble::RateLimit { seconds: 9 }));
    service.post(mention(&order(&[
        ("send_message", json!({"text": "early", "sender": "Cook"})),
        ("bash", json!({"command": WAIT_FOR_GO})),
    ])));
    until("the limit is met", async || service.world.borrow().troubles.is_empty()).await;
    let limited = service.world.borrow().calls.len();
    setting.pair().await;
    assert_has!(service.shows(FAMILY, "early").await.text, "Cook:");
    let calls = service.world.borrow().calls.clone();
    let next = calls[limited..].iter().find(|(chat, _)| *chat == FAMILY).unwrap();
    assert!(next.1 - calls[limited - 1].1 >= Duration::from_secs(9) && calls[limited].0 == OWNER);

    service.change(|world| world.troubles.push_back(Trouble::DropsTheConnection));
    creel.write("groups/family/workspace/go", "");
    service.shows(FAMILY, "went").await;
    assert_eq!(setting.settled().await.len(), if kind.is_idempotent() { 2 } else { 3 });

    service.change(|world| world.troubles.push_back(Trouble::Forbidden));
    service.post(mention("refused"));
    assert_has!(service.shows(OWNER, "could not be delivered").await.text, "echo: refused");
    service.post(mention("later"));
    service.shows(FAMILY, "echo: later").await;
}

async fn an_outage_loses_nothing_and_status_tells_of_it(kind: Kind) {
    let mut setting = Setting::started(kind).await;
    let service = setting.service.clone();
    service.post(Post { thread: Some(55), ..mention("in a thread") });
    service.shows(FAMILY, "in a thread").await;
    service.post(mention(&bash(WAIT_FOR_GO)));
    has_started(&setting.creel, "family").await;
    service.change(|world| (world.offline, world.epoch) = (true, world.epoch + 1));
    setting.becomes("down").await;
    setting.creel.write("groups/family/workspace/go", "");
    until("status says so", async || setting.creel.output(&["status"]).await.contains("Problem: replies to")).await;
    assert_eq!(setting.creel.ask("main", "others go on").await, "echo: others go on");

    setting.creel.stop().await;
    let variables = setting.creel.env.clone();
    setting.creel.env.retain(|name, _| !name.starts_with(&service.name().to_uppercase()));
    setting.creel.start().await;
    assert_has!(setting.creel.output(&["status"]).await, "which is not configured");
    setting.creel.stop().await;

    service.post(mention("during the gap"));
    service.post(Post { thread: Some(55), ..mention("thread's gap") });
    service.post(Post { thread: Some(56), ..mention("a new thread") });
    // Only Telegram keeps a message for longer than a few minutes.
    service.change(|world| world.acknowledged.extend((0..world.posts.len()).filter(|_| kind != Kind::Telegram)));
    service.change(|world| world.offline = false);
    setting.creel.env = variables;
    setting.start().await;
    service.shows(FAMILY, "echo: during the gap").await;
    assert_eq!(service.shows(FAMILY, "thread's gap").await.thread, Some(55));
    assert_eq!(service.shows(FAMILY, "a new thread").await.thread, Some(56));
    let texts = setting.settled().await;
    assert_eq!((texts.len(), texts[1].as_str()), (5, "went"));
}

async fn kill_9_before_the_acknowledgement_loses_and_doubles_nothing(kind: Kind) {
    let mut setting = Setting::started(kind).await;
    let service = setting.service.clone();
    setting.creel.write("groups/family/workspace/a.txt", "a");
    service.post(Post { thread: Some(55), ..mention("hi") });
    service.shows(FAMILY, "hi").await;
    for point in ["message-received", "message-committed", "part-sent", "part-recorded"] {
        let before = setting.settled().await.len();
        setting.creel.stop().await;
        service.post(Post { thread: Some(55), ..mention(&tool("send_file", json!({"path": "a.txt", "text": point}))) });
        setting.creel.start_with(setting.creel.command(&["serve"]).env("FAIL_POINT", point)).await;
        until(point, async || setting.creel.has_ended()).await;
        setting.start().await;
        until("the answer comes", async || service.sent_to(FAMILY)[before..].iter().any(|sent| sent.text == "Sent."))
            .await;

        let resent = point == "part-sent" && !kind.is_idempotent();
        assert_eq!(setting.settled().await[before..], [point, point, "", "Sent."][usize::from(!resent)..]);
    }
    // A service may repeat anything that it has delivered, however long ago.
    setting.creel.stop().await;
    service.change(|world| world.acknowledged.clear());
    setting.start().await;
    service.post(mention("last"));
    service.shows(FAMILY, "echo: last").await;
    assert_eq!(setting.settled().await.iter().filter(|text| *text == "Sent.").count(), 4);
    assert!(service.sent_to(FAMILY).iter().rev().skip(1).all(|sent| sent.thread == Some(55)));
}

async fn buttons_answer_questions_and_only_the_owners_approve(kind: Kind) {
    let setting = Setting::started(kind).await;
    let Setting { creel, service, .. } = &setting;
    setting.pair().await;
    let choices: Vec<_> = (1..=7).map(|number| format!("dish {number}")).collect();
    service.post(mention(&tool("ask_user", json!({"question": "Which, @channel?", "choices": choices}))));
    let question = service.shows(FAMILY, "Which, @channel?").await;
    service.post(Post { presses: true, ..Post::new(FAMILY, MEMBER, &question.buttons[6]) });
    service.shows(FAMILY, "later message.").await;
    assert_eq!(setting.model.seen()[1].last_said(), "dish 7");
    service.post(mention(&tool("ask_user", json!({"question": "Sure?", "choices": ["Of course"]}))));
    service.shows(FAMILY, "Sure?").await;
    service.say(FAMILY, MEMBER, "of course!");
    setting.model.asked(4).await;
    assert_eq!(setting.model.seen()[3].last_said(), "Of course");
    setting.settled().await;

    service.post(mention(&tool("configure", json!({"add": {"network": ["nas.lan"]}}))));
    let request = service.shows(OWNER, "add the network rule nas.lan").await;
    service.say(FAMILY, MEMBER, &request.buttons[0]);
    service.shows(FAMILY, "Only the owner").await;
    assert!(!creel.read("groups/family/group.toml").contains("nas.lan"));
    service.post(Post { presses: true, ..Post::new(OWNER, OWNER, &request.buttons[0]) });
    service.shows(FAMILY, "was approved").await;
    assert_has!(creel.read("groups/family/group.toml"), "nas.lan");
}
