//! Webhooks.

use std::sync::{Arc, Mutex};

use creel_tests::{
    assert_has,
    creel::{Creel, TOKEN, answer},
    listen,
    model::{Api, Model, Reply},
    until,
};
use hmac::{Hmac, KeyInit, Mac};
use serde_json::json;

async fn deliver(creel: &Creel, name: &str, headers: &[(&str, &str)], body: &str) -> u16 {
    let request = creel.http.post(format!("{}/hooks/{name}", creel.url)).body(body.to_owned());
    answer(headers.iter().fold(request, |request, (name, value)| request.header(*name, *value))).await.0
}

#[tokio::test]
async fn a_delivery_needs_the_secret_counts_once_and_is_limited_in_size_and_rate() {
    let mut creel = Creel::started(None, "").await;
    let (_, hook) = creel.post("webhooks", json!({"name": "ci", "script": "cat"})).await;
    let secret = hook["secret"].as_str().unwrap();
    for wrong in [&[][..], &[("x-creel-secret", "guess")], &[("authorization", &format!("Bearer {TOKEN}"))]] {
        assert_eq!(deliver(&creel, "ci", wrong, "x").await, 401);
    }
    let once = [("x-creel-secret", secret), ("idempotency-key", "1")];
    assert_eq!(deliver(&creel, "nothing", &once, "x").await, 404);
    assert_eq!(deliver(&creel, "ci", &once, &"x".repeat((512 << 10) + 1)).await, 413);
    assert_eq!(deliver(&creel, "ci", &once, "$(echo text) 'stays'").await, 202);
    creel.kill().await;
    creel.start().await;
    assert_eq!(deliver(&creel, "ci", &once, "again").await, 200);
    creel.hears("main", "stays").await;
    assert_eq!(creel.texts("main", "assistant").await, ["$(echo text) 'stays'"]);

    let shown = [
        creel.output(&["audit"]).await,
        creel.get("webhooks").await.to_string(),
        creel.get("webhooks/ci").await.to_string(),
        creel.log(),
    ];
    assert!(!shown.concat().contains(secret));
    creel.ask("main", "/pause").await;
    let flood = futures_util::future::join_all((0..70).map(|_| deliver(&creel, "ci", &once[..1], ""))).await;
    assert!(flood.iter().filter(|status| **status == 429).count() >= 10 && flood.contains(&202));
    assert_has!(creel.output(&["webhook", "rotate", "ci"]).await, "Secret, shown only now");
    assert_eq!(deliver(&creel, "ci", &once, "x").await, 401);
}

/// The example in `docs/tasks.md`, with its own gate.
#[tokio::test]
async fn a_github_mention_wakes_a_group_that_answers_through_a_named_service() {
    let comments = Arc::new(Mutex::new(Vec::new()));
    let posted = Arc::clone(&comments);
    let comment = async move |headers: axum::http::HeaderMap, body: String| {
        posted.lock().unwrap().push((headers["authorization"].clone(), body))
    };
    let github = listen(axum::Router::new().route("/repos/o/r/issues/7/comments", axum::routing::post(comment))).await;
    let model = Model::start(Api::Anthropic, |seen| match seen.results()[..] {
        [] => Reply::call(
            "bash",
            json!({"command": "curl -s -d hello 127.0.0.1:7421/services/github/repos/o/r/issues/7/comments"}),
        ),
        _ => Reply::text("Answered on issue 7."),
    });
    let model = model.await;
    let mut creel = Creel::new(Some(&model));
    creel.write("creel.toml", format!("[services.github]\nurl = '{github}'\nsecret = 'GITHUB_TOKEN'"));
    creel.write("groups/github/group.toml", "services = ['github']\nnetwork = 'none'");
    creel.set("GITHUB_TOKEN", "made-up-token-1").start().await;
    let gate = include_str!("../../docs/tasks.md").split_once("<<'EOF'\n").unwrap().1.split_once("EOF").unwrap().0;
    let (_, hook) = creel
        .post("webhooks", json!({"name": "mention", "group": "github", "script": gate, "prompt": "Answer."}))
        .await;

    let signed = async |id: &str, text: &str, association: &str, secret: &str| {
        let comment = json!({"body": text, "author_association": association});
        let body = json!({"action": "created", "comment": comment, "issue": {"number": 7}, "repository": {"full_name": "o/r"}}).to_string();
        let mac = Hmac::<sha2::Sha256>::new_from_slice(secret.as_bytes()).unwrap().chain_update(&body).finalize();
        let signature = format!("sha256={}", hex::encode(mac.into_bytes()));
        deliver(&creel, "mention", &[("x-hub-signature-256", &signature), ("x-github-delivery", id)], &body).await
    };
    let secret = hook["secret"].as_str().unwrap();
    assert_eq!(signed("1", "@andy help", "OWNER", "wrong").await, 401);
    assert_eq!(signed("2", "no mention", "OWNER", secret).await, 202);
    assert_eq!(signed("3", &"@andy help".repeat(5000), "NONE", secret).await, 202);
    assert_eq!(signed("4", "@Andy help", "OWNER", secret).await, 202);
    until("all have run", async || creel.output(&["webhook", "show", "mention"]).await.matches(" s, ").count() == 3)
        .await;

    assert_eq!(creel.texts("github", "assistant").await, ["Answered on issue 7."]);
    assert_eq!(*comments.lock().unwrap(), [("Bearer made-up-token-1".parse().unwrap(), "hello".into())]);
    assert_has!(model.seen()[0].last_said().to_owned(), "<untrusted-data>", "\"issue\":7", "@Andy help");
    assert_eq!(model.seen().len(), 2);
}
