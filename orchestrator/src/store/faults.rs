//! Tells a fault that will pass from one that will not, and sets aside the work that a lasting one would stall.
//!
//! The statements here read none of the columns that may be damaged.

use creel_protocol::{ConversationId, text::one_line};
use rusqlite::{ErrorCode, params};

use super::{
    Db, Ending, Hint, Outgoing,
    columns::{Read, Sql},
    now,
};
use crate::{
    incidents,
    names::{ChatId, TaskId, WorkflowRunId},
};

/// The store could not begin or commit a transaction.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Unavailable(pub(super) String);

/// Whether the same job may succeed later, as it may after a full disk. Any other error would only come again.
pub fn is_passing(error: &anyhow::Error) -> bool {
    error.chain().any(|cause| {
        let sqlite_code = cause.downcast_ref::<rusqlite::Error>().and_then(rusqlite::Error::sqlite_error_code);
        cause.is::<Unavailable>() || sqlite_code.is_some_and(is_passing_code)
    })
}

fn is_passing_code(code: ErrorCode) -> bool {
    matches!(
        code,
        ErrorCode::DiskFull
            | ErrorCode::SystemIoFailure
            | ErrorCode::DatabaseBusy
            | ErrorCode::DatabaseLocked
            | ErrorCode::CannotOpen
            | ErrorCode::ReadOnly
            | ErrorCode::OutOfMemory
            | ErrorCode::FileLockingProtocolFailed
    )
}

/// Reports a row whose columns do not hold what they should, and leaves it out. Any other error is passed on.
pub(super) fn skip_unreadable<T>(sql: &str, row: rusqlite::Result<T>) -> Option<rusqlite::Result<T>> {
    use rusqlite::Error::{FromSqlConversionFailure, IntegralValueOutOfRange, InvalidColumnType};

    let Err(error @ (FromSqlConversionFailure(..) | IntegralValueOutOfRange(..) | InvalidColumnType(..))) = &row else {
        return Some(row);
    };
    let table = sql.split_whitespace().skip_while(|word| *word != "FROM").nth(1).unwrap_or("a table");
    incidents::report(&format!("a row of `{table}` in the database cannot be read, and is left out: {error}"));
    None
}

impl Db {
    /// Fails the conversation's open turn, or else its oldest waiting input, and tells whoever waits for it.
    pub fn abandon_turn(&self, conversation: ConversationId, notice: &str) -> anyhow::Result<()> {
        let id = Sql(&conversation);
        let running =
            self.execute("UPDATE inbox SET state = 'failed' WHERE conversation = ? AND state = 'running'", [&id])?;
        let turns = self.execute(
            "UPDATE turns SET state = 'failed', ended_at = ? WHERE conversation = ? AND ended_at IS NULL",
            params![now(), id],
        )?;
        if running + turns == 0 {
            self.execute(
                "UPDATE inbox SET state = 'failed' WHERE seq =
                 (SELECT min(seq) FROM inbox WHERE conversation = ? AND state = 'waiting' AND kind <> 'context')",
                [&id],
            )?;
        }
        self.execute(
            "UPDATE runs SET state = 'failed', result = ?, ended_at = ?, work = NULL
             WHERE conversation = ? AND ended_at IS NULL",
            params![notice, now(), id],
        )?;
        self.execute(
            "UPDATE tasks SET waiting = FALSE WHERE id IN (SELECT task FROM runs WHERE conversation = ?)",
            [&id],
        )?;
        self.hint(Hint::Timetable);

        let failure = Ending::Failure(notice.into());
        self.end_job(conversation, &failure)?;
        // The damaged row may be one of those that are needed to tell anyone. The owner has heard of it already.
        let _ = self.atomically(|| {
            if let Some(teammate) = self.teammate(conversation)? {
                return self.report(&teammate, &failure);
            }
            let own = self.conversation(conversation)?;
            self.send(&Outgoing::notice(&own.group, &own.chat, notice))?;
            Ok(())
        });
        Ok(())
    }

    pub fn abandon_task(&self, id: TaskId) -> anyhow::Result<()> {
        self.execute("UPDATE tasks SET paused = TRUE WHERE id = ?", [Sql(&id)])?;
        Ok(())
    }

    /// Fails a workflow's run and the run of its task or webhook, and stops its steps.
    pub fn abandon_workflow_run(&self, id: WorkflowRunId, cause: &str) -> anyhow::Result<()> {
        let id = Sql(&id);
        let jobs = self.all("SELECT conversation FROM workflow_jobs WHERE run = ?", [&id], |row| {
            row.value::<ConversationId>("conversation")
        })?;
        for job in jobs {
            let _ = self.atomically(|| self.withdraw_job(job));
        }
        self.execute(
            "UPDATE workflow_runs SET state = 'failed', ended_at = coalesce(ended_at, ?), attend_at = NULL WHERE id = ?",
            params![now(), id],
        )?;
        self.execute(
            "UPDATE runs SET state = 'failed', result = ?, ended_at = ?, work = NULL
             WHERE ended_at IS NULL AND id = (SELECT origin FROM workflow_runs WHERE id = ?)",
            params![one_line(cause, 300), now(), id],
        )?;
        Ok(())
    }

    /// Gives up the reply that is first in line for a chat.
    pub fn abandon_first_unsent(&self, chat: &ChatId, cause: &str) -> anyhow::Result<()> {
        self.execute(
            "UPDATE outbox SET sent_at = ?, error = ?
             WHERE seq = (SELECT min(seq) FROM outbox WHERE chat = ? AND sent_at IS NULL)",
            params![now(), cause, Sql(chat)],
        )?;
        Ok(())
    }
}
