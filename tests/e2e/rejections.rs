//! A request that the model's API rejects, and replies that end in unusual ways. None may leave a chat dead.

use creel_tests::{
    assert_has,
    creel::Creel,
    model::{Api, Model, Part, Reply, Seen, Stop, Vendor, obey},
};
use serde_json::json;

use crate::{bash, tool};

/// Wording that no code could know.
const ODD_WORDS: &str = "The wombat objects";
/// One model for each of the three protocols.
const PROTOCOLS: [(Api, &str); 3] =
    [(Api::Anthropic, "claude-sonnet-5-5"), (Api::OpenAi, "qwen"), (Api::OpenAi, "gpt-6-astra")];

fn rejected() -> Reply {
    Reply::error(400, ODD_WORDS, None)
}

fn summing_up(seen: &Seen) -> Reply {
    if seen.sums_up() { Reply::text("They spoke.<learned>\n- A fact\n</learned>") } else { obey(seen) }
}

fn transcript(creel: &Creel) -> String {
    let mut files = std::fs::read_dir(creel.home.join("state/groups/main/transcripts")).unwrap();
    std::fs::read_to_string(files.next().unwrap().unwrap().path()).unwrap()
}

#[tokio::test]
async fn a_rejected_parameter_or_field_is_left_out_whatever_the_words_and_only_the_first_turn_pays_for_it() {
    for (api, name, culprit) in [
        (Api::Anthropic, "claude-haiku-4-5", "\"effort\""),
        (Api::Anthropic, "glm", "cache_control"),
        (Api::Anthropic, "claude-3", "16000"),
        (Api::OpenAi, "qwen", "reasoning_effort"),
        (Api::OpenAi, "qwen", "stream_options"),
        (Api::OpenAi, "qwen", "reasoning_content"),
        (Api::OpenAi, "gpt-6-astra", "encrypted_content"),
    ] {
        let model =
            Model::start(api, move |seen| if seen.raw.contains(culprit) { rejected() } else { obey(seen) }).await;
        let mut creel = Creel::started(Some(&model), &format!("model = '{name}'")).await;
        creel.write("groups/main/group.toml", "effort = 'low'");
        assert!(creel.ask("main", &bash("echo ran")).await.starts_with("ran"), "{culprit}");

        let asked = model.seen().len();
        assert_eq!(creel.ask("main", "next").await, "echo: next");
        assert_eq!(model.seen().len(), asked + 1, "{culprit} was tried again");
        for body in model.seen().iter().map(|seen| &seen.body) {
            assert!(body["max_tokens"].is_u64() || (body["max_output_tokens"].is_u64() && body["store"] == false));
        }
        creel.stop().await;
    }
}

#[tokio::test]
async fn a_model_that_takes_no_images_is_told_so_and_answers_each_time_one_comes() {
    for (status, words) in [
        (400, "Multimodal data provided, but model does not support multimodal requests."),
        (404, "No endpoints found that support image input"),
        (400, "messages[3].content must be a string"),
    ] {
        let brain = move |seen: &Seen| {
            let has_parts =
                seen.body["messages"].as_array().unwrap().iter().any(|message| message["content"].is_array());
            match seen.results().len() {
                _ if has_parts => Reply::error(status, words, None),
                1 if seen.history.iter().filter(|part| **part == Part::Replied).count() == 1 => {
                    Reply::call("read", json!({"path": "photo.png"}))
                }
                _ => obey(seen),
            }
        };
        let model = Model::start(Api::OpenAi, brain).await;
        let creel = Creel::started(Some(&model), "model = 'qwen'").await;
        creel.write("groups/main/workspace/photo.png", b"\x89PNG");
        assert_has!(creel.ask("main", &tool("read", json!({"path": "photo.png"}))).await, "cannot see the image");
        assert_eq!(model.seen().last().unwrap().raw.matches("cannot see the image").count(), 2);
        assert_eq!(creel.ask("main", "next").await, "echo: next");
    }
}

#[tokio::test]
async fn an_image_that_one_model_rejected_is_still_there_for_the_next() {
    let brain = |seen: &Seen| match seen.history.contains(&Part::Image) {
        true if seen.body["model"] == "blind" => rejected(),
        _ => obey(seen),
    };
    let model = Model::start(Api::OpenAi, brain).await;
    let creel = Creel::started(Some(&model), "model = 'blind'").await;
    creel.write("groups/main/workspace/photo.png", b"\x89PNG");
    creel.ask("main", &tool("read", json!({"path": "photo.png"}))).await;
    creel.write("groups/main/group.toml", "model = 'gpt-6-astra'");
    creel.ask("main", "look again").await;
    assert!(model.seen().last().unwrap().history.contains(&Part::Image));
}

#[tokio::test]
async fn when_nothing_works_the_providers_words_are_quoted_and_nothing_is_stored() {
    let brain = |seen: &Seen| if !seen.sums_up() && seen.last_said() == "bad" { rejected() } else { summing_up(seen) };
    let model = Model::start(Api::Anthropic, brain).await;
    let creel = Creel::started(Some(&model), "").await;
    creel.ask("main", "first").await;
    assert_has!(creel.ask("main", "bad").await, "HTTP 400", ODD_WORDS);
    assert!(model.seen().len() <= 18);
    assert!(["workaround", "repair", "compacted"].iter().all(|record| !transcript(&creel).contains(record)));
    assert_eq!(creel.read("groups/main/workspace/MEMORY.md"), "");

    creel.ask("main", "good").await;
    assert_has!(model.seen().last().unwrap().raw, "first", "cache_control", "signature");
}

#[tokio::test]
async fn text_that_the_api_never_accepts_costs_one_turn_and_not_the_conversation() {
    for (api, name) in PROTOCOLS {
        let model =
            Model::start(api, |seen| if seen.raw.contains("poison") { rejected() } else { summing_up(seen) }).await;
        let creel = Creel::started(Some(&model), &format!("model = '{name}'")).await;
        assert_has!(creel.ask("main", "poison").await, ODD_WORDS);
        assert_eq!(creel.ask("main", "next").await, "echo: next");
        assert_has!(model.seen().last().unwrap().raw, "archived in /workspace/conversations/");
        assert_eq!(creel.ask("main", "later").await, "echo: later");
    }
}

#[tokio::test]
async fn a_history_that_makes_a_local_server_fail_with_500_is_not_taken_for_an_outage_for_ever() {
    let brain = |seen: &Seen| {
        if seen.raw.contains("reasoning_content") {
            Reply::error(500, "Error in the template", Some(0))
        } else {
            obey(seen)
        }
    };
    let creel = Creel::started(Some(&Model::start(Api::OpenAi, brain).await), "model = 'qwen'").await;
    creel.ask("main", "first").await;
    assert_eq!(creel.ask("main", "second").await, "echo: second");
}

#[tokio::test]
async fn claude_goes_on_after_its_instructions_change_under_signed_thinking() {
    let model = Model::of(Vendor::Claude, obey).await;
    let creel = Creel::started(Some(&model), "").await;
    for round in ["one", "two", "three"] {
        creel.write("groups/main/AGENTS.md", round);
        assert_eq!(creel.ask("main", &bash(&format!("echo {round}"))).await, round);
    }
    assert_has!(model.seen().last().unwrap().raw, "cache_control", "Your earlier reasoning is not shown");
}

#[tokio::test]
async fn a_refused_turn_leaves_the_history_but_for_the_names_of_its_calls() {
    for (api, name) in PROTOCOLS {
        let brain = |seen: &Seen| {
            if seen.history.contains(&Part::Result("FORBIDDEN\n".into())) {
                Reply::text("").ending(Stop::Refusal)
            } else {
                obey(seen)
            }
        };
        let model = Model::start(api, brain).await;
        let creel = Creel::started(Some(&model), &format!("model = '{name}'")).await;
        creel.ask("main", "first").await;
        assert_has!(creel.ask("main", &bash("echo FORBIDDEN")).await, "declined", "removed from the conversation");
        assert_eq!(creel.ask("main", "What is the weather?").await, "echo: What is the weather?");

        let last = model.seen().pop().unwrap().raw;
        assert_has!(last, "echo: first", "their effects remain: bash.");
        assert!(!last.contains("FORBIDDEN"));
    }
}

#[tokio::test]
async fn a_second_refusal_in_a_row_sets_the_older_history_aside() {
    let brain = |seen: &Seen| {
        if seen.raw.contains("borderline") && seen.history.len() > 1 {
            Reply::text("").ending(Stop::Refusal)
        } else {
            obey(seen)
        }
    };
    let creel = Creel::started(Some(&Model::start(Api::Anthropic, brain).await), "").await;
    creel.ask("main", "borderline").await;
    assert_has!(creel.ask("main", "second").await, "declined");
    assert_eq!(creel.ask("main", "third").await, "echo: third");
}

#[tokio::test]
async fn a_paused_reply_is_continued() {
    let brain = |seen: &Seen| match seen.history.last() {
        Some(Part::Replied) => Reply::text("Done."),
        _ => Reply::text("Let me go on.").ending(Stop::Pause),
    };
    let model = Model::start(Api::Anthropic, brain).await;
    let creel = Creel::started(Some(&model), "").await;
    assert_eq!(creel.ask("main", "hello").await, "Done.");
    assert_has!(model.seen()[1].raw, "Let me go on.");
}

#[tokio::test]
async fn a_reply_that_reaches_the_output_limit_says_so() {
    for (api, name) in PROTOCOLS {
        let brain = |seen: &Seen| match seen.last_said() {
            "long" => Reply::text("The start").ending(Stop::OutputLimit),
            "hard" => Reply::text("").ending(Stop::OutputLimit),
            _ => obey(seen),
        };
        let creel = Creel::started(Some(&Model::start(api, brain).await), &format!("model = '{name}'")).await;
        assert_eq!(creel.ask("main", "long").await, "The start\n\n[Cut off at the model's output limit.]");
        assert_has!(creel.ask("main", "hard").await, "Raise `max_output_tokens`");
        assert_has!(creel.ask("main", "next").await, "next");
    }
}

#[tokio::test]
async fn a_reply_that_runs_into_the_end_of_the_context_leads_to_a_compaction() {
    let brain = |seen: &Seen| match seen.history.len() {
        3.. => Reply::text("Half an ans").ending(Stop::ContextFull),
        _ => summing_up(seen),
    };
    let model = Model::start(Api::Anthropic, brain).await;
    let creel = Creel::started(Some(&model), "").await;
    creel.ask("main", "first").await;
    assert_eq!(creel.ask("main", "second").await, "echo: second");
    assert_has!(model.seen().last().unwrap().raw, "They spoke.");
}

#[tokio::test]
async fn a_spending_cap_or_an_unknown_model_is_quoted_after_one_call() {
    for (status, words) in [
        (429, "Your project has exceeded its monthly spending cap."),
        (429, "You have reached your specified API usage limits. You will regain access on 2027-01-01."),
        (404, "The model `qwen` does not exist."),
    ] {
        let model = Model::start(Api::OpenAi, move |_| Reply::error(status, words, None)).await;
        let creel = Creel::started(Some(&model), "model = 'qwen'").await;
        assert_has!(creel.ask("main", "hello").await, words);
        assert_eq!(model.seen().len(), 1);
    }
}

#[tokio::test]
async fn an_error_that_blames_the_key_the_model_or_the_money_for_what_is_in_the_history_is_seen_through() {
    for (status, words) in [
        (403, "Content violates usage guidelines."),
        (404, "No endpoints found that can handle this input"),
        (400, "Invalid model input"),
        (400, "Bad content in: what is my credit balance?"),
        (501, "Not implemented"),
    ] {
        let brain =
            move |seen: &Seen| if seen.raw.contains("poison") { Reply::error(status, words, None) } else { obey(seen) };
        let creel = Creel::started(Some(&Model::start(Api::OpenAi, brain).await), "model = 'qwen'").await;
        creel.ask("main", "first").await;
        assert_has!(creel.ask("main", "poison").await, words);
        assert_eq!(creel.ask("main", "next").await, "echo: next");
    }
}

#[tokio::test]
async fn rejected_text_in_the_summary_or_in_the_memory_does_not_end_the_conversation() {
    let brain = |seen: &Seen| match seen.raw.contains("poison") {
        _ if seen.sums_up() => Reply::text("They spoke of poison."),
        true => rejected(),
        false => obey(seen),
    };
    let model = Model::start(Api::Anthropic, brain).await;
    let creel = Creel::started(Some(&model), "").await;
    assert_has!(creel.ask("main", "poison").await, ODD_WORDS);
    assert_eq!(creel.ask("main", "next").await, "echo: next");

    creel.write("groups/main/workspace/MEMORY.md", "poison");
    assert_eq!(creel.ask("main", "later").await, "echo: later");
    assert_has!(model.seen().last().unwrap().raw, "MEMORY.md is not shown", "echo: next");
}

#[tokio::test]
async fn a_remembered_repair_is_undone_when_the_server_comes_to_demand_what_it_left_out() {
    let brain = |seen: &Seen| {
        let has_calls = seen.raw.contains("tool_calls");
        if seen.raw.contains("reasoning_content") == has_calls { obey(seen) } else { rejected() }
    };
    let creel = Creel::started(Some(&Model::start(Api::OpenAi, brain).await), "model = 'qwen'").await;
    creel.ask("main", "first").await;
    assert_eq!(creel.ask("main", "second").await, "echo: second");
    assert_eq!(creel.ask("main", &bash("echo ran")).await, "ran");
}

#[tokio::test]
async fn a_proxy_that_rejects_responses_in_any_words_is_called_through_chat_completions() {
    for status in [400, 403, 404] {
        let brain = move |seen: &Seen| {
            if seen.body["input"].is_array() { Reply::error(status, "Unsupported path", None) } else { obey(seen) }
        };
        let creel = Creel::started(Some(&Model::start(Api::OpenAi, brain).await), "model = 'gpt-7'").await;
        assert_eq!(creel.ask("main", "hello").await, "echo: hello");
    }
}

#[tokio::test]
async fn when_the_fallback_fails_too_the_first_model_gets_a_plainer_request() {
    let brain = |seen: &Seen| match seen.body["model"].as_str() {
        Some("spare") => Reply::error(401, "No such key", None),
        _ if seen.raw.contains("reasoning_content") => Reply::error(500, "Error in the template", Some(0)),
        _ => obey(seen),
    };
    let creel = Creel::started(Some(&Model::start(Api::OpenAi, brain).await), "model = 'qwen'").await;
    creel.write("groups/main/group.toml", "fallback_model = 'spare'");
    creel.ask("main", "first").await;
    assert_eq!(creel.ask("main", "second").await, "echo: second");
}
