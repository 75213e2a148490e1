//! Turns what a clock on the wall shows into an instant, across the changes of daylight saving.

use chrono::{DateTime, NaiveDateTime, TimeZone, Utc};
use chrono_tz::{GapInfo, Tz};

/// The first instant that shows `wall`. For a time that the clock skips, it is the end of the gap.
pub fn first_instant(wall: NaiveDateTime, zone: Tz) -> Option<DateTime<Utc>> {
    zone.from_local_datetime(&wall).earliest().or_else(|| GapInfo::new(&wall, &zone)?.end).map(|at| at.to_utc())
}

/// Every instant that shows `wall`: none in a gap, and two in an overlap.
pub fn all_instants(wall: NaiveDateTime, zone: Tz) -> [Option<DateTime<Utc>>; 2] {
    let instants = zone.from_local_datetime(&wall);
    [instants.earliest(), instants.latest()].map(|at| at.map(|at| at.to_utc()))
}
