//! Making, showing and removing groups.

use std::{path::PathBuf, sync::Arc};

use anyhow::Context;
use chrono::Utc;
use serde::{Deserialize, Serialize};

use super::{Actions, Caller, Reply, approvals, perform::Commit};
use crate::{
    board::SandboxState,
    config::{Allowance, GroupSettings},
    disk,
    names::{ChatId, GroupName},
    refusal::refuse,
    store::{Db, Spent, WorkflowRun},
};

/// About a millisecond of the store's time.
const VIEWS_AT_ONCE: usize = 20;

#[derive(Clone, Debug, Serialize, Deserialize, schemars::JsonSchema)]
pub struct GroupView {
    pub name: GroupName,
    pub folder: PathBuf,
    pub sandbox: SandboxState,
    pub paused: bool,
    /// Messages that are waiting or being worked on.
    pub backlog: u64,
    pub model: Option<String>,
    pub image: String,
    pub today: Spent,
    pub budget: Allowance,
    #[schemars(with = "serde_json::Value")]
    pub settings: GroupSettings,
    pub problems: Vec<String>,
}

/// The part of a [`GroupView`] that comes from files.
struct GroupFiles {
    name: GroupName,
    settings: Arc<GroupSettings>,
    problems: Vec<String>,
}

impl Actions {
    pub(super) async fn all_group_views(&self) -> anyhow::Result<Vec<GroupView>> {
        self.group_views(self.with_files(|this| this.groups.names()).await?).await
    }

    pub async fn group_view(&self, name: &GroupName) -> anyhow::Result<GroupView> {
        self.groups.require(name)?;
        self.group_views(vec![name.clone()]).await?.pop().context("the group has just been removed")
    }

    /// Messages pass between the slices that the store is asked for, however many groups there are.
    pub async fn group_views(&self, names: Vec<GroupName>) -> anyhow::Result<Vec<GroupView>> {
        let read_all =
            move |this: &Self| Ok(names.iter().filter_map(|name| this.read_group_files(name).ok()).collect());
        let mut files: Vec<GroupFiles> = self.with_files(read_all).await?;
        let mut views = Vec::new();
        while !files.is_empty() {
            let slice: Vec<_> = files.drain(..files.len().min(VIEWS_AT_ONCE)).collect();
            let this = self.clone();
            let complete = move |db: &Db| slice.into_iter().map(|files| this.complete_view(db, files)).collect();
            views.append(&mut self.store.run(complete).await?);
        }
        Ok(views)
    }

    fn read_group_files(&self, name: &GroupName) -> anyhow::Result<GroupFiles> {
        let group = self.groups.load(name)?;
        let mut problems = group.problems(&self.settings);
        let usage = disk::last_usage(self.groups.home(), name);
        problems.extend(usage.and_then(|usage| usage.problem(self.settings.resources.disk_bytes())));
        Ok(GroupFiles { name: name.clone(), settings: group.settings, problems })
    }

    fn complete_view(&self, db: &Db, files: GroupFiles) -> anyhow::Result<GroupView> {
        let GroupFiles { ref name, settings, mut problems } = files;
        let notes = self.board.notes();
        let providers = &self.settings.providers;
        problems.extend(notes.start_faults.get(name).cloned());
        if let Some(model) = providers.model_of(&settings).ok().filter(|model| self.settings.prices.withholds(*model)) {
            problems.push(format!(
                "{} has no price, because the built-in prices are off unless `currency = \"USD\"` is set under [budget]. \
                 Set that, or add [prices.{:?}]",
                model.name, model.name
            ));
        }
        problems.dedup();
        Ok(GroupView {
            name: name.clone(),
            folder: self.groups.home().group(name),
            sandbox: notes.sandboxes.get(name).copied().unwrap_or_default(),
            paused: db.paused_since(name)?.is_some(),
            backlog: db.backlog(name)?,
            model: providers.model_of(&settings).ok().map(|model| providers.label(&settings, model)),
            image: self.settings.image_of(&settings).into(),
            today: db.spent(self.today(), Some(name))?,
            budget: self.settings.budget.for_group(&settings.budget),
            settings: GroupSettings::clone(&settings),
            problems,
        })
    }

    pub(super) async fn add_group(
        &self,
        name: GroupName,
        chats: Vec<ChatId>,
        is_repeat: bool,
    ) -> anyhow::Result<Commit> {
        let new = name.clone();
        let edit = self.with_files(move |this| this.check_new_group(&new, &chats, is_repeat)).await?;
        if !self.groups.exists(&name) {
            self.archive_remains(&name).await?;
        }
        let create = move |this: &Self| {
            if !this.groups.exists(&name) {
                this.groups.create_with(&name, &edit)?;
            }
            this.read_group_files(&name)
        };
        let files = self.with_files(create).await?;
        let this = self.clone();
        Ok(Box::new(move |db, _| this.complete_view(db, files).map(|view| Reply::Group(Box::new(view)))))
    }

    /// Finishes the removal of an earlier group of this name, whose folder was deleted by hand or just before a crash.
    async fn archive_remains(&self, name: &GroupName) -> anyhow::Result<()> {
        let earlier = name.clone();
        let is_in_the_store = self.store.run(move |db| db.knows_group(&earlier)).await?;
        if !is_in_the_store && !self.groups.home().group_state(name).exists() {
            return Ok(());
        }
        let earlier = name.clone();
        let commit = self.with_files(move |this| this.remove_group(earlier)).await?;
        self.store.run(move |db| commit(db, &Caller::owner())).await?;
        Ok(())
    }

    /// The folder goes first. From then on nothing new is stored for the group, so the transaction misses nothing.
    pub(super) fn remove_group(&self, name: GroupName) -> anyhow::Result<Commit> {
        if name.is_main() {
            refuse!(Conflict, "`main` is the admin group, and cannot be removed.");
        }
        // The dot keeps the label from ever being a group's name.
        let label = format!("{name}.{}", Utc::now().format("%Y%m%d-%H%M%S%.3f"));
        let mut archive = self.groups.archive(&name, &label)?;
        // After a crash, the folder has the label of the first attempt.
        if !archive.exists() {
            archive.pop();
        }
        let this = self.clone();
        Ok(Box::new(move |db, _| {
            let has_a_step_there = |run: &WorkflowRun| {
                run.graph.steps.iter().flat_map(|step| step.spec.groups()).any(|group| group == name)
            };
            this.cancel_runs(db, |run| run.group == name || has_a_step_there(run))?;
            approvals::withdraw_those_about(db, &name)?;
            db.stop_work(&name, None)?;
            db.archive_group(&name, &label)?;
            this.board.notes().start_faults.remove(&name);
            Ok(Reply::done(format!("Removed `{name}`. Its files are kept in {}.", archive.display())))
        }))
    }
}
