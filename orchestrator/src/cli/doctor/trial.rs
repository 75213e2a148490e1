//! A real round trip, through an orchestrator of its own in a scratch home folder, so that no chat or task is touched.

use std::{
    net::Ipv4Addr,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, anyhow, bail, ensure};
use tokio::net::TcpListener;

use super::Report;
use crate::{
    actions::Action,
    app::{App, Lock},
    cli::client::Remote,
    config::{Home, Settings},
    names::GroupName,
    store::{InputState, Trail},
};

const PATIENCE: Duration = Duration::from_secs(120);
/// Prints the three limits in force, under either version of cgroups.
const READ_LIMITS: &str = r#"/sh cd /sys/fs/cgroup
show() { for file in "$@"; do if [ -r "$file" ]; then read -r value _ < "$file"; echo "$value"; return; fi; done; echo none; }
show memory.max memory/memory.limit_in_bytes; show pids.max pids/pids.max; show cpu.max cpu/cpu.cfs_quota_us"#;

pub(super) async fn run(home: &Home, report: &mut Report) {
    const SANDBOX_REMEDY: &str =
        "Mend that cause. The home folder must be on a local disk that Docker can mount and run programs from.";
    let started = async {
        // Inside the state folder, which is known to the engine under compose too.
        let scratch = tempfile::Builder::new().prefix("doctor-").tempdir_in(home.state(""))?;
        let (own, settings) =
            (Home::open(scratch.path())?, Arc::new(Settings { accounts: Vec::new(), ..Settings::load(home)? }));
        let lock = Lock::acquire(&own).await?.map_err(|_| anyhow!("the scratch folder is in use"))?;
        let app =
            App::start(&own, Arc::clone(&settings), lock, TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?).await?;
        anyhow::Ok((Remote::new(&own, settings)?, app, scratch))
    };
    let (remote, app, _scratch) = match started.await {
        Ok(started) => started,
        Err(error) => {
            report.add("sandbox", Err(error), SANDBOX_REMEDY);
            return;
        }
    };
    let start = Instant::now();
    let trip = ask(&remote, "/sh echo > written && echo round trip").await.and_then(|answer| match answer.as_str() {
        "round trip" => Ok(format!("started and answered in {} ms", start.elapsed().as_millis())),
        _ => bail!(answer),
    });
    if report.add("sandbox", trip, SANDBOX_REMEDY) {
        let limits = ask(&remote, READ_LIMITS).await.and_then(|answer| enforced(&answer, &remote.settings));
        report.add(
            "limits",
            limits,
            "A rootless engine needs cgroup v2 with delegation. On a Raspberry Pi, boot with cgroup_enable=memory.",
        );
        let model = async {
            let model = remote.settings.providers.default_model().context("none is connected")?;
            ask(&remote, "This is a test of the connection. Answer with one word, and use no tool.").await?;
            Ok(format!("{model} answers"))
        };
        report.add("model", model.await, "Run `creel setup`, or mend the key, the base URL and CREEL_MODEL in .env.");
    }
    let _ = remote.perform(&Action::Stop { group: Some(GroupName::main()) }).await;
    let _ = app.stop().await;
}

/// The first reply, which is an error unless the turn went well.
async fn ask(remote: &Remote, text: &str) -> anyhow::Result<String> {
    let seq = remote.send(&GroupName::main(), text.into()).await?;
    let trail: Trail =
        remote.get(&format!("groups/main/messages/{seq}?after={seq}&wait={}", PATIENCE.as_secs())).await?;
    let reply = trail.replies.into_iter().next().map(|reply| reply.text);
    ensure!(trail.state == InputState::Done, reply.unwrap_or_else(|| "no answer came in two minutes".into()));
    Ok(reply.unwrap_or_default())
}

fn enforced(answer: &str, settings: &Settings) -> anyhow::Result<String> {
    let resources = settings.resources;
    let wanted = [("memory", resources.memory_bytes()), ("processes", resources.processes().into()), ("CPU", i64::MAX)];
    let mut values = answer.lines().map(str::parse::<i64>);
    let lacking: Vec<_> = wanted
        .iter()
        .filter(|(_, most)| !matches!(values.next(), Some(Ok(value)) if (1..=*most).contains(&value)))
        .map(|(name, _)| *name)
        .collect();
    ensure!(lacking.is_empty(), "this engine does not enforce the limits on: {}", lacking.join(", "));
    Ok("memory, processes and CPU are enforced".into())
}
