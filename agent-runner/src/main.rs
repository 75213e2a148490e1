//! The program inside a sandbox: it takes turns from the mailbox and runs them.

/// Writes a line to the runner's log, which Docker keeps and stamps with the time.
macro_rules! log {
    ($($arg:tt)*) => { eprintln!($($arg)*) };
}

mod dispatch;
mod gateway;
mod internal;
mod link;
mod native;
mod shell;
mod tools;
mod transcript;
mod turn;

use std::{process::ExitCode, time::Duration};

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let orphan_timeout = match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["--version"] => {
            println!("creel-runner {}", env!("CARGO_PKG_VERSION"));
            return ExitCode::SUCCESS;
        }
        ["serve", "--orphan-seconds", seconds] => seconds.parse().ok().map(Duration::from_secs),
        _ => None,
    };
    let Some(orphan_timeout) = orphan_timeout else {
        log!("creel-runner is started by Creel inside a sandbox. To talk to an agent, run `creel chat`.");
        return ExitCode::from(2);
    };
    match serve(orphan_timeout) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            log!("the runner failed: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn serve(orphan_timeout: Duration) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(async {
        gateway::forward_loopback().await?;
        tokio::select! {
            result = dispatch::run() => result,
            () = gateway::orphaned(orphan_timeout) => anyhow::bail!("no orchestrator for {orphan_timeout:?}"),
        }
    });
    // A search that was interrupted may still be walking a tree.
    runtime.shutdown_background();
    result
}
