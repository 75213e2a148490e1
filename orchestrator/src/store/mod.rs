//! The SQLite store: the truth about every message, turn and reply. No other module holds SQL.
//!
//! One thread owns the connection. Jobs that arrive together share one commit, and so one wait for the disk.

mod approvals;
mod attempts;
mod audit;
mod chats;
mod columns;
mod conversations;
mod faults;
mod file;
mod groups;
mod history;
mod imports;
mod inbox;
mod memory;
mod messages;
mod outbox;
mod owners;
mod questions;
mod retention;
mod runs;
mod tasks;
mod teams;
mod turns;
mod unsent;
mod usage;
mod webhooks;
mod workflows;

use std::{
    cell::{Cell, RefCell},
    path::Path,
    sync::Arc,
};

use anyhow::Context as _;
pub use approvals::Approval;
pub use attempts::AttemptKey;
pub use audit::AuditEntry;
pub use chats::SeenChat;
use chrono::{DateTime, Utc};
pub use conversations::Conversation;
use creel_protocol::{Progress, Seq, TurnId};
use faults::Unavailable;
pub use faults::is_passing;
pub use file::{FORMAT, check, snapshot};
pub use history::{Cue, Moment, PastTurn, Said, Way};
pub use imports::Foreign;
pub use inbox::{Due, InputKind, InputState, NewInput, Note, Priority, Trail};
pub use memory::{Embedded, Index, NewPassage, PassageId, Ranking};
pub use messages::{Attachment, Message, NewMessage, Role};
pub use outbox::Outgoing;
pub use owners::Owner;
pub use questions::{PLAN_APPROVED, Question, question_message};
pub use runs::{Assignment, Cause, Context, PastRun, RunState, Work, WorkflowCall};
use rusqlite::{Connection, OptionalExtension, Params, Row};
pub use tasks::{MAX_FAILURES, Missed, Overlap, Plan, Task};
pub use teams::Teammate;
use tokio::sync::{Notify, broadcast, mpsc, oneshot};
pub use turns::{Ending, OpenTurn, TurnInput};
pub use unsent::{Audience, Unsent};
pub use usage::{CallId, Charge, DayUsage, Spent, Tokens};
pub use webhooks::Webhook;
pub use workflows::WorkflowRun;

use crate::{
    incidents,
    names::{ChatId, GroupName},
    wake::MergeQueue,
};

const BATCH: usize = 256;

/// News for whoever watches a group live. A watcher that misses some reads the store again.
#[derive(Clone, Debug)]
pub enum News {
    /// The group has a new message, or one of its messages was settled. Messages after `upto` are later news.
    Changed {
        group: GroupName,
        upto: Seq,
    },
    Progress {
        chat: ChatId,
        turn: TurnId,
        progress: Progress,
    },
    /// A sandbox or a channel has another state.
    Board,
}

/// A hint that is given once a job has committed.
enum Hint {
    Work(GroupName),
    Changed(GroupName, Seq),
    Timetable,
    Workflows,
    Chat(ChatId),
}

/// Tells the caller whether the job's commit held.
type Reply = Box<dyn FnOnce(Result<(), &str>) + Send>;

struct Job {
    synced: bool,
    run: Box<dyn FnOnce(&Db) -> Reply + Send>,
}

#[derive(Clone)]
pub struct Store {
    jobs: mpsc::Sender<Job>,
    /// Groups whose work may have changed.
    pub work: MergeQueue<GroupName>,
    pub news: broadcast::Sender<News>,
    /// Rings when something may be due at another time than before.
    pub timetable: Arc<Notify>,
    /// Likewise for workflow runs.
    pub workflows: Arc<Notify>,
    /// Chats on channels that may have a new reply, or a turn that has begun or ended.
    pub stirred: MergeQueue<ChatId>,
}

impl Store {
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        let db = Db::open(path).with_context(|| format!("cannot open {}", path.display()))?;
        let (jobs, mut receiver) = mpsc::channel::<Job>(4 * BATCH);
        let store = Self {
            jobs,
            work: MergeQueue::default(),
            news: broadcast::channel(1024).0,
            timetable: Arc::default(),
            workflows: Arc::default(),
            stirred: MergeQueue::default(),
        };
        let (stirred, workflows) = (store.stirred.clone(), Arc::clone(&store.workflows));
        let (work, news, timetable) = (store.work.clone(), store.news.clone(), Arc::clone(&store.timetable));
        std::thread::Builder::new().name("store".into()).spawn(move || {
            let mut batch = Vec::new();
            while receiver.blocking_recv_many(&mut batch, BATCH) > 0 {
                let synced = batch.iter().any(|job| job.synced);
                let mut jobs = batch.drain(..).peekable();
                while jobs.peek().is_some() {
                    let (replies, committed) = db.commit(synced, &mut jobs);
                    for hint in db.hints.take() {
                        match hint {
                            Hint::Work(group) => work.push(group),
                            Hint::Timetable => timetable.notify_one(),
                            Hint::Workflows => workflows.notify_one(),
                            Hint::Chat(chat) => stirred.push(chat),
                            Hint::Changed(group, upto) => drop(news.send(News::Changed { group, upto })),
                        }
                    }
                    replies.into_iter().for_each(|reply| reply(committed.as_ref().copied().map_err(String::as_str)));
                }
            }
        })?;
        Ok(store)
    }

    /// Runs `job` as one transaction, and returns once it is on disk. An error or a panic undoes all that it wrote.
    pub async fn run<T: Send + 'static>(
        &self,
        job: impl FnOnce(&Db) -> anyhow::Result<T> + Send + 'static,
    ) -> anyhow::Result<T> {
        self.submit(true, job).await
    }

    /// Like [`Self::run`] without the wait for the disk. The write survives `kill -9`, and a power cut once any
    /// later job has been synced.
    pub async fn run_unsynced<T: Send + 'static>(
        &self,
        job: impl FnOnce(&Db) -> anyhow::Result<T> + Send + 'static,
    ) -> anyhow::Result<T> {
        self.submit(false, job).await
    }

    async fn submit<T: Send + 'static>(
        &self,
        synced: bool,
        job: impl FnOnce(&Db) -> anyhow::Result<T> + Send + 'static,
    ) -> anyhow::Result<T> {
        let (sender, result) = oneshot::channel();
        let run = Box::new(move |db: &Db| -> Reply {
            let value = db.atomically(|| job(db));
            Box::new(move |committed| {
                let failed = |cause| Unavailable(format!("the store cannot write: {cause}")).into();
                let _ = sender.send(value.and_then(|value| committed.map(|()| value).map_err(failed)));
            })
        });
        let stopped = || Unavailable("the store has stopped".into());
        self.jobs.send(Job { synced, run }).await.map_err(|_| stopped())?;
        result.await.map_err(|_| stopped())?
    }
}

/// The connection, inside a transaction.
pub struct Db {
    connection: Connection,
    hints: RefCell<Vec<Hint>>,
    /// Whether a commit waits for the disk.
    syncs: Cell<bool>,
}

impl Db {
    fn open(path: &Path) -> anyhow::Result<Self> {
        Ok(Self { connection: file::open(path)?, hints: RefCell::default(), syncs: Cell::new(true) })
    }

    /// Runs jobs in one transaction. Leaves some if SQLite ends it early, as it may on a full disk.
    fn commit(&self, synced: bool, jobs: &mut impl Iterator<Item = Job>) -> (Vec<Reply>, Result<(), String>) {
        let begun = self.begin(synced);
        let mut replies = Vec::new();
        for job in jobs {
            replies.push((job.run)(self));
            if self.connection.is_autocommit() {
                break;
            }
        }
        let committed = begun.and_then(|()| self.execute("COMMIT", []).map(drop)).map_err(|error| error.to_string());
        if committed.is_err() {
            let _ = self.connection.execute_batch("ROLLBACK");
        }
        (replies, committed)
    }

    fn begin(&self, synced: bool) -> anyhow::Result<()> {
        if self.syncs.get() != synced {
            self.connection.pragma_update(None, "synchronous", if synced { "FULL" } else { "NORMAL" })?;
            self.syncs.set(synced);
        }
        // A command-line process may have the database open too. IMMEDIATE waits for it, where a later write would fail.
        self.execute("BEGIN IMMEDIATE", []).map(drop)
    }

    /// Undoes what `work` wrote if it fails or panics, and nothing else.
    pub fn atomically<T>(&self, work: impl FnOnce() -> anyhow::Result<T>) -> anyhow::Result<T> {
        if self.connection.is_autocommit() {
            return Err(Unavailable("the store cannot begin a transaction".into()).into());
        }
        self.execute("SAVEPOINT job", [])?;
        let result = incidents::contain(work).unwrap_or_else(|refusal| Err(refusal.into()));
        let undone = if result.is_ok() { Ok(0) } else { self.execute("ROLLBACK TO job", []) };
        let ended = undone.and_then(|_| self.execute("RELEASE job", []));
        result.and_then(|value| ended.map(|_| value))
    }

    /// Has the group's worker look at its work and settings again, after the commit.
    pub fn wake(&self, group: &GroupName) {
        self.hint(Hint::Work(group.clone()));
    }

    fn hint(&self, hint: Hint) {
        self.hints.borrow_mut().push(hint);
    }

    fn changed(&self, group: &GroupName) {
        self.hint(Hint::Changed(group.clone(), self.latest_seq().unwrap_or(Seq(i64::MAX))));
    }

    /// Returns how many rows changed.
    fn execute(&self, sql: &str, params: impl Params) -> anyhow::Result<usize> {
        Ok(self.connection.prepare_cached(sql)?.execute(params)?)
    }

    fn one<T>(
        &self,
        sql: &str,
        params: impl Params,
        read: impl FnOnce(&Row<'_>) -> rusqlite::Result<T>,
    ) -> anyhow::Result<Option<T>> {
        Ok(self.connection.prepare_cached(sql)?.query_row(params, read).optional()?)
    }

    /// A row that cannot be read is reported and left out, so that it does not hide the others.
    fn all<T>(
        &self,
        sql: &str,
        params: impl Params,
        read: impl FnMut(&Row<'_>) -> rusqlite::Result<T>,
    ) -> anyhow::Result<Vec<T>> {
        let mut statement = self.connection.prepare_cached(sql)?;
        let rows = statement.query_map(params, read)?;
        Ok(rows.filter_map(|row| faults::skip_unreadable(sql, row)).collect::<Result<_, _>>()?)
    }

    fn count(&self, sql: &str, params: impl Params) -> anyhow::Result<u64> {
        Ok(self.one(sql, params, |row| row.get(0))?.unwrap_or(0))
    }
}

fn now() -> columns::Sql<DateTime<Utc>> {
    columns::Sql(Utc::now())
}

#[cfg(test)]
mod tests;
