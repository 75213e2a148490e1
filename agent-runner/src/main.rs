//! The program inside a sandbox: it takes turns from the mailbox and runs them.

/// Writes a line to the runner's log, which Docker keeps and stamps with the time.
macro_rules! log {
    ($($arg:tt)*) => { eprintln!($($arg)*) };
}

mod dispatch;
mod engines;
mod gateway;
mod internal;
mod link;
mod mcp;
mod native;
mod piped;
mod shell;
mod tools;
mod transcript;
mod turn;

use std::{os::unix::fs::MetadataExt, process::ExitCode, time::Duration};

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let arguments: Vec<&str> = arguments.iter().map(String::as_str).collect();
    let options = match arguments[..] {
        ["--version"] => {
            println!("creel-runner {}", env!("CARGO_PKG_VERSION"));
            return ExitCode::SUCCESS;
        }
        ["mcp", socket] => return engines::bridge::relay(socket).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS),
        ["serve", "--orphan-seconds", seconds, ref mounts @ ..] => {
            seconds.parse().ok().map(|seconds| (Duration::from_secs(seconds), mounts))
        }
        _ => None,
    };
    let Some((orphan_timeout, mounts)) = options else {
        log!("creel-runner is started by Creel inside a sandbox. To talk to an agent, run `creel chat`.");
        return ExitCode::from(2);
    };
    match mounts
        .iter()
        .skip(1)
        .step_by(2)
        .try_for_each(|expected| check_mount(expected))
        .and_then(|()| serve(orphan_timeout))
    {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            log!("the runner failed: {error:#}");
            ExitCode::FAILURE
        }
    }
}

/// Takes the `DEVICE:INODE:PATH` of an `--expect`. Another sandbox could have swapped a folder for a link between the
/// orchestrator's check and Docker's mount. No agent code has run here yet, so this second look can be trusted.
fn check_mount(expected: &str) -> anyhow::Result<()> {
    let path = expected.splitn(3, ':').last().unwrap_or_default();
    let metadata = std::fs::metadata(path)?;
    anyhow::ensure!(
        expected == format!("{}:{}:{path}", metadata.dev(), metadata.ino()),
        "{path} is not what the orchestrator checked"
    );
    Ok(())
}

fn serve(orphan_timeout: Duration) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(async {
        gateway::forward_loopback().await?;
        let bell = tokio::sync::Notify::new();
        tokio::select! {
            result = dispatch::run(&bell) => result,
            () = gateway::hold_lifeline(&bell, orphan_timeout) => anyhow::bail!("no orchestrator for {orphan_timeout:?}"),
        }
    });
    // A search that was interrupted may still be walking a tree.
    runtime.shutdown_background();
    result
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mount_that_was_swapped_after_its_check_stops_the_runner() {
        let (checked, swapped) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        let metadata = checked.path().metadata().unwrap();
        let check =
            |path: &std::path::Path| check_mount(&format!("{}:{}:{}", metadata.dev(), metadata.ino(), path.display()));
        assert!(check(checked.path()).is_ok() && check(swapped.path()).is_err());
    }
}
