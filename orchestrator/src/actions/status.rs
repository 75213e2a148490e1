//! What Creel is doing, and what it has spent.

use std::collections::BTreeMap;

use chrono::{Days, NaiveDate, Utc};
use serde::{Deserialize, Serialize};

use super::{Actions, Reply, groups::GroupView};
use crate::{
    board::{ChannelState, SandboxState},
    config::Allowance,
    names::GroupName,
    store::{Db, Spent},
};

#[derive(Clone, Debug, Serialize, Deserialize, schemars::JsonSchema)]
pub struct Status {
    pub version: String,
    /// The value of the `creel.installation` label on its containers.
    pub installation: String,
    pub model: Option<String>,
    pub sandboxes: usize,
    pub max_sandboxes: usize,
    /// Replies that wait for their channel.
    pub unsent: u64,
    pub channels: BTreeMap<String, ChannelState>,
    /// Requests that wait for the owner.
    pub approvals: usize,
    pub today: Spent,
    pub budget: Allowance,
    pub problems: Vec<String>,
    pub groups: Vec<GroupView>,
}

fn shared_chats(groups: &[GroupView]) -> Vec<String> {
    let mut first = BTreeMap::new();
    let listed = groups.iter().flat_map(|group| group.settings.chats.iter().map(move |chat| (chat, &group.name)));
    let shared = listed.filter_map(|(chat, name)| {
        let other = *first.entry(chat).or_insert(name);
        (other != name)
            .then(|| format!("both `{other}` and `{name}` list {chat}, so it is not answered; remove it from one"))
    });
    shared.collect()
}

impl Actions {
    pub fn today(&self) -> NaiveDate {
        Utc::now().with_timezone(&self.settings.zone).date_naive()
    }

    /// What is wrong with Creel as a whole, and with these groups.
    pub fn problems(&self, db: &Db, groups: &[GroupView]) -> anyhow::Result<Vec<String>> {
        let of_groups =
            groups.iter().flat_map(|group| group.problems.iter().map(|problem| format!("{}: {problem}", group.name)));
        let (unsent, notes) = (db.unsent()?, self.board.notes());
        let of_chats = unsent.iter().filter_map(|(chat, count)| match notes.channels.contains_key(chat.channel()) {
            true => {
                notes.send_faults.get(chat).map(|cause| format!("replies to {chat} are waiting ({count}): {cause}"))
            }
            false => {
                Some(format!("replies to {chat} are waiting ({count}) for {}, which is not configured", chat.channel()))
            }
        });
        let of_files =
            shared_chats(groups).into_iter().chain(self.settings.warnings.clone()).chain(self.groups.misnamed()?);
        Ok(notes.docker_fault.clone().into_iter().chain(of_chats).chain(of_files).chain(of_groups).collect())
    }

    pub async fn status(&self) -> anyhow::Result<Status> {
        let (this, groups) = (self.clone(), self.group_views_in_slices().await?);
        self.store.run(move |db| this.status_of(db, groups)).await
    }

    pub(super) fn status_of(&self, db: &Db, mut groups: Vec<GroupView>) -> anyhow::Result<Status> {
        let (unsent, problems, notes) = (db.unsent()?, self.problems(db, &groups)?, self.board.notes());
        // As of one moment, or a place that passed from one group to another might count twice.
        groups
            .iter_mut()
            .for_each(|group| group.sandbox = notes.sandboxes.get(&group.name).copied().unwrap_or_default());
        Ok(Status {
            version: env!("CARGO_PKG_VERSION").into(),
            installation: self.groups.home().installation()?,
            model: self.settings.providers.default_model().map(|model| model.to_string()),
            sandboxes: groups.iter().filter(|group| group.sandbox != SandboxState::None).count(),
            max_sandboxes: self.settings.max_sandboxes,
            unsent: unsent.iter().map(|(_, count)| count).sum(),
            channels: notes.channels.iter().map(|(name, channel)| (name.to_string(), channel.clone())).collect(),
            approvals: db.approvals()?.len(),
            today: db.spent(self.today(), None)?,
            budget: self.settings.budget.total(),
            problems,
            groups,
        })
    }

    pub(super) fn usage(&self, db: &Db, group: Option<&GroupName>, days: Option<u16>) -> anyhow::Result<Reply> {
        let mut usage = db.usage_since(self.today() - Days::new(days.unwrap_or(7).saturating_sub(1).into()))?;
        usage.retain(|day| group.is_none_or(|group| day.group == *group));
        Ok(Reply::Usage(usage))
    }
}
