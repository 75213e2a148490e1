//! `make soak`: 5,000 messages over 50 groups through the release programs, under random kills. `SOAK_SEED` picks the
//! bursts and the victims.

use std::{
    process::ExitCode,
    time::{Duration, Instant},
};

use creel_tests::{creel::dist, soak};

#[tokio::main]
async fn main() -> ExitCode {
    let seed = std::env::var("SOAK_SEED")
        .ok()
        .and_then(|seed| seed.parse().ok())
        .unwrap_or_else(|| fastrand::u64(..1_000_000));
    let time_limit = Duration::from_secs(30 * 60);
    let plan = soak::Plan { seed, groups: 50, messages: 5000, max_sandboxes: 16, messages_per_kill: 40, time_limit };
    println!("sending {} messages over {} groups, seed {seed}; this takes some minutes", plan.messages, plan.groups);
    let start = Instant::now();
    let report = soak::run(&plan, Some(dist().join("creel"))).await;
    println!("took {} s\n{report}", start.elapsed().as_secs());
    if report.is_clean() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
