//! Neither a runner that does not listen nor a request that takes long holds up a chat.

use std::sync::Arc;

use axum::{Json, Router, routing::post};
use creel_tests::{assert_has, creel::Creel, listen, model::Model, until};
use serde_json::{Value, json};
use tokio::{process::Command, sync::Semaphore};

use crate::{WAIT_FOR_GO, bash, has_started, succeeds, tool};

#[tokio::test]
async fn stop_frees_the_chat_though_the_runner_is_suspended() {
    let creel = Creel::started(Some(&Model::obedient().await), "").await;
    for suspend in [&["exec", "ID", "sh", "-c", "kill -STOP -1"][..], &["pause", "ID"]] {
        creel.write("groups/main/workspace/started", "");
        let stuck = creel.send("main", &bash(WAIT_FOR_GO)).await;
        has_started(&creel, "main").await;
        let container = creel.container("main").await.unwrap();
        succeeds(Command::new("docker").args(suspend.iter().map(|word| word.replace("ID", &container)))).await;

        assert_eq!(creel.ask("main", "/stop").await, "Stopped.");
        assert_has!(creel.ask("main", "hello").await, "hello");
        assert!(creel.replies("main", stuck).await.is_empty());
        assert_ne!(creel.container("main").await, Some(container));
    }
}

#[tokio::test]
async fn a_runner_that_obeys_stop_keeps_its_sandbox() {
    let creel = Creel::started(Some(&Model::obedient().await), "").await;
    creel.send("main", &bash(WAIT_FOR_GO)).await;
    has_started(&creel, "main").await;
    let container = creel.container("main").await;
    creel.ask("main", "/stop").await;
    assert_eq!(creel.ask("main", "/sh sleep 6; echo outlived the grace").await, "outlived the grace");
    assert_eq!(creel.container("main").await, container);
}

#[tokio::test]
async fn a_tasks_slow_search_holds_up_neither_the_chat_nor_the_mailbox() {
    let asked = Arc::new(Semaphore::new(0));
    let may_answer = Arc::new(Semaphore::new(0));
    let embed = {
        let asked = Arc::clone(&asked);
        let may_answer = Arc::clone(&may_answer);
        async move |Json(request): Json<Value>| {
            asked.add_permits(1);
            let _permit = may_answer.acquire().await;
            let count = request["input"].as_array().unwrap().len();
            Json(json!({"data": Vec::from_iter((0..count).map(|index| json!({"index": index, "embedding": [1, 0]})))}))
        }
    };
    let url = listen(Router::new().route("/v1/embeddings", post(embed))).await;
    let mut creel = Creel::new(Some(&Model::obedient().await));
    creel.set("EMBEDDINGS_BASE_URL", url).set("EMBEDDINGS_MODEL", "made-up");
    creel.start().await;
    creel.write("groups/main/workspace/notes.md", "The boiler was serviced in May.");
    let search = tool("memory_search", json!({"query": "boiler"}));
    creel.output(&["task", "add", "--schedule", "in 2h", "--prompt", &search]).await;
    creel.output(&["task", "run", "1"]).await;
    until("the search has begun", async || asked.available_permits() > 0).await;
    let container = creel.container("main").await;

    assert_has!(creel.ask("main", &tool("list_tasks", json!({}))).await, "last run running");
    // More files than would count as a flood if they piled up.
    let chatter = r#"/sh cd /creel/output; python3 - <<'END'
import json, os, time
took = {"version": 1, "body": {"took": {"turn": "00000000-0000-0000-0000-000000000000", "messages": []}}}
for number in range(2500):
    with open(".draft", "w") as draft:
        json.dump(took, draft)
    os.rename(".draft", f"0-{number}")
    while number % 100 == 99 and os.path.exists(f"0-{number}"):
        time.sleep(0.01)
print("all read")
END"#;
    assert_eq!(creel.ask("main", chatter).await, "all read");

    may_answer.add_permits(1);
    creel.hears("main", "serviced in May").await;
    assert_eq!(creel.container("main").await, container);
}
