//! What model calls have cost.

use chrono::NaiveDate;
use creel_protocol::TurnId;
use rusqlite::{Row, params};
use serde::{Deserialize, Serialize};

use super::{
    Db,
    columns::{Read, Sql},
    now,
};
use crate::{config::Money, names::GroupName};

/// The four kinds do not overlap.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Tokens {
    pub input: u32,
    pub output: u32,
    pub cache_read: u32,
    pub cache_write: u32,
}

impl Tokens {
    /// The size of the request, whether or not it was cached.
    pub fn all_input(self) -> u64 {
        u64::from(self.input) + u64::from(self.cache_read) + u64::from(self.cache_write)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Charge {
    pub tokens: Tokens,
    /// `None` if the model has no price.
    pub money: Option<Money>,
    /// Whether the figures are the API's own.
    pub metered: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct CallId(i64);

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, schemars::JsonSchema)]
pub struct Spent {
    pub calls: u64,
    pub tokens: u64,
    pub money: Money,
    /// The calls to models that have no price. `money` leaves them out.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub unpriced_calls: u64,
}

fn is_zero(count: &u64) -> bool {
    *count == 0
}

impl Spent {
    pub(super) fn read(row: &Row<'_>) -> rusqlite::Result<Self> {
        let sum = |column| row.get::<_, Option<u64>>(column).map(Option::unwrap_or_default);
        Ok(Self {
            calls: sum("calls")?,
            tokens: sum("tokens")?,
            money: Money(sum("money")?),
            unpriced_calls: sum("unpriced")?,
        })
    }

    /// Whether there were calls, and none had a price.
    pub fn has_no_price(&self) -> bool {
        self.calls > 0 && self.unpriced_calls == self.calls
    }

    /// The cost in few letters, for a table. A plus sign says that some calls are left out.
    pub fn cost(&self) -> String {
        match self.unpriced_calls {
            0 => self.money.to_string(),
            _ if self.has_no_price() => "no price".into(),
            _ => format!("{}+", self.money),
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize, schemars::JsonSchema)]
pub struct DayUsage {
    pub day: NaiveDate,
    pub group: GroupName,
    #[serde(flatten)]
    pub spent: Spent,
}

/// Sums rows of `usage` into the columns of a [`Spent`].
pub(super) const SUMS: &str = "count(*) AS calls, sum(input + output + cache_read + cache_write) AS tokens, sum(money) AS money, sum(unpriced) AS unpriced";

impl Db {
    /// By the calls that have ended: the group's, or everyone's.
    pub fn spent(&self, day: NaiveDate, group: Option<&GroupName>) -> anyhow::Result<Spent> {
        let spent = match group {
            Some(group) => self.one(
                "SELECT * FROM usage_days WHERE day = ? AND group_name = ?",
                params![Sql(&day), Sql(group)],
                Spent::read,
            ),
            None => self.one("SELECT * FROM usage_totals WHERE day = ?", [Sql(&day)], Spent::read),
        };
        spent.map(Option::unwrap_or_default)
    }

    /// By the calls that are under way.
    pub fn reserved(&self, day: NaiveDate, group: Option<&GroupName>) -> anyhow::Result<Spent> {
        let sql = format!(
            "SELECT {SUMS} FROM usage WHERE state = 'reserved' AND day = ?1 AND (?2 IS NULL OR group_name = ?2)"
        );
        Ok(self.one(&sql, params![Sql(&day), group.map(Sql)], Spent::read)?.unwrap_or_default())
    }

    pub fn usage_since(&self, day: NaiveDate) -> anyhow::Result<Vec<DayUsage>> {
        self.all("SELECT * FROM usage_days WHERE day >= ? ORDER BY day DESC, tokens DESC", [Sql(&day)], |row| {
            Ok(DayUsage { day: row.value("day")?, group: row.value("group_name")?, spent: Spent::read(row)? })
        })
    }

    /// `turn` is the sandbox's word, and is kept only if it names an open turn of this group.
    pub fn reserve_call(
        &self,
        group: &GroupName,
        turn: Option<TurnId>,
        model: &str,
        day: NaiveDate,
        most: Charge,
    ) -> anyhow::Result<CallId> {
        let owner = turn.map(|turn| self.conversation_of_open(turn)).transpose()?.flatten();
        let turn = turn.filter(|_| owner.is_some_and(|conversation| conversation.group == *group));
        self.execute(
            "INSERT INTO usage VALUES (NULL, ?, ?, ?, ?, ?, 'reserved', ?, ?, 0, 0, ?, ?)",
            params![
                Sql(group),
                turn.as_ref().map(Sql),
                model,
                now(),
                Sql(&day),
                most.tokens.input,
                most.tokens.output,
                most.money.unwrap_or_default().0,
                most.money.is_none(),
            ],
        )?;
        Ok(CallId(self.connection.last_insert_rowid()))
    }

    /// `None` is for a call that the API did not take.
    pub fn settle_call(&self, call: CallId, charge: Option<Charge>) -> anyhow::Result<()> {
        let Some(Charge { tokens, money, metered }) = charge else {
            return self.execute("DELETE FROM usage WHERE id = ?", [call.0]).map(drop);
        };
        let money = money.unwrap_or_default();
        self.execute(
            "UPDATE usage SET state = iif(?, 'metered', 'estimated'), input = ?, output = ?, cache_read = ?, cache_write = ?, money = ?
             WHERE id = ? AND state = 'reserved'",
            params![metered, tokens.input, tokens.output, tokens.cache_read, tokens.cache_write, money.0, call.0],
        )
        .map(drop)
    }

    /// Whether this home predates the built-in prices and has not been told of them. It is true only once.
    pub fn take_price_announcement(&self) -> anyhow::Result<bool> {
        Ok(self.execute("DELETE FROM about WHERE key = 'announce-prices'", [])? > 0)
    }

    /// Calls that an earlier orchestrator left under way cost what was reserved for them.
    pub fn settle_abandoned_calls(&self) -> anyhow::Result<()> {
        self.execute("UPDATE usage SET state = 'estimated' WHERE state = 'reserved'", []).map(drop)
    }
}
