//! Whether time and memory grow faster than the work.

use creel_tests::{
    creel::Creel,
    model::{Model, obey, order},
};
use reqwest::Method;
use serde_json::json;

use crate::{
    figures::{Times, at_most, note},
    process::Process,
};

pub async fn tenfold(model: &Model) {
    compare("a message of 20 KB", model, async |creel, times| message(creel, 20_000 * times).await).await;
    compare("a transcript of 100 turns", model, async |creel, times| transcript(creel, 100 * times).await).await;
    let obedient = Model::forgetful(obey).await;
    compare("an attachment of 2 MB", &obedient, async |creel, times| attachment(creel, 2_000_000 * times).await).await;
    compare("a backlog of 500", model, async |creel, times| backlog(creel, 500 * times).await).await;
}

/// Each size has programs of its own. Memory is how far their peaks rise, together, over those of one small turn.
async fn compare(what: &str, model: &Model, work: impl AsyncFn(&Creel, usize) -> Times) {
    let measure = async |times| {
        let creel = crate::started(model).await;
        creel.ask("main", "hello").await;
        let programs = [Process(creel.pid()), Process::runner(&creel, "main").await];
        let peak = || programs.iter().map(|own| own.megabytes("VmHWM:")).sum::<f64>();
        let before = peak();
        (work(&creel, times).await.at(50), peak() - before)
    };
    let (usual, tenfold) = (measure(1).await, measure(10).await);
    note(&format!("{what}, ms"), usual.0);
    at_most("  ten times that, as a multiple", tenfold.0 / usual.0, 10.0);
    note("  more memory, MB", usual.1);
    at_most("  ten times that, as a multiple", tenfold.1 / usual.1, 10.0);
}

async fn message(creel: &Creel, bytes: usize) -> Times {
    let (mut times, text) = (Times::default(), "some words".repeat(bytes / 10));
    for _ in 0..20 {
        creel.ask("main", "/new").await;
        assert!(times.time(creel.ask("main", &text)).await.ends_with(&text));
    }
    times
}

/// The last twenty turns are timed.
async fn transcript(creel: &Creel, turns: usize) -> Times {
    let mut times = Times::default();
    for _ in 0..turns {
        times.time(creel.ask("main", "hello")).await;
    }
    Times(times.0.split_off(turns - 20))
}

/// The agent sends a file, and the client downloads it.
async fn attachment(creel: &Creel, bytes: usize) -> Times {
    let mut times = Times::default();
    creel.ask("main", &format!("/sh head -c {bytes} /dev/urandom > file")).await;
    for _ in 0..9 {
        let pass = async {
            let seq = creel.send("main", &order(&[("send_file", json!({"path": "file"}))])).await;
            creel.replies("main", seq).await;
            let file = creel.request(Method::GET, &format!("groups/main/messages/{}/file", seq + 1));
            file.send().await.unwrap().bytes().await.unwrap().len()
        };
        assert_eq!(times.time(pass).await, bytes);
    }
    times
}

/// From the first message, sent to a paused group, to the last answer.
async fn backlog(creel: &Creel, messages: usize) -> Times {
    let (mut times, mut last) = (Times::default(), 0);
    creel.post("groups/main/pause", json!({})).await;
    let work = async {
        for _ in 0..messages {
            last = creel.send("main", "hello").await;
        }
        creel.post("groups/main/resume", json!({})).await;
        creel.replies("main", last).await;
    };
    times.time(work).await;
    assert_eq!(creel.get("groups/main").await["backlog"], 0);
    times
}
