//! Version 2: agents are wired to chats in a central database, and each session has two databases of its own.

use std::{collections::HashMap, path::Path};

use serde::{Deserialize, de::DeserializeOwned};
use serde_json::Value;

use super::{
    Reader,
    allowlists::{ExtraMount, only_these},
    cron, time,
};
use crate::{
    confined::Folder,
    import::{Group, Message},
    names::ChatId,
    store::{Context, Foreign, Role, Work},
};

const MEMORY: &str = "CLAUDE.local.md";
const PERSONA: &str = "instructions.prepend.md";
const CONFIG: &str = "container.json";
/// Generated, or carried over in another form.
const EXCEPT: &[&str] = &["CLAUDE.md", ".claude-shared.md", ".claude-fragments", "logs", CONFIG, PERSONA];

#[derive(Deserialize)]
struct Agent {
    id: String,
    folder: String,
    agent_provider: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Chat {
    id: String,
    channel_type: String,
    platform_id: String,
    is_group: u8,
    unknown_sender_policy: String,
    denied_at: Option<String>,
    detached_at: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Wiring {
    messaging_group_id: String,
    agent_group_id: String,
    priority: i64,
    engage_mode: Option<String>,
    engage_pattern: Option<String>,
    sender_scope: Option<String>,
}

/// A role or a membership. One with no group holds for all.
#[derive(Deserialize)]
struct Known {
    user_id: String,
    agent_group_id: Option<String>,
}

#[derive(Deserialize)]
struct Session {
    id: String,
    messaging_group_id: Option<String>,
}

/// A row of `container_configs`, whose lists are JSON in text, or the file `container.json`.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Config {
    agent_group_id: String,
    model: Option<String>,
    timezone: Option<String>,
    packages_apt: Value,
    packages_npm: Value,
    packages: HashMap<String, Value>,
    #[serde(alias = "additionalMounts")]
    additional_mounts: Value,
    #[serde(alias = "mcpServers")]
    mcp_servers: Value,
    #[serde(alias = "imageTag")]
    image_tag: Option<String>,
    skills: Value,
    provider: Option<String>,
    effort: Option<String>,
    #[serde(alias = "assistantName")]
    assistant_name: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Row {
    id: String,
    seq: i64,
    kind: String,
    timestamp: String,
    status: String,
    process_after: Option<String>,
    recurrence: Option<String>,
    series_id: Option<String>,
    content: String,
}

#[derive(Deserialize)]
struct Acknowledged {
    message_id: String,
    status: String,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Content {
    prompt: Option<String>,
    script: Option<String>,
    text: String,
    #[serde(rename = "senderName")]
    sender_name: Option<String>,
    sender: Value,
}

impl Reader<'_> {
    pub fn v2(&mut self) -> anyhow::Result<()> {
        let db = Foreign::open(&self.dir.join("data/v2.db"))?;
        let (chats, sessions): (Vec<Chat>, Vec<Session>) =
            (self.rows(&db, "messaging_groups")?, self.rows(&db, "sessions")?);
        let (mut wirings, mut configs): (Vec<Wiring>, Vec<Config>) =
            (self.rows(&db, "messaging_group_agents")?, self.rows(&db, "container_configs")?);
        let known: Vec<Known> =
            self.rows(&db, "user_roles")?.into_iter().chain(self.rows(&db, "agent_group_members")?).collect();
        wirings.sort_by_key(|wiring| -wiring.priority);
        self.mounts.non_main_read_only = false;
        let usual_zone = self.zone;
        for agent in self.rows::<Agent>(&db, "agent_groups")? {
            let Some(mut group) = self.group(&agent.folder, false, MEMORY, EXCEPT) else { continue };
            let mut bound = HashMap::new();
            for wiring in wirings.iter().filter(|wiring| wiring.agent_group_id == agent.id) {
                let Some(chat) = chats.iter().find(|chat| {
                    chat.id == wiring.messaging_group_id && chat.denied_at.is_none() && chat.detached_at.is_none()
                }) else {
                    continue;
                };
                if wirings
                    .iter()
                    .find(|first| first.messaging_group_id == chat.id)
                    .is_some_and(|first| first.agent_group_id != agent.id)
                {
                    self.leave(format!(
                        "{}: the chat {}, since a chat belongs to one group.",
                        group.name, chat.platform_id
                    ));
                    continue;
                }
                bound.insert(&chat.id, self.wire(&mut group, chat, wiring));
                if wiring.sender_scope.as_deref() == Some("known") || chat.unknown_sender_policy != "public" {
                    let own = known.iter().filter(|user| user.agent_group_id.as_ref().is_none_or(|id| *id == agent.id));
                    only_these(&mut group, own.filter_map(|user| user.user_id.parse().ok()));
                }
            }
            let file = |name: &str| {
                let bytes = Folder::open(&self.dir.join("groups").join(&agent.folder))
                    .and_then(|folder| folder.read(name.as_ref(), 1 << 20));
                creel_protocol::text::decode(&bytes.ok()?).ok()
            };
            group.instructions = file(PERSONA).unwrap_or_default();
            let in_table = configs.extract_if(.., |config| config.agent_group_id == agent.id).next();
            let mut config = in_table.or_else(|| serde_json::from_str(&file(CONFIG)?).ok()).unwrap_or_default();
            config.provider = config.provider.or(agent.agent_provider);
            self.zone = config.timezone.as_ref().and_then(|zone| zone.parse().ok()).unwrap_or(usual_zone);
            self.configure(&mut group, config);

            let folder = self.dir.join("data/v2-sessions").join(&agent.id);
            let mut names = creel_protocol::folder::names(&folder).unwrap_or_default();
            names.sort();
            for name in names {
                let session = sessions.iter().find(|session| session.id == name);
                let chat =
                    session.and_then(|session| bound.get(session.messaging_group_id.as_ref()?)).cloned().flatten();
                if let Err(error) = self.session(&mut group, &folder.join(&name), chat) {
                    self.leave(format!("{}: the session {name}: {error:#}.", group.name));
                }
            }
            self.plan.groups.push(group);
        }
        if db.rows::<serde::de::IgnoredAny>("agent_destinations")?.len() > wirings.len() {
            self.leave("Destinations beyond an agent's own chats. Only `main` can speak to other groups.".into());
        }
        Ok(())
    }

    /// A group has one trigger rule for all its chats, so the stricter holds. A private chat needs none by default.
    fn wire(&mut self, group: &mut Group, chat: &Chat, wiring: &Wiring) -> Option<ChatId> {
        let pattern = wiring
            .engage_pattern
            .as_deref()
            .filter(|_| wiring.engage_mode.as_deref().is_none_or(|mode| mode == "pattern"));
        let always = pattern.is_some_and(|pattern| [".", ".*", ".+"].contains(&pattern));
        pattern.filter(|_| !always).into_iter().for_each(|pattern| self.trigger(group, pattern));
        if chat.is_group == 1 || (pattern.is_some() && !always) {
            group.settings.requires_trigger = Some(!always || group.settings.requires_trigger == Some(true));
        }
        if wiring.engage_mode.as_deref() == Some("mention-sticky") {
            self.leave(format!("{}: staying engaged in a thread after one mention.", group.name));
        }
        let prefix = format!("{}:", chat.channel_type);
        self.bind(group, &format!("{prefix}{}", chat.platform_id.trim_start_matches(&prefix)))
    }

    fn configure(&mut self, group: &mut Group, mut config: Config) {
        fn parsed<T: DeserializeOwned + Default>(value: Value) -> T {
            value.as_str().map_or_else(|| T::deserialize(&value), serde_json::from_str).unwrap_or_default()
        }
        let mut left = Vec::new();
        let mounts = parsed::<Vec<Value>>(config.additional_mounts).into_iter().map(ExtraMount::deserialize);
        let mounts = mounts.filter_map(|mount| mount.map_err(|error| left.push(format!("a mount ({error})"))).ok());
        self.add_mounts(group, mounts.collect());
        left.extend(config.image_tag.map(|image| format!("the image {image}")));
        left.extend(parsed::<Vec<String>>(config.skills).iter().map(|name| format!("the skill {name}")));
        for package in parsed::<Vec<String>>(config.packages.remove("apt").unwrap_or(config.packages_apt)) {
            match package.parse() {
                Ok(package) => group.settings.add.packages.push(package),
                Err(_) => left.push(format!("the package {package:?}")),
            }
        }
        // A short name such as "opus" is known only to Claude Code.
        group.settings.model = config.model.take_if(|model| model.starts_with("claude-"));
        left.extend(config.model.map(|model| format!("the model {model:?}")));
        left.extend(
            parsed::<Vec<String>>(config.packages.remove("npm").unwrap_or(config.packages_npm))
                .iter()
                .map(|name| format!("the npm package {name}")),
        );
        left.extend(
            parsed::<serde_json::Map<_, _>>(config.mcp_servers).keys().map(|name| format!("the MCP server {name}")),
        );
        left.extend(
            config.provider.filter(|provider| provider != "claude").map(|provider| format!("the provider {provider}")),
        );
        left.extend(config.effort.map(|effort| format!("the effort {effort}")));
        left.extend(
            config.assistant_name.filter(|name| *name != self.assistant).map(|name| format!("its own name, {name}")),
        );
        left.into_iter().for_each(|what| self.leave(format!("{}: {what}.", group.name)));
    }

    fn session(&mut self, group: &mut Group, folder: &Path, chat: Option<ChatId>) -> anyhow::Result<()> {
        // The agent can write this folder, so a link is not followed.
        let open = |name| {
            Some(folder.join(name))
                .filter(|path| path.is_file() && !path.is_symlink())
                .map(|path| Foreign::open(&path))
                .transpose()
        };
        let Some(inbound) = open("inbound.db")? else { return Ok(()) };
        let (mut heard, mut spoken, mut acknowledged): (Vec<Row>, Vec<Row>, Vec<Acknowledged>) =
            (self.rows(&inbound, "messages_in")?, Vec::new(), Vec::new());
        if let Some(outbound) = open("outbound.db")? {
            (spoken, acknowledged) = (self.rows(&outbound, "messages_out")?, self.rows(&outbound, "processing_ack")?);
        }
        heard.sort_by_key(|row| -row.seq);
        let mut series = std::collections::HashSet::new();
        for row in heard.iter().filter(|row| row.kind == "task") {
            // The status lags behind the acknowledgement, and a series' next row behind both.
            let ran = acknowledged.iter().any(|ack| ack.message_id == row.id && ack.status != "processing");
            let (recurrence, key) =
                (row.recurrence.as_deref().filter(|line| !line.is_empty()), row.series_id.as_ref().unwrap_or(&row.id));
            let live = match row.status.as_str() {
                "pending" | "paused" | "processing" => !ran || recurrence.is_some(),
                status => status != "cancelled" && recurrence.is_some(),
            };
            if series.insert(key) && live {
                let Content { prompt, script, .. } = serde_json::from_str(&row.content).unwrap_or_default();
                let (work, next) = (
                    Work { prompt, script, context: Context::Chat, chat: chat.clone(), workflow: None },
                    row.process_after.as_deref().and_then(time),
                );
                self.task(group, key, (recurrence.map(cron), next), work, row.status == "paused");
            }
        }
        let rows =
            heard.into_iter().map(|row| (Role::User, row)).chain(spoken.into_iter().map(|row| (Role::Assistant, row)));
        group.history.extend(rows.filter(|(_, row)| row.kind.starts_with("chat")).filter_map(|(role, row)| {
            let content =
                serde_json::from_str::<Content>(&row.content).ok().filter(|content| !content.text.is_empty())?;
            let sender = content.sender_name.or(content.sender.as_str().map(Into::into)).unwrap_or_default();
            Some(Message {
                key: row.id,
                chat: chat.clone(),
                role,
                sender,
                text: content.text,
                at: time(&row.timestamp).unwrap_or_default(),
            })
        }));
        Ok(())
    }
}
