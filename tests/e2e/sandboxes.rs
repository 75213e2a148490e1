//! The life of a sandbox.

use std::process::Stdio;

use creel_tests::{
    assert_has,
    creel::Creel,
    docker,
    model::{Model, Part},
    until,
};
use futures_util::future::join_all;

use crate::bash;

#[tokio::test]
async fn a_follow_up_is_served_by_the_same_container() {
    let creel = Creel::started(Some(&Model::obedient().await), "").await;
    creel.ask("main", &bash("echo warm > /tmp/mark")).await;
    let container = creel.container("main").await.unwrap();
    assert_eq!(creel.ask("main", &bash("cat /tmp/mark")).await, "warm");
    assert_eq!(creel.container("main").await, Some(container));
}

#[tokio::test]
async fn six_groups_under_a_limit_of_two_are_all_answered_with_never_more_than_two_containers() {
    let creel = Creel::started(Some(&Model::obedient().await), "max_sandboxes = 2").await;
    let events = docker::record(&creel.installation().await).await;
    join_all(["a", "b", "c", "d", "e", "f"].map(async |group| {
        creel.add_group(group).await;
        for round in 0..2 {
            assert_eq!(
                creel.ask(group, &bash(&format!("sleep 0.1; echo {group}{round}"))).await,
                format!("{group}{round}")
            );
        }
    }))
    .await;

    let count = |action: &str| events.lock().unwrap().iter().filter(|event| event.action == action).count();
    until("the engine has told of six containers", async || count("create") >= 6).await;
    let (mut existing, mut most) = (0, 0);
    for event in events.lock().unwrap().iter() {
        existing += i32::from(event.action == "create") - i32::from(event.action == "destroy");
        most = most.max(existing);
    }
    assert_eq!((most, count("kill")), (2, 0));
}

#[tokio::test]
async fn an_idle_sandbox_exits_with_code_0_and_the_next_one_remembers_the_conversation() {
    let model = Model::obedient().await;
    let creel = Creel::started(Some(&model), "idle_timeout = '3s'\nturn_timeout = '3s'").await;
    let events = docker::record(&creel.installation().await).await;
    creel.ask("main", "my name is Ada").await;
    until("the container is removed", async || events.lock().unwrap().iter().any(|event| event.action == "destroy"))
        .await;
    let death = events.lock().unwrap().iter().find(|event| event.action == "die").cloned().unwrap();
    assert_eq!(death.attributes["exitCode"], "0");

    creel.ask("main", "who am I?").await;
    assert_eq!(
        model.seen()[1].history,
        [Part::Said("my name is Ada".into()), Part::Replied, Part::Said("who am I?".into())]
    );
    let log = creel.output(&["logs", "main"]).await;
    assert_has!(log, " closed\n", "the sandbox ended: it exited with code 0");
    assert_eq!(log.matches(" ready\n").count(), 2);
}

#[tokio::test]
async fn a_tool_that_prints_without_end_is_stopped_at_the_deadline_within_its_memory() {
    let creel = Creel::started(Some(&Model::obedient().await), "turn_timeout = '4s'\n[sandbox]\nmemory = '32m'").await;
    assert_has!(creel.ask("main", &bash("yes")).await, "longer than 4s", "turn_timeout");
    assert_has!(creel.ask("main", "next").await, "next");
    assert_eq!(creel.log().matches("sandbox ended").count(), 1);
}

#[tokio::test]
async fn the_log_stays_bounded() {
    let mut creel = Creel::started(None, "").await;
    creel
        .ask(
            "main",
            "/sh yes $(printf %01000d 0) | head -n 5000 > /proc/$PPID/fd/2; echo 'last words' > /proc/$PPID/fd/2",
        )
        .await;
    creel.stop().await;
    let log = creel.output(&["logs"]).await;
    assert!((100_000..=256 << 10).contains(&log.len()), "{}", log.len());
    assert_has!(log, "last words");
}

#[tokio::test]
async fn a_sandbox_feels_like_a_normal_machine() {
    let creel = Creel::started(None, "").await;
    let script = "/sh whoami; getent hosts localhost >/dev/null && touch ~/file && cp /bin/echo /tmp && /tmp/echo runs
                  which bash git curl jq rg python3 | wc -l; test -s /etc/ssl/certs/ca-certificates.crt && pwd";
    assert_eq!(creel.ask("main", script).await, "agent\nruns\n6\n/workspace");
}

/// The image has a shell and its libraries, and nothing else: no bash, no `/etc`, no entry point of use.
#[tokio::test]
async fn any_linux_image_works_and_a_missing_one_is_reported_once() {
    let creel = Creel::started(None, "retry_delay = '100ms'").await;
    let image = format!("creel-test-{}", creel.installation().await);
    creel.write("groups/bare/group.toml", format!("image = '{image}'"));
    let seq = creel.send("bare", "/sh echo $0; [ -e /usr/bin/python3 ] || echo bare").await;
    assert_has!(creel.hears("bare", "has no image").await, &image);
    assert_has!(creel.output(&["status"]).await, "Problem: bare: Docker has no image");
    assert_has!(creel.ask("main", "/sh echo others go on").await, "others go on");

    let pack = "tar -chf - /bin/sh $(ldd /bin/sh | grep -o '/[^ ]*') 2>/dev/null";
    let import = format!(
        "docker run --rm --network none creel-agent sh -c \"$1\" | docker import -c 'ENTRYPOINT [\"/missing\"]' - {image}"
    );
    let imported = tokio::process::Command::new("sh").args(["-c", &import, "sh", pack]).stdout(Stdio::null()).status();
    assert!(imported.await.unwrap().success());
    let replies = creel.replies("bare", seq).await;
    drop(creel);
    docker::connect()
        .await
        .remove_image(&image, None::<bollard::query_parameters::RemoveImageOptions>, None)
        .await
        .unwrap();
    assert_eq!((replies.len(), replies[1].as_str()), (2, "sh\nbare"));
}

#[tokio::test]
async fn a_broken_edit_is_reported_once_and_the_last_good_settings_stay() {
    let model = Model::obedient().await;
    let creel = Creel::started(Some(&model), "").await;
    creel.write("groups/work/group.toml", "model = 'good-model'");
    creel.ask("work", "one").await;
    creel.write("groups/work/group.toml", "\nmodle = 'other'");
    creel.ask("work", "two").await;
    creel.ask("work", "three").await;
    assert!(model.seen().iter().all(|seen| seen.body["model"] == "good-model"));
    let notices = creel.texts("main", "system").await;
    assert_eq!(notices.len(), 1);
    assert_has!(notices[0], "group.toml:2: unknown setting `modle`; did you mean `model`?");
}

#[tokio::test]
async fn a_follow_up_that_a_turn_took_in_is_not_run_again_after_the_deadline() {
    let creel = Creel::started(Some(&Model::obedient().await), "turn_timeout = '6s'").await;
    let wait = "echo > started; until grep -rq 'on[c]e' /creel/input; do sleep 0.02; done; sleep 0.2";
    creel.send("main", &bash(wait)).await;
    crate::has_started(&creel, "main").await;
    assert_has!(creel.ask("main", &bash("echo once >> count; sleep 600")).await, "longer than 6s");
    assert_eq!(creel.read("groups/main/workspace/count"), "once\n");
    assert_eq!(creel.texts("main", "system").await.len(), 1);
}
