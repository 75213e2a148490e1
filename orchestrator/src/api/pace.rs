//! Slows a client that floods one group, for as long as another group is in use.
//!
//! The message is stored and answered as ever. Only the reply to its `POST` is held, which is what holds a sender back.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, PoisonError},
    time::{Duration, Instant},
};

use crate::names::GroupName;

const INTERVAL: Duration = Duration::from_millis(50);
const LONGEST_HOLD: Duration = Duration::from_secs(5);
/// A group is in use for this long after a message.
const IN_USE: Duration = Duration::from_secs(1);

#[derive(Clone, Default)]
pub struct Pace(Arc<Mutex<Senders>>);

#[derive(Default)]
struct Senders {
    latest: Option<(GroupName, Instant)>,
    /// When a group other than the latest last had a message.
    other: Option<Instant>,
    /// For each group that is held back, its next free moment.
    slots: HashMap<GroupName, Instant>,
}

impl Pace {
    /// How long to hold the reply. `backlog` counts this message, so a client that waits for each answer has 1.
    pub fn hold(&self, group: &GroupName, backlog: u64, now: Instant) -> Duration {
        let mut senders = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, at)) = senders.latest.replace((group.clone(), now)).filter(|(latest, _)| latest != group) {
            senders.other = Some(at);
        }
        if backlog <= 1 || senders.other.is_none_or(|at| now - at > IN_USE) {
            return Duration::ZERO;
        }
        senders.slots.retain(|_, free| *free > now);
        let slot = senders.slots.entry(group.clone()).or_insert(now);
        let hold = (*slot - now).min(LONGEST_HOLD);
        *slot = now + hold + INTERVAL;
        hold
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_group_with_unanswered_messages_is_held_and_only_beside_another() {
        let (pace, start) = (Pace::default(), Instant::now());
        for (group, backlog, at, held) in [
            ("loud", 900, 0, 0),
            ("loud", 901, 0, 0),
            ("quiet", 1, 10, 0),
            ("loud", 902, 10, 0),
            ("loud", 903, 20, 40),
            ("loud", 904, 20, 90),
            ("quiet", 1, 20, 0),
            ("quiet", 1, 21, 0),
            ("loud", 905, 1500, 0),
            ("loud", 906, 1500, 0),
        ] {
            let hold = pace.hold(&group.parse().unwrap(), backlog, start + Duration::from_millis(at));
            assert_eq!(hold.as_millis(), held, "{group} at {at}");
        }
    }
}
