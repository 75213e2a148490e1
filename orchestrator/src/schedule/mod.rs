//! When a task runs. These are plain values: they read no clock and do no I/O.

mod cron_line;
mod spelling;
#[cfg(test)]
mod tests;
mod wall_clock;

use std::{fmt, time::Duration};

use chrono::{DateTime, Datelike, TimeDelta, Utc};
use cron_line::CronLine;
use serde::{Deserialize, Serialize};
pub use spelling::{FORMS, moment};

use crate::config::{Span, Zone};

/// An occurrence that is no later than this still runs, whatever the task says about missed runs.
pub const GRACE: TimeDelta = TimeDelta::minutes(10);
/// Missed occurrences are counted up to this many.
pub const MOST_MISSED: u32 = 1000;
/// The years that a date may have. Arithmetic on them cannot overflow, and in any zone they have four digits.
const YEARS: std::ops::RangeInclusive<i32> = 1000..=9998;

/// This is a stored format.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Schedule {
    rule: Rule,
    pub zone: Zone,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Rule {
    Cron(CronLine),
    /// Always counted from `from`, so that it cannot drift.
    Every {
        period: Span,
        from: DateTime<Utc>,
    },
    Once(DateTime<Utc>),
}

/// The occurrences that have come due.
#[derive(Debug, PartialEq)]
pub struct Backlog {
    pub latest: DateTime<Utc>,
    /// How many came before it.
    pub earlier: u32,
}

impl Schedule {
    /// Refuses a schedule that has no run after `now`.
    pub fn parse(text: &str, zone: Zone, now: DateTime<Utc>) -> Result<Self, String> {
        let schedule = Self { rule: spelling::rule(text, zone.0, now)?, zone };
        if let Rule::Once(at) = schedule.rule {
            check_year(at.year())?;
        }
        match (schedule.next_after(now), &schedule.rule) {
            (Some(_), _) => Ok(schedule),
            (None, Rule::Once(at)) => Err(format!(
                "{} is in the past: it is {} now. Give a later time.",
                schedule.local(*at),
                schedule.local(now)
            )),
            (None, _) => Err(format!("`{schedule}` never fires: no such date comes. Check its day and month.")),
        }
    }

    pub fn next_after(&self, after: DateTime<Utc>) -> Option<DateTime<Utc>> {
        match &self.rule {
            Rule::Cron(line) => line.next_after(after, self.zone.0),
            Rule::Every { period, from } => {
                let period = i64::try_from(period.0.as_millis()).ok()?;
                let passed = (after - *from).num_milliseconds().max(0) / period;
                from.checked_add_signed(TimeDelta::milliseconds((passed + 1) * period))
            }
            Rule::Once(at) => (*at > after).then_some(*at),
        }
    }

    pub fn runs_after(&self, after: DateTime<Utc>) -> impl Iterator<Item = DateTime<Utc>> {
        std::iter::successors(self.next_after(after), |last| self.next_after(*last))
    }

    /// What has come due from `first` up to `now`.
    pub fn backlog(&self, first: DateTime<Utc>, now: DateTime<Utc>) -> Backlog {
        let due = |after| self.runs_after(after).take_while(|at| *at <= now);
        let (earlier, latest) = (1..=MOST_MISSED).zip(due(first)).last().unwrap_or((0, first));
        // Past the count's limit, all that matters is whether one is recent enough to run.
        Backlog { latest: due(latest.max(now - GRACE)).last().unwrap_or(latest), earlier }
    }

    /// Times on the wall stay as they are.
    pub fn move_to(&mut self, zone: Zone) {
        // A task that was stored before dates were bounded may lie outside the years.
        if let Rule::Once(at) = &mut self.rule
            && YEARS.contains(&at.year())
        {
            *at = wall_clock::first_instant(at.with_timezone(&self.zone.0).naive_local(), zone.0).unwrap_or(*at);
        }
        self.zone = zone;
    }

    pub fn includes(&self, at: DateTime<Utc>) -> bool {
        self.next_after(at - TimeDelta::milliseconds(1)) == Some(at)
    }

    pub fn period(&self) -> Option<Duration> {
        if let Rule::Every { period, .. } = self.rule { Some(period.0) } else { None }
    }

    fn local(&self, at: DateTime<Utc>) -> String {
        format!("{} ({})", at.with_timezone(&self.zone.0).format("%Y-%m-%d %H:%M"), self.zone)
    }
}

fn check_year(year: i32) -> Result<(), String> {
    if YEARS.contains(&year) {
        return Ok(());
    }
    Err(format!("That date is out of range. Give one in the years {} to {}, in UTC.", YEARS.start(), YEARS.end()))
}

/// In a form that [`Schedule::parse`] takes.
impl fmt::Display for Schedule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.rule {
            Rule::Cron(line) => line.fmt(f),
            Rule::Every { period, .. } => write!(f, "every {period}"),
            Rule::Once(at) => at.with_timezone(&self.zone.0).format("%FT%T%:z").fmt(f),
        }
    }
}
