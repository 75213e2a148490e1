//! The HTTP API's contract.

use creel_tests::{
    assert_has,
    creel::{Creel, TOKEN, answer},
    model::Model,
};
use reqwest::Method;
use serde_json::json;

#[tokio::test]
async fn only_the_health_check_needs_no_token_even_from_loopback() {
    let creel = Creel::started(None, "").await;
    assert_eq!(answer(creel.http.get(format!("{}/healthz", creel.url))).await.0, 200);
    for path in ["status", "groups/main/messages", "groups/main/events", "groups/main/log", "nowhere"] {
        let request = || creel.http.get(format!("{}/api/v1/{path}", creel.url));
        for request in [request(), request().bearer_auth(""), request().bearer_auth(format!("{TOKEN}x"))] {
            let (status, body) = answer(request).await;
            assert_eq!(status, 401);
            assert_has!(body["error"].as_str().unwrap(), "Bearer");
        }
    }
}

#[tokio::test]
async fn the_same_id_again_is_a_no_op_and_a_reader_waits_for_the_first_message() {
    let creel = Creel::started(Some(&Model::obedient().await), "").await;
    let send = || creel.post("groups/main/messages", json!({"text": "hello", "id": "one"}));
    let (waited, first) = tokio::join!(creel.get("groups/main/messages?after=0&wait=60"), send());
    assert_eq!((&waited["messages"][0]["role"], &waited["messages"][0]["text"]), (&json!("user"), &json!("hello")));
    let reply = creel.get(&format!("groups/main/messages?after={}&wait=60", first.1["seq"])).await;
    assert_eq!(
        (&reply["messages"][0]["role"], &reply["messages"][0]["text"]),
        (&json!("assistant"), &json!("echo: hello"))
    );
    assert_eq!(send().await, (202, first.1));
    assert_eq!(creel.messages("main").await.len(), 2);
}

#[tokio::test]
async fn bad_input_gets_a_json_error_that_names_the_cause() {
    let creel = Creel::started(None, "").await;
    let text = |bytes| json!({"text": "x".repeat(bytes)}).to_string();
    for (method, path, body, status, cause) in [
        (Method::POST, "groups", r#"{"name": "../x"}"#.into(), 400, "cannot name a group"),
        (Method::POST, "groups", r#"{"name": "Global"}"#.into(), 400, "not a group"),
        (Method::POST, "groups", r#"{"name": "MAIN"}"#.into(), 409, "exists already"),
        (Method::POST, "groups/mian/messages", text(1), 404, "Did you mean `main`"),
        (Method::POST, "groups/main/messages", text(0), 400, "empty"),
        (Method::POST, "groups/main/messages", text(300_000), 413, "256 KiB"),
        (Method::POST, "groups/main/messages", text((2 << 20) + 1), 413, "2 MiB"),
        (Method::POST, "groups/main/messages", "{".into(), 400, "JSON"),
        (Method::POST, "groups/main/messages", r#"{"txt": "x"}"#.into(), 400, "`txt`"),
        (Method::GET, "groups/main/messages?wait=-1", String::new(), 400, "`wait`"),
        (Method::GET, "groups/main/messages?after=x", String::new(), 400, "after"),
        (Method::GET, "groups/main/messages/99", String::new(), 404, "no message 99"),
        (Method::DELETE, "groups/main", String::new(), 409, "admin group"),
        (Method::PUT, "groups", String::new(), 405, "method"),
        (Method::GET, "nowhere", String::new(), 404, "no such route"),
    ] {
        let (got, error) = answer(creel.request(method, path).body(body)).await;
        assert_eq!(got, status, "{path}: {error}");
        assert_has!(error["error"].as_str().unwrap(), cause);
    }
    assert!(creel.messages("main").await.is_empty());
}
