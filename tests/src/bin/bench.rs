//! `make bench`: reply times and memory of the release programs, with an instant model, beside their floors.
#![allow(clippy::unwrap_used, reason = "a panic is this program's way to fail")]

use std::{
    fs,
    io::Write,
    time::{Duration, Instant},
};

use bollard::{Docker, models::ContainerCreateBody};
use creel_tests::{
    creel::{Creel, dist},
    docker,
    model::{Model, obey},
};

const WARM_ROUNDS: usize = 300;
/// A warm conversation starts over after this many turns, so that the figure is not that of its length.
const CONVERSATION_TURNS: usize = 50;
const COLD_ROUNDS: usize = 30;

#[derive(Default)]
struct Times(Vec<Duration>);

impl Times {
    async fn time<T>(&mut self, work: impl Future<Output = T>) -> T {
        let start = Instant::now();
        let value = work.await;
        self.0.push(start.elapsed());
        value
    }

    /// In milliseconds.
    fn percentile(&self, percent: usize) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort();
        sorted[(sorted.len() * percent).div_ceil(100) - 1].as_secs_f64() * 1000.0
    }

    fn print(&self, what: &str) {
        println!(
            "{what:<34} p50 {:>7.2} ms   p95 {:>7.2} ms   n={}",
            self.percentile(50),
            self.percentile(95),
            self.0.len()
        );
    }
}

#[tokio::main]
async fn main() {
    let (model, docker) = (Model::forgetful(obey).await, docker::connect().await);
    let mut creel = Creel::new(Some(&model));
    creel.program = dist().join("creel");
    creel.set("CREEL_MAX_SANDBOXES", COLD_ROUNDS + 1).start().await;
    creel.ask("main", "first").await;

    let (mut warm, mut floor) = (Times::default(), Times::default());
    let mut file = fs::File::create(creel.scratch.path().join("floor")).unwrap();
    for round in 0..WARM_ROUNDS {
        if round % CONVERSATION_TURNS == 0 {
            creel.ask("main", "/new").await;
        }
        assert_eq!(warm.time(creel.ask("main", "hello")).await, "echo: hello");
        // What no durable turn can avoid: the calls in, to the model and out, and syncs for the message and the reply.
        floor
            .time(async {
                for _ in 0..3 {
                    creel.http.get(format!("{}/healthz", creel.url)).send().await.unwrap().bytes().await.unwrap();
                }
                (0..2).for_each(|_| file.write_all(&[0; 4096]).and_then(|()| file.sync_data()).unwrap());
            })
            .await;
    }
    let template = creel.container("main").await.unwrap();
    let (runner, orchestrator) = (resident_mb(runner_pid(&docker, &template).await), resident_mb(creel.pid()));

    let (mut cold, mut bare) = (Times::default(), Times::default());
    let body = same_container(&docker, &template).await;
    for round in 0..COLD_ROUNDS {
        let group = format!("cold-{round}");
        creel.add_group(&group).await;
        assert_eq!(cold.time(creel.ask(&group, "hello")).await, "echo: hello");
        let start = async {
            let id = docker.create_container(None, body.clone()).await.unwrap().id;
            docker.start_container(&id, None).await.unwrap();
            id
        };
        docker::remove(&bare.time(start).await).await;
    }

    warm.print("warm reply");
    floor.print("floor: 3 loopback calls, 2 syncs");
    cold.print("cold reply");
    bare.print("bare Docker create and start");
    println!("{:<34} {:.2}", "warm / floor, p50", warm.percentile(50) / floor.percentile(50));
    println!("{:<34} {orchestrator:.1} MB", "orchestrator, resident");
    for (what, figure, unit, target) in [
        ("warm reply, p50", warm.percentile(50), " ms", 15.0),
        ("cold / bare Docker, p50", cold.percentile(50) / bare.percentile(50), "", 1.3),
        ("runner, resident", runner, " MB", 5.0),
    ] {
        println!(
            "{what:<34} {figure:.2}{unit}   target under {target}{unit}: {}",
            if figure < target { "met" } else { "MISSED" }
        );
    }
}

/// The sandbox's own configuration, mounts included, without the labels that would make it Creel's.
async fn same_container(docker: &Docker, id: &str) -> ContainerCreateBody {
    let inspected = docker.inspect_container(id, None).await.unwrap();
    let config: ContainerCreateBody = serde_json::from_value(serde_json::to_value(inspected.config).unwrap()).unwrap();
    assert_eq!(config.network_disabled, Some(true));
    ContainerCreateBody { labels: None, host_config: inspected.host_config, ..config }
}

/// The runner is the one child of the container's init.
async fn runner_pid(docker: &Docker, id: &str) -> u32 {
    let top = docker.top_processes(id, None).await.unwrap();
    let column = top.titles.unwrap().iter().position(|title| title == "PID").unwrap();
    let is_runner = |process: &&Vec<String>| process.last().unwrap().starts_with("/creel/runner");
    top.processes.unwrap().iter().find(is_runner).unwrap()[column].parse().unwrap()
}

fn resident_mb(pid: u32) -> f64 {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let kib = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).unwrap().trim().trim_end_matches(" kB");
    kib.parse::<f64>().unwrap() * 1024.0 / 1e6
}
