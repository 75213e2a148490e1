//! botctl: each `bots/<name>/BOT.md` is YAML front matter and then instructions.

use std::{collections::BTreeMap, path::Path};

use anyhow::Context as _;
use chrono::Utc;
use serde::{Deserialize, de::IgnoredAny};

use super::{Files, Group, Plan, Task};
use crate::{
    config::{Zone, read_text},
    names::GroupName,
    schedule::Schedule,
    store::{Context, Work},
};

const PROMPT: &str = "Carry out your instructions once.";
/// For a bot that names no interval. Its task is paused like the others.
const DEFAULT_SECONDS: u64 = 3600;

#[derive(Default, Deserialize)]
#[serde(default)]
struct FrontMatter {
    name: Option<String>,
    interval_seconds: Option<u64>,
    max_turns: Option<u64>,
    skills_dir: Option<String>,
    env: Option<BTreeMap<String, IgnoredAny>>,
    #[serde(flatten)]
    others: BTreeMap<String, IgnoredAny>,
}

pub fn read(dir: &Path, plan: &mut Plan) -> anyhow::Result<()> {
    let bots = Some(dir.join("bots")).filter(|bots| bots.is_dir()).unwrap_or(dir.into());
    let mut folders = creel_protocol::folder::names(&bots)?;
    folders.sort();
    for folder in folders.iter().filter(|folder| bots.join(folder).is_dir()) {
        match bot(&bots.join(folder), folder, &mut plan.left) {
            Ok(group) => plan.groups.push(group),
            Err(error) => plan.left.push(format!("The bot {folder}: {error:#}.")),
        }
    }
    Ok(())
}

fn bot(dir: &Path, folder: &str, left: &mut Vec<String>) -> anyhow::Result<Group> {
    let file = creel_protocol::folder::names(dir)?
        .into_iter()
        .find(|name| name.eq_ignore_ascii_case("BOT.md"))
        .context("it has no BOT.md")?;
    let (front, body): (FrontMatter, _) =
        crate::config::front_matter::split(&read_text(&dir.join(&file))?.unwrap_or_default())?;
    // A bot that happens to be called "main" must not become the admin group.
    let name = GroupName::like(front.name.as_deref().unwrap_or(folder)).filter(|name| !name.is_main());
    let name =
        name.or_else(|| GroupName::like(&format!("bot {folder}"))).context("it has no name that a group can have")?;
    let seconds = front.interval_seconds.filter(|seconds| *seconds > 0).unwrap_or(DEFAULT_SECONDS);
    let schedule =
        Schedule::parse(&format!("every {seconds}s"), Zone::of_system(), Utc::now()).map_err(anyhow::Error::msg)?;

    let mut leave = |what: String| left.push(format!("{name}: {what}."));
    if front.interval_seconds != Some(seconds) {
        leave("it has no interval, so its task has one of an hour".into());
    }
    front
        .max_turns
        .into_iter()
        .for_each(|turns| leave(format!("max_turns = {turns}. `max_steps` in creel.toml holds for every group")));
    front.env.iter().flatten().for_each(|(variable, _)| {
        leave(format!("the variable {variable}. No secret enters a sandbox; define a service instead"))
    });
    front.others.keys().for_each(|key| leave(format!("`{key}`")));
    let files = |folder: std::path::PathBuf| folder.is_dir().then_some(Files { folder, memory: None, except: &[] });
    let skills = front.skills_dir.and_then(|written| {
        let found = crate::config::expand_tilde(written.as_ref()).ok().and_then(|path| files(dir.join(path)));
        if found.is_none() {
            leave(format!("the skills in {written}, which were not found"));
        }
        found
    });
    let taken = |name: &str| {
        [&file, "workspace"].contains(&name) || skills.iter().any(|skills| skills.folder.starts_with(dir.join(name)))
    };
    for name in creel_protocol::folder::names(dir)?.iter().filter(|name| !taken(name)) {
        leave(format!("{name:?}, beside its BOT.md"));
    }
    let work = Work { prompt: Some(PROMPT.into()), context: Context::Isolated, ..Work::default() };
    let (tasks, workspace) = (vec![Task::new("loop", schedule, work, true)], files(dir.join("workspace")));
    Ok(Group { instructions: body, skills, workspace, tasks, ..Group::new(folder, name) })
}
