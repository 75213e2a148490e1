//! Notices when one sandbox takes up too much of the disk.
//!
//! Walking a group's files is slow, and asking for the disk's free space is not. So the free space is watched, and the
//! files are walked when enough of it has gone that the group could be over its limit.

use std::time::Duration;

use tokio::{
    sync::watch,
    time::{Instant, sleep},
};

use super::docker::Docker;
use crate::{
    config::Home,
    disk::{self, Space, Usage},
    incidents,
    names::GroupName,
};

const TICK: Duration = Duration::from_millis(250);
/// Another group's deletions can hide this one's growth, so its files are also walked this often.
const ROUTINE_WALK: Duration = Duration::from_secs(30);
/// After a walk, the next waits for this many times as long as it took.
const REST_FACTOR: u32 = 4;
/// How long after a turn the sandbox is asked whether anything still runs in it, and how often after that.
const FIRST_IDLE_CHECK: Duration = Duration::from_secs(1);
const LATER_IDLE_CHECKS: Duration = Duration::from_secs(30);
/// What a sandbox may add when there is no room left, so that a turn can still run and delete files.
const SLACK: u64 = 2 << 20;
/// More than the database grows by in one tick.
const NOTABLE_FALL: u64 = 2 << 20;
/// The engine's init and the runner.
const OWN_PROCESSES: usize = 2;

/// Why a sandbox must be stopped.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Excess {
    OverLimit(Usage),
    DiskNearlyFull,
}

pub struct DiskWatch {
    pub home: Home,
    pub group: GroupName,
    pub limit: u64,
    pub docker: Docker,
    pub container_id: String,
    /// Whether the sandbox has a turn.
    pub busy: watch::Receiver<bool>,
}

#[derive(Clone, Copy)]
struct Reading {
    usage: Usage,
    /// As it was just before the walk.
    space: [Space; 2],
}

impl DiskWatch {
    /// Returns only if the sandbox must be stopped. It rests while the sandbox has no turn and no other process.
    pub async fn run(mut self) -> Excess {
        let earlier = disk::last_usage(&self.home, &self.group);
        let mut walk = self.walk().await;
        let mut smallest = earlier.unwrap_or(walk.reading.usage).bytes;
        let mut next_idle_check = Instant::now() + FIRST_IDLE_CHECK;
        let mut drain = Drain { space: walk.reading.space, falls: 0 };
        loop {
            let space = Space::of_home(&self.home);
            if drain.goes_on(space) {
                return Excess::DiskNearlyFull;
            }
            if let Some(excess) = judge(smallest, walk.reading, self.limit) {
                return excess;
            }
            smallest = smallest.min(walk.reading.usage.bytes);
            walk.note(space);
            if walk.is_outdated(space, self.limit) {
                walk = self.walk().await;
                continue;
            }

            if self.busy.has_changed().unwrap_or(false) || *self.busy.borrow() {
                self.busy.mark_unchanged();
                next_idle_check = Instant::now() + FIRST_IDLE_CHECK;
            } else if next_idle_check <= Instant::now() {
                next_idle_check = Instant::now() + LATER_IDLE_CHECKS;
                if self.docker.count_processes(&self.container_id).await.is_some_and(|count| count <= OWN_PROCESSES) {
                    walk = self.walk().await;
                    if let Some(excess) = judge(smallest, walk.reading, self.limit) {
                        return excess;
                    }
                    let _ = self.busy.changed().await;
                    self.busy.mark_changed();
                }
            }
            sleep(TICK).await;
        }
    }

    async fn walk(&self) -> Walk {
        let began = Instant::now();
        let space = Space::of_home(&self.home);
        let home = self.home.clone();
        let group = self.group.clone();
        let limit = self.limit;
        let measured = incidents::contain_blocking(move || Ok(disk::measure(&home, &group, limit))).await;
        let usage = measured.unwrap_or(Usage { bytes: 0, inherited: None });
        Walk { reading: Reading { usage, space }, most_free: space, ended: Instant::now(), took: began.elapsed() }
    }
}

struct Walk {
    reading: Reading,
    /// The most that has been free since, so that growth after a deletion is seen.
    most_free: [Space; 2],
    ended: Instant,
    took: Duration,
}

impl Walk {
    fn note(&mut self, space: [Space; 2]) {
        for (most, now) in self.most_free.iter_mut().zip(space) {
            most.free = most.free.max(now.free);
        }
    }

    fn is_outdated(&self, space: [Space; 2], limit: u64) -> bool {
        let age = self.ended.elapsed();
        if age < TICK.max(self.took * REST_FACTOR) || (space == self.reading.space && space == self.most_free) {
            return false;
        }
        let gone = space_gone(self.most_free, space);
        // A group that is over already is walked at every change, because a deletion lowers what it is allowed.
        let could_be_over = self.reading.usage.bytes.saturating_add(gone) > self.reading.usage.ceiling(limit);
        let eats_the_reserve = gone > 0 && space.into_iter().any(Space::is_low);
        could_be_over || eats_the_reserve || age > ROUTINE_WALK
    }
}

/// The last resort against what a walk does not see, such as a deleted file that is still being written.
struct Drain {
    space: [Space; 2],
    /// How many times in a row the free space has fallen with half of the reserve gone.
    falls: u32,
}

impl Drain {
    fn goes_on(&mut self, space: [Space; 2]) -> bool {
        let is_critical = space.iter().any(|space| space.free < space.reserve / 2);
        let has_fallen = space_gone(self.space, space) > NOTABLE_FALL;
        self.falls = if is_critical && has_fallen { self.falls + 1 } else { 0 };
        self.space = space;
        self.falls >= 2
    }
}

/// One file system that holds both folders counts twice, which only brings a walk forward.
fn space_gone(before: [Space; 2], after: [Space; 2]) -> u64 {
    let gone = before.into_iter().zip(after).map(|(before, after)| before.free.saturating_sub(after.free));
    gone.fold(0, u64::saturating_add)
}

/// The size that the group may reach. `smallest` is the smallest size that it has had in this sandbox's life.
fn allowance(smallest: u64, now: Reading, limit: u64) -> u64 {
    let ceiling = now.usage.ceiling(limit);
    if smallest > ceiling { smallest.saturating_add(SLACK) } else { ceiling }
}

fn judge(smallest: u64, now: Reading, limit: u64) -> Option<Excess> {
    if now.usage.bytes > allowance(smallest, now, limit) {
        return Some(Excess::OverLimit(now.usage));
    }
    let has_grown = now.usage.bytes > smallest.saturating_add(SLACK);
    let is_low = now.space.into_iter().any(Space::is_low);
    (is_low && has_grown).then_some(Excess::DiskNearlyFull)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Both in MiB, on a disk with a reserve of 1,000.
    fn reading(used: u64, free: u64) -> Reading {
        let space = Space { free: free << 20, reserve: 1000 << 20 };
        Reading { usage: Usage { bytes: used << 20, inherited: None }, space: [space; 2] }
    }

    #[test]
    fn a_sandbox_is_stopped_for_its_own_growth_and_can_always_delete() {
        let verdict = |start: Reading, now| match judge(start.usage.bytes, now, 100 << 20) {
            None => "goes on",
            Some(Excess::OverLimit(_)) => "over its limit",
            Some(Excess::DiskNearlyFull) => "disk nearly full",
        };
        for (start, now, expected) in [
            (reading(0, 5000), reading(100, 4900), "goes on"),
            (reading(99, 5000), reading(101, 4998), "over its limit"),
            (reading(300, 5000), reading(301, 4999), "goes on"),
            (reading(300, 5000), reading(320, 4980), "over its limit"),
            (reading(0, 1020), reading(50, 970), "disk nearly full"),
            (reading(10, 1020), reading(10, 700), "goes on"),
            (reading(10, 400), reading(11, 399), "goes on"),
        ] {
            assert_eq!(verdict(start, now), expected, "{:?} to {:?}", start.usage, now.usage);
        }
    }

    #[test]
    fn a_steady_drain_of_the_reserve_counts_and_one_fall_does_not() {
        let mut drain = Drain { space: reading(0, 2000).space, falls: 0 };
        let verdicts = [900, 600, 400, 400, 300, 200].map(|free| drain.goes_on(reading(0, free).space));
        assert_eq!(verdicts, [false, false, false, false, false, true]);
    }
}
