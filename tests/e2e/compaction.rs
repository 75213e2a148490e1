//! Long conversations.

use std::fs;

use creel_tests::{
    assert_has,
    creel::Creel,
    model::{Api, Model, Part, Reply, Seen, obey},
    until,
};

use crate::bash;

fn summing_up(seen: &Seen) -> Reply {
    if seen.sums_up() { Reply::text("They spoke of otters.<learned>\n- Likes otters\n</learned>") } else { obey(seen) }
}

/// All the files in a folder beneath the home folder.
fn contents(creel: &Creel, folder: &str) -> String {
    let files = fs::read_dir(creel.home.join(folder)).into_iter().flatten();
    files.filter_map(|file| fs::read_to_string(file.unwrap().path()).ok()).collect()
}

#[tokio::test]
async fn a_conversation_is_compacted_between_turns_before_it_is_full_and_stays_cheap_to_resume() {
    let model = Model::start(Api::Anthropic, summing_up).await;
    let creel = Creel::started(Some(&model), "context_tokens = 20000").await;
    for turn in 0..25 {
        let answer = creel.ask("main", &bash(&format!("echo turn-{turn}; yes otter | head -500"))).await;
        assert_has!(answer, &format!("turn-{turn}\n"));
    }
    let seen = model.seen();
    assert!(seen.iter().filter(|seen| seen.sums_up()).count() >= 3);
    assert!(seen.iter().all(|seen| seen.raw.len() < 20_000 * 3));
    let last = seen.last().unwrap();
    assert_has!(last.raw, "They spoke of otters.", "Likes otters");
    assert!(!last.raw.contains("turn-0;"));
    assert_eq!(creel.read("groups/main/workspace/MEMORY.md"), "- Likes otters\n");
    assert_has!(contents(&creel, "groups/main/workspace/conversations"), "turn-0\n", "turn-12\n");
    assert_has!(contents(&creel, "groups/main/workspace/journal"), "They spoke of otters.");
    // Nothing before the last compaction is read again, so damage there goes unnoticed.
    let transcript =
        fs::read_dir(creel.home.join("state/groups/main/transcripts")).unwrap().next().unwrap().unwrap().path();
    fs::write(&transcript, fs::read_to_string(&transcript).unwrap().replace("turn-1;", "\"damage")).unwrap();
    assert_eq!(creel.ask("main", "resumed").await, "echo: resumed");
    assert!(!creel.output(&["logs"]).await.contains("damaged"));
}

#[tokio::test]
async fn when_the_api_says_that_the_context_is_full_anyway_the_turn_goes_on() {
    let model = Model::start(Api::OpenAi, |seen| match seen.raw.len() {
        25_000.. => Reply::error(400, "This model's maximum context length is 8000 tokens.", None),
        _ => summing_up(seen),
    });
    let creel = Creel::started(Some(&model.await), "").await;
    creel.ask("main", &"long ".repeat(1000)).await;
    assert_eq!(creel.ask("main", &"more ".repeat(1000)).await.len(), "echo: ".len() + 4999);
    assert_has!(creel.ask("main", &bash("yes | head -c 28000")).await, "The rest was dropped to make room");
    assert_eq!(creel.ask("main", "still here").await, "echo: still here");
    assert_has!(creel.ask("main", &"too much ".repeat(4000)).await, "context");
    assert_eq!(creel.ask("main", "and after that").await, "echo: and after that");
}

#[tokio::test]
async fn one_long_turn_is_compacted_now_and_then_and_archived_once() {
    let model =
        Model::start(Api::Anthropic, |seen| match seen.history.iter().filter(|part| **part == Part::Replied).count() {
            _ if seen.sums_up() => summing_up(seen),
            30 => Reply::text("done"),
            _ => Reply::call("write", serde_json::json!({"path": "a", "content": "x".repeat(4000)})),
        })
        .await;
    let creel = Creel::started(Some(&model), "context_tokens = 32000").await;
    assert_eq!(creel.ask("main", "work").await, "done");
    assert!((2..6).contains(&model.seen().iter().filter(|seen| seen.sums_up()).count()));
    assert!(model.seen().iter().all(|seen| seen.raw.len() < 32_000 * 3));
    assert!(contents(&creel, "groups/main/workspace/conversations").len() < 35 * 4000);
}

#[tokio::test]
async fn compact_and_new_archive_the_conversation_and_save_what_was_learned() {
    let model = Model::start(Api::Anthropic, summing_up).await;
    let creel = Creel::started(Some(&model), "").await;
    assert_eq!(creel.ask("main", "/compact").await, "There is nothing to compact.");
    creel.ask("main", "first words").await;
    assert_has!(creel.ask("main", "/compact").await, "Compacted");
    creel.ask("main", "second words").await;
    assert_eq!(model.seen().last().unwrap().history, [Part::Said("second words".into())]);

    creel.write("groups/main/workspace/MEMORY.md", "");
    creel.ask("main", "/new").await;
    until("it has saved", async || creel.read("groups/main/workspace/MEMORY.md") == "- Likes otters\n").await;
    assert_has!(contents(&creel, "groups/main/workspace/conversations"), "first words", "echo: second words");
    creel.ask("main", "third").await;
    assert!(!model.seen().last().unwrap().raw.contains("They spoke of otters."));
}
