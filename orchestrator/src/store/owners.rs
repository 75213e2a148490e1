//! The owner's accounts on channels, and the code that adds one.

use chrono::{DateTime, Utc};
use rusqlite::params;
use serde::{Deserialize, Serialize};

use super::{
    Db,
    columns::{Read, Sql},
    now,
};
use crate::names::SenderId;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Owner {
    pub sender: SenderId,
    pub name: String,
}

impl Db {
    pub fn owners(&self) -> anyhow::Result<Vec<Owner>> {
        self.all("SELECT * FROM owners ORDER BY sender", [], |row| {
            Ok(Owner { sender: row.value("sender")?, name: row.get("name")? })
        })
    }

    pub fn add_owner(&self, owner: &Owner) -> anyhow::Result<()> {
        self.execute("INSERT OR REPLACE INTO owners VALUES (?, ?)", params![Sql(&owner.sender), owner.name]).map(drop)
    }

    /// Says whether there was one.
    pub fn remove_owner(&self, sender: &SenderId) -> anyhow::Result<bool> {
        Ok(self.execute("DELETE FROM owners WHERE sender = ?", [Sql(sender)])? > 0)
    }

    /// Replaces any earlier code.
    pub fn set_pairing_code(&self, code: &str, expires_at: DateTime<Utc>, guesses: u32) -> anyhow::Result<()> {
        self.void_pairing_code()?;
        self.execute("INSERT INTO pairing VALUES (?, ?, ?)", params![code, Sql(expires_at), guesses]).map(drop)
    }

    pub fn live_pairing_code(&self) -> anyhow::Result<Option<String>> {
        self.one("SELECT code FROM pairing WHERE guesses > 0 AND expires_at > ?", [now()], |row| row.get(0))
    }

    pub fn use_up_pairing_guess(&self) -> anyhow::Result<()> {
        self.execute("UPDATE pairing SET guesses = guesses - 1 WHERE guesses > 0", [])?;
        Ok(())
    }

    pub fn void_pairing_code(&self) -> anyhow::Result<()> {
        self.execute("DELETE FROM pairing", []).map(drop)
    }
}
