//! What happens when the model's API misbehaves.

use std::{
    sync::atomic::{AtomicUsize, Ordering},
    time::Duration,
};

use creel_tests::{
    assert_has,
    creel::Creel,
    model::{Api, Gate, Model, Part, Reply, obey},
    until,
};
use serde_json::json;

use crate::{bash, tool};

/// Gives these replies first, and obeys from then on.
async fn after(api: Api, replies: Vec<Reply>) -> Model {
    let next = AtomicUsize::new(0);
    Model::start(api, move |seen| {
        replies.get(next.fetch_add(1, Ordering::SeqCst)).cloned().unwrap_or_else(|| obey(seen))
    })
    .await
}

#[tokio::test]
async fn a_lasting_error_is_one_plain_notice_and_is_not_retried() {
    let errors = [
        (404, "No such model", "It said: No such model"),
        (401, "No", "Check it in .env"),
        (400, "Your credit balance is too low", "out of credit"),
    ];
    let model =
        after(Api::Anthropic, errors.iter().map(|(status, message, _)| Reply::error(*status, message, None)).collect())
            .await;
    let creel = Creel::started(Some(&model), "").await;
    for (asked, (_, _, remedy)) in errors.iter().enumerate() {
        let notice = creel.ask("main", "hello").await;
        assert!(notice.contains(remedy) && !notice.contains('{'), "{notice}");
        assert_eq!(model.seen().len(), asked + 1);
    }
    assert_eq!(creel.texts("main", "system").await.len(), 3);
    assert_has!(creel.ask("main", "again").await, "again");
}

#[tokio::test]
async fn a_wrong_key_is_named_and_not_repeated_in_the_notice() {
    for (api, variable) in [(Api::Anthropic, "ANTHROPIC_API_KEY"), (Api::OpenAi, "OPENAI_API_KEY")] {
        let mut creel = Creel::new(Some(&Model::start(api, obey).await));
        creel.set(variable, "sk-the-wrong-key").start().await;
        let ran = creel.run(&["send", "--wait", "hello"], "").await;
        assert_has!(ran.stdout, "refused the key", "provided: ****");
        assert!(!ran.success);
    }
}

#[tokio::test]
async fn a_retry_waits_as_long_as_the_api_asks() {
    let model =
        after(Api::OpenAi, vec![Reply::error(429, "Slow down", Some(2)), Reply::error(529, "Overloaded", None)]).await;
    let creel = Creel::started(Some(&model), "").await;
    assert_eq!(creel.ask("main", "hello").await, "echo: hello");
    let seen = model.seen();
    assert!(seen[1].at - seen[0].at >= Duration::from_secs(2));
    assert_eq!(creel.get("groups/main").await["today"]["calls"], 1);
}

#[tokio::test]
async fn messages_that_wait_on_an_overloaded_api_share_one_notice() {
    let gate = Gate::default();
    let held = gate.clone();
    let model = Model::start(Api::Anthropic, move |_| Reply::error(529, "Overloaded", Some(0)).held(&held)).await;
    let creel = Creel::started(Some(&model), "").await;
    creel.send("main", "first").await;
    model.asked(1).await;
    let mut last = 0;
    for _ in 0..5 {
        last = creel.send("main", "anyone there?").await;
    }
    until("the turn has them all", async || {
        creel.get(&format!("groups/main/messages/{last}")).await["state"] == "running"
    })
    .await;
    gate.open();
    assert_has!(creel.replies("main", last).await.concat(), "overloaded");
    assert_eq!((creel.texts("main", "system").await.len(), model.seen().len()), (1, 7));
}

#[tokio::test]
async fn a_stream_that_ends_inside_a_thought_is_asked_for_again() {
    for api in [Api::Anthropic, Api::OpenAi] {
        let model = after(api, vec![Reply { cut: true, ..Reply::text("never seen") }]).await;
        let creel = Creel::started(Some(&model), "").await;
        assert_eq!(creel.ask("main", "hello").await, "echo: hello");
        assert_eq!(model.seen()[0].raw, model.seen()[1].raw);
    }
}

#[tokio::test]
async fn a_rejected_signature_and_half_a_line_are_repaired_for_good() {
    let model = Model::obedient().await;
    let mut creel = Creel::started(Some(&model), "").await;
    creel.ask("main", &bash("echo kept")).await;
    creel.ask("main", "/sh cd /creel/transcripts; sed -i s/c2lnbmVk/spoiled/g *; printf '{\"rep' >> *").await;
    for text in ["second", "third"] {
        creel.stop().await;
        creel.start().await;
        assert_eq!(creel.ask("main", text).await, format!("echo: {text}"));
        assert!(model.seen().last().unwrap().history.contains(&Part::Result("kept\n".into())));
    }
    assert_eq!(creel.output(&["logs"]).await.matches("repairing the transcript").count(), 1);

    creel.stop().await;
    std::fs::remove_dir_all(creel.home.join("state/groups/main/transcripts")).unwrap();
    creel.start().await;
    assert_eq!(creel.ask("main", "no transcript").await, "echo: no transcript");
}

#[tokio::test]
async fn an_image_that_the_api_rejects_does_not_end_the_conversation() {
    let brain = |seen: &creel_tests::model::Seen| match seen.history.contains(&Part::Image) {
        true => Reply::error(400, "Could not process image", None),
        false => obey(seen),
    };
    let creel = Creel::started(Some(&Model::start(Api::Anthropic, brain).await), "").await;
    creel.write("groups/main/workspace/broken.png", b"\x89PNG");
    assert_has!(creel.ask("main", &tool("read", json!({"path": "broken.png"}))).await, "did not accept this image");
    assert_eq!(creel.ask("main", "next").await, "echo: next");
}

#[tokio::test]
async fn a_conversation_moves_between_the_two_apis() {
    let mut creel = Creel::new(None);
    for (round, api) in [Api::OpenAi, Api::Anthropic, Api::OpenAi].into_iter().enumerate() {
        let model = Model::start(api, obey).await;
        creel.use_model(&model);
        creel.start().await;
        assert_eq!(creel.ask("main", &bash("echo done")).await, "done");
        assert_eq!(model.seen()[0].history.iter().filter(|part| matches!(part, Part::Result(_))).count(), round);
        creel.stop().await;
    }
}

#[tokio::test]
async fn an_empty_last_reply_is_never_a_silent_loss() {
    let beside_a_call = Reply { text: "It is 42.".into(), ..Reply::call("bash", json!({"command": "true"})) };
    let model = after(Api::Anthropic, vec![beside_a_call, Reply::text(""), Reply::text("")]).await;
    let creel = Creel::started(Some(&model), "").await;
    assert_eq!(creel.ask("main", "first").await, "It is 42.");
    assert_has!(creel.ask("main", "second").await, "without a word");
}

#[tokio::test]
async fn an_address_that_does_not_stream_is_named_at_once() {
    let url = creel_tests::listen(axum::Router::new().fallback(async || axum::Json(json!({"ok": true})))).await;
    let mut creel = Creel::new(None);
    creel.set("OPENAI_BASE_URL", url).start().await;
    assert_has!(creel.ask("main", "hello").await, "Check the base URL");
}
