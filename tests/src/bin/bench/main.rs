//! `make bench`: the release programs on real Docker, with an instant model, beside their floors and targets.
//!
//! Arguments choose parts by name. `docs/performance.md` has the method.
#![allow(clippy::unwrap_used, reason = "a panic is this program's way to fail")]

mod figures;
mod growth;
mod large;
mod load;
mod process;
mod replies;

use creel_tests::{
    creel::{Creel, dist},
    model::Model,
};

const PARTS: [&str; 8] = ["warm", "cold", "tokens", "flood", "load", "large", "growth", "idle"];

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let chosen: Vec<String> = std::env::args().skip(1).collect();
    assert!(chosen.iter().all(|name| PARTS.contains(&name.as_str())), "the parts are {PARTS:?}");
    let wanted = |part: &&str| chosen.is_empty() || chosen.iter().any(|name| name == part);
    let model = Model::instant().await;
    for part in PARTS.into_iter().filter(wanted) {
        println!("\n{part}");
        match part {
            "warm" => replies::warm(&model).await,
            "cold" => replies::cold(&model).await,
            "tokens" => replies::tokens().await,
            "flood" => load::flood(&model).await,
            "load" => load::many_groups(&model).await,
            "large" => large::store(&model).await,
            "growth" => growth::tenfold(&model).await,
            _ => process::idle(&model).await,
        }
    }
}

/// With a live sandbox for `main`.
async fn started(model: &Model) -> Creel {
    let mut creel = Creel::new(Some(model));
    creel.program = dist().join("creel");
    // Hundreds of calls at once would reserve more than the default budget.
    creel.write("creel.toml", "[budget]\ngroup_money = 1e6\ntotal_money = 1e6");
    creel.set("CREEL_MAX_SANDBOXES", 300).start().await;
    creel.warm_up("main").await;
    creel
}
