//! The logs of a group's past sandboxes, in one bounded file.

use anyhow::Context;
use chrono::{DateTime, SecondsFormat, Utc};
use creel_protocol::text::tail;

use crate::{
    config::{Home, write_private},
    names::GroupName,
};

pub const MAX_BYTES: usize = 256 << 10;
const FILE: &str = "runner.log";

pub fn read(home: &Home, group: &GroupName) -> anyhow::Result<String> {
    match std::fs::read(home.group_state(group).join(FILE)) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(String::new()),
        bytes => Ok(String::from_utf8_lossy(&bytes.context("cannot read the sandbox's log")?).into_owned()),
    }
}

pub fn append(home: &Home, group: &GroupName, output: &str, end: &str) -> anyhow::Result<()> {
    let now = Utc::now().to_rfc3339_opts(SecondsFormat::Nanos, true);
    let log = format!("{}{output}{now} the sandbox ended: {end}\n", read(home, group)?);
    let kept = match tail(&log, MAX_BYTES) {
        kept if kept.len() < log.len() => kept.split_once('\n').unwrap_or_default().1,
        kept => kept,
    };
    home.make_folder_for(group, &home.group_state(group))?;
    write_private(&home.group_state(group).join(FILE), kept)
}

/// Each line starts with its time.
pub fn forget(home: &Home, group: &GroupName, before: DateTime<Utc>) -> anyhow::Result<()> {
    let (log, before) = (read(home, group)?, before.format("%FT%T").to_string());
    let kept: String = log.split_inclusive('\n').skip_while(|line| *line < before.as_str()).collect();
    if kept.len() < log.len() { write_private(&home.group_state(group).join(FILE), &kept) } else { Ok(()) }
}
