//! One group cannot fill the disk.

use creel_tests::{assert_has, creel::Creel, model::Model, until};

use crate::{bash, recovery::Disk};

const SMALL_LIMIT: &str = "[sandbox]\ndisk = '20m'";
/// Writes a mebibyte at a time into `folder`, for far longer than it should be left to.
fn fill(folder: &str) -> String {
    format!("for number in $(seq 2000); do head -c 1M /dev/zero > {folder}/part$number; sleep 0.02; done")
}

#[tokio::test]
async fn a_group_past_its_limit_is_stopped_and_told_and_can_still_delete_files() {
    let creel = Creel::started(Some(&Model::obedient().await), SMALL_LIMIT).await;
    creel.add_group("work").await;
    let notice = creel.ask("work", &bash(&fill("~"))).await;
    assert_has!(notice, "The sandbox was stopped", "the limit is 20.0 MiB", "`disk` under [sandbox]");
    creel.hears("main", "In `work`: The sandbox was stopped").await;
    assert_has!(creel.get("status").await["problems"].to_string(), "work: The group's files take up");

    creel.output(&["task", "add", "-g", "work", "--schedule", "in 2h", "--script", "echo task ran"]).await;
    creel.output(&["task", "run", "1"]).await;
    creel.hears("work", "A run of task 1 (echo task ran) failed").await;
    assert_has!(creel.ask("work", &bash("sleep 1; rm ~/part*; echo deleted")).await, "deleted");
    creel.output(&["task", "run", "1"]).await;
    until("the task runs", async || creel.texts("work", "assistant").await.contains(&"task ran".into())).await;
}

#[tokio::test]
async fn a_group_that_has_deleted_its_files_is_held_to_the_usual_limit_again() {
    let creel = Creel::started(None, SMALL_LIMIT).await;
    assert_has!(creel.ask("main", "/sh fallocate -l 60M big; sleep 50").await, "The sandbox was stopped");
    let again = "/sh rm big; sleep 3; fallocate -l 30M smaller; sleep 50";
    assert_has!(creel.ask("main", again).await, "The sandbox was stopped", "about 30");
}

#[tokio::test]
async fn a_process_that_writes_on_after_its_turn_is_stopped_too() {
    let creel = Creel::started(None, SMALL_LIMIT).await;
    let detached = format!("/sh setsid sh -c 'sleep 3; {}' >/dev/null 2>&1 & sleep 0.2; echo left", fill("."));
    assert_eq!(creel.ask("main", &detached).await, "left");
    creel.hears("main", "The sandbox was stopped").await;
    until("the sandbox is gone", async || creel.container("main").await.is_none()).await;
}

#[tokio::test]
async fn a_group_that_was_larger_before_the_limit_is_warned_and_goes_on_working() {
    let mut creel = Creel::new(None);
    creel.write("creel.toml", SMALL_LIMIT);
    creel.write("groups/work/workspace/archive", vec![1; 50 << 20]);
    creel.start().await;
    assert_eq!(creel.ask("work", "/sh head -c 1M /dev/zero > new; sleep 1; echo written").await, "written");
    creel.output(&["task", "add", "-g", "work", "--schedule", "in 1s", "--script", "echo task ran"]).await;
    creel.hears("work", "task ran").await;
    let warnings = creel.texts("main", "system").await;
    assert!(matches!(&warnings[..], [only] if only.contains("goes on working")), "{warnings:?}");
}

#[tokio::test]
async fn a_sandbox_is_stopped_before_it_takes_the_databases_reserve() {
    let disk = Disk::mount_with_size("400m");
    let mut creel = Creel::new(None);
    creel.home = disk.0.path().join("home");
    creel.start().await;
    creel.add_group("work").await;
    let script = format!("/sh head -c 330M /dev/zero > most; {}", fill(".").replace("0.02", "0.2"));
    assert_has!(creel.ask("work", &script).await, "the disk is nearly full");
    assert_eq!(creel.ask("main", "/sh echo unharmed").await, "unharmed");
    assert_eq!(creel.ask("work", "/sh rm most; echo deleted").await, "deleted");
}
