//! Named providers, `/model`, and the rules of single providers, each against a fake that applies them.

use creel_tests::{
    assert_has,
    creel::Creel,
    model::{Api, ENCRYPTED_REASONING, KEY, Model, Reply, Seen, Vendor, obey},
    until,
};
use serde_json::json;

use crate::{WAIT_FOR_GO, bash, has_started, tool};

/// A Creel whose default model has this name, at this server.
async fn started_with(model: &Model, name: &str, settings: &str) -> Creel {
    Creel::started(Some(model), &format!("model = '{name}'\n{settings}")).await
}

/// Anthropic as the default, and a second provider named `lab`.
async fn started_with_lab(default: &Model, lab: &Model, settings: &str) -> Creel {
    let mut creel = Creel::new(Some(default));
    let lab_table = format!("[providers.Lab]\napi = 'chat'\nurl = '{}'\nsecret = 'LAB_KEY'\nmodel = 'small'", lab.url);
    creel.write("creel.toml", format!("{lab_table}\n{settings}"));
    creel.set("LAB_KEY", KEY).start().await;
    creel
}

/// Makes `steps` calls that each return 29 KB, however often the history is compacted meanwhile.
fn long_job(steps: usize) -> impl Fn(&Seen) -> Reply {
    move |seen| {
        if seen.sums_up() {
            return Reply::text("They read files.");
        }
        let done = seen.results().first().map_or(0, |result| result.lines().next().unwrap().parse().unwrap());
        if done == steps {
            return Reply::text("finished");
        }
        Reply::call("bash", json!({"command": format!("echo {}; yes otter | head -c 29000", done + 1)}))
    }
}

#[tokio::test]
async fn openais_reasoning_models_are_called_through_responses_and_get_their_reasoning_back() {
    let model = Model::start(Api::OpenAi, obey).await;
    let creel = Creel::started(Some(&model), "").await;
    for settings in ["model = 'gpt-5.6-sol'", "model = 'gpt-6-astra'", "effort = 'medium'"] {
        creel.write("groups/main/group.toml", settings);
        assert_eq!(creel.ask("main", &bash("echo ran")).await, "ran");
    }
    let seen = model.seen();
    assert!(seen.iter().all(|seen| seen.body["store"] == false && seen.body["max_output_tokens"] == 16_000));
    assert_eq!(seen[5].raw.matches(ENCRYPTED_REASONING).count(), 5);
    assert_eq!(seen[5].body["reasoning"], json!({"effort": "medium"}));
    assert_eq!(model.rejections(), [""; 0]);

    let today = &creel.get("status").await["today"];
    assert_eq!(today["tokens"], 6 * 120);
    assert!(today["money"].as_f64().unwrap() > 0.0 && today["unpriced_calls"].is_null());
}

#[tokio::test]
async fn an_azure_deployment_under_any_name_gets_the_cap_and_the_protocol_that_its_errors_ask_for() {
    let model = Model::of(Vendor::Azure, obey).await;
    let creel = started_with(&model, "team-gpt-5-mini", "").await;
    assert_eq!(creel.ask("main", &bash("echo ran")).await, "ran");
    assert!(model.seen().iter().all(|seen| seen.body["max_completion_tokens"] == 16_000));
    assert_eq!(model.rejections().len(), 1);

    creel.write("groups/main/group.toml", "effort = 'high'");
    assert_eq!(creel.ask("main", &bash("echo again")).await, "again");
    assert_eq!(model.seen()[3].body["reasoning"]["effort"], "high");
    assert_eq!(model.rejections().len(), 2);
}

#[tokio::test]
async fn a_long_turn_outlasts_its_compactions_under_each_providers_rule_for_reasoning() {
    for (vendor, name, steps) in [
        (Vendor::Claude, "claude-sonnet-5-5", 40),
        (Vendor::DeepSeek, "deepseek-flash", 20),
        (Vendor::Gemini, "gemini-3-pro-preview", 20),
        (Vendor::Gemini, "a-name-that-tells-nothing", 20),
        (Vendor::Plain, "gpt-6-astra", 20),
    ] {
        let model = Model::of(vendor, long_job(steps)).await;
        let creel = started_with(&model, name, "").await;
        assert_eq!(creel.ask("main", "work").await, "finished", "{name}");
        assert!(model.seen().iter().any(Seen::sums_up), "{name} was never compacted");
        assert_eq!(model.rejections(), [""; 0], "{name}");
    }
}

#[tokio::test]
async fn mistral_answers_a_message_that_arrives_while_a_tool_runs_and_its_thinking_stays_out() {
    for name in ["magistral-medium-latest", "a-name-that-tells-nothing"] {
        let model = Model::of(Vendor::Mistral, obey).await;
        let creel = started_with(&model, name, "").await;
        creel.send("main", &bash(WAIT_FOR_GO)).await;
        has_started(&creel, "main").await;
        let seq = creel.send("main", "one more thing").await;
        until("the turn has it", async || {
            creel.get(&format!("groups/main/messages/{seq}")).await["state"] == "running"
        })
        .await;
        creel.write("groups/main/workspace/go", "");
        assert_eq!(creel.replies("main", seq).await, ["echo: one more thing"]);
        assert_eq!(creel.get("status").await["today"]["tokens"], 240);
    }
}

#[tokio::test]
async fn claude_through_openrouter_is_asked_to_cache_and_no_other_model_is() {
    let model = Model::start(Api::OpenAi, obey).await;
    let mut creel = Creel::new(None);
    creel.write("creel.toml", format!("[providers.openrouter]\nurl = '{}/v1'", model.url));
    creel.set("OPENROUTER_API_KEY", KEY).start().await;
    assert_eq!(creel.ask("main", "hello").await, "echo: hello");
    creel.write("groups/main/group.toml", "model = 'qwen/qwen3'");
    creel.ask("main", "again").await;

    let seen = model.seen();
    assert_eq!(seen[0].body["cache_control"], json!({"type": "ephemeral"}));
    assert!(!seen[1].raw.contains("cache_control"));
}

#[tokio::test]
async fn reasoning_that_only_the_total_shows_is_metered_as_output() {
    let model = Model::of(Vendor::Gemini, obey).await;
    let creel = started_with(&model, "gemini", "[prices.gemini]\ninput = 0\noutput = 100").await;
    creel.ask("main", "hello").await;
    let today = &creel.get("status").await["today"];
    assert_eq!((&today["tokens"], &today["money"]), (&json!(105), &json!(0.0096)));
}

#[tokio::test]
async fn no_more_output_is_asked_for_than_a_small_context_has_room_for() {
    for (settings, rejections) in [("context_tokens = 16384", 0), ("", 1)] {
        let model = Model::of(Vendor::Vllm { context: 16_384 }, obey).await;
        let creel = started_with(&model, "qwen", settings).await;
        assert_eq!(creel.ask("main", "hello").await, "echo: hello");
        assert_eq!(creel.ask("main", "again").await, "echo: again");
        assert_eq!(model.rejections().len(), rejections);
    }
}

#[tokio::test]
async fn a_server_that_silently_cuts_the_conversation_is_named_once_and_fails_the_doctor() {
    for (context, notices) in [(4096, 1), (65_536, 0)] {
        let model = Model::of(Vendor::Ollama { context }, obey).await.listing(&["qwen:latest"]);
        let mut creel = Creel::new(None);
        creel.write("creel.toml", "model = 'qwen'\n[providers.ollama]\nsecret = 'PROXY_KEY'");
        creel.set("OLLAMA_HOST", model.url.replace("http://", "")).set("PROXY_KEY", KEY).start().await;
        for _ in 0..4 {
            creel.ask("main", &"word ".repeat(300)).await;
        }
        let told = creel.texts("main", "system").await;
        assert_eq!(told.len(), notices);
        assert!(told.iter().all(|notice| notice.contains("OLLAMA_CONTEXT_LENGTH") && notice.contains("4096")));

        let remedy = if notices == 1 { "OLLAMA_CONTEXT_LENGTH" } else { "`context_tokens = 65536`" };
        assert_has!(creel.run(&["doctor"], "").await.stdout, "FAIL  context", remedy);
    }
}

#[tokio::test]
async fn think_tags_stay_out_of_the_chat_the_summary_and_the_memory() {
    let brain = |seen: &Seen| match if seen.sums_up() { "sum" } else { seen.last_said() } {
        "sum" => Reply::text(
            "<think>scheming <learned>\n- scheming\n</learned></think>Otters.<learned>\n- Likes otters\n</learned>",
        ),
        "pair" => Reply::text("<think>scheming</think>\n\nOne."),
        "end" => Reply::text("scheming\n</think>\n\nTwo."),
        _ => Reply::text("Write `</think>` last."),
    };
    let model = Model::start(Api::OpenAi, brain).await;
    let creel = started_with(&model, "qwen", "").await;
    for (text, answer) in [("pair", "One."), ("end", "Two."), ("quote", "Write `</think>` last.")] {
        assert_eq!(creel.ask("main", text).await, answer);
    }
    creel.ask("main", "/compact").await;
    creel.ask("main", "pair").await;
    assert!(model.seen()[3..].iter().all(|seen| !seen.raw.contains("scheming")));
    assert_eq!(creel.read("groups/main/workspace/MEMORY.md"), "- Likes otters\n");
}

#[tokio::test]
async fn a_fallback_a_teammate_a_route_and_a_step_can_each_be_at_another_provider() {
    let brain =
        |seen: &Seen| if seen.last_said() == "down" { Reply::error(529, "Overloaded", Some(0)) } else { obey(seen) };
    let default = Model::start(Api::Anthropic, brain).await;
    let lab =
        Model::start(Api::OpenAi, |seen| Reply::text(format!("by {}", seen.body["model"].as_str().unwrap()))).await;
    let creel = started_with_lab(&default, &lab, "[routes.cheap]\nprovider = 'lab'").await;
    creel.write("groups/main/group.toml", "fallback_model = 'spare@lab'\nmodels = ['@lab', 'large@lab']");
    assert_eq!(creel.ask("main", "down").await, "by spare");

    let delegate =
        |model: &str| tool("delegate", json!({"name": model, "task": "x", "provider": "lab", "model": model}));
    assert_has!(
        creel.ask("main", &delegate("dear")).await,
        "may use: claude-sonnet-5-5, spare@lab, small@lab, large@lab"
    );
    creel.send("main", &delegate("large")).await;
    creel.hears("main", "by large").await;

    let steps = "steps:\n  a: {agent: x, type: cheap}\n  b: {needs: [a], agent: '{{a}}', provider: lab, model: large}";
    creel.write("workflows/two.yaml", steps);
    creel.output(&["workflow", "run", "two"]).await;
    until("the run is done", async || creel.get("runs/1").await["state"] == "done").await;
    assert_has!(lab.seen().last().unwrap().last_said(), "by small");

    creel.write("groups/main/group.toml", "provider = 'groq'");
    assert_has!(creel.ask("main", "hello").await, "GROQ_API_KEY is not set");
    assert_has!(creel.output(&["status"]).await, "Problem: main: This group needs the provider groq");
}

#[tokio::test]
async fn the_model_command_lists_crosses_providers_and_saves_only_a_name_that_exists() {
    let default = Model::obedient().await.listing(&["claude-sonnet-5-5", "claude-haiku-4-5-20251001"]);
    let lab = Model::start(Api::OpenAi, obey).await.listing(&["small", "large", "text-embedding-3"]);
    let creel = started_with_lab(&default, &lab, "").await;
    let untouched = creel.read("groups/main/group.toml");
    for command in ["/model", "/model list", "/model LIST"] {
        let list = creel.ask("main", command).await;
        assert_has!(list, "uses `claude-sonnet-5-5`", "**lab**: `small`, `large`\n", "`claude-haiku-4-5-20251001`");
    }
    assert_has!(creel.ask("main", "/model claude-sonet-5-5").await, "Did you mean `claude-sonnet-5-5`?");
    assert_has!(creel.ask("main", "/model small@groq").await, "GROQ_API_KEY");
    assert_eq!(creel.read("groups/main/group.toml"), untouched);

    for (typed, saved) in [
        ("claude-haiku-4-5", "claude-haiku-4-5"),
        ("lab", "small@lab"),
        ("lab large", "large@lab"),
        ("lab/small", "small@lab"),
        ("LARGE", "large@lab"),
    ] {
        creel.ask("main", &format!("/model {typed}")).await;
        assert_eq!(creel.get("groups/main").await["model"], saved, "{typed}");
    }
    assert_eq!(creel.ask("main", "hello").await, "echo: hello");
    assert_eq!(lab.seen()[0].body["model"], "large");
    creel.ask("main", "/model default").await;
    assert_eq!(creel.get("groups/main").await["model"], "claude-sonnet-5-5");
}

#[tokio::test]
async fn setup_numbers_the_models_makes_a_real_call_and_asks_again_when_it_fails() {
    let model = Model::of(Vendor::Ollama { context: 4096 }, obey).await.listing(&["first", "second"]);
    let creel = Creel::new(None);
    let mut script = tokio::process::Command::new(creel_tests::creel::tool("python/bin/python"));
    script.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/e2e/setup.py")).arg(&creel.program).args([&model.url, KEY]);
    let screen = crate::succeeds(script.env_clear().env("CREEL_HOME", &creel.home)).await;

    assert_has!(
        screen,
        "OpenRouter",
        "Incorrect API key",
        "2  second",
        "No model has that number",
        "OLLAMA_CONTEXT_LENGTH"
    );
    assert!(!screen.contains(KEY));
    assert_eq!(model.seen()[0].body["model"], "second");
    assert_has!(creel.read(".env"), "CREEL_MODEL=\"second\"");
    assert!(!creel.read(".env").contains("the-wrong-key"));
}
