//! An agent's teammates, and the work that it hands to a linked group.

use anyhow::Context;
use creel_protocol::{ConversationId, text::one_line};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Actions, Caller, MAX_TEXT_BYTES, Reply};
use crate::{
    config::written_model,
    names::{ChatId, GroupName, ProviderName},
    refusal::refuse,
    store::{Db, Teammate},
};

const MAX_DEPTH: u32 = 2;
const MAX_WORKING: usize = 8;
/// Each starts at most one turn, and so this also bounds what a team spends before a person speaks again.
const MAX_HOPS: u64 = 40;
const LEAD: &str = "lead";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Delegation {
    name: String,
    task: String,
    /// Its role
    instructions: Option<String>,
    model: Option<String>,
    provider: Option<ProviderName>,
    /// A linked group whose agent is to do it
    linked_group: Option<GroupName>,
    /// End your turn, and resume when all that you wait for have reported
    #[serde(default)]
    pub wait: bool,
}

/// The caller's conversation, its place in a team if it has one, and that team's root.
fn standing(db: &Db, caller: &Caller) -> anyhow::Result<(ConversationId, Option<Teammate>, ConversationId)> {
    let Some(turn) = caller.who.turn() else { refuse!(Invalid, "Only an agent has teammates.") };
    let own = db.conversation_of_open(turn)?.context("the turn has ended")?.id;
    let me = db.teammate(own)?;
    let root = me.as_ref().map_or(own, |me| me.root);
    Ok((own, me, root))
}

fn count_hop(db: &Db, root: ConversationId, text: &str) -> anyhow::Result<()> {
    if text.trim().is_empty() || text.len() > MAX_TEXT_BYTES / 8 {
        refuse!(Invalid, "Give a text of at most 32 KiB. Put more in a file.");
    }
    if db.hop(root)? > MAX_HOPS {
        refuse!(
            TooMany,
            "This team has passed {MAX_HOPS} messages since a person last wrote. Finish with what you have."
        );
    }
    Ok(())
}

impl Actions {
    pub(super) fn delegate(&self, db: &Db, caller: &Caller, asked: &Delegation) -> anyhow::Result<Reply> {
        let ((own, me, root), name) = (standing(db, caller)?, one_line(&asked.name, 30));
        let (settings, depth) = (self.groups.load(&caller.group)?.settings, me.map_or(1, |me| me.depth + 1));
        let team = db.team(root)?;
        let known = team.iter().find(|mate| mate.lead == own && mate.name.eq_ignore_ascii_case(&name));
        if name.is_empty() || name.eq_ignore_ascii_case(LEAD) {
            refuse!(Invalid, "Give the teammate a name of its own.");
        }
        if depth > MAX_DEPTH {
            refuse!(TooMany, "A team is at most {MAX_DEPTH} deep. Do this yourself.");
        }
        if known.is_none_or(|mate| !mate.working) && team.iter().filter(|mate| mate.working).count() >= MAX_WORKING {
            refuse!(TooMany, "{MAX_WORKING} teammates are working already. Wait for one.");
        }
        let group = asked.linked_group.clone().unwrap_or(caller.group.clone());
        let linked = group != caller.group;
        let model = written_model(asked.model.as_deref(), asked.provider.as_ref()).filter(|_| !linked);
        if let Some(mate) = known {
            let retuned = model.as_ref().is_some_and(|model| Some(model) != mate.model.as_ref())
                || asked.instructions.as_ref().is_some_and(|own| *own != mate.instructions);
            if db.conversation(mate.conversation)?.group != group || (retuned && !linked) {
                refuse!(Conflict, "{} has another group, role or model already. Choose a new name.", mate.name);
            }
        }
        if linked && !settings.links.contains(&group) {
            refuse!(
                Forbidden,
                "`{}` is not linked to `{group}`. The owner can list it under `links` in group.toml.",
                caller.group
            );
        }
        self.groups.require(&group)?;
        if model.as_ref().is_some_and(|model| !self.settings.providers.allows(&settings, model)) {
            refuse!(
                Forbidden,
                "This group may use: {}. The owner can list more under `models`.",
                self.settings.providers.list_allowed(&settings)
            );
        }
        let instructions = asked.instructions.clone().unwrap_or_default();
        count_hop(db, root, &format!("{instructions}{}", asked.task))?;
        // Another group's agent has its owner's instructions only. What it is asked is a message.
        let (chat, task, instructions) = match linked {
            true => (ChatId::local(&group), format!("{instructions}\n{}", asked.task), String::new()),
            false => (caller.chat.clone(), asked.task.clone(), instructions),
        };
        let new = Teammate { conversation: own, lead: own, root, depth, name, instructions, model, working: true };
        let mate = known.cloned().map_or_else(|| db.add_teammate(&group, &chat, new), Ok)?;
        db.pass_on(
            mate.conversation,
            &if linked { format!("the agent of the group {}", caller.group) } else { LEAD.into() },
            task.trim(),
            asked.wait,
        )?;
        Ok(Reply::done(format!("{} is working on it. Its report comes as a later message.", mate.name)))
    }
}

pub(super) fn message(db: &Db, caller: &Caller, to: &str, text: &str) -> anyhow::Result<Reply> {
    let (own, me, root) = standing(db, caller)?;
    let mut team = db.team(root)?;
    // A link lets two groups speak to each other, and not to the other's further links.
    team.retain(|mate| {
        mate.conversation != own && db.conversation(mate.conversation).is_ok_and(|other| other.group == caller.group)
    });
    let lead = me.as_ref().map(|me| me.lead).filter(|_| to.eq_ignore_ascii_case(LEAD));
    let Some(to) =
        lead.or(team.iter().find(|mate| mate.name.eq_ignore_ascii_case(to.trim())).map(|mate| mate.conversation))
    else {
        let names: Vec<_> = team.iter().map(|mate| mate.name.as_str()).chain(me.iter().map(|_| LEAD)).collect();
        refuse!(NotFound, "There is no teammate {to:?}. You can write to: {}.", names.join(", "));
    };
    count_hop(db, root, text)?;
    db.pass_on(to, &me.map_or(LEAD.into(), |me| format!("your teammate {}", me.name)), text, false)?;
    Ok(Reply::done("Sent."))
}

/// A teammate speaks in the chat under its own name.
pub(super) fn own_name(db: &Db, caller: &Caller) -> anyhow::Result<Option<String>> {
    Ok(if caller.who.turn().is_some() { standing(db, caller)?.1.map(|me| me.name) } else { None })
}
