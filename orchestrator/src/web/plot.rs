//! The shapes of the plot of tokens by day and group. Heights are percentages, so that it fills any width.

use std::collections::BTreeMap;

use chrono::{Days, NaiveDate};

use super::show::Count;
use crate::store::DayUsage;

const DAYS: u64 = 14;
/// The groups that spent most get a colour each, and the others share one.
const COLOURS: usize = 4;

pub struct Bar {
    pub colour: usize,
    pub top: f64,
    pub height: f64,
    pub title: String,
}

pub struct Plot {
    pub days: Vec<(String, Vec<Bar>)>,
    pub legend: Vec<String>,
    pub scale: u64,
    /// Where its line is, unless it lies far above what was spent.
    pub budget: Option<f64>,
}

impl Plot {
    pub fn first_day(today: NaiveDate) -> NaiveDate {
        today - Days::new(DAYS - 1)
    }

    pub fn new(usage: &[DayUsage], today: NaiveDate, budget: u64) -> Self {
        let mut totals = BTreeMap::<_, u64>::new();
        usage.iter().for_each(|own| *totals.entry(&own.group).or_default() += own.spent.tokens);
        let mut ranked = Vec::from_iter(totals);
        ranked.sort_by_key(|(_, tokens)| std::cmp::Reverse(*tokens));
        let names = ranked.iter().take(COLOURS).map(|(group, _)| group.to_string());
        let legend: Vec<_> = names.chain((ranked.len() > COLOURS).then(|| "others".into())).collect();

        let mut sums: BTreeMap<_, _> =
            Self::first_day(today).iter_days().take(DAYS as usize).map(|day| (day, [0; COLOURS + 1])).collect();
        for own in usage {
            let colour = ranked.iter().take(COLOURS).position(|(group, _)| **group == own.group).unwrap_or(COLOURS);
            sums.entry(own.day).and_modify(|sums| sums[colour] += own.spent.tokens);
        }
        let most = sums.values().map(|sums| sums.iter().sum()).max().unwrap_or(0).max(10_u64);
        let (shows_budget, step) = (budget <= most * 4, 10_u64.pow(most.ilog10()));
        let scale = (if shows_budget { most.max(budget) } else { most } / step + 1) * step;
        let share = |tokens: u64| tokens as f64 * 100.0 / scale as f64;
        let days = sums.into_iter().map(|(day, sums)| {
            let bars = (0..legend.len()).filter(|colour| sums[*colour] > 0).map(|colour| Bar {
                colour,
                top: 100.0 - share(sums[..=colour].iter().sum()),
                height: share(sums[colour]),
                title: format!("{day}, {}: {} tokens", legend[colour], sums[colour].short()),
            });
            (day.format("%-d").to_string(), bars.collect())
        });
        Self { days: days.collect(), budget: shows_budget.then(|| 100.0 - share(budget)), legend, scale }
    }
}
