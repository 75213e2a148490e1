//! The one path for everything that a person or an agent asks of Creel: authorise, carry out, record.
//!
//! All three happen in one transaction, so an action that was recorded has happened, and happens once.

mod action;
mod admission;
mod agents;
mod approvals;
mod authorise;
mod commands;
mod configure;
mod editing;
mod groups;
mod memory;
mod models;
mod pairing;
mod questions;
mod receive;
mod reply;
mod run_view;
mod sending;
mod status;
mod task_view;
mod tasks;
mod teams;
mod tools;
mod trigger;
mod webhooks;
mod workflows;

use std::sync::Arc;

pub use action::{Action, Caller, Who};
use authorise::{Permit, authorise};
use chrono::Utc;
pub use commands::menu as command_menu;
pub use configure::ChatView;
use creel_protocol::text::{clip, one_line};
pub use editing::{Draft, Editable};
pub use groups::GroupView;
pub use models::ModelLists;
pub use receive::{Incoming, MAX_TEXT_BYTES, Received, Wake};
pub use reply::Reply;
pub use run_view::{RunView, StepState, StepView, Workflows};
pub use status::Status;
pub use task_view::{TaskState, TaskView, preview, view as task_view};
pub use tasks::TaskFields;
pub use tools::{outside_tools, parse as parse_tool, tool_for, tools_of};
pub use webhooks::{Delivery, MAX_PAYLOAD_BYTES, NewWebhook, Proof, WebhookView};

use crate::{
    board::Board,
    config::{Groups, HOW_TO_CONNECT, Settings},
    names::GroupName,
    refusal::{Refusal, refuse},
    store::{AuditEntry, Db, InputKind, Note, Outgoing, PLAN_APPROVED, Store},
};

/// The most of an action, and of its result, that the audit log keeps.
const AUDIT_BYTES: usize = 8000;

#[derive(Clone)]
pub struct Actions {
    pub settings: Arc<Settings>,
    pub groups: Groups,
    pub store: Store,
    pub board: Board,
    pub model_lists: ModelLists,
}

impl Actions {
    pub async fn perform(&self, caller: Caller, action: Action) -> anyhow::Result<Reply> {
        if let Some(found) = self.search_memory(&caller, &action).await? {
            return Ok(found);
        }
        match (&action, authorise(&caller, &action, &caller.group)) {
            (Action::Status {}, Ok(Permit::Now)) => return self.status().await.map(Reply::Status),
            (Action::ListGroups {}, Ok(Permit::Now)) => return self.group_views_in_slices().await.map(Reply::Groups),
            _ => {}
        }
        self.fetch_model_lists(&caller.who, &action).await;
        let this = self.clone();
        Ok(self.store.run(move |db| this.perform_in(db, &caller, &action)).await??)
    }

    /// A refusal is the inner error: it must not undo the transaction, which holds its record.
    fn perform_in(&self, db: &Db, caller: &Caller, action: &Action) -> anyhow::Result<Result<Reply, Refusal>> {
        let attempt = db.atomically(|| {
            let target = match (action.task(), action.webhook(), action.workflow_run()) {
                (Some(id), ..) => db.task(id)?.group,
                (_, Some(name), _) => db.webhook(name)?.group,
                (.., Some(id)) => db.workflow_run(id)?.group,
                _ => action.group().unwrap_or(&caller.group).clone(),
            };
            let permit = authorise(caller, action, &target)?;
            if action.group().is_some() && !matches!(action, Action::AddGroup { .. }) {
                self.groups.require(&target)?;
            }
            match permit {
                Permit::Now => self.carry_out(db, caller, action, &target),
                Permit::AfterApproval => self.request_approval(db, caller, action, &target),
            }
        });
        let outcome = match attempt {
            Ok(reply) => Ok(reply),
            Err(error) => Err(error.downcast::<Refusal>()?),
        };
        if outcome.is_err() || !action.only_reads() {
            let result = outcome.as_ref().map_or_else(ToString::to_string, ToString::to_string);
            let entry = AuditEntry {
                at: Utc::now(),
                group: caller.group.clone(),
                caller: caller.who.to_string(),
                action: clip(&serde_json::to_string(action)?, AUDIT_BYTES).into_owned(),
                refused: outcome.is_err(),
                result: clip(&result, AUDIT_BYTES).into_owned(),
            };
            db.record_action(&entry, caller.who.request_key().as_deref())?;
        }
        Ok(outcome)
    }

    /// `group` is the one that the action concerns.
    fn carry_out(&self, db: &Db, caller: &Caller, action: &Action, group: &GroupName) -> anyhow::Result<Reply> {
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
            Action::SendFile { path, text } => self.send_file(db, caller, path, text.as_deref().unwrap_or_default()),
            Action::AskUser { question, choices } => questions::ask(db, caller, question, choices),
            Action::Answer { question, text } => questions::answer(db, caller, *question, text),
            Action::ProposePlan { text } => {
                questions::ask(db, caller, text, &[PLAN_APPROVED.into(), "Change it".into()])
            }
            Action::MemorySearch { .. } => refuse!(Invalid, "A search is not a chat command."),
            Action::AddLesson { text, .. } => self.add_lesson(group, text),
            Action::Delegate(asked) => self.delegate(db, caller, asked),
            Action::MessageTeammate { to, message } => teams::message(db, caller, to, message),
            Action::Shell { .. } => receive::queue_command(db, caller, InputKind::Shell),
            Action::Compact {} => receive::queue_command(db, caller, InputKind::Compact),
            Action::Stop { group: whole } => {
                let chat = whole.is_none().then_some(&caller.chat);
                let cancelled = self.cancel_runs(db, group, chat)?;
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
            Action::Status {} => self.status_of(db, self.group_views(db)?).map(Reply::Status),
            Action::Usage { days, .. } => self.usage(db, caller.scope(action.group()), *days),
            Action::Audit { limit, offset } => {
                db.latest_actions(limit.unwrap_or(50).min(2000), *offset).map(Reply::Audit)
            }
            Action::SaveFile(draft) => self.save_file(db, draft),

            Action::AddTask(fields) => self.add_task(db, caller, group, fields),
            Action::EditTask { id, set } => self.edit_task(db, caller, *id, set),
            Action::ListTasks { .. } => task_view::list(db, caller.scope(action.group())),
            Action::ShowTask { id } => task_view::show(db, &db.task(*id)?),
            Action::PauseTask { id } => tasks::set_paused(db, caller, *id, true),
            Action::ResumeTask { id } => tasks::set_paused(db, caller, *id, false),
            Action::RunTask { id } => self.run_task(db, *id),
            Action::RemoveTask { id } => tasks::remove(db, caller, *id),
            Action::SetWakeup { when, prompt } => self.set_wakeup(db, caller, when, prompt.as_deref()),

            Action::AddWebhook(new) => self.add_webhook(db, group, new),
            Action::ListWebhooks { .. } => {
                let hooks = db.webhooks(caller.scope(action.group()))?.into_iter();
                hooks.map(|hook| self.webhook_view(db, hook, 1)).collect::<Result<_, _>>().map(Reply::Webhooks)
            }
            Action::ShowWebhook { name } => self
                .webhook_view(db, db.webhook(name)?, task_view::SHOWN_RUNS)
                .map(|view| Reply::Webhook(Box::new(view))),
            Action::RotateWebhook { name } => self.give_new_secret(db, db.webhook(name)?),
            Action::RemoveWebhook { name } => {
                db.remove_webhook(name).map(|()| Reply::done(format!("Removed `{name}`.")))
            }

            Action::RunWorkflow(call) => self.run_workflow(db, caller, group, call),
            Action::ShowRun { id } => run_view::show(db, *id),
            Action::CancelRun { id } => self.cancel_run(db, *id),
            Action::RetryRun { id } => self.retry_run(db, *id),
            Action::ListWorkflows { limit, offset } => self.list_workflows(db, caller.scope(None), *limit, *offset),
            Action::CheckWorkflow { name } => self.check_workflows(name.as_ref()),

            Action::ListApprovals {} => db.approvals().map(Reply::Approvals),
            Action::Approve { id } => self.approve(db, caller, *id),
            Action::Deny { id, reason } => approvals::deny(db, *id, reason.as_deref()),

            Action::Pair {} => pairing::new_code(db),
            Action::ListOwners {} => db.owners().map(Reply::Owners),
            Action::RemoveOwner { sender } => match db.remove_owner(sender)? {
                true => Ok(Reply::done(format!(
                    "{sender} is no longer the owner. Its chats stay bound; `creel group unbind` takes one away."
                ))),
                false => refuse!(NotFound, "{sender} is not paired. `creel owner list` shows who is."),
            },
            Action::Register { chat, group } => self.register(db, caller, chat.as_ref(), group.as_ref()),
            Action::ListChats {} => self.chats(db),
            Action::ListGroups {} => self.group_views(db).map(Reply::Groups),
            Action::ShowGroup { .. } => self.group_view(db, group).map(|view| Reply::Group(Box::new(view))),
            Action::ShowModel {} => Ok(Reply::done(
                self.group_view(db, group)?
                    .model
                    .map_or(HOW_TO_CONNECT.into(), |model| format!("`{group}` uses `{model}`.")),
            )),
            Action::ListModels { containing } => self.list_models(group, containing.as_deref()),
            Action::SetModel { model } => self.set_model(db, group, model),
            Action::AddGroup { chats, .. } => self.add_group(db, group, chats),
            Action::Configure(edit) => self.configure(db, group, edit),
            Action::PauseGroup { .. } => db
                .set_paused(group, true)
                .map(|()| Reply::done(format!("`{group}` is paused. Its messages wait for /resume."))),
            Action::ResumeGroup { .. } => {
                db.set_paused(group, false).map(|()| Reply::done(format!("`{group}` is resumed.")))
            }
            Action::RemoveGroup { .. } => self.remove_group(db, group),
        }
    }
}
