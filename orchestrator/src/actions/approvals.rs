//! What an agent asks for that only the owner can grant. The orchestrator reads the owner's answer itself.

use anyhow::Context;
use chrono::Utc;
use creel_channels::Button;

use super::{
    Action, Actions, Caller, NewWebhook, Reply,
    authorise::Permit,
    perform::{self, Commit, Request},
    policy::Target,
};
use crate::{
    config::{GroupEdit, Span},
    names::{ApprovalId, ChatId, GroupName},
    refusal::refuse,
    store::{Approval, Db, Outgoing},
    workflow,
};

const PENDING_PER_GROUP: usize = 10;
/// The owner must be able to read all of it, in one message.
const SUMMARY_BYTES: usize = 1500;

/// An action with nothing left in it that could mean something else by the time it is approved.
struct SpeltOut {
    action: Action,
    lines: Vec<String>,
    /// The chats that it would bind.
    chats: Vec<ChatId>,
}

impl Actions {
    pub(super) fn request_approval(&self, request: &Request) -> anyhow::Result<Commit> {
        let spelt_out = self.spell_out(&request.action, &request.target, false)?;
        let this = self.clone();
        let target = request.target.clone();
        Ok(Box::new(move |db, caller| {
            if let Action::AddWebhook(new) = &spelt_out.action {
                this.check_webhook(db, &target, new)?;
            }
            this.file_request(db, caller, spelt_out)
        }))
    }

    fn file_request(&self, db: &Db, caller: &Caller, spelt_out: SpeltOut) -> anyhow::Result<Reply> {
        let action = serde_json::to_string(&spelt_out.action)?;
        let summary = [spelt_out.lines, titles(db, &spelt_out.chats)?].concat().join("\n");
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

    fn spell_out(&self, action: &Action, target: &GroupName, is_repeat: bool) -> anyhow::Result<SpeltOut> {
        Ok(match action {
            Action::Configure(edit) => {
                let edit = GroupEdit { group: Some(target.clone()), ..self.check_edit(target, edit)? };
                self.groups.edited(target, &self.remainder(target, &edit, is_repeat)?)?;
                let lines = [vec![format!("In the group {target}:")], edit.describe()].concat();
                SpeltOut { lines, chats: edit.add.chats.clone(), action: Action::Configure(Box::new(edit)) }
            }
            Action::AddGroup { chats, .. } => {
                let edit = self.check_new_group(target, chats, is_repeat)?;
                let mut lines = vec![format!("Make the group {target}, with the public network and every tool.")];
                lines.extend(edit.describe());
                SpeltOut { action: action.clone(), lines, chats: chats.clone() }
            }
            Action::AddWebhook(new) => {
                self.groups.require(target)?;
                if let Some(name) = &new.workflow {
                    workflow::load(&self.settings, &self.groups, name)?;
                }
                let work = new.work()?;
                let mut lines = vec![
                    format!("Add the webhook {} to the group {target}, with:", new.name),
                    format!("context {}", work.context),
                ];
                lines.extend(work.chat.map(|chat| format!("chat {chat}")));
                lines.extend(work.workflow.map(|call| format!("workflow {}", call.name)));
                lines.extend(work.prompt.map(|prompt| format!("prompt {prompt:?}")));
                lines.extend(work.script.map(|script| format!("script {script:?}")));
                lines.push(format!("`creel webhook rotate {}` then gives you its secret.", new.name));
                let action = Action::AddWebhook(NewWebhook { group: Some(target.clone()), ..new.clone() });
                SpeltOut { action, lines, chats: Vec::new() }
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

    /// A refusal here leaves the request waiting, so that the owner can mend the cause and approve again.
    pub(super) async fn approve(
        &self,
        caller: Caller,
        id: Option<ApprovalId>,
        is_repeat: bool,
    ) -> anyhow::Result<Commit> {
        let approval = self.store.run(move |db| pending(db, id)).await?;
        let action: Action = serde_json::from_str(&approval.action)?;
        let target = action.policy().named_group().unwrap_or(&approval.group).clone();
        let request = Request { caller, action: action.clone(), target, permit: Permit::Now, is_repeat };

        let asked = request.clone();
        let today = self.with_files(move |this| this.spell_out(&asked.action, &asked.target, is_repeat)).await?;
        if today.action != action {
            refuse!(Conflict, "A path in request {} leads somewhere else by now. Deny it.", approval.id);
        }
        let commit = Box::pin(self.do_groundwork(request)).await?;
        Ok(Box::new(move |db, caller| {
            let reply = commit(db, caller)?;
            perform::record(db, caller, &action, Ok(&reply.to_string()))?;
            db.settle_approval(&approval, "was approved by the owner, and is applied.")?;
            Ok(Reply::done(format!("Request {} is applied:\n```\n{}\n```", approval.id, approval.summary)))
        }))
    }
}

/// What `main` has asked for a group that is being removed must not be granted to a later one of that name.
pub(super) fn withdraw_those_about(db: &Db, group: &GroupName) -> anyhow::Result<()> {
    for approval in db.approvals()?.iter().filter(|approval| approval.group != *group) {
        let action = serde_json::from_str::<Action>(&approval.action);
        if action.is_ok_and(|action| matches!(action.policy().target, Target::Group(target) if target == group)) {
            db.settle_approval(approval, "was withdrawn, because its group has been removed.")?;
        }
    }
    Ok(())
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
