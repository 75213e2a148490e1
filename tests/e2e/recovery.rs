//! Nothing is lost: restarts, dead sandboxes, outages and a full disk.

use std::{fs, io::Write, path::Path, process::Command, time::Duration};

use bollard::{models::ContainerCreateBody, query_parameters::CreateContainerOptions};
use creel_tests::{
    PATIENCE, assert_has,
    creel::{Creel, dist},
    docker::{self, Relay},
    model::{Api, Gate, Model, Reply, obey},
    soak, until,
};
use serde_json::json;

use crate::{WAIT_FOR_GO, bash, has_started};

const QUICK: &str = "retry_delay = '20ms'";

async fn is_running(id: &str) -> bool {
    docker::connect()
        .await
        .inspect_container(id, None)
        .await
        .is_ok_and(|container| container.state.unwrap().running == Some(true))
}

/// Starts a turn that runs until the workspace has a file named `go`.
async fn long_turn(creel: &Creel, group: &str) -> (i64, String) {
    let seq = creel.send(group, &bash(WAIT_FOR_GO)).await;
    has_started(creel, group).await;
    (seq, creel.container(group).await.unwrap())
}

#[tokio::test]
async fn after_kill_9_the_sandbox_is_adopted_and_the_cut_model_call_is_retried() {
    let gate = Gate::default();
    let held = gate.clone();
    let model = Model::start(Api::Anthropic, move |seen| obey(seen).held(&held)).await;
    let mut creel = Creel::started(Some(&model), "").await;
    let seq = creel.send("main", "hello").await;
    model.asked(1).await;
    let container = creel.container("main").await;
    creel.kill().await;
    gate.open();
    creel.start().await;
    assert_eq!(creel.replies("main", seq).await, ["echo: hello"]);
    assert_eq!((creel.container("main").await, model.seen().len()), (container, 2));
}

#[tokio::test]
async fn sigterm_closes_idle_sandboxes_and_leaves_busy_ones_for_the_next_start() {
    let mut creel = Creel::started(Some(&Model::obedient().await), "").await;
    creel.add_group("idle").await;
    creel.ask("idle", "hello").await;
    let (seq, container) = long_turn(&creel, "main").await;
    creel.stop().await;
    assert!(is_running(&container).await && creel.container("idle").await.is_none());
    creel.write("groups/main/workspace/go", "");
    creel.start().await;
    assert_eq!(creel.replies("main", seq).await, ["went"]);
    assert_eq!(creel.container("main").await, Some(container));
}

#[tokio::test]
async fn a_sandbox_with_an_old_runner_or_old_settings_finishes_its_turn_and_is_then_replaced() {
    let mut creel = Creel::started(Some(&Model::obedient().await), "").await;
    let (seq, old) = long_turn(&creel, "main").await;
    creel.kill().await;
    let upgraded = creel.scratch.path().join("upgraded-runner");
    fs::write(&upgraded, [fs::read(dist().join("creel-runner")).unwrap(), b"new".into()].concat()).unwrap();
    creel.set("CREEL_RUNNER", upgraded.display()).start().await;
    creel.write("groups/main/workspace/go", "");
    assert_eq!(creel.replies("main", seq).await, ["went"]);
    until("the old sandbox is gone", async || !is_running(&old).await).await;
    assert_eq!(creel.ask("main", "/sh touch /tmp/mark; tail -c 3 /creel/runner").await, "new");

    creel.write("groups/main/group.toml", "network = 'none'");
    assert_eq!(creel.ask("main", "/sh ls /tmp").await, "mark", "the gateway applies this one by itself");
    creel.write("groups/main/group.toml", "image = 'creel-agent:latest'");
    assert_eq!(creel.ask("main", "/sh ls /tmp").await, "(no output)");
}

#[tokio::test]
async fn a_sandbox_whose_orchestrator_never_returns_ends_by_itself_and_its_turn_resumes_later() {
    let mut creel = Creel::started(Some(&Model::obedient().await), "orphan_timeout = '1s'\nretry_delay = '20ms'").await;
    let (seq, container) = long_turn(&creel, "main").await;
    creel.kill().await;
    until("the sandbox ends", async || !is_running(&container).await).await;
    creel.start().await;
    assert_has!(creel.replies("main", seq).await.concat(), "Outcome unknown");
    assert_eq!(creel.read("groups/main/workspace/started"), "ran\n");
}

#[tokio::test]
async fn ownerless_containers_go_and_those_of_others_are_not_touched() {
    let (mut creel, other) = (Creel::started(None, QUICK).await, Creel::started(None, "").await);
    for creel in [&creel, &other] {
        creel.add_group("gone").await;
        creel.ask("gone", "/sh true").await;
    }
    let name = Some(format!("creel-{}-main", creel.installation().await));
    let host_config =
        serde_json::from_value(json!({"Binds": [format!("{}:/x:ro", creel.scratch.path().display())]})).unwrap();
    let body = ContainerCreateBody { image: Some("creel-agent".into()), host_config, ..Default::default() };
    let engine = docker::connect().await;
    let foreign =
        engine.create_container(Some(CreateContainerOptions { name, ..Default::default() }), body).await.unwrap().id;
    creel.kill().await;
    fs::remove_dir_all(creel.home.join("groups/gone")).unwrap();

    creel.start().await;
    let seq = creel.send("main", "/sh echo at last").await;
    creel.hears("main", "another container has the name").await;
    assert!(creel.container("gone").await.is_none() && is_running(&other.container("gone").await.unwrap()).await);
    engine.remove_container(&foreign, None).await.unwrap();
    assert_eq!(creel.replies("main", seq).await.last().unwrap(), "at last");
}

#[tokio::test]
async fn when_the_sandbox_dies_during_a_follow_up_the_next_one_answers_it() {
    let creel = Creel::started(Some(&Model::obedient().await), QUICK).await;
    let (first, container) = long_turn(&creel, "main").await;
    let second = creel.send("main", "follow-up").await;
    until("the turn has it", async || creel.get(&format!("groups/main/messages/{second}")).await["state"] == "running")
        .await;
    assert!(docker::kill(&container).await);
    let replies = creel.replies("main", second).await;
    assert_has!(replies.concat(), "Outcome unknown", "follow-up");
    assert_eq!((creel.replies("main", first).await, replies.len()), (replies, 1));
    assert_eq!(creel.read("groups/main/workspace/started"), "ran\n", "a call that was cut off is not run again");
}

#[tokio::test]
async fn a_message_that_kills_its_sandbox_every_time_gets_one_notice_and_blocks_no_other() {
    let model = Model::start(Api::Anthropic, |seen| match seen.last_said() {
        "poison" => Reply::call("bash", json!({"command": "kill -9 $PPID"})),
        text => Reply::text(format!("echo: {text}")),
    });
    let mut creel = Creel::new(Some(&model.await));
    creel.write("creel.toml", QUICK);
    // Both wait in the store, so they begin in one turn.
    creel.output(&["send", "before"]).await;
    creel.output(&["send", "poison"]).await;
    creel.start().await;
    creel.hears("main", "echo: before").await;
    assert_eq!(creel.ask("main", "behind").await, "echo: behind");
    let notices = creel.texts("main", "system").await;
    assert_eq!((notices.len(), creel.replies("main", 2).await), (1, notices.clone()));
    assert_has!(notices[0], "stopped 5 times", "code 137");
}

#[tokio::test]
async fn running_out_of_memory_costs_the_command_or_at_worst_one_notice() {
    let creel = Creel::started(None, "retry_delay = '20ms'\n[sandbox]\nmemory = '48m'").await;
    let hog = "python3 -c \"b'x' * 200_000_000\"";
    let answer = creel.ask("main", &format!("/sh exec {hog}")).await;
    assert!(answer.contains("out of memory") || answer.contains("outcome is unknown"), "{answer}");
    let answer = creel
        .ask("main", &format!("/sh echo 1000 > /proc/$PPID/oom_score_adj; echo 0 > /proc/self/oom_score_adj; {hog}"))
        .await;
    assert_has!(answer, "outcome is unknown");
    assert_eq!(creel.ask("main", "/sh echo alive").await, "alive");
    assert_has!(creel.output(&["logs"]).await, "ran out of memory");
}

#[tokio::test]
async fn when_docker_comes_late_the_user_is_told_once_and_then_answered() {
    let mut creel = Creel::new(None);
    let mut relay = Relay::new(creel.scratch.path());
    creel.set("DOCKER_HOST", relay.host()).start().await;
    creel.send("main", "/sh echo one").await;
    creel.hears("main", "Docker does not answer").await;
    creel.kill().await;
    creel.start().await;
    let seq = creel.send("main", "/sh echo two").await;
    until("status names the cause", async || {
        creel.output(&["status"]).await.contains("Problem: Docker does not answer")
    })
    .await;
    relay.up();
    creel.replies("main", seq).await;
    assert_eq!(creel.texts("main", "assistant").await, ["one", "two"]);
    assert_eq!(creel.texts("main", "system").await.len(), 1);
}

#[tokio::test]
async fn a_dropped_docker_connection_starts_no_second_sandbox_and_an_outage_ends_in_a_retry() {
    let mut creel = Creel::new(Some(&Model::obedient().await));
    let mut relay = Relay::new(creel.scratch.path());
    creel.write("creel.toml", QUICK);
    relay.up();
    creel.set("DOCKER_HOST", relay.host()).start().await;
    creel.ask("main", "hello").await;
    let container = creel.container("main").await.unwrap();
    relay.down();
    // Long enough for the orchestrator to give up a sandbox whose runner is gone.
    assert_eq!(creel.ask("main", &bash("sleep 4; echo still here")).await, "still here");
    let (seq, same) = long_turn(&creel, "main").await;
    assert_eq!(same, container);

    assert!(docker::kill(&container).await);
    creel.hears("main", "Docker does not answer").await;
    relay.up();
    let replies = creel.replies("main", seq).await;
    assert!(matches!(&replies[..], [_notice, answer] if answer.contains("Outcome unknown")), "{replies:?}");
    assert_eq!(docker::containers_of(&creel.home).await.len(), 1);
}

/// A small disk of its own. Mounting it takes root, or sudo without a password.
pub struct Disk(pub tempfile::TempDir);

impl Disk {
    fn privileged(arguments: &[&str], path: &Path) -> bool {
        let prefix: &[&str] =
            if rustix::process::geteuid().is_root() { &["env"] } else { &["sudo", "--non-interactive"] };
        Command::new(prefix[0])
            .args(&prefix[1..])
            .args(arguments)
            .arg(path)
            .status()
            .is_ok_and(|status| status.success())
    }

    fn mount() -> Self {
        Self::mount_with_size("32m")
    }

    pub fn mount_with_size(size: &str) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let mounted = Self::privileged(&["mount", "-t", "tmpfs", "-o", &format!("size={size}"), "tmpfs"], dir.path());
        assert!(mounted, "the full-disk test mounts a tmpfs: run it as root, or run `sudo -v` first");
        Self(dir)
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        Self::privileged(&["umount", "--lazy"], self.0.path());
    }
}

#[tokio::test]
async fn a_full_disk_refuses_new_messages_plainly_and_loses_no_accepted_one() {
    let disk = Disk::mount();
    let mut creel = Creel::new(Some(&Model::obedient().await));
    creel.home = disk.0.path().join("home");
    creel.write("creel.toml", QUICK);
    creel.start().await;
    let (seq, _) = long_turn(&creel, "main").await;
    let filler = disk.0.path().join("filler");
    let mut file = fs::File::create(&filler).unwrap();
    while file.write_all(&[0; 4096]).is_ok() {}
    drop(file);

    let (status, error) = creel.post("groups/main/messages", json!({"text": "x".repeat(100_000)})).await;
    assert_eq!(status, 503);
    assert_has!(error["error"].as_str().unwrap(), "disk is full");
    creel.write("groups/main/workspace/go", "");
    until("the runner meets the full disk", async || {
        creel.get("groups/main/log").await["log"].as_str().unwrap().contains("trying again")
    })
    .await;
    fs::remove_file(filler).unwrap();
    let replies = creel.replies("main", seq).await;
    assert!(matches!(&replies[..], [only] if only == "went" || only.contains("full")), "{replies:?}");
    assert_has!(creel.ask("main", "afterwards").await, "afterwards");
    assert_eq!(creel.texts("main", "user").await.len(), 2);
}

#[tokio::test]
async fn a_short_soak_loses_doubles_and_misroutes_nothing() {
    let plan = soak::Plan {
        seed: 1,
        groups: 8,
        messages: 320,
        max_sandboxes: 4,
        messages_per_kill: 20,
        time_limit: PATIENCE + Duration::from_secs(180),
    };
    let report = soak::run(&plan, None).await;
    assert!(report.is_clean() && report.orchestrator_kills >= 5 && report.sandbox_kills > 0, "{report}");
}
