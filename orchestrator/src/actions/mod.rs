//! The one path for everything that a person or an agent asks of Creel: authorise, carry out, record.
//!
//! All three happen in one transaction, so an action that was recorded has happened, and happens once.

mod action;
mod authorise;
mod commands;
mod groups;
mod receive;
mod reply;
mod sending;
mod status;
mod tools;

use std::sync::Arc;

pub use action::{Action, Caller, Who};
use chrono::Utc;
use creel_protocol::{Answer, Request, text::clip};
pub use receive::{Incoming, MAX_TEXT_BYTES};
pub use reply::Reply;
use tokio::sync::mpsc;
pub use tools::tools_of;

use crate::{
    config::{Groups, Settings},
    queue::{AgentRequest, Board},
    refusal::{Kind, Refusal},
    store::{AuditEntry, Conversation, Db, Store},
};

/// The most of an action, and of its result, that the audit log keeps.
const AUDIT_BYTES: usize = 8000;

#[derive(Clone)]
pub struct Actions {
    pub settings: Arc<Settings>,
    pub groups: Groups,
    pub store: Store,
    pub board: Board,
}

impl Actions {
    pub async fn perform(&self, caller: Caller, action: Action) -> anyhow::Result<Reply> {
        let this = self.clone();
        Ok(self.store.run(move |db| this.perform_in(db, &caller, &action)).await??)
    }

    /// A refusal is the inner error: it must not undo the transaction, which holds its record.
    fn perform_in(&self, db: &Db, caller: &Caller, action: &Action) -> anyhow::Result<Result<Reply, Refusal>> {
        let attempt = db.atomically(|| {
            authorise::authorise(caller, action)?;
            self.carry_out(db, caller, action)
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

    fn carry_out(&self, db: &Db, caller: &Caller, action: &Action) -> anyhow::Result<Reply> {
        let group = action.group().unwrap_or(&caller.group);
        if !matches!(action, Action::AddGroup { .. }) {
            self.groups.require(group)?;
        }
        match action {
            Action::SendMessage { text } => sending::send(db, caller, text, None),
            Action::SendFile { path, text } => self.send_file(db, caller, path, text.as_deref().unwrap_or_default()),
            Action::Shell { command } => receive::queue_shell(db, caller, command),
            Action::Stop { group: whole } => {
                let stopped = db.stop_work(group, whole.is_none().then_some(&caller.chat))?;
                Ok(Reply::done(if stopped { "Stopped." } else { "Nothing is running." }))
            }
            Action::NewConversation {} => {
                db.retire_conversation(group, &caller.chat)?;
                Ok(Reply::done("A new conversation begins. Memory and files are kept."))
            }
            Action::Help {} => Ok(Reply::done(commands::help())),
            Action::Status {} => self.status(db).map(Reply::Status),
            Action::Usage { days, .. } => self.usage(db, action.group(), *days),
            Action::Audit { limit } => db.latest_actions(limit.unwrap_or(50).min(1000)).map(Reply::Audit),
            Action::ListGroups {} => self.group_views(db).map(Reply::Groups),
            Action::ShowGroup { .. } => self.group_view(db, group).map(|view| Reply::Group(Box::new(view))),
            Action::AddGroup { .. } => self.add_group(db, group),
            Action::RemoveGroup { .. } => self.remove_group(db, group),
        }
    }

    /// Answers agents' tool calls until the queue stops.
    pub async fn serve_agents(self, mut requests: mpsc::Receiver<AgentRequest>) {
        // A group has one request under way at a time, which bounds these tasks.
        while let Some(AgentRequest { conversation, request, answer }) = requests.recv().await {
            let this = self.clone();
            tokio::spawn(async move {
                let result = this.answer(conversation, request).await;
                let _ = answer.send(result.unwrap_or_else(|error| Answer::Refused(format!("{error:#}"))));
            });
        }
    }

    async fn answer(self, conversation: Conversation, request: Request) -> anyhow::Result<Answer> {
        let Request { turn, call, tool, arguments } = request;
        let caller = Caller { who: Who::Agent { turn, call }, group: conversation.group, chat: conversation.chat };
        let action = tools::parse(&tool, arguments).map_err(|error| Kind::Invalid.because(error))?;
        let staged = self.stage(&caller, &action).await?;
        let store = self.store.clone();
        let answer = store.run(move |db| {
            if let Some(earlier) = db.recorded_action(&caller.who.request_key().unwrap_or_default())? {
                return Ok(if earlier.refused {
                    Answer::Refused(earlier.result)
                } else {
                    Answer::Done(earlier.result)
                });
            }
            anyhow::ensure!(db.conversation_of_open(turn)?.is_some(), "This turn has been stopped.");
            Ok(match self.perform_in(db, &caller, &action)? {
                Ok(reply) => Answer::Done(reply.to_string()),
                Err(refusal) => Answer::Refused(refusal.message),
            })
        });
        let answer = answer.await;
        if let Some(staged) = staged.filter(|_| !matches!(answer, Ok(Answer::Done(_)))) {
            let _ = std::fs::remove_dir_all(staged);
        }
        answer
    }
}
