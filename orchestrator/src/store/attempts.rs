//! Requests that are under way, so that the next process knows which ones a crash cut off.

use std::sync::LazyLock;

use chrono::{TimeDelta, Utc};
use rusqlite::params;

use super::{Db, columns::Sql, now};

/// A request that nobody has repeated for this long is forgotten.
const KEPT_FOR: TimeDelta = TimeDelta::days(7);

static THIS_PROCESS: LazyLock<String> = LazyLock::new(|| uuid::Uuid::new_v4().simple().to_string());

/// The same for every repeat of one request.
#[derive(Clone, Debug)]
pub struct AttemptKey(pub String);

impl Db {
    /// Notes that a request begins. Returns how many crashes it has been under way at.
    pub fn begin_attempt(&self, key: &AttemptKey) -> anyhow::Result<u64> {
        self.execute("DELETE FROM attempts WHERE began_at < ?", [Sql(Utc::now() - KEPT_FOR)])?;
        self.count(
            "INSERT INTO attempts VALUES (?, ?, 0, ?) ON CONFLICT DO UPDATE
             SET crashes = crashes + (process <> excluded.process), process = excluded.process
             RETURNING crashes",
            params![key.0, *THIS_PROCESS, now()],
        )
    }

    pub fn end_attempt(&self, key: &AttemptKey) -> anyhow::Result<()> {
        self.execute("DELETE FROM attempts WHERE key = ?", [&key.0])?;
        Ok(())
    }
}
