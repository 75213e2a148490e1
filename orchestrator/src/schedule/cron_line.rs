//! A line as crontab means it, on top of the `cron` crate, which means something else by it.
//!
//! That crate wants seconds, calls Sunday 1, needs both the day and the weekday to match, and mishandles clock changes.
//! So it is given translated fields, and asked only about a clock that never changes.

use std::{collections::BTreeSet, fmt, str::FromStr};

use chrono::{DateTime, NaiveDateTime, TimeDelta, Utc, Weekday};
use chrono_tz::Tz;
use cron::TimeUnitSpec;

use super::wall_clock::{all_instants, first_instant};
use crate::names::serde_as_text;

/// No zone puts its clock back by more.
const LONGEST_OVERLAP: TimeDelta = TimeDelta::hours(3);

#[derive(Clone, Debug)]
pub struct CronLine {
    text: String,
    /// It fires when any of these does.
    parts: Vec<cron::Schedule>,
}

impl FromStr for CronLine {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.split_whitespace().collect::<Vec<_>>().join(" ");
        let line = match text.to_lowercase().as_str() {
            "@hourly" => "0 * * * *".into(),
            "@daily" | "@midnight" => "0 0 * * *".into(),
            "@weekly" => "0 0 * * 0".into(),
            "@monthly" => "0 0 1 * *".into(),
            "@yearly" | "@annually" => "0 0 1 1 *".into(),
            name if name.starts_with('@') => {
                return Err(format!("`{text}` is none of @hourly, @daily, @weekly, @monthly and @yearly."));
            }
            line => line.replace('?', "*"),
        };
        let [minute, hour, day, month, weekday] = line.split(' ').collect::<Vec<_>>()[..] else {
            return Err(format!("`{text}` must have five fields: minute, hour, day, month and weekday."));
        };
        let wrong = |name: &str, range: &str| {
            format!("The {name} in `{text}` must be {range}, or a list, range or step of those.")
        };
        let weekdays = weekdays(weekday).ok_or_else(|| wrong("weekday", "*, 0 to 7 or SUN to SAT"))?;
        let fields = [
            ("minute", "*, 0 to 59"),
            ("hour", "*, 0 to 23"),
            ("day", "*, 1 to 31"),
            ("month", "*, 1 to 12 or JAN to DEC"),
        ];
        for (place, (field, (name, range))) in [minute, hour, day, month].into_iter().zip(fields).enumerate() {
            let mut alone = ["*"; 5];
            alone[place] = field;
            cron::Schedule::from_str(&format!("0 {}", alone.join(" "))).map_err(|_| wrong(name, range))?;
        }
        // As in crontab: if both name days, either will do.
        let days = match day.starts_with('*') || weekday.starts_with('*') {
            true => vec![(day, weekdays.as_str())],
            false => vec![(day, "*"), ("*", &weekdays)],
        };
        let parts = days.iter().map(|(day, weekdays)| format!("0 {minute} {hour} {day} {month} {weekdays}").parse());
        Ok(Self { parts: parts.collect::<Result<_, cron::error::Error>>().map_err(|error| error.to_string())?, text })
    }
}

/// The field as a list in the crate's numbers.
fn weekdays(field: &str) -> Option<String> {
    let number = |text: &str| match text.parse::<Weekday>() {
        Ok(day) => Some(day.num_days_from_sunday()),
        Err(_) => text.parse().ok().filter(|number| *number <= 7),
    };
    let mut days = BTreeSet::new();
    for item in field.split(',') {
        let (range, step) = item.split_once('/').unwrap_or((item, "1"));
        let (first, last) = match range.split_once('-') {
            Some((first, last)) => (number(first)?, number(last)?),
            None if range == "*" => (0, 6),
            None => (number(range)?, if range == item { number(range)? } else { 7 }),
        };
        let last = if last < first { last + 7 } else { last };
        days.extend((first..=last).step_by(step.parse().ok().filter(|step| *step > 0)?).map(|day| day % 7 + 1));
    }
    Some(days.iter().map(u32::to_string).collect::<Vec<_>>().join(","))
}

impl CronLine {
    /// A line that fires in every hour keeps its pace through a clock change. Any other runs each of its times once.
    pub fn next_after(&self, after: DateTime<Utc>, zone: Tz) -> Option<DateTime<Utc>> {
        let wall = |at: DateTime<Utc>| at.with_timezone(&zone).naive_local();
        if !self.parts.iter().all(|part| part.hours().is_all()) {
            return self.walls_after(wall(after)).filter_map(|wall| first_instant(wall, zone)).find(|at| *at > after);
        }
        // If the clock is about to go back, an earlier time on the wall is still to come.
        let start = wall(after).min(wall(after + LONGEST_OVERLAP) - LONGEST_OVERLAP);
        let mut best = None;
        for [first, second] in self.walls_after(start).map(|wall| all_instants(wall, zone)) {
            best = [best, first, second].into_iter().flatten().filter(|at| *at > after).min();
            if first > Some(after) {
                break;
            }
        }
        best
    }

    fn walls_after(&self, wall: NaiveDateTime) -> impl Iterator<Item = NaiveDateTime> {
        let next = |wall: &NaiveDateTime| {
            self.parts.iter().filter_map(|part| part.after(&wall.and_utc()).next()).min().map(|at| at.naive_utc())
        };
        std::iter::successors(next(&wall), next)
    }
}

impl fmt::Display for CronLine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.text.fmt(f)
    }
}

serde_as_text!(CronLine);
