//! What the kernel says of a process, and what idleness costs.

use std::{fs, time::Duration};

use creel_tests::{creel::Creel, docker, model::Model};
use tokio::time::sleep;

use crate::figures::{Times, at_most, note};

/// Spare threads end after ten seconds.
const SETTLING: Duration = Duration::from_secs(12);
/// Longer than any timeout of a pooled connection.
const WATCHED: Duration = Duration::from_secs(130);

#[derive(Clone, Copy)]
pub struct Process(pub u32);

impl Process {
    /// It is the one child of the container's init.
    pub async fn runner(creel: &Creel, group: &str) -> Self {
        let top = docker::connect().await.top_processes(&creel.container(group).await.unwrap(), None).await.unwrap();
        let column = top.titles.unwrap().iter().position(|title| title == "PID").unwrap();
        let is_runner = |process: &&Vec<String>| process.last().unwrap().starts_with("/creel/runner");
        Self(top.processes.unwrap().iter().find(is_runner).unwrap()[column].parse().unwrap())
    }

    fn number(self, file: &str, key: &str) -> f64 {
        let text = fs::read_to_string(format!("/proc/{}/{file}", self.0)).unwrap();
        text.lines().find_map(|line| line.strip_prefix(key)?.split_whitespace().next()?.parse().ok()).unwrap()
    }

    fn parent(self) -> Self {
        Self(self.number("status", "PPid:") as u32)
    }

    /// A line of its `status`, such as `VmRSS:`.
    pub fn megabytes(self, key: &str) -> f64 {
        self.number("status", key) * 1024.0 / 1e6
    }

    pub fn open_files(self) -> f64 {
        fs::read_dir(format!("/proc/{}/fd", self.0)).unwrap().count() as f64
    }

    fn wake_ups(self) -> f64 {
        let threads = fs::read_dir(format!("/proc/{}/task", self.0)).unwrap();
        let status = threads.map(|thread| format!("task/{}/status", thread.unwrap().file_name().display()));
        status.map(|file| self.number(&file, "voluntary_ctxt_switches:")).sum()
    }
}

pub async fn idle(model: &Model) {
    let (creel, mut times) = (crate::started(model).await, Times::default());
    for _ in 0..200 {
        times.reply(&creel, "main").await;
    }
    let (orchestrator, runner) = (Process(creel.pid()), Process::runner(&creel, "main").await);
    sleep(SETTLING).await;
    let before = [orchestrator, runner].map(Process::wake_ups);
    sleep(WATCHED).await;
    at_most("orchestrator, resident MB", orchestrator.megabytes("VmRSS:"), 20.0);
    note("  of that, not pages of its files", orchestrator.megabytes("RssAnon:"));
    at_most(
        "orchestrator, wake-ups in 10 s",
        (orchestrator.wake_ups() - before[0]) * 10.0 / WATCHED.as_secs_f64(),
        1.0,
    );
    at_most("runner, resident MB", runner.megabytes("VmRSS:"), 4.0);
    note("  of that, not pages of its files", runner.megabytes("RssAnon:"));
    at_most("runner, wake-ups", runner.wake_ups() - before[1], 0.0);
    let whole = [runner, runner.parent(), runner.parent().parent()];
    note("runner, init and shim, resident MB", whole.iter().map(|own| own.megabytes("VmRSS:")).sum());
    note("of that, not shared with other sandboxes", whole.iter().map(|own| own.megabytes("RssAnon:")).sum());
}
