//! Workflows, and the two examples that ship.

use creel_tests::{
    assert_has,
    creel::Creel,
    docker,
    model::{Api, Model, Reply, Seen, obey},
    until,
};
use serde_json::{Value, json};

use crate::{WAIT_FOR_GO, has_started, tool};

fn verdict(word: &str, evidence: &str) -> Reply {
    Reply::text(json!({"verdict": word, "criteria": [{"met": word == "approved", "evidence": evidence}]}).to_string())
}

/// Runs a command first, and then answers from its output.
fn after(seen: &Seen, command: &str, answer: impl Fn(&str) -> Reply) -> Reply {
    seen.results().first().map_or_else(|| Reply::call("bash", json!({"command": command})), |output| answer(output))
}

/// The path that follows these words in the prompt.
fn path_after(seen: &Seen, words: &str) -> String {
    seen.last_said().split_once(words).unwrap().1.split_whitespace().next().unwrap().trim_end_matches(['.', ':']).into()
}

async fn ended(creel: &Creel, id: u32) -> Value {
    until("the run ends", async || creel.get(&format!("runs/{id}")).await["state"] != "running").await;
    creel.get(&format!("runs/{id}")).await
}

fn states(run: &Value) -> String {
    let steps = run["steps"].as_array().unwrap().iter();
    steps
        .map(|step| format!("{} {}", step["name"].as_str().unwrap(), step["state"].as_str().unwrap()))
        .collect::<Vec<_>>()
        .join(", ")
}

#[tokio::test]
async fn an_article_passes_three_groups_and_waits_for_a_person_without_a_sandbox() {
    let model = Model::start(Api::Anthropic, |seen| match seen.last_said().split(' ').next().unwrap() {
        "Research" => after(seen, "cd runs/1/research; echo They float. > notes.md; echo x > private.md", |_| {
            Reply::text("Noted.")
        }),
        "Write" => {
            after(seen, "cd runs/1/write; { cat in/*/*; ls in/*; } > article.md", |_| Reply::text("Otters float."))
        }
        _ => after(seen, &format!("cat {}article.md", path_after(seen, "files are in ")), |read| {
            verdict("approved", read)
        }),
    });
    let mut creel = Creel::started(Some(&model.await), "idle_timeout = '200ms'").await;
    creel.write("workflows/article.yaml", include_str!("../../examples/workflows/article.yaml"));
    assert_has!(
        creel.run(&["workflow", "check"], "").await.stderr,
        "article.yaml:10: step `research`: there is no group `research`"
    );
    for group in ["research", "writer", "checker"] {
        creel.add_group(group).await;
    }
    assert_has!(creel.run(&["workflow", "run", "article"], "").await.stderr, "`topic` is missing");
    let topic = "otters\"; touch /workspace/spliced; $(id)";
    assert_has!(creel.ask("main", &format!("/run article topic={topic}")).await, "Run 1");
    assert_has!(creel.hears("main", "Publish it?").await, "Otters float.", "1. Publish");
    until("no sandbox is left", async || docker::containers_of(&creel.home).await.is_empty()).await;

    creel.write("workflows/article.yaml", "steps: {}");
    creel.kill().await;
    creel.start().await;
    assert_has!(creel.ask("main", "/answer 1 maybe").await, "one of its choices");
    creel.send("main", "publish").await;
    let run = ended(&creel, 1).await;
    assert_eq!(states(&run), "research done, write done, approve done, publish done");
    assert_eq!(run["steps"][1]["verdict"]["criteria"][0]["evidence"], "They float.\nnotes.md\n");
    assert_eq!(creel.hears("main", "Published").await, format!("Published: {topic}"));
    assert_eq!(creel.messages("main").await.last().unwrap()["file"]["name"], "article.md");
    assert!(!creel.home.join("groups/writer/workspace/spliced").exists());
    assert_has!(
        creel.output(&["workflow", "show", "1"]).await,
        "write (writer): done, approved, ",
        " s, 480 tokens in 4 calls"
    );
}

#[tokio::test]
async fn a_feature_is_planned_built_side_by_side_sent_back_and_merged_across_a_restart() {
    let model = Model::start(Api::Anthropic, |seen| {
        let (said, task) =
            (seen.last_said(), |id| json!({"id": id, "prompt": format!("Build {id}"), "accept": ["It is good."]}));
        let in_tree = |command: &str| {
            after(seen, &format!("cd {} && {command}", path_after(seen, "git worktree ")), |_| Reply::text("Built."))
        };
        match said.split_whitespace().take(2).collect::<Vec<_>>()[..] {
            ["Plan", _] => {
                Reply::text(format!("Two tasks.\n```json\n{}\n```", json!({"tasks": [task("quick"), task("slow")]})))
            }
            [_, "quick"] if said.contains("Not met: It is good. (it is sloppy)") => {
                in_tree("git checkout -qb other; echo quick > shared; echo ======= > rule")
            }
            [_, "quick"] => in_tree("echo sloppy > shared"),
            [_, "slow"] if said.contains("CONFLICT") => in_tree("grep -q '<<<' shared && echo both > shared"),
            [_, "slow"] => in_tree(&format!("echo slow > shared; cd /workspace; {WAIT_FOR_GO}")),
            _ => after(seen, &format!("cat {}changes.diff", path_after(seen, "files are in ")), |diff| {
                match diff.contains("+sloppy") {
                    true => verdict("needs-changes", "it is sloppy"),
                    false => verdict(if diff.contains("+++ b/shared") { "approved" } else { "rejected" }, diff),
                }
            }),
        }
    });
    let mut creel = Creel::started(Some(&model.await), "").await;
    creel.add_group("dev").await;
    creel.write("workflows/feature.yaml", include_str!("../../examples/workflows/feature.yaml"));
    creel.ask("dev", "/sh git init -q project; cd project; echo old > shared; git add .; git -c user.name=a -c user.email=a@a.example commit -qm first").await;
    let mut waiting = creel.command(&["workflow", "run", "feature", "wish=two things", "--wait"]);
    let waiting = waiting.stdout(std::process::Stdio::piped()).stderr(std::process::Stdio::piped()).spawn().unwrap();
    has_started(&creel, "dev").await;
    creel.hears("main", "`build.quick` is approved").await;
    creel.kill().await;
    creel.start().await;
    creel.write("groups/dev/workspace/go", "");

    let run = ended(&creel, 1).await;
    assert_eq!(states(&run), "build done, log done, build.quick done, build.slow done", "{run}");
    assert_eq!(json!([run["steps"][2]["round"], run["steps"][3]["round"]]), json!([1, 1]));
    assert_eq!(creel.read("groups/dev/workspace/started"), "ran\n");
    let state = creel
        .ask(
            "dev",
            "/sh cd project; cat shared; git log --format=%s; git branch --list 'creel/*' | wc -l; git status --short",
        )
        .await;
    assert_eq!(state, "both\nbuild.slow: Build slow\nbuild.quick: Build quick\nfirst\n0");
    let waited = waiting.wait_with_output().await.unwrap();
    assert_has!(
        String::from_utf8_lossy(&waited.stderr),
        "build.quick (dev): done, approved, round 2",
        "Run 1 (feature): done."
    );
    assert!(waited.status.success() && String::from_utf8_lossy(&waited.stdout).contains("build.slow: Build slow"));
}

#[tokio::test]
async fn check_names_the_line_of_each_mistake_however_the_file_was_saved() {
    let creel = Creel::new(None);
    for (steps, expected) in [
        (
            "  a:\n    script: x\n    needs: b\n  b:\n    script: x\n    needs: [a]",
            ":5: these steps wait for each other: a → b → a",
        ),
        (
            "  build:\n    script: x\n  b:\n    script: x\n    needs:\n      - biuld",
            ":7: step `b`: it needs `biuld`, which is no step; did you mean `build`?",
        ),
        ("  a:\n    script: x\n    services: [github]", ":5: step `a`: define the service `github`"),
        ("  a:\n    agent: |\n      Do it.\n      For {{topc}}.", ":6: step `a`: `topc` is neither an input"),
        (
            "  a:\n    script: echo {{topic}}",
            ":4: step `a`: a value is never put into a script's text; write \"$IN_TOPIC\"",
        ),
        (
            "  a: {script: x}\n  b:\n    script: x\n    needs: a\n    if: a failed",
            ":7: step `b`: a failure of `a` ends the run",
        ),
        (
            "  a: {ask: x, choices: [Go]}\n  b:\n    script: x\n    needs: a\n    if: a == yes",
            ":7: step `b`: `a` offers only Go",
        ),
        ("  a:\n    script: x\n    retrys: 1", ":5: unknown key `retrys`; did you mean `retries`?"),
        ("  a:\n    script: x\n    timeout: 5", ":5: \"5\" is not a length of time"),
        ("  a:\n    script: x\n    outputs: [../x]", ":5: step `a`: give up to 20 paths"),
    ] {
        creel.write("workflows/w.yaml", format!("inputs: {{topic: }}\nsteps:\n{steps}"));
        assert_has!(creel.run(&["workflow", "check", "w"], "").await.stderr, &format!("w.yaml{expected}"));
    }
    let odd = "\u{feff}Steps:  \r\n  Ask:\r\n    ASK: Well?  \r\n    choices: [Yes, No, 3]\r\n    Optional: yes\r\n";
    creel.write("workflows/Odd.YML", odd.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    assert_eq!(creel.output(&["workflow", "check", "odd"]).await, "odd is sound.\n");
}

#[tokio::test]
async fn a_run_fails_on_a_missing_file_is_retried_from_there_and_is_cancelled_whole() {
    let creel = Creel::started(None, "").await;
    creel.write("workflows/w.yaml", format!(
        "steps:\n  first: {{script: 'echo x >> /workspace/count'}}\n  late: {{ask: 'Well?', timeout: 1s, optional: true}}\n  \
         make: {{needs: [first, late], script: 'cp -P /workspace/source made; true', outputs: made, retries: 1}}\n  \
         wait: {{needs: make, script: 'cd /workspace; {WAIT_FOR_GO}'}}"
    ));
    creel.ask("main", "/sh ln -s /etc/passwd source").await;
    let ran = creel.run(&["workflow", "run", "w", "--wait"], "").await;
    assert!(!ran.success);
    assert_has!(ran.stderr, "Well?", "It passed its timeout", "did not leave /workspace/runs/1/make/made");
    assert_eq!(states(&ended(&creel, 1).await), "first done, late failed, make failed, wait waiting");
    assert_has!(creel.ask("main", "/answer 1 now").await, "is not open");

    creel.ask("main", "/sh rm source runs/1/make/made; echo x > source").await;
    creel.ask("main", "/retry 1").await;
    has_started(&creel, "main").await;
    assert_eq!(creel.ask("main", "/stop").await, "Stopped.");
    assert_eq!(ended(&creel, 1).await["state"], "cancelled");
    creel.write("groups/main/workspace/go", "");
    assert_eq!(creel.post("runs/1/retry", json!({})).await.0, 200);
    assert_eq!(
        (ended(&creel, 1).await["state"].as_str(), creel.read("groups/main/workspace/count").as_str()),
        (Some("done"), "x\n")
    );
}

#[tokio::test]
async fn a_run_starts_from_a_listed_agent_a_task_and_a_webhook_and_follows_its_route() {
    let model = Model::start(Api::Anthropic, obey).await;
    let creel = Creel::started(Some(&model), "[routes.prose]\ngroup = 'family'\nmodel = 'claude-small'").await;
    creel.write("groups/family/group.toml", "models = ['claude-small']");
    let file = "inputs: {payload: {default: none}}\nsteps: {say: {type: prose, agent: 'say {{payload}}'}}\n";
    creel.write("workflows/w.yaml", file);
    let start = tool("run_workflow", json!({"name": "w", "inputs": {"payload": "by tool"}}));
    assert_has!(creel.ask("family", &start).await, "no tool named run_workflow");
    assert_has!(
        creel.ask("family", &tool("add_task", json!({"schedule": "in 1s", "workflow": "w"}))).await,
        "under `callers`"
    );
    creel.write("workflows/w.yaml", format!("{file}callers: family"));
    creel.send("family", &start).await;
    creel.hears("family", "echo: say by tool").await;
    assert!(model.seen().iter().any(|seen| seen.body["model"] == "claude-small" && seen.raw.contains("say by tool")));

    creel.output(&["task", "add", "in 1s", "--workflow", "w", "--input", "payload=on time"]).await;
    creel.hears("main", "echo: say on time").await;
    assert_eq!(creel.get("tasks/1").await["runs"][0]["state"], "answered");
    let (_, hook) = creel.post("webhooks", json!({"name": "ci", "workflow": "w"})).await;
    let deliver = || {
        creel
            .http
            .post(format!("{}/hooks/ci", creel.url))
            .bearer_auth(hook["secret"].as_str().unwrap())
            .body("by hook")
            .send()
    };
    deliver().await.unwrap();
    creel.hears("main", "echo: say by hook").await;
    creel.write("workflows/w.yaml", "steps: 1");
    deliver().await.unwrap();
    assert_has!(creel.hears("main", "A run of webhook ci failed").await, "w.yaml:1");
}

#[tokio::test]
async fn a_question_in_the_chat_of_a_group_that_is_removed_ends_its_step() {
    let creel = Creel::started(None, "").await;
    creel.write("groups/family/group.toml", "chats = ['telegram:-5']");
    creel.write("workflows/w.yaml", "steps: {a: {ask: 'Go?', chat: 'telegram:-5'}}");
    creel.output(&["workflow", "run", "w"]).await;
    until("it is asked", async || creel.get("status").await["unsent"] == 1).await;
    creel.output(&["group", "remove", "family"]).await;
    assert_eq!(states(&ended(&creel, 1).await), "a failed");
}

#[tokio::test]
async fn a_kill_between_a_steps_files_and_its_commit_repeats_no_step() {
    let mut creel = Creel::new(None);
    creel.write("workflows/w.yaml", "steps: {a: {script: 'echo a >> /workspace/count; echo text > f', outputs: f}, b: {needs: a, script: 'cat in/a/f'}}");
    creel.output(&["workflow", "run", "w"]).await;
    for point in ["step-handed", "end-committed", "step-collected", "step-handed"] {
        creel.start_with(creel.command(&["serve"]).env("FAIL_POINT", point)).await;
        until(point, async || creel.has_ended()).await;
    }
    creel.start().await;
    assert_eq!(ended(&creel, 1).await["steps"][1]["output"], "text");
    assert_eq!(creel.read("groups/main/workspace/count"), "a\n");
}
