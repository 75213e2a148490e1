//! Many groups at once, and one that floods.

use std::{cell::Cell, fs, time::Instant};

use creel_tests::{creel::Creel, model::Model};
use futures_util::{StreamExt, future::join_all, stream};

use crate::{
    figures::{Times, at_least, at_most, note},
    process::Process,
};

const BUSY_GROUPS: usize = 50;
const TURNS: usize = 100_000;
const LIVE_SANDBOXES: usize = 300;

async fn add_live(creel: &Creel, groups: &[String]) {
    let add = async |group: &String| {
        creel.add_group(group).await;
        creel.warm_up(group).await;
    };
    stream::iter(groups).for_each_concurrent(4, &add).await;
}

pub async fn many_groups(model: &Model) {
    let (creel, alone) = (crate::started(model).await, crate::started(model).await);
    let groups: Vec<_> = (1..LIVE_SANDBOXES).map(|number| format!("g{number}")).collect();
    let (busy, others) = groups.split_at(BUSY_GROUPS);
    add_live(&creel, busy).await;

    let (orchestrator, runner) = (Process(creel.pid()), Process::runner(&creel, &busy[0]).await);
    let held = || {
        [orchestrator.megabytes("VmRSS:"), runner.megabytes("VmRSS:"), orchestrator.open_files(), runner.open_files()]
    };
    let work = async |turns: usize| {
        join_all(busy.iter().map(async |group| {
            let mut times = Times::default();
            for _ in 0..turns / BUSY_GROUPS {
                times.reply(&creel, group).await;
            }
        }))
        .await;
        held()
    };
    let start = Instant::now();
    let (early, late) = (work(TURNS / 10).await, work(TURNS - TURNS / 10).await);
    at_least("turns a second, each answered once", TURNS as f64 / start.elapsed().as_secs_f64(), 500.0);
    for (place, what) in
        ["orchestrator MB", "runner MB", "orchestrator's files", "runner's files"].into_iter().enumerate()
    {
        note(&format!("{what} after 10,000 turns"), early[place]);
        at_most("  after 100,000, as a multiple", late[place] / early[place], 1.2);
    }

    add_live(&creel, others).await;
    assert_eq!(creel.get("status").await["sandboxes"], LIVE_SANDBOXES);
    // The last to start is the one that a limit of the kernel would hit.
    let (mut one, mut many) = (Times::default(), Times::default());
    for _ in 0..1000 {
        one.reply(&alone, "main").await;
        many.reply(&creel, others.last().unwrap()).await;
    }
    one.print("warm reply, one sandbox");
    many.print("warm reply, the last of 300");
    at_most("p50, 300 / one", many.at(50) / one.at(50), 1.5);
    note("orchestrator MB with 300", orchestrator.megabytes("VmRSS:"));
    let instances = fs::read_to_string("/proc/sys/fs/inotify/max_user_instances").unwrap();
    note("the kernel's limit of inotify instances", instances.trim().parse().unwrap());
}

/// The flood is four clients that each send again as soon as a message is accepted.
pub async fn flood(model: &Model) {
    let (creel, mut calm, mut beside) = (crate::started(model).await, Times::default(), Times::default());
    add_live(&creel, &["loud".into()]).await;
    let (sent, mut flooded) = (Cell::new(0), 0.0);
    for _ in 0..5 {
        for _ in 0..400 {
            calm.reply(&creel, "main").await;
        }
        let (over, start) = (Cell::new(false), Instant::now());
        let floods = join_all([(); 4].map(async |()| {
            while !over.get() {
                creel.send("loud", "more").await;
                sent.set(sent.get() + 1);
            }
        }));
        let quiet = async {
            for _ in 0..400 {
                beside.reply(&creel, "main").await;
            }
            over.set(true);
        };
        tokio::join!(floods, quiet);
        flooded += start.elapsed().as_secs_f64();
        creel.replies("loud", creel.send("loud", "last").await).await;
    }
    calm.print("warm reply");
    beside.print("beside a flood");
    note("the flood's accepted messages a second", f64::from(sent.get()) / flooded);
    at_most("p95, flood / calm", beside.at(95) / calm.at(95), 2.0);
}
