//! NanoClaw, and what its two versions share. Installations are forks, so any column or file may be missing.

mod allowlists;
mod v1;
mod v2;

use std::path::{Path, PathBuf};

use allowlists::MountAllowlist;
use anyhow::bail;
use chrono::{DateTime, NaiveDateTime, TimeDelta, Utc};
use serde::de::DeserializeOwned;

use super::{Files, Group, Plan, Task};
use crate::{
    config::{Zone, dotenv_lines, expand_tilde, read_text},
    names::{ChatId, GroupName},
    schedule::Schedule,
    store::{Foreign, Work},
};

/// These mean the same in Creel.
const VARIABLES: [&str; 10] = [
    "ASSISTANT_NAME",
    "TZ",
    "ANTHROPIC_API_KEY",
    "ANTHROPIC_AUTH_TOKEN",
    "ANTHROPIC_BASE_URL",
    "TELEGRAM_BOT_TOKEN",
    "TELEGRAM_BOT_POOL",
    "DISCORD_BOT_TOKEN",
    "SLACK_BOT_TOKEN",
    "SLACK_APP_TOKEN",
];
/// Where things were in its containers, and are in ours.
const PATHS: [(&str, &str); 4] = [
    ("/workspace/group", "/workspace"),
    ("/workspace/agent", "/workspace"),
    ("/workspace/global", "/global"),
    ("/workspace/extra", "/mnt"),
];

struct Reader<'a> {
    dir: &'a Path,
    config: PathBuf,
    zone: Zone,
    assistant: String,
    mounts: MountAllowlist,
    plan: &'a mut Plan,
}

pub fn read(dir: &Path, config: Option<&Path>, plan: &mut Plan) -> anyhow::Result<()> {
    if let Some(missing) = config.filter(|config| !config.is_dir()) {
        bail!("{} is no folder. --config names the one that holds NanoClaw's allowlists", missing.display());
    }
    let config = expand_tilde(config.unwrap_or("~/.config/nanoclaw".as_ref())).unwrap_or_default();
    let mut reader = Reader {
        dir,
        config,
        zone: Zone::of_system(),
        assistant: "Andy".into(),
        mounts: MountAllowlist::default(),
        plan,
    };
    reader.variables()?;
    reader.mount_roots();
    match ["data/v2.db", "store/messages.db", "data/registered_groups.json"].map(|name| dir.join(name).exists()) {
        [true, ..] => reader.v2()?,
        [_, true, _] | [.., true] => reader.v1()?,
        _ => bail!(
            "{} has neither data/v2.db nor store/messages.db. Name the folder that NanoClaw runs in",
            dir.display()
        ),
    }
    reader.plan.groups.iter_mut().for_each(|group| group.history.sort_by_key(|message| message.at));
    let mut folders = creel_protocol::folder::names(&dir.join("groups")).unwrap_or_default();
    folders.sort();
    for folder in folders.iter().filter(|folder| dir.join("groups").join(folder).is_dir()) {
        match reader.plan.groups.iter().any(|group| group.key == *folder)
            || (folder == "global" && reader.plan.global.is_some())
        {
            false => reader.leave(format!("groups/{folder}, which belongs to no group.")),
            true if dir.join("groups").join(folder).join("logs").exists() => {
                reader.leave(format!("groups/{folder}/logs."))
            }
            true => {}
        }
    }
    reader.leave(
        "Past runs, and the sessions under data/ with their attachments and Claude Code's own memory and skills. \
         Each conversation begins afresh, with MEMORY.md."
            .into(),
    );
    reader.leave("Who the owner is. Start Creel, and pair.".into());
    Ok(())
}

impl Reader<'_> {
    fn leave(&mut self, what: String) {
        self.plan.left.push(what);
    }

    fn variables(&mut self) -> anyhow::Result<()> {
        for line in dotenv_lines(&read_text(&self.dir.join(".env"))?.unwrap_or_default()) {
            let Ok(line) = line.map_err(|(number, problem)| self.leave(format!("Line {number} of .env: {problem}.")))
            else {
                continue;
            };
            match (VARIABLES.iter().find(|name| **name == line.name), line.value.parse()) {
                _ if line.value.is_empty() => {}
                (None, _) | (Some(&"TZ"), Err(_)) => self.leave(format!("The variable {}.", line.name)),
                (Some(name), zone) => {
                    match (*name, zone) {
                        ("TZ", Ok(zone)) => self.zone = zone,
                        ("ASSISTANT_NAME", _) => self.assistant.clone_from(&line.value),
                        _ => {}
                    }
                    self.plan.variables.push((name, line.value));
                }
            }
        }
        Ok(())
    }

    fn rows<T: DeserializeOwned>(&mut self, db: &Foreign, table: &'static str) -> anyhow::Result<Vec<T>> {
        let rows = db.rows(table)?.into_iter();
        Ok(rows.filter_map(|row| row.map_err(|error| self.leave(format!("A row of {table}: {error}."))).ok()).collect())
    }

    /// A folder's name comes from the source, and must not lead out of it.
    fn group(
        &mut self,
        folder: &str,
        is_main: bool,
        memory: &'static str,
        except: &'static [&'static str],
    ) -> Option<Group> {
        let Ok(name) = folder.parse::<GroupName>() else {
            self.leave(format!("The group in the folder {folder:?}, which is no valid name."));
            return None;
        };
        // Only the admin group may be called so.
        let name = if is_main {
            GroupName::main()
        } else {
            Some(name).filter(|name| !name.is_main()).or(GroupName::like("main-imported"))?
        };
        Some(Group { workspace: self.files(folder, memory, except), ..Group::new(folder, name) })
    }

    fn files(&self, folder: &str, memory: &'static str, except: &'static [&'static str]) -> Option<Files> {
        let folder = self.dir.join("groups").join(folder);
        folder.is_dir().then_some(Files { folder, memory: Some(memory), except })
    }

    /// Binds the chat if Creel has its channel.
    fn bind(&mut self, group: &mut Group, id: &str) -> Option<ChatId> {
        let chat = chat(id);
        match &chat {
            Some(chat) => group.settings.add.chats.push(chat.clone()),
            None => self.leave(format!(
                "{}: the chat {id}, since Creel lacks its channel. Its history and tasks go to the local chat.",
                group.name
            )),
        }
        chat
    }

    /// A trigger that is a word, though it may be written as a pattern.
    fn trigger(&mut self, group: &mut Group, pattern: &str) {
        let word =
            ["(?i)", "^", "\\b", "\\s*", "\\s+"].iter().fold(pattern.to_owned(), |word, part| word.replace(part, ""));
        match word.trim() {
            "" => {}
            word if word.contains(['\\', '|', '(', '[', '*', '+', '?', '$', '.', '{']) => {
                self.leave(format!("{}: the trigger pattern {pattern:?}. Set `trigger` to a word.", group.name))
            }
            word => group.settings.trigger = Some(word.into()),
        }
    }

    /// `schedule` is in Creel's words. With none, it runs once at `next`.
    fn task(
        &mut self,
        group: &mut Group,
        key: &str,
        (schedule, next): (Option<String>, Option<DateTime<Utc>>),
        work: Work,
        paused: bool,
    ) {
        let moved = |text: Option<String>| {
            text.map(|text| PATHS.iter().fold(text, |text, (old, new)| text.replace(old, new)))
                .filter(|text| !text.trim().is_empty())
        };
        let (work, now) = (Work { prompt: moved(work.prompt), script: moved(work.script), ..work }, Utc::now());
        if work.prompt.iter().chain(&work.script).any(|text| text.contains("/workspace/project")) {
            self.leave(format!("{}: /workspace/project, which the task {key} uses.", group.name));
        }
        let parsed = match (schedule, next) {
            _ if work.prompt.is_none() && work.script.is_none() => Err("It has no prompt.".into()),
            // An interval keeps its beat.
            (Some(text), _) => Schedule::parse(&text, self.zone, now).and_then(|parsed| {
                parsed
                    .period()
                    .zip(next)
                    .map_or(Ok(parsed), |(period, next)| Schedule::parse(&text, self.zone, next - period))
            }),
            (None, Some(at)) => Schedule::parse(&at.to_rfc3339(), self.zone, at - TimeDelta::seconds(1)),
            (None, None) => Err("It has no time.".into()),
        };
        let mut task = match parsed {
            Ok(schedule) => Task::new(key, schedule, work, paused),
            Err(reason) => return self.leave(format!("{}: the task {key}. {reason}", group.name)),
        };
        if task.next_at.is_none() {
            (task.next_at, task.paused) = (next, true);
            self.leave(format!("{}: the task {key} is paused, since its time has passed.", group.name));
        }
        group.tasks.push(task);
    }
}

/// From `tg:-5` or `telegram:-5`, and from Discord's `discord:GUILD:CHANNEL`.
fn chat(id: &str) -> Option<ChatId> {
    let (channel, rest) = id.split_once(':')?;
    match channel {
        "tg" | "telegram" => format!("telegram:{}", rest.split(':').next()?),
        "dc" | "discord" => format!("discord:{}", rest.split(':').take(2).last()?),
        "slack" => format!("slack:{}", rest.split(':').next()?),
        _ => return None,
    }
    .parse()
    .ok()
}

/// A time without an offset is UTC.
fn time(text: &str) -> Option<DateTime<Utc>> {
    text.parse().ok().or_else(|| text.replace(' ', "T").parse::<NaiveDateTime>().ok().map(|at| at.and_utc()))
}

/// Its cron parser also takes a first field of seconds.
fn cron(line: &str) -> String {
    match line.split_whitespace().collect::<Vec<_>>()[..] {
        ["0", ref rest @ ..] if rest.len() == 5 => rest.join(" "),
        _ => line.into(),
    }
}
