//! The commands, as a person or a script runs them.

use creel_tests::{assert_has, creel::Creel, docker, model::Model, until};
use serde_json::Value;

#[tokio::test]
async fn with_no_settings_a_piped_chat_runs_commands_and_says_how_to_connect_a_model() {
    let mut creel = Creel::new(None);
    creel.env.remove("CREEL_API_TOKEN");
    let ran = creel.run(&["chat"], "/sh id -un; uname\r\n\nhello\n/sh echo last").await;
    assert!(
        ran.success && ran.stdout.starts_with("agent\nLinux\n") && ran.stdout.ends_with("\nlast\n"),
        "{}{}",
        ran.stdout,
        ran.stderr
    );
    assert_has!(ran.stdout, "ANTHROPIC_API_KEY");
    assert!(docker::containers_of(&creel.home).await.is_empty());
    assert!(!creel.read("groups/global/AGENTS.md").is_empty());
}

#[tokio::test]
async fn a_message_sent_while_creel_is_down_is_answered_when_it_starts() {
    let mut creel = Creel::new(Some(&Model::obedient().await));
    creel.output(&["group", "add", "Family"]).await;
    assert_has!(creel.run(&["send", "--group", "family", "while", "down"], "").await.stderr, "is kept");
    assert!(!creel.run(&["status"], "").await.success);
    creel.start().await;
    creel.hears("family", "echo: while down").await;
    assert_eq!(creel.run(&["send", "--wait", "-"], "two\nlines").await.stdout, "echo: two\nlines\n");
    assert_has!(
        creel.output(&["status"]).await,
        "Sandboxes: 2 of 16",
        "family: sandbox idle, 0 unanswered, 120 tokens today"
    );
}

#[tokio::test]
async fn a_second_orchestrator_refuses_and_names_the_first() {
    let creel = Creel::started(None, "").await;
    let second = creel.run(&["serve"], "").await;
    assert!(!second.success);
    assert_has!(second.stderr, &format!("process {}", creel.pid()), creel.url.trim_start_matches("http://"));
}

#[tokio::test]
async fn a_wrong_setting_stops_the_start_with_file_line_and_nearest_name() {
    let creel = Creel::new(None);
    creel.write("creel.toml", "# mine\nidle_timout = '5m'");
    let ran = creel.run(&["serve"], "").await;
    assert!(!ran.success);
    assert_has!(ran.stderr, "creel.toml:2: unknown setting `idle_timout`; did you mean `idle_timeout`?");
}

#[tokio::test]
async fn a_removed_group_keeps_its_files_and_a_new_one_of_that_name_starts_empty() {
    let creel = Creel::started(None, "").await;
    creel.output(&["group", "add", "work"]).await;
    creel.ask("work", "/sh echo precious > file; touch /tmp/old ~/old").await;
    let listed: Value = serde_json::from_str(&creel.output(&["group", "list", "--json"]).await).unwrap();
    assert_eq!((&listed[1]["name"], &listed[1]["image"]), (&"work".into(), &"creel-agent".into()));
    assert_has!(creel.output(&["group", "show", "work"]).await, "Sandbox: idle");

    let removed = creel.output(&["group", "remove", "work"]).await;
    let archive = removed.split_once("kept in ").unwrap().1.trim_end().trim_end_matches('.');
    assert_eq!(creel.read(&format!("{archive}/workspace/file")), "precious\n");
    until("its container is gone", async || creel.container("work").await.is_none()).await;
    creel.output(&["group", "add", "work"]).await;
    assert!(creel.messages("work").await.is_empty());
    assert_eq!(creel.ask("work", "/sh find . /tmp ~ -type f").await, "(no output)");
    assert_has!(creel.output(&["audit"]).await, "owner in main: {\"remove_group\"");
}

#[tokio::test]
async fn a_command_that_waits_serves_by_itself_once_the_orchestrator_has_left() {
    let mut creel = Creel::started(None, "").await;
    let script = format!("/sh {}", crate::WAIT_FOR_GO);
    let waiting = creel.command(&["send", "--wait", &script]).stdout(std::process::Stdio::piped()).spawn().unwrap();
    crate::has_started(&creel, "main").await;
    creel.stop().await;
    creel.write("groups/main/workspace/go", "");
    assert_eq!(waiting.wait_with_output().await.unwrap().stdout, b"went\n");
}

#[tokio::test]
async fn a_slip_in_the_settings_does_not_lock_the_owner_out_of_a_running_creel() {
    let creel = Creel::started(None, "").await;
    creel.write("creel.toml", "idle_timout = '5m'");
    let ran = creel.run(&["status"], "").await;
    assert!(ran.success);
    assert_has!(ran.stderr, "idle_timout");
}

#[tokio::test]
async fn a_later_empty_line_in_dotenv_clears_an_earlier_value() {
    let mut creel = Creel::new(None);
    creel.write(".env", "OPENAI_BASE_URL=http://127.0.0.1:9\nOPENAI_BASE_URL=");
    creel.start().await;
    assert!(creel.get("status").await["model"].is_null());
}
