//! Webhooks, and the deliveries that they have had.

use chrono::{DateTime, TimeDelta, Utc};
use rusqlite::{Row, params};

use super::{
    Db, Work,
    columns::{Read, Sql},
    now,
};
use crate::{
    names::{GroupName, HookName},
    refusal::Kind,
};

/// How long a delivery's id is remembered.
const MEMORY: TimeDelta = TimeDelta::days(30);

#[derive(Clone)]
pub struct Webhook {
    pub name: HookName,
    pub group: GroupName,
    pub work: Work,
    pub secret: String,
}

impl Webhook {
    fn read(row: &Row<'_>) -> rusqlite::Result<Self> {
        Ok(Self {
            name: row.value("name")?,
            group: row.value("group_name")?,
            work: row.value("work")?,
            secret: row.get("secret")?,
        })
    }
}

impl Db {
    /// For a name that exists, only the secret changes.
    pub fn save_webhook(&self, Webhook { name, group, work, secret }: &Webhook) -> anyhow::Result<()> {
        let sql = "INSERT INTO webhooks VALUES (?, ?, ?, ?) ON CONFLICT DO UPDATE SET secret = excluded.secret";
        self.execute(sql, params![Sql(name), Sql(group), Sql(work), secret]).map(drop)
    }

    pub fn remove_webhook(&self, name: &HookName) -> anyhow::Result<()> {
        self.execute("DELETE FROM runs WHERE webhook = ? AND ended_at IS NOT NULL", [Sql(name)])?;
        self.execute("DELETE FROM webhooks WHERE name = ?", [Sql(name)]).map(drop)
    }

    pub fn webhook(&self, name: &HookName) -> anyhow::Result<Webhook> {
        let hook = self.one("SELECT * FROM webhooks WHERE name = ?", [Sql(name)], Webhook::read)?;
        Ok(hook.ok_or_else(|| Kind::NotFound.because(format!("There is no webhook `{name}`.")))?)
    }

    pub fn webhooks(&self, group: Option<&GroupName>) -> anyhow::Result<Vec<Webhook>> {
        self.all(
            "SELECT * FROM webhooks WHERE ?1 IS NULL OR group_name = ?1 ORDER BY name",
            [group.map(Sql)],
            Webhook::read,
        )
    }

    /// Says whether the delivery is new.
    pub fn add_delivery(&self, name: &HookName, id: Option<&str>) -> anyhow::Result<bool> {
        self.execute(
            "DELETE FROM deliveries WHERE webhook = ? AND at < ?",
            params![Sql(name), Sql(Utc::now() - MEMORY)],
        )?;
        Ok(self.execute("INSERT OR IGNORE INTO deliveries VALUES (?, ?, ?)", params![Sql(name), id, now()])? > 0)
    }

    pub fn deliveries_since(&self, name: &HookName, since: DateTime<Utc>) -> anyhow::Result<u64> {
        self.count("SELECT count(*) FROM deliveries WHERE webhook = ? AND at > ?", params![Sql(name), Sql(since)])
    }
}
