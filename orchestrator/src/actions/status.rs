//! What Creel is doing, and what it has spent.

use std::collections::BTreeMap;

use chrono::{Days, NaiveDate, Utc};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::{Actions, Reply, groups::GroupView};
use crate::{
    board::{ChannelState, SandboxState},
    config::Allowance,
    disk::Space,
    incidents,
    names::GroupName,
    store::{Db, Spent},
    workflow,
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
    pub async fn problems(&self, groups: &[GroupView]) -> anyhow::Result<Vec<String>> {
        let of_files = self.with_files(Self::problems_of_files).await?;
        let unsent = self.store.run(Db::unsent).await?;
        let of_groups =
            groups.iter().flat_map(|group| group.problems.iter().map(|problem| format!("{}: {problem}", group.name)));
        let notes = self.board.notes();
        let of_chats = unsent.iter().filter_map(|(chat, count)| match notes.channels.contains_key(chat.channel()) {
            true => {
                notes.send_faults.get(chat).map(|cause| format!("replies to {chat} are waiting ({count}): {cause}"))
            }
            false => {
                Some(format!("replies to {chat} are waiting ({count}) for {}, which is not configured", chat.channel()))
            }
        });
        let mut problems = Vec::from_iter(notes.docker_fault.clone());
        problems.extend(of_chats);
        problems.extend(shared_chats(groups));
        problems.extend(of_files);
        problems.extend(incidents::recent());
        problems.extend(of_groups);
        Ok(problems)
    }

    fn problems_of_files(&self) -> anyhow::Result<Vec<String>> {
        let home = self.groups.home();
        let mut problems = self.settings.warnings.clone();
        problems.extend(self.groups.misnamed()?);
        for name in workflow::names(home) {
            if let Err(error) = workflow::load(&self.settings, &self.groups, &name) {
                let mistakes = format!("{error:#}");
                problems
                    .push(format!("the workflow {name} cannot run: {}", mistakes.lines().next().unwrap_or_default()));
            }
        }
        if Space::of_home(home).into_iter().any(Space::is_low) {
            problems.push("the disk is nearly full, so a sandbox is stopped if it writes more; make room".into());
        }
        Ok(problems)
    }

    /// Tells the owner of each incident, at most once a day.
    pub async fn announce_incidents(self) {
        loop {
            let text = format!("Creel had a problem: {}", incidents::next_to_announce().await);
            let key = format!("incident/{}/{}", self.today(), hex::encode(Sha256::digest(&text)));
            let groups = self.groups.clone();
            let _ = self.store.run(move |db| db.tell_owner(&groups, &text, Some(&key), &[])).await;
        }
    }

    pub async fn status(&self) -> anyhow::Result<Status> {
        let groups = self.all_group_views().await?;
        let problems = self.problems(&groups).await?;
        let installation = self.with_files(|this| this.groups.home().installation()).await?;
        let this = self.clone();
        self.store.run(move |db| this.complete_status(db, installation, groups, problems)).await
    }

    fn complete_status(
        &self,
        db: &Db,
        installation: String,
        mut groups: Vec<GroupView>,
        problems: Vec<String>,
    ) -> anyhow::Result<Status> {
        let unsent = db.unsent()?;
        let notes = self.board.notes();
        // As of one moment, or a place that passed from one group to another might count twice.
        groups
            .iter_mut()
            .for_each(|group| group.sandbox = notes.sandboxes.get(&group.name).copied().unwrap_or_default());
        Ok(Status {
            version: env!("CARGO_PKG_VERSION").into(),
            installation,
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
