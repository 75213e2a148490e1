//! The steps that every action goes through.
//!
//! 1. It is noted as under way, and authorised.
//! 2. Its files are read or changed, and any server is asked, away from the store's thread.
//! 3. One transaction carries out the rest and records it, so an action that was recorded has happened, and happens once.
//!
//! A crash after step 2 leaves the note of step 1, which is how a repeat knows that files may have changed already.

use std::sync::Arc;

use chrono::Utc;
use creel_protocol::text::clip;
use sha2::{Digest, Sha256};
use tokio::sync::OwnedMutexGuard;

use super::{
    Action, Actions, Caller, Reply,
    authorise::{Permit, authorise},
    policy::{Effect, Target},
};
use crate::{
    config::GroupSettings,
    fail_point, incidents,
    names::GroupName,
    refusal::{Kind, Refusal, refuse},
    store::{self, AttemptKey, AuditEntry, Db},
};

/// The most of an action, and of its result, that the audit log keeps.
const AUDIT_BYTES: usize = 8000;
/// A request that was under way at this many crashes may be their cause.
const MOST_CRASHES: u64 = 2;

/// The part of an action that runs in its transaction.
pub(super) type Commit = Box<dyn FnOnce(&Db, &Caller) -> anyhow::Result<Reply> + Send>;

/// What becomes of a request that a crash cuts off.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum AfterCrash {
    /// A mailbox or a channel delivers it again by itself.
    Replayed,
    Forgotten,
}

/// An action that has been authorised.
#[derive(Clone)]
pub(super) struct Request {
    pub caller: Caller,
    pub action: Action,
    /// The group that it concerns.
    pub target: GroupName,
    pub permit: Permit,
    /// Whether a crash cut off an earlier attempt, which may have changed files.
    pub is_repeat: bool,
}

/// An action that lacks only its transaction.
pub(super) struct Prepared {
    action: Action,
    commit: anyhow::Result<Commit>,
    attempt: Option<AttemptKey>,
    _file_changes: Option<OwnedMutexGuard<()>>,
}

impl Actions {
    pub async fn perform(&self, caller: Caller, action: Action) -> anyhow::Result<Reply> {
        let this = self.clone();
        run_to_its_end(async move {
            let prepared = this.prepare(&caller, action, AfterCrash::Forgotten).await?;
            Ok(this.store.run(move |db| prepared.commit(db, &caller)).await??)
        })
        .await
    }

    /// An error here is the store's. A refusal is kept for [`Prepared::commit`] to record.
    pub(super) async fn prepare(
        &self,
        caller: &Caller,
        action: Action,
        after_crash: AfterCrash,
    ) -> anyhow::Result<Prepared> {
        let changes_files = action.policy().changes_files();
        let attempt = (changes_files || after_crash == AfterCrash::Replayed).then(|| attempt_key(caller, &action));
        let crashes = match attempt.clone() {
            Some(key) => self.store.run_unsynced(move |db| db.begin_attempt(&key)).await?,
            None => 0,
        };
        if crashes >= MOST_CRASHES {
            return Ok(Prepared { commit: Err(refuse_replay(caller, &action)), action, attempt, _file_changes: None });
        }

        self.fetch_model_lists(&caller.who, &action).await;
        let mut file_changes = None;
        if changes_files {
            file_changes = Some(Arc::clone(&self.file_changes).lock_owned().await);
        }
        let commit = incidents::contain_fallible(self.authorise_and_prepare(caller, &action, crashes > 0)).await;
        Ok(Prepared { action, commit, attempt, _file_changes: file_changes })
    }

    async fn authorise_and_prepare(&self, caller: &Caller, action: &Action, is_repeat: bool) -> anyhow::Result<Commit> {
        let settings = self.groups.load(&caller.group)?.settings;
        let clearance = Clearance { actions: self.clone(), action: action.clone(), settings, is_repeat };
        let (target, permit) = {
            let clearance = clearance.clone();
            let caller = caller.clone();
            self.store.run_unsynced(move |db| clearance.check(db, &caller)).await?
        };
        let request = Request { caller: caller.clone(), action: action.clone(), target, permit, is_repeat };
        let commit = self.do_groundwork(request).await?;
        fail_point::reach("action-prepared");
        if permit == Permit::Now && action.policy().changes_files() {
            return Ok(commit);
        }
        // Nothing has changed yet, and the turn may have been stopped or the target removed meanwhile.
        Ok(Box::new(move |db, caller| {
            clearance.check(db, caller)?;
            commit(db, caller)
        }))
    }
}

/// What it takes to authorise an action against the store as it is now.
#[derive(Clone)]
struct Clearance {
    actions: Actions,
    action: Action,
    /// Of the caller's group.
    settings: Arc<GroupSettings>,
    is_repeat: bool,
}

impl Clearance {
    /// Returns the group that the action concerns.
    fn check(&self, db: &Db, caller: &Caller) -> anyhow::Result<(GroupName, Permit)> {
        let policy = self.action.policy();
        let target = match policy.target {
            Target::CallersGroup => caller.group.clone(),
            Target::Group(name) | Target::NewGroup(name) => name.clone(),
            Target::Task(id) => db.group_of_task(id)?,
            Target::Webhook(name) => db.webhook(name)?.group,
            Target::WorkflowRun(id) => db.workflow_run(id)?.group,
        };
        let permit = authorise(caller, &self.settings, &policy, &target)?;

        if let Some(turn) = caller.who.turn() {
            let Some(conversation) = db.conversation_of_open(turn)? else {
                refuse!(Conflict, "This turn has been stopped.");
            };
            if self.settings.plan && !policy.suits_planning() && !db.has_approved_plan(turn, &conversation)? {
                refuse!(Forbidden, "You can only read until the chat approves a plan. Call propose_plan.");
            }
        }
        let may_be_removed_already = self.is_repeat && matches!(self.action, Action::RemoveGroup { .. });
        if matches!(policy.target, Target::Group(_)) && !may_be_removed_already {
            self.actions.groups.require(&target)?;
        }
        Ok((target, permit))
    }
}

impl Prepared {
    /// A refusal is the inner error: it must not undo the transaction, which holds its record.
    pub fn commit(self, db: &Db, caller: &Caller) -> anyhow::Result<Result<Reply, Refusal>> {
        self.attempt.iter().try_for_each(|key| db.end_attempt(key))?;
        let result = self.commit.and_then(|commit| {
            db.atomically(|| {
                let reply = commit(db, caller)?;
                // The wording is made here too, so that a reply which cannot be worded undoes its action.
                let wording = reply.to_string();
                fail_point::reach("action-carried-out");
                Ok((reply, wording))
            })
        });
        match result {
            Ok((reply, wording)) => {
                if self.action.policy().effect != Effect::Reads {
                    record(db, caller, &self.action, Ok(&wording))?;
                }
                Ok(Ok(reply))
            }
            Err(error) if store::is_passing(&error) => Err(error),
            Err(error) => {
                let refusal = error.downcast().unwrap_or_else(|error| Kind::Failed.because(format!("{error:#}")));
                record(db, caller, &self.action, Err(&refusal))?;
                Ok(Err(refusal))
            }
        }
    }

    /// For a copy of a request that has been carried out already.
    pub fn discard(self, db: &Db) -> anyhow::Result<()> {
        self.attempt.iter().try_for_each(|key| db.end_attempt(key))
    }
}

pub(super) fn record(db: &Db, caller: &Caller, action: &Action, outcome: Result<&str, &Refusal>) -> anyhow::Result<()> {
    let entry = AuditEntry {
        at: Utc::now(),
        group: caller.group.clone(),
        caller: caller.who.to_string(),
        action: clip(&serde_json::to_string(action)?, AUDIT_BYTES).into_owned(),
        refused: outcome.is_err(),
        result: clip(outcome.unwrap_or_else(|refusal| &refusal.message), AUDIT_BYTES).into_owned(),
    };
    db.record_action(&entry, caller.who.request_key().as_deref())
}

/// Goes on even if whoever waits for it hangs up, so that an action is not left between its files and its transaction.
pub(super) async fn run_to_its_end<T: Send + 'static>(
    work: impl Future<Output = anyhow::Result<T>> + Send + 'static,
) -> anyhow::Result<T> {
    tokio::spawn(incidents::contain_fallible(work)).await?
}

/// A person's request has no id of its own that every way of repeating it would keep, so it is known by what it asks.
fn attempt_key(caller: &Caller, action: &Action) -> AttemptKey {
    let by_content = || hex::encode(Sha256::digest(format!("{} {} {action:?}", caller.who, caller.group)));
    AttemptKey(caller.who.request_key().unwrap_or_else(by_content))
}

fn refuse_replay(caller: &Caller, action: &Action) -> anyhow::Error {
    let asked = serde_json::to_string(action).unwrap_or_default();
    incidents::report(&format!(
        "a request from `{}` was under way at {MOST_CRASHES} crashes, and is refused: {asked}",
        caller.group
    ));
    let message = format!(
        "Creel stopped {MOST_CRASHES} times while it worked on this request, so it was not tried again. Check whether \
         it took effect."
    );
    Kind::Failed.because(message).into()
}
