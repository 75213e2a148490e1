//! One group's search index. It is a file of its own, so no query can return another group's text, and it holds nothing
//! that cannot be made again.

use std::{collections::HashMap, path::Path};

use rusqlite::{Connection, params};

const SCHEMA: &str = "
    PRAGMA synchronous = OFF; PRAGMA secure_delete = ON;
    CREATE TABLE IF NOT EXISTS passages (
        id INTEGER PRIMARY KEY, source TEXT NOT NULL, stamp TEXT NOT NULL, seq INTEGER, label TEXT NOT NULL,
        text TEXT NOT NULL, model TEXT, vector BLOB);
    CREATE INDEX IF NOT EXISTS passages_by_source ON passages (source, stamp);
    CREATE INDEX IF NOT EXISTS passages_by_seq ON passages (seq);
    CREATE VIRTUAL TABLE IF NOT EXISTS words USING fts5 (terms, content = '', contentless_delete = 1, tokenize = 'porter unicode61');
    CREATE TRIGGER IF NOT EXISTS passage_gone AFTER DELETE ON passages BEGIN DELETE FROM words WHERE rowid = old.id; END;";

pub struct Index(Connection);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct PassageId(i64);

/// Passages with their scores, best first.
pub type Ranking = Vec<(PassageId, f32)>;

/// A passage's vector as it is stored, and the model that made it.
pub struct Embedded {
    model: String,
    vector: Vec<u8>,
}

pub struct NewPassage<'a> {
    /// A file's path, or empty for a message.
    pub source: &'a str,
    /// Changes when the file does.
    pub stamp: &'a str,
    pub seq: Option<i64>,
    pub label: &'a str,
    pub text: &'a str,
    pub terms: &'a str,
}

impl Index {
    /// A damaged one is begun again.
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        let open = || {
            Connection::open(path).and_then(|connection| connection.execute_batch(SCHEMA).map(|()| Self(connection)))
        };
        Ok(open().or_else(|_| {
            let _ = std::fs::remove_file(path);
            open()
        })?)
    }

    pub fn atomically(&self, work: impl FnOnce() -> anyhow::Result<()>) -> anyhow::Result<()> {
        let transaction = self.0.unchecked_transaction()?;
        work().and_then(|()| Ok(transaction.commit()?))
    }

    /// Each file's stamp.
    pub fn files(&self) -> anyhow::Result<HashMap<String, String>> {
        let mut query = self.0.prepare("SELECT DISTINCT source, stamp FROM passages WHERE source > ''")?;
        Ok(query.query_map([], |row| Ok((row.get(0)?, row.get(1)?)))?.collect::<Result<_, _>>()?)
    }

    pub fn last_seq(&self) -> anyhow::Result<i64> {
        Ok(self.0.query_row("SELECT coalesce(max(seq), 0) FROM passages", [], |row| row.get(0))?)
    }

    /// Returns the file's vectors by their text, so that an edit costs only its own passages' embedding.
    pub fn forget_file(&self, source: &str) -> anyhow::Result<HashMap<String, Embedded>> {
        let mut query = self.0.prepare_cached("DELETE FROM passages WHERE source = ? RETURNING text, model, vector")?;
        let rows = query.query_map([source], |row| {
            let embedded =
                row.get::<_, Option<_>>(1)?.zip(row.get(2)?).map(|(model, vector)| Embedded { model, vector });
            Ok(Some(row.get(0)?).zip(embedded))
        })?;
        Ok(rows.filter_map(Result::transpose).collect::<Result<_, _>>()?)
    }

    pub fn forget_messages(&self, first_kept: i64) -> anyhow::Result<()> {
        if self.0.execute("DELETE FROM passages WHERE seq < ?", [first_kept])? > 0 {
            // Until a merge, deleted words are only marked so.
            self.0.execute("INSERT INTO words (words) VALUES ('optimize')", [])?;
        }
        Ok(())
    }

    pub fn add(&self, new: &NewPassage<'_>, embedded: Option<&Embedded>) -> anyhow::Result<()> {
        let (model, vector) = embedded.map(|Embedded { model, vector }| (model, vector)).unzip();
        let mut insert = self.0.prepare_cached("INSERT INTO passages VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)")?;
        let id = insert.insert(params![new.source, new.stamp, new.seq, new.label, new.text, model, vector])?;
        self.0.prepare_cached("INSERT INTO words (rowid, terms) VALUES (?, ?)")?.execute(params![id, new.terms])?;
        Ok(())
    }

    /// Passages with any of the terms, best first by BM25.
    pub fn by_words(&self, terms: &[&str], limit: usize) -> anyhow::Result<Ranking> {
        let quoted: Vec<String> =
            terms.iter().map(|term| format!("\"{}\"", term.replace('"', ""))).chain(["\"\"".into()]).collect();
        let mut query = self.0.prepare("SELECT rowid, -rank FROM words WHERE words MATCH ? ORDER BY rank LIMIT ?")?;
        Ok(query
            .query_map(params![quoted.join(" OR "), limit], |row| Ok((PassageId(row.get(0)?), row.get(1)?)))?
            .collect::<Result<_, _>>()?)
    }

    /// Notes first, and then the newest messages.
    pub fn without_vector(&self, model: &str, limit: usize) -> anyhow::Result<Vec<(PassageId, String)>> {
        let mut query = self
            .0
            .prepare("SELECT id, text FROM passages WHERE model IS NOT ? ORDER BY seq IS NULL DESC, id DESC LIMIT ?")?;
        Ok(query
            .query_map(params![model, limit], |row| Ok((PassageId(row.get(0)?), row.get(1)?)))?
            .collect::<Result<_, _>>()?)
    }

    pub fn set_vector(&self, id: PassageId, model: &str, vector: &[f32]) -> anyhow::Result<()> {
        let bytes: Vec<u8> = vector.iter().flat_map(|number| number.to_le_bytes()).collect();
        self.0
            .prepare_cached("UPDATE passages SET model = ?, vector = ? WHERE id = ?")?
            .execute(params![model, bytes, id.0])?;
        Ok(())
    }

    /// Vectors have the length 1, so the nearest has the greatest product.
    pub fn by_vector(&self, model: &str, wanted: &[f32], limit: usize) -> anyhow::Result<Ranking> {
        let mut query = self.0.prepare("SELECT id, vector FROM passages WHERE model = ?")?;
        let scored = query.query_map([model], |row| {
            let numbers = row.get_ref(1)?.as_blob()?.as_chunks().0.iter().map(|bytes| f32::from_le_bytes(*bytes));
            Ok((PassageId(row.get(0)?), numbers.zip(wanted).map(|(one, other)| one * other).sum::<f32>()))
        })?;
        let mut scored = scored.collect::<Result<Vec<_>, _>>()?;
        scored.sort_by(|one, other| other.1.total_cmp(&one.1));
        scored.truncate(limit);
        Ok(scored)
    }

    /// Its message if it is one, its label, and its text.
    pub fn passage(&self, id: PassageId) -> anyhow::Result<(Option<i64>, String, String)> {
        Ok(self.0.query_row("SELECT seq, label, text FROM passages WHERE id = ?", [id.0], |row| {
            Ok((row.get(0)?, row.get(1)?, row.get(2)?))
        })?)
    }
}
