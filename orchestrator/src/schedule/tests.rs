use croner::parser::{CronParser, FixedTimeRule};
use proptest::{prelude::*, test_runner::RngSeed};

use super::*;

/// A Friday, two days before New York's clocks go forward.
const NOW: &str = "2027-03-12T12:00:00-05:00";

fn at(text: &str) -> DateTime<Utc> {
    text.parse().unwrap()
}

fn parse(text: &str, now: &str) -> Result<Schedule, String> {
    Schedule::parse(text, "America/New_York".parse().unwrap(), at(now))
}

/// `expected` is the first runs after `now`, in New York.
fn check(text: &str, now: &str, expected: &str) {
    let schedule = parse(text, now).unwrap_or_else(|error| panic!("{text}: {error}"));
    let stored: Schedule = serde_json::from_value(serde_json::to_value(&schedule).unwrap()).unwrap();
    for schedule in [parse(&schedule.to_string(), now).unwrap(), stored] {
        let runs = schedule.runs_after(at(now)).take(expected.split(", ").count());
        let runs = runs.map(|run| run.with_timezone(&schedule.zone.0).format("%a %m-%d %R %Z").to_string());
        assert_eq!(runs.collect::<Vec<_>>().join(", "), expected, "{text}");
    }
}

#[test]
fn peoples_spellings_mean_what_they_say() {
    for (spellings, expected) in [
        (
            "0 9 * * 1-5|0 9 * * MON-FRI| 0  9 ? * mon–fri\r\n|Every weekday at 9|weekdays 9 AM",
            "Mon 03-15 09:00 EDT, Tue 03-16 09:00 EDT",
        ),
        ("0 9 * * 0|0 9 * * 7|0 9 * * sunday|every Sunday at 9:00", "Sun 03-14 09:00 EDT, Sun 03-21 09:00 EDT"),
        (
            "0 9 * * SAT-MON|every sat, sun and mon at 9am",
            "Sat 03-13 09:00 EST, Sun 03-14 09:00 EDT, Mon 03-15 09:00 EDT, Sat 03-20 09:00 EDT",
        ),
        ("mondays at 9|every mon-wed at 9|next monday at 9|Monday 15 March 2027 9am", "Mon 03-15 09:00 EDT"),
        ("Thursdays at 9|every thurs at 9", "Thu 03-18 09:00 EDT, Thu 03-25 09:00 EDT"),
        ("in 7 days|in a week", "Fri 03-19 12:00 EDT"),
        ("in 1 month", "Mon 04-12 12:00 EDT"),
        ("0 9 13 * 1", "Sat 03-13 09:00 EST, Mon 03-15 09:00 EDT"),
        ("0 9 */2 * 1", "Mon 03-15 09:00 EDT, Mon 03-29 09:00 EDT"),
        ("@daily|@MIDNIGHT|every day at midnight|daily 12am", "Sat 03-13 00:00 EST, Sun 03-14 00:00 EST"),
        ("every 90 minutes|every 1h30m|EVERY 1 hour and 30 mins", "Fri 03-12 13:30 EST, Fri 03-12 15:00 EST"),
        ("every hour|hourly", "Fri 03-12 13:00 EST"),
        (
            "in 2h|in 2 hours|2pm|at 14|today 2:00 p.m.|2027-03-12T19:00Z|2027-03-12 20:00:00+01:00",
            "Fri 03-12 14:00 EST",
        ),
        ("9am|tomorrow at 9|Saturday 09:00|march 13th 9am", "Sat 03-13 09:00 EST"),
        (
            "2027-03-25 09:00|2027-03-25T09:00:00|25/03/2027 9:00|3/25/2027 9am|25 March 2027, 09:00",
            "Thu 03-25 09:00 EDT",
        ),
    ] {
        spellings.split('|').for_each(|text| check(text, NOW, expected));
    }
}

#[test]
fn a_time_in_a_gap_runs_once_just_after_it_and_one_in_an_overlap_runs_once() {
    let autumn = "2027-11-07T00:10:00-04:00";
    check("30 2 * * *", NOW, "Sat 03-13 02:30 EST, Sun 03-14 03:00 EDT, Mon 03-15 02:30 EDT");
    check("*/20 2 14 3 *", NOW, "Sun 03-14 03:00 EDT, Tue 03-14 02:00 EDT");
    check("2027-03-14 02:30", NOW, "Sun 03-14 03:00 EDT");
    check("30 1 * * *", autumn, "Sun 11-07 01:30 EDT, Mon 11-08 01:30 EST");
    check("30 1 * * *", "2027-11-07T01:10:00-05:00", "Mon 11-08 01:30 EST");
    check("0 * * * *", autumn, "Sun 11-07 01:00 EDT, Sun 11-07 01:00 EST, Sun 11-07 02:00 EST");
}

#[test]
fn what_cannot_run_is_refused_with_the_reason() {
    for (text, reason) in [
        ("04/05/2027 09:00", "write 2027-05-04 or 2027-04-05"),
        ("4/5 9am", "ambiguous"),
        ("2027-03-01 09:00", "in the past"),
        ("today 9am", "in the past"),
        ("0 0 30 2 *", "never fires"),
        ("2028-02-30 09:00", "does not exist"),
        ("2028-02-01", "no time of day"),
        ("0 0 9 * * 1", "five fields"),
        ("61 9 * * *", "The minute"),
        ("*/0 9 * * *", "The minute"),
        ("0 9 * * 8", "The weekday"),
        ("@reboot", "@hourly"),
        ("every 10", "with its unit"),
        ("in 0s", "not a length of time"),
        ("every day at 9am and 5pm", "days and one time"),
        ("every 0s", "not a length of time"),
        ("every 5ms", "shortest"),
        ("every month", "cron line"),
        ("every monday", "time of day"),
        ("", "not a schedule"),
    ] {
        let error = parse(text, NOW).unwrap_err();
        assert!(error.contains(reason), "{text}: {error}");
    }
}

#[test]
fn an_interval_does_not_drift_and_a_backlog_is_counted_in_bounded_time() {
    let (schedule, first) = (parse("every 10m", NOW).unwrap(), at("2027-03-12T17:10:00Z"));
    assert_eq!(schedule.next_after(at("2027-03-12T17:13:07Z")), Some(at("2027-03-12T17:20:00Z")));
    assert_eq!(schedule.backlog(first, at("2027-03-12T17:12:00Z")), Backlog { latest: first, earlier: 0 });
    let after = |now| schedule.backlog(first, at(now));
    assert_eq!(after("2027-03-15T17:15:00Z"), Backlog { latest: at("2027-03-15T17:10:00Z"), earlier: 432 });
    assert_eq!(after("2037-03-15T17:15:00Z"), Backlog { latest: at("2037-03-15T17:10:00Z"), earlier: MOST_MISSED });
}

fn field(low: u32, high: u32) -> impl Strategy<Value = String> {
    (0..5, low..=high, low..=high).prop_map(|(form, a, b)| match form {
        0 => "*".into(),
        1 => a.to_string(),
        2 => format!("{a},{b}"),
        3 => format!("{}-{}", a.min(b), a.max(b)),
        _ => format!("{}-{}/2", a.min(b), a.max(b)),
    })
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 1500, ..ProptestConfig::default() })]

    #[test]
    fn a_cron_line_agrees_with_croner_around_clock_changes(
        fields in (field(0, 59), field(0, 4), prop_oneof![3 => Just("*".to_owned()), 1 => field(1, 28)], field(0, 6)),
        (zone, change) in prop::sample::select(vec![
            ("America/New_York", "2027-03-14T07:00:00Z"), ("America/New_York", "2027-11-07T06:00:00Z"),
            ("Europe/Berlin", "2027-10-31T01:00:00Z"), ("Australia/Lord_Howe", "2027-10-02T15:30:00Z"),
            ("Australia/Lord_Howe", "2027-04-03T15:00:00Z"), ("America/Santiago", "2027-09-05T04:00:00Z"),
        ]),
        minutes in -200..100_i64,
    ) {
        let (minute, hour, day, weekday) = fields;
        let (line, now) = (format!("{minute} {hour} {day} * {weekday}"), at(change) + TimeDelta::minutes(minutes));
        let schedule = Schedule::parse(&line, zone.parse().unwrap(), now).unwrap();
        let rule = if hour == "*" { FixedTimeRule::NoWildcard } else { FixedTimeRule::All };
        let oracle = CronParser::builder().fixed_time_rule(rule).build().parse(&line).unwrap();
        let mut last = now.with_timezone(&schedule.zone.0);
        for run in schedule.runs_after(now).take(8) {
            last = oracle.find_next_occurrence(&last, false).unwrap();
            prop_assert_eq!(run, last, "{}", line);
        }
    }

    #[test]
    fn no_text_makes_the_parser_panic(text in "(every |in |at |@|[0-9]{1,12}|[-*/:,. ]|am|pm|T|é|mon|march|h|y){0,10}") {
        if let Ok(schedule) = parse(&text, NOW) {
            prop_assert!(schedule.next_after(at(NOW)) > Some(at(NOW)));
        }
    }
}

/// The words of schedules, and numbers at the edges of every type that holds one.
const PIECES: &str = "(every|each|in|at|on|and|a|next|today|tomorrow|daily|weekdays|mon|fridays|mon-fri|sun-sat|march|\
                      feb|noon|am|pm|days?|weeks?|months?|years?|h|m|s|ms|ns|T|Z| UTC|@daily|@every|\\*|\\?|L|#|[-+/.,:]| |\
                      0|1|7|12|23|29|31|59|60|255|5000|9998|9999|65535|262142|4294967296|18446744073709551615|\
                      2027-03-01|262142-12-31|23:59|\\+14:00|İ|ß|–|\u{a0})";

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 3000, ..ProptestConfig::default() })]

    #[test]
    fn fuzz_any_text_is_refused_or_gives_a_schedule_that_can_be_moved_stored_and_shown(
        text in proptest::string::string_regex(&format!(
            "((every|in) ({PIECES} ?){{1,4}})|(({PIECES} ?){{1,8}})|(([-0-9*/,]{{1,4}} ){{2}}((\\*|[-0-9*/,]{{1,4}}|{PIECES}) ){{3}})"
        )).unwrap(),
        from in proptest::sample::select(&chrono_tz::TZ_VARIANTS[..]),
        to in proptest::sample::select(&chrono_tz::TZ_VARIANTS[..]),
    ) {
        let now = DateTime::from_timestamp(1_800_000_000, 0).unwrap();
        let Ok(mut schedule) = Schedule::parse(&text, Zone(from), now) else { return Ok(()) };
        let first = schedule.next_after(now).unwrap();
        prop_assert!(first > now && schedule.includes(first));
        schedule.move_to(Zone(to));
        let stored: Schedule = serde_json::from_str(&serde_json::to_string(&schedule).unwrap()).unwrap();
        prop_assert_eq!(stored.to_string(), schedule.to_string());
        prop_assert!(stored.runs_after(now).take(3).is_sorted());
    }
}
