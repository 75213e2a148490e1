//! Holds a group to its settings as they are now, and to its share of the disk.

use std::os::unix::fs::MetadataExt;

use chrono::Utc;
use creel_protocol::Source;
use sha2::{Digest, Sha256};

use super::Worker;
use crate::{
    config::{Group, Groups},
    disk, incidents,
    names::{ChatId, GroupName},
    queue::machine::Event,
    sandbox::{Excess, Sandbox},
    store::{Db, Ending, InputKind, OpenTurn, Outgoing},
};

const BROKEN_FILE_NOTICE: &str = "This group's settings file has a mistake. Until the owner mends it, I have no \
                                  network, services or mounted folders here.";
const FULL_DISK_NOTICE: &str = "The sandbox was stopped, because the disk is nearly full and Creel keeps the rest \
                                for its database. Ask the agent to delete files, or make room on the host.";

impl Worker {
    /// Takes away whatever the group's settings no longer grant. This comes before the sandbox is given anything.
    pub(super) async fn enforce_settings(&mut self) {
        let group = self.parts.groups.load(&self.group).ok();
        let settings = group.as_ref().map(|group| &*group.settings);
        if let Some(sandbox) = &self.sandbox
            && !self.parts.sandboxes.enforce(&self.group, settings, sandbox)
        {
            self.revoke_sandbox("it had more than the group's settings now allow").await;
        }

        let chats = settings.map(|settings| settings.chats.clone()).unwrap_or_default();
        if self.enforced_chats.as_ref() == Some(&chats) {
            return;
        }
        // Work that is stopped cannot resume, so this waits for an editor to finish saving.
        if self.parts.groups.may_be_half_saved(&self.group) {
            self.sandbox.iter_mut().for_each(Sandbox::look_at_settings_later);
            return;
        }
        let groups = self.parts.groups.clone();
        let name = self.group.clone();
        self.persist(move |db| stop_work_of_unbound_chats(db, &groups, &name)).await;
        self.enforced_chats = Some(chats);
    }

    /// Some editors take a file away for a moment as they save it, which is no reason to end a sandbox.
    pub(super) async fn notice_edit(&mut self) {
        let groups = &self.parts.groups;
        let is_broken = groups.load(&self.group).is_ok_and(|group| group.problem.is_some());
        if !(is_broken && groups.may_be_half_saved(&self.group)) {
            self.look().await;
        }
    }

    /// Tells of problems in the settings, and has a sandbox replaced when it is idle if it is out of date.
    pub(super) async fn check_settings(&self) {
        let group = self.parts.groups.load(&self.group).ok();
        if let Some(group) = &group {
            self.tell_problems(group).await;
        }
        if let Some(sandbox) = &self.sandbox
            && group.is_none_or(|group| self.parts.sandboxes.is_stale(&self.group, &group.settings, sandbox))
        {
            self.report(Event::Stale).await;
        }
    }

    async fn tell_problems(&self, group: &Group) {
        // A file that is broken again is news again, though the mistake may be the same.
        let file = self.parts.groups.home().group_file(&self.group).metadata().ok();
        let version = file.filter(|_| group.problem.is_some()).map(|file| (file.mtime(), file.mtime_nsec()));
        let version = version.map(|version| format!("{version:?}")).unwrap_or_default();
        for problem in group.problems(&self.parts.settings) {
            let text = format!("In the settings of `{}`: {problem}", self.group);
            let key = format!("settings/{}", hex::encode(Sha256::digest(format!("{text}{version}"))));
            if self.tell_owner(text, key).await {
                tracing::warn!("{problem}");
            }
        }
        if group.problem.is_some() && !self.group.is_main() {
            let name = self.group.clone();
            let mut chats = group.settings.chats.clone();
            chats.push(ChatId::local(&name));
            let tell_chats = move |db: &Db| {
                for chat in &chats {
                    let key = Some(format!("broken/{name}/{version}/{chat}"));
                    db.send(&Outgoing { key, ..Outgoing::notice(&name, chat, BROKEN_FILE_NOTICE) })?;
                }
                Ok(())
            };
            let _ = self.parts.store.run(tell_chats).await;
        }
    }

    /// Says whether the notice is new, by its key.
    async fn tell_owner(&self, text: String, key: String) -> bool {
        let groups = self.parts.groups.clone();
        self.parts.store.run(move |db| db.tell_owner(&groups, &text, Some(&key), &[])).await.unwrap_or(false)
    }

    /// Kills the sandbox through no fault of its turns, which resume in the next one.
    async fn revoke_sandbox(&mut self, because: &str) {
        let Some(sandbox) = self.sandbox.as_mut().filter(|sandbox| !sandbox.is_being_killed()) else { return };
        sandbox.kill(because);
        self.report(Event::Revoked).await;
    }

    /// Its turns fail, because they would only go on writing if they resumed.
    pub(super) async fn stop_for_disk(&mut self, excess: Excess) {
        self.revoke_sandbox("it took up too much of the disk").await;
        let notice = match excess {
            Excess::OverLimit(usage) => {
                format!("The sandbox was stopped. {}", usage.problem(self.disk_limit()).unwrap_or_default())
            }
            Excess::DiskNearlyFull => FULL_DISK_NOTICE.into(),
        };
        let turns: Vec<_> = self.turns.keys().copied().collect();
        let first_chat = self.parts.groups.chat_for(&self.group, None);
        let name = self.group.clone();
        let text = notice.clone();
        let fail_turns = move |db: &Db| {
            if turns.is_empty() {
                db.send(&Outgoing::notice(&name, &first_chat, &text))?;
            }
            turns.iter().try_for_each(|turn| db.end_turn(*turn, &Ending::Failure(text.clone()), &[]))
        };
        self.persist(fail_turns).await;
        if !self.group.is_main() {
            let key = format!("disk/{}/{}", self.group, Utc::now().format("%FT%H"));
            self.tell_owner(format!("In `{}`: {notice}", self.group), key).await;
        }
    }

    /// An error is the notice with which the turn fails. The owner's turn always runs, so that files can be deleted.
    pub(super) async fn check_disk(&self, turn: &OpenTurn) -> anyhow::Result<()> {
        let home = self.parts.groups.home().clone();
        let limit = self.disk_limit();
        let Some(last) = disk::last_usage(&home, &self.group).filter(|usage| usage.bytes > limit) else {
            return Ok(());
        };
        if let Some(inherited) = last.inherited.filter(|_| !last.is_exceeded(limit)) {
            let text = format!("In `{}`: {}", self.group, last.problem(limit).unwrap_or_default());
            self.tell_owner(text, format!("disk/{}/inherited/{inherited}", self.group)).await;
            return Ok(());
        }
        let has_prompt_from =
            |source| turn.inputs.iter().any(|input| input.source == source && input.kind != InputKind::Context);
        if has_prompt_from(Source::Owner) {
            return Ok(());
        }
        let name = self.group.clone();
        let usage = incidents::contain_blocking(move || Ok(disk::measure(&home, &name, limit))).await?;
        let is_refused =
            if has_prompt_from(Source::Member) { usage.is_far_exceeded(limit) } else { usage.is_exceeded(limit) };
        anyhow::ensure!(!is_refused, usage.problem(limit).unwrap_or_default());
        Ok(())
    }

    fn disk_limit(&self) -> u64 {
        self.parts.settings.resources.disk_bytes()
    }
}

/// The settings are read inside the transaction, because a chat's move to a new id changes both them and the store.
fn stop_work_of_unbound_chats(db: &Db, groups: &Groups, name: &GroupName) -> anyhow::Result<()> {
    let Ok(group) = groups.load(name) else { return Ok(()) };
    for chat in db.chats_with_work(name)?.iter().filter(|chat| !group.settings.has_chat(chat)) {
        db.stop_work(name, Some(chat))?;
        let text = format!("{} no longer belongs to `{name}`. Its work there was stopped.", chat.whole());
        let key = format!("unbound/{}/{}", chat.whole(), Utc::now().format("%FT%R"));
        db.tell_owner(groups, &text, Some(&key), &[])?;
    }
    Ok(())
}
