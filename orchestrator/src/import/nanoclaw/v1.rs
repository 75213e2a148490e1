//! Version 1: one database, in which a group has one chat.

use std::collections::BTreeMap;

use serde::Deserialize;

use super::{Reader, allowlists::ExtraMount, cron, time};
use crate::{
    config::read_text,
    import::Message,
    store::{Context, Foreign, Role, Work},
};

const MEMORY: &str = "CLAUDE.md";
const EXCEPT: &[&str] = &["logs"];

#[derive(Deserialize)]
struct Registered {
    jid: String,
    folder: String,
    #[serde(default)]
    trigger_pattern: String,
    container_config: Option<String>,
    requires_trigger: Option<u8>,
    is_main: Option<u8>,
}

/// The oldest installations keep their groups in a JSON file.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct InJson {
    folder: String,
    #[serde(default)]
    trigger: String,
    container_config: Option<Box<serde_json::value::RawValue>>,
    requires_trigger: Option<bool>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct ContainerConfig {
    additional_mounts: Vec<ExtraMount>,
    timeout: Option<f64>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Scheduled {
    id: String,
    group_folder: String,
    chat_jid: String,
    prompt: Option<String>,
    script: Option<String>,
    schedule_type: String,
    schedule_value: String,
    next_run: String,
    status: String,
    context_mode: String,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Said {
    id: String,
    chat_jid: String,
    sender: String,
    sender_name: Option<String>,
    content: String,
    timestamp: String,
    is_from_me: u8,
    is_bot_message: Option<u8>,
}

impl Reader<'_> {
    pub fn v1(&mut self) -> anyhow::Result<()> {
        let (mut registered, mut tasks, mut said): (Vec<Registered>, Vec<Scheduled>, Vec<Said>) = Default::default();
        if let Some(path) = Some(self.dir.join("store/messages.db")).filter(|path| path.exists()) {
            let db = Foreign::open(&path)?;
            (registered, tasks, said) =
                (self.rows(&db, "registered_groups")?, self.rows(&db, "scheduled_tasks")?, self.rows(&db, "messages")?);
        }
        if let Some(text) = read_text(&self.dir.join("data/registered_groups.json"))?.filter(|_| registered.is_empty())
        {
            let old: BTreeMap<String, InJson> =
                anyhow::Context::context(serde_json::from_str(&text), "cannot read data/registered_groups.json")?;
            registered.extend(old.into_iter().map(|(jid, old)| Registered {
                jid,
                folder: old.folder,
                trigger_pattern: old.trigger,
                container_config: old.container_config.map(|json| json.get().into()),
                requires_trigger: old.requires_trigger.map(u8::from),
                is_main: None,
            }));
        }
        let marked = registered
            .iter()
            .find(|group| group.is_main == Some(1))
            .map_or("main".into(), |group| group.folder.clone());
        let senders = self.sender_allowlist();
        for old in registered {
            let Some(mut group) = self.group(&old.folder, old.folder == marked, MEMORY, EXCEPT) else { continue };
            let chat = self.bind(&mut group, &old.jid);
            self.trigger(&mut group, &old.trigger_pattern);
            group.settings.requires_trigger = Some(old.requires_trigger != Some(0) && !group.name.is_main());
            self.add_senders(&mut group, &senders, &old.jid, chat.as_ref());
            match old.container_config.map_or(Ok(ContainerConfig::default()), |json| serde_json::from_str(&json)) {
                Ok(config) => {
                    self.add_mounts(&mut group, config.additional_mounts);
                    config.timeout.iter().for_each(|_| {
                        self.leave(format!("{}: its timeout. `turn_timeout` holds for every group.", group.name))
                    });
                }
                Err(error) => {
                    self.leave(format!("{}: its container settings, which cannot be read ({error}).", group.name))
                }
            }
            for task in tasks.extract_if(.., |task| task.group_folder == old.folder && task.status != "completed") {
                let schedule = match task.schedule_type.as_str() {
                    "once" => None,
                    "interval" => Some(format!("every {}ms", task.schedule_value.trim())),
                    _ => Some(cron(&task.schedule_value)),
                };
                if task.chat_jid != old.jid {
                    self.leave(format!(
                        "{}: the task {} spoke in {}. It now speaks in its own group.",
                        group.name, task.id, task.chat_jid
                    ));
                }
                let context = if task.context_mode == "group" { Context::Chat } else { Context::Isolated };
                let work =
                    Work { prompt: task.prompt, script: task.script, context, chat: chat.clone(), workflow: None };
                // A paused task has no next run, and a one-time task's own value is a local time.
                let local = || {
                    crate::schedule::moment(&task.schedule_value, self.zone.0, chrono::Utc::now())
                        .ok()
                        .filter(|_| schedule.is_none())
                };
                let next = time(&task.next_run).or_else(local);
                self.task(&mut group, &task.id, (schedule, next), work, task.status == "paused");
            }
            let prefix = format!("{}:", self.assistant);
            group.history.extend(
                said.extract_if(.., |said| said.chat_jid == old.jid).filter(|said| !said.content.is_empty()).map(
                    |said| Message {
                        role: if said.is_bot_message == Some(1)
                            || (said.is_from_me == 1 && said.content.starts_with(&prefix))
                        {
                            Role::Assistant
                        } else {
                            Role::User
                        },
                        key: said.id,
                        chat: chat.clone(),
                        sender: said.sender_name.unwrap_or(said.sender),
                        text: said.content,
                        at: time(&said.timestamp).unwrap_or_default(),
                    },
                ),
            );
            self.plan.groups.push(group);
        }
        for task in tasks {
            self.leave(format!(
                "The task {}, which {}.",
                task.id,
                if task.status == "completed" { "is completed" } else { "belongs to no group" }
            ));
        }
        if !said.is_empty() {
            self.leave(format!("Messages in chats that belong to no group: {}.", said.len()));
        }
        self.plan.global = self.files("global", MEMORY, EXCEPT);
        self.leave("What each CLAUDE.md says about NanoClaw's own tools and paths. It is now MEMORY.md: ask the agent to tidy it.".into());
        Ok(())
    }
}
