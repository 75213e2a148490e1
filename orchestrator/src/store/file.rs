//! The database as a file: opening and migrating it, copying it while it is in use, and checking it.

use std::{fs, os::unix::fs::OpenOptionsExt, path::Path};

use anyhow::{Context, bail, ensure};
use rusqlite::{Connection, OpenFlags, config::DbConfig};
use rusqlite_migration::{M, Migrations};

/// Only ever add to this list: users' databases have run the ones before.
const MIGRATIONS: &[M<'static>] = &[
    M::up(include_str!("migrations/001-messages.sql")),
    M::up(include_str!("migrations/002-tasks.sql")),
    M::up(include_str!("migrations/003-channels.sql")),
    M::up(include_str!("migrations/004-upkeep.sql")),
    M::up(include_str!("migrations/005-teams.sql")),
    M::up(include_str!("migrations/006-workflows.sql")),
    M::up(include_str!("migrations/007-timelines.sql")),
    M::up(include_str!("migrations/008-scale.sql")),
    M::up(include_str!("migrations/009-prices.sql")),
    M::up(include_str!("migrations/010-attempts.sql")),
];
pub const FORMAT: usize = MIGRATIONS.len();
const VERSION: &str = env!("CARGO_PKG_VERSION");

pub(super) fn open(path: &Path) -> anyhow::Result<Connection> {
    // SQLite gives its other files the mode of this one.
    if !path.exists() {
        fs::OpenOptions::new().append(true).create(true).mode(0o600).open(path)?;
    }
    let mut connection = Connection::open(path)?;
    let format = format_of(&connection)?;
    connection.execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA foreign_keys = ON")?;
    connection.set_prepared_statement_cache_capacity(128);
    // Or else a statement whose parameter meets a partial index is compiled anew at each use.
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
    if format < FORMAT {
        if format > 0 {
            copy(&connection, &path.with_extension(format!("format-{format}.db")))
                .context("it was not upgraded, because it could not be copied first")?;
        }
        Migrations::from_slice(MIGRATIONS).to_latest(&mut connection)?;
        connection.execute("INSERT OR REPLACE INTO about VALUES ('version', ?)", [VERSION])?;
    }
    Ok(connection)
}

fn format_of(connection: &Connection) -> anyhow::Result<usize> {
    let format = connection.pragma_query_value(None, "user_version", |row| row.get(0))?;
    if format > FORMAT {
        let writer: String = connection
            .query_row("SELECT value FROM about WHERE key = 'version'", [], |row| row.get(0))
            .unwrap_or_else(|_| "of a later version".into());
        bail!(
            "Creel {writer} wrote it in format {format}, and this Creel, {VERSION}, reads up to {FORMAT}. Upgrade Creel"
        );
    }
    Ok(format)
}

/// The copy is of one moment, whatever is being written.
fn copy(connection: &Connection, to: &Path) -> anyhow::Result<()> {
    let file = fs::OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(to)?;
    connection.execute("VACUUM INTO ?", [to.to_str().context("the path is not UTF-8")?])?;
    Ok(file.sync_all()?)
}

/// Migrates nothing, since an older orchestrator may have it open.
fn open_as_it_is(path: &Path) -> anyhow::Result<Connection> {
    let connection = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
    format_of(&connection).map(|_| connection)
}

/// Without secrets, each webhook has a new one that nobody knows.
pub fn snapshot(path: &Path, to: &Path, with_secrets: bool) -> anyhow::Result<()> {
    copy(&open_as_it_is(path)?, to)?;
    // Transcripts and clients may know of later messages than the copy does. No new one may take such a number.
    Connection::open(to)?.execute("UPDATE sqlite_sequence SET seq = seq + 1000000 WHERE name = 'messages'", [])?;
    if !with_secrets {
        let scrub = "PRAGMA secure_delete = ON; UPDATE webhooks SET secret = hex(randomblob(16)); DELETE FROM pairing";
        Connection::open(to)?.execute_batch(scrub)?;
    }
    Ok(())
}

/// Returns its format.
pub fn check(path: &Path) -> anyhow::Result<usize> {
    let connection = open_as_it_is(path)?;
    let verdict: String = connection.query_row("PRAGMA quick_check(1)", [], |row| row.get(0))?;
    ensure!(verdict == "ok", "it is damaged: {verdict}");
    format_of(&connection)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_migration_first_copies_the_database_and_a_newer_one_is_refused_by_name() {
        let dir = tempfile::tempdir().unwrap();
        let (path, copy) = (dir.path().join("creel.db"), dir.path().join("creel.format-1.db"));
        let mut old = Connection::open(&path).unwrap();
        Migrations::from_slice(MIGRATIONS).to_version(&mut old, 1).unwrap();
        old.execute(
            "INSERT INTO messages (group_name, chat, role, sender, text, at) VALUES ('a', 'b', 'user', '', 'kept', 0)",
            [],
        )
        .unwrap();

        let new = open(&path).unwrap();
        let text = |connection: &Connection| {
            connection.query_row("SELECT text FROM messages", [], |row| row.get::<_, String>(0)).unwrap()
        };
        assert_eq!((check(&path).unwrap(), check(&copy).unwrap()), (FORMAT, 1));
        assert_eq!([text(&new), text(&Connection::open(copy).unwrap())], ["kept", "kept"]);

        new.execute_batch("PRAGMA user_version = 999; UPDATE about SET value = '9.1.0'").unwrap();
        assert!(open(&path).unwrap_err().to_string().starts_with("Creel 9.1.0 wrote it in format 999"));
    }
}
