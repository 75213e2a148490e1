//! What an agent asks for that only the owner can grant. The orchestrator reads the owner's answer itself.

use anyhow::Context;
use chrono::Utc;
use creel_channels::Button;

use super::{Action, Actions, Caller, Reply};
use crate::{
    config::{GroupEdit, Span},
    names::{ApprovalId, ChatId, GroupName},
    refusal::refuse,
    store::{Approval, Db, Outgoing},
};

const PENDING_PER_GROUP: usize = 10;
/// The owner must be able to read all of it, in one message.
const SUMMARY_BYTES: usize = 1500;

impl Actions {
    pub(super) fn request_approval(
        &self,
        db: &Db,
        caller: &Caller,
        action: &Action,
        target: &GroupName,
    ) -> anyhow::Result<Reply> {
        let (action, lines) = self.spell_out(db, action, target)?;
        let (action, summary) = (serde_json::to_string(&action)?, lines.join("\n"));
        if summary.len() > SUMMARY_BYTES {
            refuse!(TooLarge, "That is too long for the owner to check. Ask for less at a time.");
        }
        let mut pending = db.approvals()?;
        pending.retain(|approval| approval.group == caller.group);
        let id = match pending.iter().find(|approval| approval.action == action) {
            Some(same) => same.id,
            None if pending.len() >= PENDING_PER_GROUP => {
                refuse!(TooMany, "{PENDING_PER_GROUP} requests of this group are waiting already.")
            }
            None => self.ask_owner(db, caller, &action, &summary)?,
        };
        Ok(Reply::done(format!(
            "Not applied yet: the owner has been asked, as request {id}. You will be told the outcome."
        )))
    }

    /// Checks the action now, and leaves nothing in it that could mean something else by the time it is approved.
    fn spell_out(&self, db: &Db, action: &Action, target: &GroupName) -> anyhow::Result<(Action, Vec<String>)> {
        Ok(match action {
            Action::Configure(edit) => {
                let edit = GroupEdit { group: Some(target.clone()), ..self.check_edit(target, edit)? };
                self.groups.edited(target, &edit)?;
                let lines =
                    [vec![format!("In the group {target}:")], edit.describe(), titles(db, &edit.add.chats)?].concat();
                (Action::Configure(Box::new(edit)), lines)
            }
            Action::AddGroup { chats, .. } => {
                let edit = self.check_new_group(target, chats)?;
                (
                    action.clone(),
                    [vec![format!("Make the group {target}, and:")], edit.describe(), titles(db, chats)?].concat(),
                )
            }
            Action::AddWebhook(new) => {
                let work = self.check_webhook(db, target, new)?;
                let mut lines = vec![
                    format!("Add the webhook {} to the group {target}, with:", new.name),
                    format!("context {}", work.context),
                ];
                lines.extend(work.chat.map(|chat| format!("chat {chat}")));
                lines.extend(work.workflow.map(|call| format!("workflow {}", call.name)));
                lines.extend(work.prompt.map(|prompt| format!("prompt {prompt:?}")));
                lines.extend(work.script.map(|script| format!("script {script:?}")));
                lines.push(format!("`creel webhook rotate {}` then gives you its secret.", new.name));
                (Action::AddWebhook(super::NewWebhook { group: Some(target.clone()), ..new.clone() }), lines)
            }
            _ => refuse!(Forbidden, "Only the owner can do that."),
        })
    }

    fn ask_owner(&self, db: &Db, caller: &Caller, action: &str, summary: &str) -> anyhow::Result<ApprovalId> {
        let conversation = db.conversation_of_open(caller.who.turn().context("only an agent needs approval")?)?;
        let timeout = self.settings.approval_timeout;
        let id =
            db.add_approval(conversation.context("the turn has ended")?.id, action, summary, Utc::now() + timeout)?;
        let text = format!(
            "Request {id}, from the agent of `{}`:\n```\n{summary}\n```\nSend `/approve {id}` or `/deny {id}` within {}.",
            caller.group,
            Span(timeout)
        );
        let buttons = [("Approve", "approve"), ("Deny", "deny")]
            .map(|(label, verb)| Button { label: label.into(), command: format!("/{verb} {id}") });
        db.tell_owner(&self.groups, &text, None, &buttons)?;
        // Whoever writes in a local chat is the owner too.
        if caller.chat.is_local() && !caller.group.is_main() {
            db.send(&Outgoing::notice(&caller.group, &caller.chat, &text))?;
        }
        Ok(id)
    }

    pub(super) fn approve(&self, db: &Db, caller: &Caller, id: Option<ApprovalId>) -> anyhow::Result<Reply> {
        let approval = pending(db, id)?;
        let action: Action = serde_json::from_str(&approval.action)?;
        // A refusal here leaves the request waiting, so that the owner can mend the cause and approve again.
        if self.spell_out(db, &action, action.group().unwrap_or(&approval.group))?.0 != action {
            refuse!(Conflict, "A path in request {} leads somewhere else by now. Deny it.", approval.id);
        }
        self.perform_in(db, caller, &action)??;
        db.settle_approval(&approval, "was approved by the owner, and is applied.")?;
        Ok(Reply::done(format!("Request {} is applied:\n```\n{}\n```", approval.id, approval.summary)))
    }
}

pub(super) fn deny(db: &Db, id: Option<ApprovalId>, reason: Option<&str>) -> anyhow::Result<Reply> {
    let (approval, reason) =
        (pending(db, id)?, reason.map(|reason| format!(" The reason: {reason}")).unwrap_or_default());
    db.settle_approval(&approval, &format!("was denied by the owner. Nothing was changed.{reason}"))?;
    Ok(Reply::done(format!("Request {} is denied.", approval.id)))
}

fn pending(db: &Db, id: Option<ApprovalId>) -> anyhow::Result<Approval> {
    let mut found = db.approvals()?;
    found.retain(|approval| approval.expires_at > Utc::now() && id.is_none_or(|id| id == approval.id));
    match (found.len(), id) {
        (1, _) => Ok(found.remove(0)),
        (0, Some(id)) => refuse!(NotFound, "Request {id} is not waiting: it was answered, has expired, or never was."),
        (0, None) => refuse!(NotFound, "No request is waiting."),
        _ => refuse!(Conflict, "Several requests are waiting. Give the number of one:\n{}", Reply::Approvals(found)),
    }
}

fn titles(db: &Db, chats: &[ChatId]) -> anyhow::Result<Vec<String>> {
    let seen = db.seen_chats()?;
    let title = |chat: &ChatId| {
        seen.iter()
            .find(|seen| seen.chat == *chat)
            .map_or("has not been seen".into(), |seen| format!("calls itself {:?}", seen.title))
    };
    Ok(chats.iter().map(|chat| format!("({chat} {})", title(chat))).collect())
}
