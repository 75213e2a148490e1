//! Changes to a group's settings, and the chats that belong to groups.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use super::{Actions, Reply, perform::Commit};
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

/// For an action that has changed a group's files: its worker reads them again once the action is recorded.
pub(super) fn wake_and_reply(group: &GroupName, text: String) -> Commit {
    let group = group.clone();
    Box::new(move |db, _| {
        db.wake(&group);
        Ok(Reply::done(text))
    })
}

impl Actions {
    pub(super) fn configure(&self, group: &GroupName, edit: &GroupEdit, is_repeat: bool) -> anyhow::Result<Commit> {
        Ok(wake_and_reply(group, self.edit_settings(group, edit, is_repeat)?))
    }

    /// Returns what it changed, in words.
    pub(super) fn edit_settings(&self, group: &GroupName, edit: &GroupEdit, is_repeat: bool) -> anyhow::Result<String> {
        let edit = self.check_edit(group, edit)?;
        if edit.describe().is_empty() {
            refuse!(Invalid, "There is no change in that. Name a setting, or something to add or remove.");
        }
        self.groups.edit(group, &self.remainder(group, &edit, is_repeat)?)?;
        let when = if edit.widens() { ", from its next turn on" } else { "" };
        Ok(format!("Changed `{group}`{when}: {}.", edit.describe().join("; ")))
    }

    /// To remove what is not listed is a mistake, unless a crash came after this very edit had removed it.
    pub(super) fn remainder(&self, group: &GroupName, edit: &GroupEdit, is_repeat: bool) -> anyhow::Result<GroupEdit> {
        if is_repeat {
            return Ok(edit.still_to_do(&self.groups.load(group)?.settings));
        }
        Ok(edit.clone())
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

    pub(super) fn check_new_group(
        &self,
        group: &GroupName,
        chats: &[ChatId],
        is_repeat: bool,
    ) -> anyhow::Result<GroupEdit> {
        let was_made_before_the_crash =
            is_repeat && self.groups.load(group).is_ok_and(|made| made.settings.chats == chats);
        if self.groups.exists(group) && !was_made_before_the_crash {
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
    pub(super) async fn chats(&self) -> anyhow::Result<Reply> {
        let mut bound = self.with_files(|this| this.groups.bindings()).await?;
        let seen = self.store.run(Db::seen_chats).await?;
        let seen = seen.into_iter().map(|seen| ChatView {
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
