//! Reads a schedule as people write it.

use chrono::{DateTime, Datelike, Days, Month, Months, NaiveDate, NaiveTime, SubsecRound, Timelike, Utc, Weekday};
use chrono_tz::Tz;

use super::{Rule, check_year, wall_clock::first_instant};
use crate::config::Span;

const MAX_BYTES: usize = 500;
pub const FORMS: &str = "Write a cron line (`0 9 * * 1-5`), an interval (`every 90 minutes`), days and a time \
                     (`every weekday at 9:00`), or one time (`in 2h`, `tomorrow 5pm`, `2027-03-01 09:00`).";

pub fn rule(text: &str, zone: Tz, now: DateTime<Utc>) -> Result<Rule, String> {
    if text.len() > MAX_BYTES {
        return Err(format!("A schedule has at most {MAX_BYTES} bytes. {FORMS}"));
    }
    let text = text.trim_matches(|c: char| c.is_whitespace() || "\u{feff}\"'`".contains(c)).replace(['–', '‑'], "-");
    let lower = text.to_lowercase();
    let words: Vec<&str> = lower.split_whitespace().collect();
    let numeric = |word: &str| word.chars().all(|c| c.is_ascii_digit() || "*,-/".contains(c));
    match words[..] {
        ["every" | "each" | "@every", ref rest @ ..] => repeating(rest, now),
        ["hourly"] => "@hourly".parse().map(Rule::Cron),
        ["daily" | "weekdays" | "weekends", ..] => repeating(&words, now),
        [days, ..] if days.trim_end_matches(',').ends_with("days") && weekday(days.trim_end_matches(',')).is_some() => {
            repeating(&words, now)
        }
        ["in", ref rest @ ..] => match calendar_days(rest, zone, now) {
            Some(at) => Ok(Rule::Once(at)),
            None => Ok(Rule::Once(now.trunc_subsecs(3) + span(rest)?.0)),
        },
        [minute, hour, _, _, ..] if numeric(minute) && numeric(hour) => text.parse().map(Rule::Cron),
        _ if text.starts_with('@') || text.contains('*') => text.parse().map(Rule::Cron),
        _ => moment(&text, zone, now).map(Rule::Once),
    }
}

fn span(words: &[&str]) -> Result<Span, String> {
    let words =
        words.iter().filter(|word| **word != "and").map(|word| if matches!(*word, "a" | "an") { "1" } else { word });
    let text = words.collect::<Vec<_>>().join(" ");
    if ["mo", "year", "yr"].iter().any(|unit| text.contains(unit)) && !text.contains("morn") {
        return Err("Months and years differ in length. Write a date, or a cron line such as `0 9 1 * *`.".into());
    }
    let counted = if text.starts_with(char::is_alphabetic) { format!("1 {text}") } else { text.clone() };
    counted.parse().map_err(|_| format!("{text:?} is not a length of time with its unit. {FORMS}"))
}

/// "In 5 days" is the same time on the wall, whatever the clock does meanwhile.
fn calendar_days(words: &[&str], zone: Tz, now: DateTime<Utc>) -> Option<DateTime<Utc>> {
    let [count, unit] = words else { return None };
    let count: u16 = if *count == "a" { 1 } else { count.parse().ok().filter(|count| (1..=5000).contains(count))? };
    let wall = now.trunc_subsecs(0).with_timezone(&zone).naive_local();
    let later = match unit.trim_end_matches('s') {
        "day" => wall.checked_add_days(Days::new(count.into())),
        "week" => wall.checked_add_days(Days::new(7 * u64::from(count))),
        "month" => wall.checked_add_months(Months::new(count.into())),
        "year" => wall.checked_add_months(Months::new(12 * u32::from(count))),
        _ => None,
    };
    first_instant(later?, zone)
}

fn repeating(words: &[&str], now: DateTime<Utc>) -> Result<Rule, String> {
    let text = words.join(" ");
    let (days, time) = split_time(&text);
    let named = days.iter().map(|day| match *day {
        "day" | "daily" | "morning" => Some("*".into()),
        "weekday" | "weekdays" => Some("MON-FRI".into()),
        "weekend" | "weekends" => Some("SAT,SUN".into()),
        days => days
            .split('-')
            .map(|day| Some(weekday(day)?.to_string().to_uppercase()))
            .collect::<Option<Vec<_>>>()
            .map(|days| days.join("-")),
    });
    match (named.collect::<Option<Vec<String>>>().filter(|days| !days.is_empty()), time) {
        (Some(days), Some(time)) => {
            format!("{} {} * * {}", time.minute(), time.hour(), days.join(",")).parse().map(Rule::Cron)
        }
        (Some(_), None) if text != "day" => Err(format!("`{text}` needs a time of day, as in `every monday at 9:00`.")),
        (None, Some(_)) => Err(format!("`every {text}` is not days and one time. {FORMS}")),
        _ => {
            let period = span(words)?;
            if period.0.as_secs() == 0 {
                return Err("The shortest interval is one second.".into());
            }
            Ok(Rule::Every { period, from: now.trunc_subsecs(3) })
        }
    }
}

/// One time. Without an offset it is in `zone`, and without a date it is the next one after `now`.
pub fn moment(text: &str, zone: Tz, now: DateTime<Utc>) -> Result<DateTime<Utc>, String> {
    let upper = text.trim().to_uppercase();
    let with_offset = upper.replace(" UTC", "Z").replacen('T', " ", 1);
    let exact = ["%F %T%.f%#z", "%F %R%#z"].iter().find_map(|form| DateTime::parse_from_str(&with_offset, form).ok());
    if let Some(at) = exact {
        check_year(at.to_utc().year())?;
        return Ok(at.to_utc());
    }
    let lower = match upper.split_once('T') {
        Some((date, time)) if date.parse::<NaiveDate>().is_ok() => format!("{date} {time}"),
        _ => upper,
    }
    .to_lowercase();
    let unknown = || format!("{text:?} is not a schedule. {FORMS}");
    let (words, time) = split_time(&lower);
    let today = now.with_timezone(&zone).date_naive();
    let coming = || today.iter_days().take(8);
    let dates: Vec<NaiveDate> = match words[..] {
        [] if time.is_some() => coming().collect(),
        ["today"] => vec![today],
        ["tomorrow"] => vec![today + Days::new(1)],
        [day] if weekday(day).is_some() => coming().filter(|date| Some(date.weekday()) == weekday(day)).collect(),
        ["next", day] if weekday(day).is_some() => {
            coming().skip(1).filter(|date| Some(date.weekday()) == weekday(day)).collect()
        }
        [day, ref date @ ..] if weekday(day).is_some() => {
            let dates = worded_dates(date, today.year()).ok_or_else(unknown)?;
            dates.into_iter().filter(|date| Some(date.weekday()) == weekday(day)).collect()
        }
        [date] => vec![numeric_date(date)?.ok_or_else(unknown)?],
        _ => worded_dates(&words, today.year()).ok_or_else(unknown)?,
    };
    let time = time.ok_or_else(|| format!("{text:?} has no time of day. Add one, such as 09:00."))?;
    dates.iter().try_for_each(|date| check_year(date.year()))?;
    let instants: Vec<_> = dates.iter().filter_map(|date| first_instant(date.and_time(time), zone)).collect();
    let chosen = instants.iter().find(|at| **at > now).or(instants.first());
    chosen.copied().ok_or_else(|| format!("{text:?} names a date that does not exist."))
}

fn weekday(word: &str) -> Option<Weekday> {
    let names = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];
    let stem = word.strip_suffix('s').filter(|stem| stem.len() >= 3).unwrap_or(word);
    names.iter().find(|name| stem.len() >= 3 && name.starts_with(stem))?.parse().ok()
}

/// Takes the time of day out of the words. A bare number is an hour only after "at".
fn split_time(text: &str) -> (Vec<&str>, Option<NaiveTime>) {
    let mut words: Vec<&str> =
        text.split([' ', '\t', '\u{a0}', '\u{202f}', ',']).filter(|word| !word.is_empty()).collect();
    let found = (0..words.len()).find_map(|index| {
        let half = words.get(index + 1).filter(|next| matches!(**next, "am" | "pm" | "a.m." | "p.m."));
        let word = format!("{}{}", words[index], half.unwrap_or(&"").replace('.', ""));
        Some((index..=index + usize::from(half.is_some()), time_of_day(&word, index > 0 && words[index - 1] == "at")?))
    });
    let time = found.map(|(place, time)| {
        words.drain(place);
        time
    });
    words.retain(|word| !matches!(*word, "at" | "on" | "and" | "of"));
    (words, time)
}

fn time_of_day(word: &str, after_at: bool) -> Option<NaiveTime> {
    let word = match word {
        "noon" => "12:00".into(),
        "midnight" => "0:00".into(),
        word if word.contains(':') => word.into(),
        word if word.ends_with("am") || word.ends_with("pm") => word.replace("am", ":00am").replace("pm", ":00pm"),
        word if after_at => format!("{word}:00"),
        _ => return None,
    };
    ["%R", "%T%.f", "%I:%M%p", "%I:%M:%S%p"].iter().find_map(|form| NaiveTime::parse_from_str(&word, form).ok())
}

/// `None` if it is no date at all.
fn numeric_date(word: &str) -> Result<Option<NaiveDate>, String> {
    let numbers: Option<Vec<u16>> = word.split(['-', '/', '.']).map(|part| part.parse().ok()).collect();
    let date = |year: u16, month: u16, day: u16| NaiveDate::from_ymd_opt(year.into(), month.into(), day.into());
    let readings = match numbers.as_deref() {
        Some(&[year @ 1000..=9999, month, day]) => [date(year, month, day), None],
        Some(&[first, second, year @ 1000..=9999]) => [date(year, second, first), date(year, first, second)],
        Some([_, _] | [_, _, _]) => {
            return Err(format!("{word} is ambiguous. Write a date as 2027-03-01, and a time as 17:30."));
        }
        _ => return Ok(None),
    };
    match readings {
        [Some(one), Some(other)] if one != other => Err(format!("{word} is ambiguous: write {one} or {other}.")),
        [None, None] => Err(format!("{word} is a date that does not exist.")),
        [one, other] => Ok(one.or(other)),
    }
}

/// `1 march 2027` or `march 1st`. Without a year, it gives that day in the coming years.
fn worded_dates(words: &[&str], this_year: i32) -> Option<Vec<NaiveDate>> {
    let day = |word: &str| word.trim_end_matches(char::is_alphabetic).parse().ok();
    let ([first, second], year) = words.split_first_chunk()?;
    let (month, day): (Month, u32) = first.parse().ok().zip(day(second)).or(second.parse().ok().zip(day(first)))?;
    let years = match year {
        [] => this_year..=this_year + 4,
        [year] => year.parse().ok().filter(|year| *year >= 1000).map(|year| year..=year)?,
        _ => return None,
    };
    Some(years.filter_map(|year| NaiveDate::from_ymd_opt(year, month.number_from_month(), day)).collect())
}
