//! For `creel import`: reading another program's database, and noting what has been carried over.

use std::{fs, path::Path};

use anyhow::Context;
use chrono::{DateTime, Utc};
use rusqlite::{Connection, params, types::ValueRef};
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use super::{Db, NewMessage, Role, columns::Sql};

/// A private copy, since SQLite writes beside a database even to read it.
pub struct Foreign {
    connection: Connection,
    _folder: tempfile::TempDir,
}

impl Foreign {
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        let folder = tempfile::tempdir()?;
        fs::copy(path, folder.path().join("db")).with_context(|| format!("cannot read {}", path.display()))?;
        let _ = fs::copy(format!("{}-wal", path.display()), folder.path().join("db-wal"));
        let connection = Connection::open(folder.path().join("db"))?;
        connection
            .query_row("SELECT count(*) FROM sqlite_schema", [], |_| Ok(()))
            .with_context(|| format!("cannot read {}", path.display()))?;
        Ok(Self { connection, _folder: folder })
    }

    /// Each row by its columns' names, with NULLs left out. A table that is missing has no rows.
    pub fn rows<T: DeserializeOwned>(&self, table: &'static str) -> anyhow::Result<Vec<Result<T, serde_json::Error>>> {
        if !self.connection.table_exists(None, table)? {
            return Ok(Vec::new());
        }
        let mut query = self.connection.prepare(&format!("SELECT * FROM {table}"))?;
        let names: Vec<String> = query.column_names().into_iter().map(Into::into).collect();
        let rows = query.query_map([], |row| {
            let fields = names.iter().enumerate().filter_map(|(index, name)| {
                let value = match row.get_ref(index).ok()? {
                    ValueRef::Null => return None,
                    ValueRef::Integer(number) => number.into(),
                    ValueRef::Real(number) => number.into(),
                    ValueRef::Text(bytes) | ValueRef::Blob(bytes) => String::from_utf8_lossy(bytes).into(),
                };
                Some((name.clone(), value))
            });
            Ok(serde_json::from_value(Value::Object(Map::from_iter(fields))))
        })?;
        Ok(rows.collect::<Result<_, _>>()?)
    }
}

impl Db {
    pub fn imported(&self, key: &str) -> anyhow::Result<Option<String>> {
        self.one("SELECT value FROM imports WHERE key = ?", [key], |row| row.get(0))
    }

    pub fn note_import(&self, key: &str, value: &str) -> anyhow::Result<()> {
        self.execute("INSERT OR REPLACE INTO imports VALUES (?, ?)", [key, value]).map(drop)
    }

    /// It is history only: nothing answers it or sends it. Says whether it is new.
    pub fn add_old_message(&self, message: &NewMessage<'_>, role: Role, at: DateTime<Utc>) -> anyhow::Result<bool> {
        let sql = "INSERT OR IGNORE INTO messages (group_name, chat, role, sender, text, at, external_id) VALUES (?, ?, ?, ?, ?, ?, ?)";
        let NewMessage { group, chat, sender, text, external_id } = message;
        Ok(self.execute(sql, params![Sql(*group), Sql(*chat), Sql(&role), sender, text, Sql(at), external_id])? > 0)
    }
}
