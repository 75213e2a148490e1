//! Backups, and home folders that earlier releases wrote.

use std::{
    fs,
    process::Command,
    sync::atomic::{AtomicBool, Ordering},
};

use creel_tests::{
    assert_has,
    creel::Creel,
    model::{KEY, Model, Part},
    until,
    visitor::Visitor,
};
use serde_json::json;

fn tar(arguments: &[&str]) -> String {
    let output = Command::new("tar").args(arguments).output().unwrap();
    assert!(output.status.success());
    String::from_utf8_lossy(&output.stdout).into_owned()
}

#[tokio::test]
async fn an_archive_taken_under_load_restores_whole_with_every_message_answered_once() {
    let model = Model::obedient().await;
    let creel = Creel::started(Some(&model), "").await;
    creel.write(".env", format!("ANTHROPIC_API_KEY={KEY}"));
    let (_, hook) = creel.post("webhooks", json!({"name": "ci", "script": "cat"})).await;
    let busy = format!(
        "/sh echo ok > run.sh; chmod +x run.sh; ln -s '{}/.env' link; mkfifo pipe; mkdir -p {1}; echo deep > {1}/file
         (while :; do seq 20000 > churn; rm churn; sleep 0.01; done) >/dev/null 2>&1 &",
        creel.home.display(),
        "long-name/".repeat(30)
    );
    creel.ask("main", &busy).await;
    let (archive, done) = (creel.scratch.path().join("a.tar.gz").display().to_string(), AtomicBool::new(false));
    let load = ["a", "b", "c"].map(async |group| {
        creel.add_group(group).await;
        for number in (0..5000).take_while(|_| !done.load(Ordering::SeqCst)) {
            creel.send(group, &format!("m{number}")).await;
        }
    });
    let backup = async {
        creel.hears("main", "no output").await;
        model.asked(12).await;
        creel.output(&["backup", &archive]).await;
        done.store(true, Ordering::SeqCst);
    };
    tokio::join!(futures_util::future::join_all(load), backup);
    let content = tar(&["-xzOf", &archive]);
    assert!(!content.contains(KEY) && !content.contains(hook["secret"].as_str().unwrap()));

    let mut restored = Creel::new(Some(&model));
    assert_has!(restored.output(&["restore", &archive]).await, "put your keys in .env");
    restored.start().await;
    let mut messages = 0;
    for group in ["a", "b", "c"] {
        until("all is answered", async || restored.get(&format!("groups/{group}")).await["backlog"] == 0).await;
        // A transcript may be ahead of the database, so a reply may also echo messages that the copy lacks.
        for asked in restored.messages(group).await.iter().filter(|message| message["role"] == "user") {
            let replies = restored.replies(group, asked["seq"].as_i64().unwrap()).await;
            let echoes = |reply: &String| reply.split_whitespace().any(|word| asked["text"] == word);
            assert!(matches!(&replies[..], [reply] if echoes(reply)), "{asked}\n{replies:?}");
            messages += 1;
        }
    }
    let later = creel.send("a", "after the backup").await;
    assert!(restored.send("a", "after the restore").await > later, "no number is used twice");
    assert!(messages >= 12);
    assert_eq!(restored.ask("main", "/sh test -x run.sh -a -L link && find . -name file | xargs cat").await, "deep");
}

#[tokio::test]
async fn nothing_is_overwritten_and_a_damaged_archive_is_refused_before_anything_is_written() {
    let creel = Creel::new(None);
    creel.write(".env", "OPENAI_API_KEY=made-up");
    creel.output(&["group", "add", "home"]).await;
    creel.output(&["group", "add", "set-aside"]).await;
    let path = |name: &str| creel.scratch.path().join(name).display().to_string();
    creel.output(&["backup", "--with-secrets", &path("whole")]).await;
    let whole = fs::read(path("whole")).unwrap();
    fs::write(path("cut"), &whole[..whole.len() - 6]).unwrap();
    fs::write(path("other"), "text").unwrap();

    let fresh = Creel::new(None);
    for (creel, arguments, reason) in [
        (&creel, ["backup", &path("whole")], "exists already"),
        (&creel, ["restore", &path("whole")], "nothing is ever overwritten"),
        (&fresh, ["backup", &path("new")], "has no Creel in it"),
        (&fresh, ["restore", &path("cut")], "cut short"),
        (&fresh, ["restore", &path("other")], "not an archive from"),
    ] {
        let ran = creel.run(&arguments, "").await;
        assert!(!ran.success);
        assert_has!(ran.stderr, reason);
    }
    fresh.output(&["restore", &path("whole")]).await;
    assert_eq!(fresh.read(".env"), "OPENAI_API_KEY=made-up");
    assert_has!(fresh.output(&["group", "list"]).await, "home:", "set-aside:");
}

/// `tests/fixtures/README.md` says what each holds. They are never changed.
async fn frozen(format: u8, model: &Model) -> Creel {
    let fixture = format!("{}/fixtures/home-format-{format}.tar.gz", env!("CARGO_MANIFEST_DIR"));
    Creel::new(None).output(&["restore", &fixture]).await;
    let mut creel = Creel::new(Some(model));
    fs::create_dir(&creel.home).unwrap();
    tar(&["-xzf", &fixture, "-C", creel.home.to_str().unwrap()]);
    creel.start().await;
    creel
}

#[tokio::test]
async fn a_home_folder_of_format_8_opens_whole() {
    let creel = frozen(8, &Model::obedient().await).await;
    assert_has!(creel.output(&["memory", "search", "gnome"]).await, "conversations/", "the spare key");
    assert_has!(creel.output(&["skill", "list", "--group", "family"]).await, "soup");
    let owner = Visitor::new(&creel).await;
    assert_has!(owner.page("/groups/main/turns").await, "echo looked");
    assert_has!(owner.page("/groups/main/network").await, "refused.invalid");
    creel.send("main", "Yes").await;
    creel.hears("main", "Published Otters float.").await;

    creel.post("groups/family/resume", json!({})).await;
    assert_has!(creel.hears("family", "Slow reports").await, "unknown");
    creel.hears("family", "echo: first | second").await;
    assert_eq!(creel.read("groups/family/workspace/started"), "ran\n");
}

#[tokio::test]
async fn a_home_folder_of_format_4_opens_whole() {
    let model = Model::obedient().await;
    let creel = frozen(4, &model).await;
    creel.hears("main", "echo: left unanswered").await;
    assert_eq!(model.seen()[0].history[0], Part::Said("my cat is Tom".into()));
    assert_has!(model.seen()[0].system.clone(), "Tom is a cat.");
    assert_eq!(creel.texts("main", "assistant").await[0], "echo: my cat is Tom");
    assert_has!(creel.output(&["task", "list"]).await, "`0 9 1 1 *`, next", "`every 1h`, paused");
    assert_has!(creel.output(&["task", "show", "1"]).await, "Asia/Tokyo", "Script: echo checked");
    assert_has!(creel.output(&["owner", "list"]).await, "telegram:7");
    assert_has!(creel.output(&["status"]).await, "replies to telegram:-500 are waiting (1)");
    assert_has!(creel.output(&["usage", "--days", "60000"]).await, "family: ");
    assert_eq!(creel.get("webhooks/ci").await["script"], "cat");
    assert_has!(creel.ask("family", "2").await, "Out");
    assert_has!(creel.ask("main", "/approve 1").await, "nas.lan");
}
