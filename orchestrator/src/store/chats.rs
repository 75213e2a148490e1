//! The chats that channels have seen.

use chrono::{DateTime, Utc};

use super::{Db, columns::Read};
use crate::names::ChatId;

pub struct SeenChat {
    pub chat: ChatId,
    pub title: String,
    pub seen_at: DateTime<Utc>,
}

impl Db {
    /// Newest first.
    pub fn seen_chats(&self) -> anyhow::Result<Vec<SeenChat>> {
        self.all("SELECT * FROM chats ORDER BY seen_at DESC", [], |row| {
            Ok(SeenChat { chat: row.value("chat")?, title: row.get("title")?, seen_at: row.value("seen_at")? })
        })
    }
}
