//! Changes to a group's settings, and the chats that belong to groups.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use super::{Actions, Reply};
use crate::{
    config::{Entries, GroupEdit},
    names::{ChatId, GroupName},
    refusal::{Kind, refuse},
    store::Db,
};

#[derive(Clone, Debug, Serialize, Deserialize, schemars::JsonSchema)]
pub struct ChatView {
    pub chat: ChatId,
    pub title: String,
    pub group: Option<GroupName>,
    pub seen_at: Option<DateTime<Utc>>,
}

impl Actions {
    pub(super) fn configure(&self, db: &Db, group: &GroupName, edit: &GroupEdit) -> anyhow::Result<Reply> {
        let edit = self.check_edit(group, edit)?;
        if edit.describe().is_empty() {
            refuse!(Invalid, "There is no change in that. Name a setting, or something to add or remove.");
        }
        self.groups.edit(group, &edit)?;
        db.wake(group);
        Ok(Reply::done(format!("Changed `{group}`, from its next turn on: {}.", edit.describe().join("; "))))
    }

    /// Returns the edit with its mounts' links resolved.
    pub(super) fn check_edit(&self, group: &GroupName, edit: &GroupEdit) -> anyhow::Result<GroupEdit> {
        let mut edit = edit.clone();
        for chat in &edit.add.chats {
            if chat.is_local() || chat.thread().is_some() {
                refuse!(Invalid, "{chat} cannot be bound: name a whole chat on a channel, such as telegram:-100123.");
            }
            if let Some(other) = self.groups.owner_of(chat)?.filter(|owner| owner != group) {
                refuse!(Conflict, "{chat} belongs to `{other}`. Remove it there first.");
            }
        }
        if let Some(name) = edit.add.services.iter().find(|name| !self.settings.services.contains_key(name)) {
            refuse!(
                Invalid,
                "There is no service `{name}`. The owner defines one under [services.{name}] in creel.toml."
            );
        }
        for mount in &mut edit.add.mounts {
            let granted = self.settings.mount_rules.grant(mount);
            mount.path = granted
                .map_err(|error| Kind::Invalid.because(format!("{:?} cannot be mounted: {error:#}.", mount.path)))?
                .source;
        }
        let old = self.groups.load(group).map(|group| group.settings.mounts.clone()).unwrap_or_default();
        let grants = |mounts: &[_]| self.settings.mount_rules.grant_all(mounts).0;
        let (added, removed) = (grants(&edit.add.mounts), grants(&edit.remove.mounts));
        let kept: Vec<_> = grants(&old)
            .into_iter()
            .filter(|old| added.iter().chain(&removed).all(|other| other.source != old.source))
            .collect();
        if added.len() < edit.add.mounts.len()
            || added.iter().any(|new| kept.iter().any(|old| old.target == new.target))
        {
            refuse!(Conflict, "Two mounts would have the same name under /mnt. Give the new one a `name`.");
        }
        Ok(edit)
    }

    pub(super) fn check_new_group(&self, group: &GroupName, chats: &[ChatId]) -> anyhow::Result<GroupEdit> {
        if self.groups.exists(group) {
            refuse!(Conflict, "The group `{group}` exists already.");
        }
        self.check_edit(
            group,
            &GroupEdit { add: Entries { chats: chats.into(), ..Entries::default() }, ..GroupEdit::default() },
        )
    }

    pub(super) fn require_chat(&self, group: &GroupName, chat: Option<&ChatId>) -> anyhow::Result<()> {
        match chat {
            Some(chat) if self.groups.chat_for(group, Some(chat)) != *chat => {
                refuse!(Invalid, "{chat} is not a chat of `{group}`.")
            }
            _ => Ok(()),
        }
    }

    /// Those that a channel has seen, newest first, and then those that are bound and have been silent.
    pub(super) fn chats(&self, db: &Db) -> anyhow::Result<Reply> {
        let mut bound = self.groups.bindings()?;
        let seen = db.seen_chats()?.into_iter().map(|seen| ChatView {
            group: bound.remove(&seen.chat),
            chat: seen.chat,
            title: seen.title,
            seen_at: Some(seen.seen_at),
        });
        let mut chats: Vec<_> = seen.collect();
        chats.extend(bound.into_iter().map(|(chat, group)| ChatView {
            chat,
            title: String::new(),
            group: Some(group),
            seen_at: None,
        }));
        Ok(Reply::Chats(chats))
    }
}
