//! Hands each authorised action to the code that does it.

use creel_protocol::text::one_line;

use super::{
    Action, Actions, Caller, Reply, approvals,
    authorise::Permit,
    commands, pairing,
    perform::{Commit, Request},
    questions, receive, run_view, sending, task_view, tasks, teams,
};
use crate::{
    config::HOW_TO_CONNECT,
    incidents,
    names::GroupName,
    refusal::refuse,
    store::{Db, InputKind, Note, Outgoing, PLAN_APPROVED},
};

/// For an action that has nothing left to do in its transaction.
pub(super) fn reply_with(reply: Reply) -> Commit {
    Box::new(move |_, _| Ok(reply))
}

impl Actions {
    /// Runs `work` on a thread where it may wait for files.
    pub(super) async fn with_files<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self) -> anyhow::Result<T> + Send + 'static,
    ) -> anyhow::Result<T> {
        let this = self.clone();
        incidents::contain_blocking(move || work(&this)).await
    }

    /// Does the part of an action that needs files or a server, and returns the part that needs the store.
    pub(super) async fn do_groundwork(&self, request: Request) -> anyhow::Result<Commit> {
        if request.permit == Permit::AfterApproval {
            return self.with_files(move |this| this.request_approval(&request)).await;
        }
        let Request { caller, action, target: group, is_repeat, .. } = request;
        match action {
            Action::SendFile { path, text } => self.with_files(move |this| this.send_file(&caller, &path, text)).await,
            Action::MemorySearch { query, .. } => self.search_memory(group, query).await.map(reply_with),
            Action::AddLesson { text, .. } => {
                self.with_files(move |this| this.add_lesson(&group, &text, is_repeat)).await.map(reply_with)
            }
            Action::SaveFile(draft) => self.with_files(move |this| this.save_file(&draft)).await,

            Action::Status {} => Ok(reply_with(Reply::Status(self.status().await?))),
            Action::ListGroups {} => Ok(reply_with(Reply::Groups(self.all_group_views().await?))),
            Action::ShowGroup { .. } => Ok(reply_with(Reply::Group(Box::new(self.group_view(&group).await?)))),
            Action::ShowModel {} => {
                let model = self.group_view(&group).await?.model;
                let text = model.map_or(HOW_TO_CONNECT.into(), |model| format!("`{group}` uses `{model}`."));
                Ok(reply_with(Reply::done(text)))
            }
            Action::ListModels { containing } => {
                self.with_files(move |this| this.list_models(&group, containing.as_deref())).await.map(reply_with)
            }
            Action::ListChats {} => self.chats().await.map(reply_with),

            Action::SetModel { model } => self.with_files(move |this| this.set_model(&group, &model)).await,
            Action::Configure(edit) => self.with_files(move |this| this.configure(&group, &edit, is_repeat)).await,
            Action::AddGroup { chats, .. } => self.add_group(group, chats, is_repeat).await,
            Action::RemoveGroup { .. } => self.with_files(move |this| this.remove_group(group)).await,
            Action::Register { chat, group } => self.register(&caller, chat, group).await,
            Action::Approve { id } => self.approve(caller, id, is_repeat).await,

            Action::RunWorkflow(call) => self.run_workflow(&caller, group, call).await,
            Action::ListWorkflows { limit, offset } => self.list_workflows(limit, offset).await,
            Action::CheckWorkflow { name } => {
                self.with_files(move |this| this.check_workflows(name.as_ref())).await.map(reply_with)
            }

            action => {
                self.check_workflow_of(&caller, &action).await?;
                let this = self.clone();
                Ok(Box::new(move |db, caller| this.carry_out(db, caller, &action, &group)))
            }
        }
    }

    /// The actions that need nothing but the store. `group` is the one that the action concerns.
    fn carry_out(&self, db: &Db, caller: &Caller, action: &Action, group: &GroupName) -> anyhow::Result<Reply> {
        let scope = caller.scope(action.policy().named_group());
        match action {
            Action::SendMessage { text, sender, .. } => {
                let sender = &one_line(&sender.clone().or(teams::own_name(db, caller)?).unwrap_or_default(), 60);
                let chat = self.groups.chat_for(group, None);
                sending::send(
                    db,
                    caller,
                    Outgoing { sender, ..Outgoing::notice(group, caller.chat_in(group).unwrap_or(&chat), text) },
                )
            }
            Action::AskUser { question, choices } => questions::ask(db, caller, question, choices),
            Action::Answer { question, text } => questions::answer(db, caller, *question, text),
            Action::ProposePlan { text } => {
                questions::ask(db, caller, text, &[PLAN_APPROVED.into(), "Change it".into()])
            }
            Action::Delegate(asked) => self.delegate(db, caller, asked),
            Action::MessageTeammate { to, message } => teams::message(db, caller, to, message),
            Action::Shell { .. } => receive::queue_command(db, caller, InputKind::Shell),
            Action::Compact {} => receive::queue_command(db, caller, InputKind::Compact),
            Action::Stop { group: whole } => {
                let chat = whole.is_none().then_some(&caller.chat);
                let cancelled =
                    self.cancel_runs(db, |run| run.group == *group && chat.is_none_or(|chat| run.chat == *chat))?;
                db.drop_questions(group, chat)?;
                let stopped = db.stop_work(group, chat)? || cancelled;
                Ok(Reply::done(if stopped { "Stopped." } else { "Nothing is running." }))
            }
            Action::NewConversation {} => {
                questions::drop_own(db, caller)?;
                let old = db.chat_conversation(group, &caller.chat)?;
                if self.is_connected(group) && db.has_prompts(old.id)? {
                    db.add_note(&old, &Note { kind: InputKind::Close, ..Note::prompt("/new") })?;
                }
                db.retire_conversation(group, &caller.chat)?;
                Ok(Reply::done("A new conversation begins. Memory and files are kept."))
            }
            Action::Help {} => Ok(Reply::done(commands::help())),
            Action::ChatId {} => Ok(Reply::done(format!("This chat is `{}`, in the group `{group}`.", caller.chat))),
            Action::Usage { days, .. } => self.usage(db, scope, *days),
            Action::Audit { limit, offset } => {
                db.latest_actions(limit.unwrap_or(50).min(2000), *offset).map(Reply::Audit)
            }

            Action::AddTask(fields) => self.add_task(db, caller, group, fields),
            Action::EditTask { id, set } => self.edit_task(db, caller, *id, set),
            Action::ListTasks { .. } => task_view::list(db, scope),
            Action::ShowTask { id } => task_view::show(db, &db.task(*id)?),
            Action::PauseTask { id } => self.set_task_paused(db, caller, *id, true),
            Action::ResumeTask { id } => self.set_task_paused(db, caller, *id, false),
            Action::RunTask { id } => self.run_task(db, caller, *id),
            Action::RemoveTask { id } => tasks::remove(db, caller, *id),
            Action::SetWakeup { when, prompt } => self.set_wakeup(db, caller, when, prompt.as_deref()),

            Action::AddWebhook(new) => self.add_webhook(db, group, new),
            Action::ListWebhooks { .. } => {
                let hooks = db.webhooks(scope)?.into_iter();
                hooks.map(|hook| self.webhook_view(db, hook, 1)).collect::<Result<_, _>>().map(Reply::Webhooks)
            }
            Action::ShowWebhook { name } => self
                .webhook_view(db, db.webhook(name)?, task_view::SHOWN_RUNS)
                .map(|view| Reply::Webhook(Box::new(view))),
            Action::RotateWebhook { name } => self.give_new_secret(db, db.webhook(name)?),
            Action::RemoveWebhook { name } => {
                db.remove_webhook(name).map(|()| Reply::done(format!("Removed `{name}`.")))
            }

            Action::ShowRun { id } => run_view::show(db, *id),
            Action::CancelRun { id } => self.cancel_run(db, *id),
            Action::RetryRun { id } => self.retry_run(db, *id),

            Action::ListApprovals {} => db.approvals().map(Reply::Approvals),
            Action::Deny { id, reason } => approvals::deny(db, *id, reason.as_deref()),

            Action::Pair {} => pairing::new_code(db),
            Action::ListOwners {} => db.owners().map(Reply::Owners),
            Action::RemoveOwner { sender } => {
                if !db.remove_owner(sender)? {
                    refuse!(NotFound, "{sender} is not paired. `creel owner list` shows who is.");
                }
                Ok(Reply::done(format!(
                    "{sender} is no longer the owner. Its chats stay bound; `creel group unbind` takes one away."
                )))
            }
            Action::PauseGroup { .. } => db
                .set_paused(group, true)
                .map(|()| Reply::done(format!("`{group}` is paused. Its messages wait for /resume."))),
            Action::ResumeGroup { .. } => {
                db.set_paused(group, false).map(|()| Reply::done(format!("`{group}` is resumed.")))
            }

            Action::SendFile { .. }
            | Action::MemorySearch { .. }
            | Action::AddLesson { .. }
            | Action::SaveFile(_)
            | Action::Status {}
            | Action::ListGroups {}
            | Action::ShowGroup { .. }
            | Action::ShowModel {}
            | Action::ListModels { .. }
            | Action::ListChats {}
            | Action::SetModel { .. }
            | Action::Configure(_)
            | Action::AddGroup { .. }
            | Action::RemoveGroup { .. }
            | Action::Register { .. }
            | Action::Approve { .. }
            | Action::RunWorkflow(_)
            | Action::ListWorkflows { .. }
            | Action::CheckWorkflow { .. } => refuse!(Failed, "This action needs files, and was sent to the store."),
        }
    }
}
