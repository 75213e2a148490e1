//! One owner's replies: their time, warm and cold, and their tokens.

use std::{fs::File, os::unix::fs::FileExt};

use bollard::{Docker, models::ContainerCreateBody};
use creel_tests::{docker, model::Model};
use tokio::process::Command;

use crate::figures::{Times, at_least, at_most};

const WARM_ROUNDS: usize = 2000;
const COLD_ROUNDS: usize = 30;

pub async fn warm(model: &Model) {
    let (creel, mut warm, mut floor) = (crate::started(model).await, Times::default(), Times::default());
    let file = File::create(creel.scratch.path().join("floor")).unwrap();
    for _ in 0..WARM_ROUNDS {
        warm.reply(&creel, "main").await;
        // What no durable turn can avoid: the calls in, to the model and out, and syncs for the message and the reply.
        let least = async {
            for _ in 0..3 {
                creel.http.get(format!("{}/healthz", creel.url)).send().await.unwrap().bytes().await.unwrap();
            }
            (0..2).for_each(|_| file.write_all_at(&[0; 4096], 0).and_then(|()| file.sync_data()).unwrap());
        };
        floor.time(least).await;
    }
    warm.print("warm reply");
    floor.print("floor: 3 loopback calls and 2 syncs");
    at_most("p50, ms", warm.at(50), 5.0);
    at_most("p99, ms", warm.at(99), 25.0);
    at_most("p50 / floor", warm.at(50) / floor.at(50), 3.0);
}

pub async fn cold(model: &Model) {
    let (creel, docker) = (crate::started(model).await, docker::connect().await);
    let [mut cold, mut bare, mut plain] = <[Times; 3]>::default();
    let body = same_container(&docker, &creel.container("main").await.unwrap()).await;
    for round in 0..COLD_ROUNDS {
        let group = format!("cold-{round}");
        creel.add_group(&group).await;
        cold.reply(&creel, &group).await;
        let start = async {
            let id = docker.create_container(None, body.clone()).await.unwrap().id;
            docker.start_container(&id, None).await.unwrap();
            id
        };
        docker::remove(&bare.time(start).await).await;
        let mut run = Command::new("docker");
        run.args(["run", "-d", "--network", "none", "creel-agent", "sleep", "60"]);
        let ran = plain.time(async { run.output().await.unwrap() }).await;
        assert!(ran.status.success(), "{ran:?}");
        docker::remove(String::from_utf8_lossy(&ran.stdout).trim()).await;
    }
    cold.print("cold reply");
    bare.print("bare create and start");
    plain.print("docker run -d --network none");
    at_most("p50 / bare", cold.at(50) / bare.at(50), 1.15);
    at_most("p50 / docker run", cold.at(50) / plain.at(50), 0.7);
}

/// The sandbox's own configuration, mounts included, without the labels that would make it Creel's.
async fn same_container(docker: &Docker, id: &str) -> ContainerCreateBody {
    let inspected = docker.inspect_container(id, None).await.unwrap();
    let config: ContainerCreateBody = serde_json::from_value(serde_json::to_value(inspected.config).unwrap()).unwrap();
    assert_eq!(config.network_disabled, Some(true));
    ContainerCreateBody { labels: None, host_config: inspected.host_config, ..config }
}

pub async fn tokens() {
    let model = Model::obedient().await;
    let creel = crate::started(&model).await;
    for turn in 0..50 {
        creel.ask("main", &format!("This is the message of turn {turn}, in one sentence of a usual length.")).await;
    }
    let seen = model.seen();
    let kept =
        seen.windows(2).map(|pair| pair[0].raw.bytes().zip(pair[1].raw.bytes()).take_while(|(a, b)| a == b).count());
    let all: usize = seen.iter().map(|request| request.raw.len()).sum();
    at_most("first request, KB", seen[0].raw.len() as f64 / 1000.0, 14.0);
    at_least("unchanged prefix over 50 turns, %", 100.0 * kept.sum::<usize>() as f64 / all as f64, 90.0);
}
