//! Holds model calls to the daily budgets.
//!
//! The most that a call can cost is stored before it is made, and corrected from the reply. So parallel calls cannot
//! share the same remainder, and a call that is cut off, by anyone, has already been paid for.

use chrono::Utc;
use creel_protocol::TurnId;
use hyper::StatusCode;
use tokio::runtime::Handle;

use super::{Denial, Session, meter::Reading};
use crate::{
    config::{Allowance, GroupSettings, ModelChoice, Money, Price, Tariff},
    store::{CallId, Charge, Spent, Store, Tokens},
};

/// A call is refused if the budget leaves it less output than this.
const LEAST_OUTPUT: u32 = 256;

/// What one call uses.
#[derive(Clone, Copy)]
pub struct Usage {
    pub tokens: Tokens,
    /// The web searches that the provider makes for it.
    pub searches: u32,
}

impl From<Tokens> for Usage {
    fn from(tokens: Tokens) -> Self {
        Self { tokens, searches: 0 }
    }
}

pub struct Reservation {
    store: Store,
    runtime: Handle,
    /// Taken when the call is settled.
    call: Option<CallId>,
    most: Usage,
    price: Option<Tariff>,
}

impl Reservation {
    pub(super) async fn take(
        session: &Session,
        settings: &GroupSettings,
        turn: Option<TurnId>,
        model: ModelChoice<'_>,
        asked: Usage,
    ) -> Result<Self, Denial> {
        let (all, store) = (&session.shared.settings, session.shared.store.clone());
        let group = session.group.clone();
        let price = all.prices.of(model);
        let model = model.name.to_owned();
        let limits = [(Some(group.clone()), all.budget.for_group(&settings.budget)), (None, all.budget.total())];
        let (day, runtime) = (Utc::now().with_timezone(&all.zone).date_naive(), Handle::current());
        let reserve = session.shared.store.run_unsynced(move |db| {
            let mut most = asked;
            for (whose, allowance) in limits {
                let (spent, reserved) = (db.spent(day, whose.as_ref())?, db.reserved(day, whose.as_ref())?);
                if let Err(unit) = room(allowance, &[spent], asked, price) {
                    let (budget, setting) = match whose {
                        Some(group) => ("This group's", format!("`{unit}` under [budget] in groups/{group}/group.toml")),
                        None => ("Creel's overall", format!("`total_{unit}` under [budget] in creel.toml, and restart Creel")),
                    };
                    let notice = format!("{budget} daily budget of {unit} is spent, or what is left does not cover this call. It renews at midnight. To go on now, raise {setting}.");
                    return Ok(Err(Denial::new(StatusCode::PAYMENT_REQUIRED, notice)));
                }
                let Ok(output) = room(allowance, &[spent, reserved], asked, price) else {
                    return Ok(Err(Denial::new(StatusCode::TOO_MANY_REQUESTS, "other calls hold the rest of today's budget")));
                };
                most.tokens.output = most.tokens.output.min(output);
            }
            let call = db.reserve_call(&group, turn, &model, day, charge(most, price, false))?;
            // Made here, so that it is settled even if the caller has gone by now.
            Ok(Ok(Self { store, runtime, call: Some(call), most, price }))
        });
        reserve.await?
    }

    pub fn output_tokens(&self) -> u32 {
        self.most.tokens.output
    }

    /// The API did not take the call.
    pub async fn cancel(self) {
        self.store_charge(None).await;
    }

    pub async fn settle(self, reading: Reading) {
        self.settle_with_searches(reading, 0).await;
    }

    pub async fn settle_with_searches(self, reading: Reading, searches: u32) {
        let most = self.most.tokens;
        let (tokens, metered) = match reading {
            Reading::Metered(tokens) | Reading::Failed(tokens) => (tokens, true),
            Reading::Unreported { reply_bytes } => {
                let output = u32::try_from(reply_bytes / 3).unwrap_or(u32::MAX).min(most.output);
                (Tokens { output, ..most }, false)
            }
            // Thinking is not all streamed, so what went by is no measure of what was generated.
            Reading::Cut(seen) => (Tokens { output: most.output, ..seen.unwrap_or(most) }, false),
        };
        let charge = charge(Usage { tokens, searches }, self.price, metered);
        self.store_charge(Some(charge)).await;
    }

    async fn store_charge(mut self, charge: Option<Charge>) {
        if let Some(call) = self.call.take() {
            let _ = tokio::spawn(store_charge(self.store.clone(), call, charge)).await;
        }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        if let Some(call) = self.call.take() {
            self.runtime.spawn(store_charge(self.store.clone(), call, Some(charge(self.most, self.price, false))));
        }
    }
}

async fn store_charge(store: Store, call: CallId, charge: Option<Charge>) {
    if let Err(error) = store.run_unsynced(move |db| db.settle_call(call, charge)).await {
        tracing::warn!("a model call stays charged at its reservation: {error:#}");
    }
}

fn charge(usage: Usage, tariff: Option<Tariff>, metered: bool) -> Charge {
    let money = tariff.map(|tariff| cost(usage, tariff.for_input(usage.tokens.all_input())));
    Charge { tokens: usage.tokens, money, metered }
}

fn cost(Usage { tokens, searches }: Usage, price: Price) -> Money {
    let parts = [
        // Searches are priced by the thousand, and tokens by the million.
        (searches.saturating_mul(1000), price.search.unwrap_or_default()),
        (tokens.input, price.input),
        (tokens.output, price.output),
        (tokens.cache_read, price.cache_read.unwrap_or(price.input)),
        (tokens.cache_write, price.cache_write.unwrap_or(price.input)),
    ];
    let sum: u128 = parts.into_iter().map(|(count, price)| u128::from(count) * u128::from(price.0)).sum();
    Money(sum.div_ceil(1_000_000).try_into().unwrap_or(u64::MAX))
}

/// How much of the asked output fits in what is left, or the unit in which too little does.
fn room(allowance: Allowance, used: &[Spent], usage: Usage, tariff: Option<Tariff>) -> Result<u32, &'static str> {
    let asked = usage.tokens;
    let enough = |output: u128, unit| match u32::try_from(output).unwrap_or(u32::MAX).min(asked.output) {
        output if output >= asked.output.min(LEAST_OUTPUT) => Ok(output),
        _ => Err(unit),
    };
    let tokens: u64 = used.iter().map(|spent| spent.tokens).sum();
    let by_tokens = enough(allowance.tokens.saturating_sub(tokens + u64::from(asked.input)).into(), "tokens")?;
    let Some(tariff) = tariff else { return Ok(by_tokens) };
    let price = tariff.for_input(asked.all_input());
    let money = used
        .iter()
        .map(|spent| spent.money.0)
        .sum::<u64>()
        .saturating_add(cost(Usage { tokens: Tokens { output: 0, ..asked }, ..usage }, price).0);
    let left = allowance.money.0.checked_sub(money).ok_or("money")?;
    let by_money = (u128::from(left) * 1_000_000).checked_div(price.output.0.into()).unwrap_or(u128::MAX);
    Ok(by_tokens.min(enough(by_money, "money")?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn output_is_capped_to_what_is_left_in_tokens_and_in_money() {
        let price = Tariff::from(Price { input: Money(3_000_000), output: Money(15_000_000), ..Price::default() });
        let asked = Tokens { input: 1000, output: 16_000, ..Tokens::default() };
        let used = [Spent { calls: 1, tokens: 5000, money: Money(10_000), unpriced_calls: 0 }];
        for (tokens, money, price, expected) in [
            (1_000_000, 0, None, Ok(16_000)),
            (7000, 0, None, Ok(1000)),
            (6100, 0, None, Err("tokens")),
            (1_000_000, 43_000, Some(price), Ok(2000)),
            (1_000_000, 13_100, Some(price), Err("money")),
            (1_000_000, 0, Some(price), Err("money")),
        ] {
            assert_eq!(room(Allowance { tokens, money: Money(money) }, &used, asked.into(), price), expected);
        }
    }
}
