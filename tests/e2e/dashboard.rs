//! The dashboard, in real Chromium and by plain HTTP.

use creel_tests::{
    assert_has,
    creel::Creel,
    model::{Api, Model, Reply, obey},
    until,
    visitor::Visitor,
};
use reqwest::{Method, header};
use serde_json::json;

use crate::{bash, succeeds, tool};

const WORKFLOW: &str = "steps:\n  research: {script: echo Otters hold hands.}\n  pictures: {script: echo Found 3.}\n  \
    write: {needs: [research, pictures], agent: Write it up., accept: It is true.}\n  \
    approve: {needs: write, ask: 'Publish the article?', choices: [Publish, Hold]}\n  publish: {needs: approve, script: echo Done.}";

/// With `SCREENSHOTS=FOLDER`, it leaves a picture of every page there.
#[tokio::test]
async fn in_chromium_the_owner_signs_in_approves_chats_edits_and_pauses_and_markup_stays_text() {
    let model = Model::start(Api::Anthropic, |seen| match seen.last_said().starts_with("Judge") {
        true => {
            Reply::text(r#"{"verdict": "approved", "criteria": [{"met": true, "evidence": "It fits the notes."}]}"#)
        }
        false => obey(seen),
    });
    let creel = Creel::started(Some(&model.await), "").await;
    creel.write("groups/main/group.toml", "network = 'none'\n");
    creel.ask("main", "hello").await;
    creel.ask("main", &bash("echo text > notes.md; curl -s http://refused.invalid; ls")).await;
    for group in ["family", "research"] {
        creel.add_group(group).await;
        creel.ask(group, "hello").await;
    }
    creel.replies("research", creel.send("research", &tool("configure", json!({"budget_money": 50}))).await).await;
    creel.output(&["task", "add", "0 9 1 1 *", "--prompt", "Wish everyone a good year."]).await;
    creel.post("webhooks", json!({"name": "ci", "script": "cat"})).await;
    creel.write("workflows/article.yaml", WORKFLOW);
    creel.output(&["workflow", "run", "article"]).await;
    creel.hears("main", "Publish the article?").await;

    let mut docker = tokio::process::Command::new("docker");
    docker.args(["run", "--rm", "--init", "--network", "host", "--volume"]);
    // By this mount, the container is cleared away with the test's own.
    docker.arg(format!("{}:/scratch:ro", creel.scratch.path().display()));
    docker.args(std::env::var("SCREENSHOTS").map(|folder| format!("--volume={folder}:/shots")));
    docker.args(["creel-browser", "python3", "-c", include_str!("dashboard.py"), creel.output(&["open"]).await.trim()]);
    succeeds(&mut docker).await;

    assert_has!(creel.read("groups/research/group.toml"), "money = 50");
    assert_eq!(creel.read("groups/main/workspace/MEMORY.md").trim_end(), "Likes otters.\nAnd tea.");
    assert_eq!(creel.get("tasks/1").await["state"], "paused");
    assert_eq!(creel.ask("main", "/sh cat attachments/*note.txt").await, "attached");
    assert_has!(Visitor::new(&creel).await.page("/groups/main").await, "files?path=attachments");
    assert_eq!(creel.get("workflows?limit=0").await["next_offset"], 0);
    until("the run is done", async || creel.get("runs/1").await["state"] == "done").await;
}

#[tokio::test]
async fn a_request_needs_its_cookie_our_host_and_our_origin_and_a_file_is_never_a_page() {
    let creel = Creel::started(None, "").await;
    let owner = Visitor::new(&creel).await;
    let pause = || owner.request(Method::POST, "/do/pause_group").body("group=main");
    for (request, status) in [
        (creel.http.get(format!("{}/groups/main", creel.url)), 401),
        (creel.http.get(format!("{}/events", creel.url)).header(header::COOKIE, format!("{}0", owner.cookie)), 401),
        (owner.request(Method::GET, "/api/v1/status"), 401),
        (owner.request(Method::GET, "/").header(header::HOST, "rebound.example"), 403),
        (pause(), 403),
        (pause().header(header::ORIGIN, "http://127.0.0.1:1"), 403),
        (owner.request(Method::GET, "/groups/main/files?path=../group.toml"), 404),
    ] {
        assert_eq!(request.send().await.unwrap().status(), status);
    }
    assert_eq!(creel.get("groups/main").await["paused"], false);

    creel.write("groups/main/workspace/a.html", "<script>");
    let file = owner.request(Method::GET, "/groups/main/files?path=a.html").send().await.unwrap();
    assert_has!(
        format!("{:?}", file.headers()),
        "application/octet-stream",
        "attachment",
        "nosniff",
        "default-src 'none'"
    );
    assert_eq!(file.text().await.unwrap(), "<script>");
}

#[tokio::test]
async fn an_editor_checks_before_it_saves_and_never_overwrites_a_newer_change() {
    let creel = Creel::started(None, "").await;
    let (owner, path) = (Visitor::new(&creel).await, "/groups/main/edit/settings");
    let version = |page: &str| page.split("\"version\" value=\"").nth(1).unwrap().split('"').next().unwrap().to_owned();
    let first = version(&owner.page(path).await);
    let (status, page) = owner.save(path, &first, "netwrok%3D'none'").await;
    assert_eq!(status, 400);
    assert_has!(page, "did you mean `network`", "netwrok=");

    creel.post("groups", json!({"name": "family", "chats": ["telegram:5"]})).await;
    assert_has!(owner.save(path, &first, "chats%3D['telegram:5']").await.1, "belongs to `family`");
    creel.write("groups/family/group.toml", "trigerr = 'x'");
    assert_has!(owner.page("/").await, "did you mean `trigger`");

    creel.write("groups/main/group.toml", "# newer\n");
    let (status, page) = owner.save(path, &first, "%23+mine").await;
    assert_eq!((status, creel.read("groups/main/group.toml").as_str()), (409, "# newer\n"));
    assert_has!(page, "# newer", "# mine");
    assert_eq!(owner.save(path, &version(&page), "%23+mine").await.0, 303);
    assert_eq!(creel.read("groups/main/group.toml").trim_end(), "# mine");
}

#[tokio::test]
async fn a_trail_says_why_a_message_waits_and_then_what_its_turn_did() {
    let creel = Creel::started(Some(&Model::obedient().await), "").await;
    let owner = Visitor::new(&creel).await;
    creel.post("groups/main/pause", json!({})).await;
    let seq = creel.send("main", &bash("expr 6 '*' 7")).await;
    let path = format!("/groups/main/messages/{seq}");
    assert_has!(owner.page(&path).await, "This chat needs no trigger", "The group is paused.");
    creel.post("groups/main/resume", json!({})).await;
    creel.replies("main", seq).await;
    assert_has!(owner.page(&path).await, "The agent answered.", "<b>bash</b>", "120 tokens", "Sent");
    let of_the_reply =
        owner.page(&format!("/groups/main/messages/{}", creel.messages("main").await.last().unwrap()["seq"])).await;
    assert!(of_the_reply.contains(">Sent<") && !of_the_reply.contains("triggered"), "{of_the_reply}");
}
