//! `creel logs`.

use std::{process::ExitCode, sync::Arc, time::Duration};

use super::{client::Client, print};
use crate::{
    api::Log,
    config::{Home, Settings},
    names::GroupName,
    sandbox,
};

const FOLLOW_INTERVAL: Duration = Duration::from_secs(1);

pub async fn run(home: &Home, settings: Arc<Settings>, group: &GroupName, follow: bool) -> anyhow::Result<ExitCode> {
    let (client, mut last_line) = (Client::open(home, settings).await?, String::new());
    loop {
        let log = match &client {
            Client::Remote(remote) => remote.get::<Log>(&format!("groups/{group}/log")).await?.log,
            Client::Offline(actions) => actions.groups.require(group).and_then(|()| sandbox::kept_log(home, group))?,
        };
        // Every line starts with its own time, so the last one printed marks the place.
        let lines: Vec<&str> = log.lines().collect();
        let first = lines.iter().rposition(|line| *line == last_line).map_or(0, |printed| printed + 1);
        lines[first..].iter().for_each(|line| print(line));
        last_line = lines.last().copied().unwrap_or_default().into();
        if !follow {
            if log.is_empty() {
                eprintln!("creel: `{group}` has no log yet.");
            }
            return Ok(ExitCode::SUCCESS);
        }
        tokio::time::sleep(FOLLOW_INTERVAL).await;
    }
}
