//! Searching and teaching a group's memory.

use axum::{Json, Router, routing::post};
use creel_tests::{assert_has, creel::Creel, listen, model::Model};
use serde_json::{Value, json};

use crate::tool;

async fn best(creel: &Creel, group: &str, query: &str) -> String {
    let found: Value = creel.output(&["memory", "search", "--json", "--group", group, query]).await.parse().unwrap();
    found["hits"][0]["text"].as_str().unwrap_or_default().into()
}

#[tokio::test]
async fn a_search_covers_notes_and_chats_in_any_script_and_never_another_group() {
    let creel = Creel::started(Some(&Model::obedient().await), "").await;
    creel.add_group("family").await;
    let notes = ["- Le café de Łódź ferme tôt", "- 我们下周去北京开会", "- ชอบกินข้าวผัดมาก", "- Die Straße ist gesperrt"];
    creel.write("groups/family/workspace/MEMORY.md", notes.join("\r\n"));
    creel.write("groups/main/workspace/journal/2026-01-01.md", "The safe's code is walrus.");
    std::os::unix::fs::symlink("../../main/workspace/journal", creel.home.join("groups/family/workspace/stolen"))
        .unwrap();
    for (query, note) in ["CAFE lodz", "北京", "ข้าวผัด", "strasse"].into_iter().zip(notes) {
        assert_eq!(best(&creel, "family", query).await, note);
    }
    assert_eq!(best(&creel, "family", "\"a* OR (NEAR").await, "");

    creel.ask("main", "a narwhal came by").await;
    assert_has!(best(&creel, "main", "narwhals").await, "a narwhal came by");
    let found = creel.ask("family", &tool("memory_search", json!({"query": "walrus narwhal"}))).await;
    assert!(!found.contains("safe's") && !found.contains("came by"), "{found}");
    let refused = creel.ask("family", &tool("memory_search", json!({"query": "walrus", "group": "main"}))).await;
    assert!(!refused.contains("safe's"), "{refused}");
    assert_has!(
        creel.ask("main", &tool("memory_search", json!({"query": "walrus"}))).await,
        "journal/2026-01-01.md]\nThe safe's"
    );

    creel.write("groups/family/workspace/MEMORY.md", "");
    assert_eq!(best(&creel, "family", "北京").await, "");
    creel.ask("main", &tool("add_lesson", json!({"group": "family", "text": "Answer in Polish."}))).await;
    assert_eq!(best(&creel, "family", "polish").await, "- Answer in Polish.");
}

#[tokio::test]
async fn an_embeddings_endpoint_adds_meaning_and_its_outage_costs_only_that() {
    let embed = async |Json(asked): Json<Value>| {
        let vectors = asked["input"].as_array().unwrap().iter().enumerate().map(|(index, text)| {
            let canine = ["dog", "puppy"].iter().any(|word| text.as_str().unwrap().contains(word));
            json!({"index": index, "embedding": if canine { [2, 0] } else { [0, 3] }})
        });
        Json(json!({"data": Value::from_iter(vectors.rev())}))
    };
    let url = listen(Router::new().route("/v1/embeddings", post(embed))).await;
    let mut creel = Creel::new(None);
    creel.write("groups/main/workspace/MEMORY.md", "- Rent is due Monday\n- Our dog is Rex\n- Buy milk");
    assert_eq!(best(&creel, "main", "puppy").await, "");
    creel.set("EMBEDDINGS_BASE_URL", format!("{url}/v1")).set("EMBEDDINGS_MODEL", "made-up");
    assert_eq!(best(&creel, "main", "puppy").await, "- Our dog is Rex");
    creel.set("EMBEDDINGS_BASE_URL", format!("{url}/gone"));
    assert_has!(creel.output(&["memory", "search", "milk"]).await, "Buy milk", "words alone");
}
