//! Making, showing and removing groups.

use std::path::PathBuf;

use chrono::Utc;
use serde::{Deserialize, Serialize};

use super::{Actions, Reply};
use crate::{
    board::SandboxState,
    config::{Allowance, GroupSettings},
    names::{ChatId, GroupName},
    refusal::refuse,
    store::{Db, Spent},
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

impl Actions {
    pub(super) fn group_views(&self, db: &Db) -> anyhow::Result<Vec<GroupView>> {
        self.groups.names()?.iter().map(|name| self.group_view(db, name)).collect()
    }

    /// Like [`Self::group_views`], but messages pass between the slices, however many groups there are.
    pub(super) async fn group_views_in_slices(&self) -> anyhow::Result<Vec<GroupView>> {
        let mut views = Vec::new();
        for names in self.groups.names()?.chunks(VIEWS_AT_ONCE) {
            let (this, names) = (self.clone(), names.to_vec());
            let slice = self.store.run(move |db| {
                names.iter().filter(|name| this.groups.exists(name)).map(|name| this.group_view(db, name)).collect()
            });
            views.append(&mut slice.await?);
        }
        Ok(views)
    }

    pub fn group_view(&self, db: &Db, name: &GroupName) -> anyhow::Result<GroupView> {
        let (mut problems, settings) = match self.groups.load(name) {
            Ok(group) => (group.problems(&self.settings), group.settings),
            Err(error) => (vec![format!("{error:#}")], Default::default()),
        };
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

    pub(super) fn add_group(&self, db: &Db, name: &GroupName, chats: &[ChatId]) -> anyhow::Result<Reply> {
        let edit = self.check_new_group(name, chats)?;
        self.groups.create(name)?;
        if !chats.is_empty() {
            self.groups.edit(name, &edit)?;
        }
        self.group_view(db, name).map(|view| Reply::Group(Box::new(view)))
    }

    pub(super) fn remove_group(&self, db: &Db, name: &GroupName) -> anyhow::Result<Reply> {
        if name.is_main() {
            refuse!(Conflict, "`main` is the admin group, and cannot be removed.");
        }
        // The dot keeps the label from ever being a group's name.
        let label = format!("{name}.{}", Utc::now().format("%Y%m%d-%H%M%S%.3f"));
        self.cancel_runs(db, name, None)?;
        db.stop_work(name, None)?;
        db.archive_group(name, &label)?;
        let archive = self.groups.archive(name, &label)?;
        Ok(Reply::done(format!("Removed `{name}`. Its files are kept in {}.", archive.display())))
    }
}
