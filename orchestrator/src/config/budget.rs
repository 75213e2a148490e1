//! Daily limits, and amounts of money.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Millionths of whichever currency the prices are in. Written as a plain number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, schemars::JsonSchema)]
#[serde(try_from = "f64", into = "f64")]
pub struct Money(pub u64);

impl TryFrom<f64> for Money {
    type Error = &'static str;

    fn try_from(amount: f64) -> Result<Self, Self::Error> {
        match (0.0..=1e9).contains(&amount) {
            true => Ok(Self((amount * 1e6).round() as u64)),
            false => Err("an amount of money is a number from 0 to a billion, such as 2.50"),
        }
    }
}

impl From<Money> for f64 {
    fn from(money: Money) -> Self {
        money.0 as f64 / 1e6
    }
}

impl fmt::Display for Money {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // One call often costs less than a cent, and must not look free.
        let decimals = if (1..10_000).contains(&self.0) { 4 } else { 2 };
        write!(f, "{:.decimals$}", f64::from(*self))
    }
}

/// What may be spent in one day.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, schemars::JsonSchema)]
pub struct Allowance {
    pub tokens: u64,
    pub money: Money,
}

/// `[budget]` in `creel.toml`.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Budget {
    /// The currency of these amounts and of `[prices]`, such as `USD`.
    pub currency: Option<String>,
    group_tokens: u64,
    group_money: Money,
    total_tokens: u64,
    total_money: Money,
}

impl Default for Budget {
    fn default() -> Self {
        Self {
            currency: None,
            group_tokens: 20_000_000,
            group_money: Money(10_000_000),
            total_tokens: 100_000_000,
            total_money: Money(30_000_000),
        }
    }
}

impl Budget {
    pub fn total(&self) -> Allowance {
        Allowance { tokens: self.total_tokens, money: self.total_money }
    }

    pub fn for_group(&self, own: &GroupBudget) -> Allowance {
        Allowance { tokens: own.tokens.unwrap_or(self.group_tokens), money: own.money.unwrap_or(self.group_money) }
    }
}

/// `[budget]` in `group.toml`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct GroupBudget {
    pub tokens: Option<u64>,
    pub money: Option<Money>,
}
