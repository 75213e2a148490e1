//! The queue as a pure state machine: events and the time go in, commands come out.
//!
//! It holds nothing that the store cannot give it again. It assumes that each group's events arrive in the order in
//! which they happened, and that its commands are carried out in the order given.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use creel_protocol::ConversationId;

use crate::{
    names::GroupName,
    store::{Due, Priority},
};

/// Time since any fixed start.
pub type Moment = Duration;

/// How many conversations of one group run side by side. Background work leaves one place for a person.
pub const PARALLEL_TURNS: usize = 4;
/// How often a turn is tried while its sandbox keeps dying.
pub const ATTEMPTS: u32 = 5;
/// Background work queues as if it had come this much later, so people go first and it still cannot starve.
const BACKGROUND_HANDICAP: Duration = Duration::from_secs(60);
/// From `_close` to a kill.
const CLOSE_GRACE: Duration = Duration::from_secs(10);
/// From telling a runner to stop a turn to a kill.
const STOP_GRACE: Duration = Duration::from_secs(5);
const MAX_BACKOFF: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub max_sandboxes: usize,
    pub idle_timeout: Duration,
    pub turn_timeout: Duration,
    pub retry_delay: Duration,
}

#[derive(Clone, Debug)]
pub enum Event {
    /// All of the group's unsettled work, as the store has it now.
    Work(Vec<Due>),
    /// A turn is over, and this is the work that is left.
    TurnEnded(ConversationId, Vec<Due>),
    Started,
    StartFailed,
    /// A sandbox from an earlier orchestrator, with the conversations that it is running.
    Adopted {
        running: Vec<ConversationId>,
        closing: bool,
    },
    /// The sandbox's settings are out of date.
    Stale,
    /// The sandbox has more than it may, and is being killed. That is no fault of its turns.
    Revoked,
    /// A person has stopped this conversation's turn, and the runner has been told.
    Interrupted(ConversationId),
    /// The worker follows this with `Work`.
    Gone,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Command {
    /// Answered by `Started` or `StartFailed`.
    Start,
    /// Both are answered by `Gone`.
    Close,
    Kill,
    /// Answered by `TurnEnded` or `Gone`.
    Run(ConversationId),
    FollowUp(ConversationId),
    /// Answered by `TurnEnded`.
    GiveUp(ConversationId, Cause),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Cause {
    Deadline,
    Crashes,
}

pub type Commands = Vec<(GroupName, Command)>;

/// A place in line. The ticket orders those that came at the same moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Rank(Moment, u64);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Sandbox {
    /// After a failed start, the next waits for `not_before`.
    None {
        not_before: Moment,
    },
    Starting,
    Up {
        idle_since: Moment,
        served: bool,
        stale: bool,
    },
    Closing {
        kill_at: Moment,
    },
    Killing,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Turn {
    Waiting {
        not_before: Moment,
    },
    /// A guest started ahead of a waiting group, because another turn held the sandbox anyway.
    Running {
        deadline: Moment,
        guest: bool,
    },
    /// Past its deadline; its sandbox is being killed.
    Overdue,
    /// It has been stopped, and holds its conversation until the runner lets go or is killed.
    Stopping {
        kill_at: Moment,
    },
    GivingUp,
}

#[derive(Clone, Copy, Debug)]
struct Conversation {
    turn: Turn,
    priority: Priority,
    arrived: Rank,
    failures: u32,
    /// Has input that its running turn has not been offered.
    follow_up: bool,
}

impl Conversation {
    fn is_running(&self) -> bool {
        matches!(self.turn, Turn::Running { .. } | Turn::Overdue | Turn::Stopping { .. })
    }

    fn rank(&self) -> Rank {
        let handicap = if self.priority == Priority::Background { BACKGROUND_HANDICAP } else { Duration::ZERO };
        Rank(self.arrived.0 + handicap, self.arrived.1)
    }

    /// The last attempt has the sandbox to itself, so that no turn is given up for another's fault.
    fn runs_alone(&self) -> bool {
        self.failures + 1 == ATTEMPTS
    }
}

#[derive(Debug)]
struct Group {
    sandbox: Sandbox,
    failed_starts: u32,
    conversations: BTreeMap<ConversationId, Conversation>,
}

impl Group {
    fn running(&self) -> impl Iterator<Item = &Conversation> {
        self.conversations.values().filter(|conversation| conversation.is_running())
    }

    fn ready(&self, now: Moment) -> impl Iterator<Item = (Rank, ConversationId)> {
        self.conversations.iter().filter_map(move |(id, conversation)| match conversation.turn {
            Turn::Waiting { not_before } if not_before <= now => Some((conversation.rank(), *id)),
            _ => None,
        })
    }

    fn rank(&self, now: Moment) -> Option<Rank> {
        self.ready(now).map(|(rank, _)| rank).min()
    }
}

pub struct Queue {
    limits: Limits,
    /// Only groups with work or a sandbox.
    groups: BTreeMap<GroupName, Group>,
    tickets: u64,
    shutting_down: bool,
}

impl Queue {
    pub fn new(limits: Limits) -> Self {
        Self { limits, groups: BTreeMap::new(), tickets: 0, shutting_down: false }
    }

    /// Takes note of an event. [`Self::plan`] acts on it.
    pub fn handle(&mut self, now: Moment, name: &GroupName, event: Event) {
        let (limits, tickets) = (self.limits, &mut self.tickets);
        let mut arrive = |priority| {
            *tickets += 1;
            let turn = Turn::Waiting { not_before: now };
            Conversation { turn, priority, arrived: Rank(now, *tickets), failures: 0, follow_up: false }
        };
        let backoff = |failures: u32| {
            now + limits
                .retry_delay
                .saturating_mul(2_u32.saturating_pow(failures - 1))
                .min(MAX_BACKOFF.max(limits.retry_delay))
        };
        let group = self.groups.entry(name.clone()).or_insert_with(|| Group {
            sandbox: Sandbox::None { not_before: now },
            failed_starts: 0,
            conversations: BTreeMap::new(),
        });
        if let Event::TurnEnded(id, _) = &event {
            group.conversations.remove(id);
            if let Sandbox::Up { idle_since, .. } = &mut group.sandbox {
                *idle_since = now;
            }
        }
        match event {
            Event::Work(work) | Event::TurnEnded(_, work) => {
                let due: BTreeSet<_> = work.iter().map(|due| due.conversation).collect();
                group
                    .conversations
                    .retain(|id, conversation| !matches!(conversation.turn, Turn::Waiting { .. }) || due.contains(id));
                for due in work {
                    let conversation =
                        group.conversations.entry(due.conversation).or_insert_with(|| arrive(due.priority));
                    (conversation.priority, conversation.follow_up) = (due.priority, due.waiting);
                }
            }
            Event::Started => {
                (group.sandbox, group.failed_starts) =
                    (Sandbox::Up { idle_since: now, served: false, stale: false }, 0);
            }
            Event::StartFailed => {
                group.failed_starts = group.failed_starts.saturating_add(1);
                group.sandbox = Sandbox::None { not_before: backoff(group.failed_starts) };
            }
            Event::Adopted { running, closing } => {
                group.sandbox = match closing {
                    true => Sandbox::Closing { kill_at: now + CLOSE_GRACE },
                    false => Sandbox::Up { idle_since: now, served: true, stale: false },
                };
                let turn = Turn::Running { deadline: now + limits.turn_timeout, guest: false };
                group
                    .conversations
                    .extend(running.into_iter().map(|id| (id, Conversation { turn, ..arrive(Priority::Person) })));
            }
            Event::Stale => {
                if let Sandbox::Up { stale, .. } = &mut group.sandbox {
                    *stale = true;
                }
            }
            Event::Revoked => group.sandbox = Sandbox::Killing,
            Event::Interrupted(id) => {
                if let Some(Conversation { turn: turn @ Turn::Running { .. }, .. }) = group.conversations.get_mut(&id) {
                    *turn = Turn::Stopping { kill_at: now + STOP_GRACE };
                }
            }
            Event::Gone => {
                group.conversations.retain(|_, conversation| !matches!(conversation.turn, Turn::Stopping { .. }));
                // A kill that Creel chose is no fault of the turns that were running.
                let crashed = group.sandbox != Sandbox::Killing;
                group.sandbox = Sandbox::None { not_before: now };
                for conversation in group.conversations.values_mut() {
                    if let Turn::Running { .. } = conversation.turn {
                        conversation.failures += u32::from(crashed);
                        let retries = crashed && conversation.failures < ATTEMPTS;
                        conversation.turn =
                            Turn::Waiting { not_before: if retries { backoff(conversation.failures) } else { now } };
                    }
                }
            }
        }
    }

    /// From now on nothing starts, and sandboxes close as they fall idle.
    pub fn shut_down(&mut self) {
        self.shutting_down = true;
    }

    /// Whether the only sandboxes left are live ones of these groups.
    pub fn has_only(&self, busy: &[GroupName]) -> bool {
        self.groups.iter().all(|(name, group)| match group.sandbox {
            Sandbox::None { .. } => true,
            Sandbox::Up { .. } => busy.contains(name),
            Sandbox::Starting | Sandbox::Closing { .. } | Sandbox::Killing => false,
        })
    }

    /// What to do now. Call it after events, and at [`Self::next_wake`].
    pub fn plan(&mut self, now: Moment) -> Commands {
        let mut commands = Commands::new();
        self.enforce_limits(now, &mut commands);
        let unserved = self.start_sandboxes(now, &mut commands);
        let first_unserved = self.close_sandboxes(now, unserved, &mut commands);
        if !self.shutting_down {
            self.start_turns(now, first_unserved, &mut commands);
        }
        self.groups
            .retain(|_, group| !group.conversations.is_empty() || !matches!(group.sandbox, Sandbox::None { .. }));
        commands
    }

    pub fn next_wake(&self, now: Moment) -> Option<Moment> {
        let moments = self.groups.values().flat_map(|group| {
            let sandbox = match group.sandbox {
                Sandbox::None { not_before } => Some(not_before),
                Sandbox::Up { idle_since, .. } => Some(idle_since + self.limits.idle_timeout),
                Sandbox::Closing { kill_at } => Some(kill_at),
                Sandbox::Starting | Sandbox::Killing => None,
            };
            let turns = group.conversations.values().filter_map(|conversation| match conversation.turn {
                Turn::Waiting { not_before: moment } | Turn::Running { deadline: moment, .. } => Some(moment),
                Turn::Stopping { kill_at } => Some(kill_at),
                Turn::Overdue | Turn::GivingUp => None,
            });
            turns.chain(sandbox)
        });
        moments.filter(|moment| *moment > now).min()
    }

    fn enforce_limits(&mut self, now: Moment, commands: &mut Commands) {
        for (name, group) in &mut self.groups {
            let gone = matches!(group.sandbox, Sandbox::None { .. });
            let mut kill = matches!(group.sandbox, Sandbox::Closing { kill_at } if kill_at <= now);
            for (id, conversation) in &mut group.conversations {
                let cause = match conversation.turn {
                    Turn::Running { deadline, .. } if deadline <= now => {
                        (conversation.turn, kill) = (Turn::Overdue, true);
                        continue;
                    }
                    Turn::Stopping { kill_at } if kill_at <= now => {
                        kill = true;
                        continue;
                    }
                    Turn::Overdue if gone => Cause::Deadline,
                    Turn::Waiting { .. } if conversation.failures >= ATTEMPTS => Cause::Crashes,
                    _ => continue,
                };
                conversation.turn = Turn::GivingUp;
                commands.push((name.clone(), Command::GiveUp(*id, cause)));
            }
            if kill && group.sandbox != Sandbox::Killing {
                group.sandbox = Sandbox::Killing;
                commands.push((name.clone(), Command::Kill));
            }
        }
    }

    /// Gives the free places to the groups that have waited longest. Returns the ranks, best first, of those for whom
    /// no place is free or about to be.
    fn start_sandboxes(&mut self, now: Moment, commands: &mut Commands) -> Vec<Rank> {
        if self.shutting_down {
            return Vec::new();
        }
        let free =
            self.limits.max_sandboxes.saturating_sub(self.count(|sandbox| !matches!(sandbox, Sandbox::None { .. })));
        let free_soon = self.limits.max_sandboxes.saturating_sub(self.staying());
        let mut waiting: Vec<_> = (self.groups.iter_mut())
            .filter(|(_, group)| matches!(group.sandbox, Sandbox::None { not_before } if not_before <= now))
            .filter_map(|(name, group)| Some((group.rank(now)?, name, group)))
            .collect();
        waiting.sort_by_key(|(rank, ..)| *rank);
        for (_, name, group) in waiting.iter_mut().take(free) {
            group.sandbox = Sandbox::Starting;
            commands.push(((*name).clone(), Command::Start));
        }
        waiting.iter().skip(free_soon).map(|(rank, ..)| *rank).collect()
    }

    /// Closes idle sandboxes that are done, or whose place a group ahead of them needs. Returns the best rank that is
    /// still without a place.
    fn close_sandboxes(&mut self, now: Moment, unserved: Vec<Rank>, commands: &mut Commands) -> Option<Rank> {
        // Adoption can find more sandboxes than a lowered limit allows.
        let mut excess = self.staying().saturating_sub(self.limits.max_sandboxes);
        let mut unserved = unserved.into_iter().peekable();
        let mut idle: Vec<_> = (self.groups.iter_mut())
            .filter_map(|(name, group)| match group.sandbox {
                Sandbox::Up { idle_since, served, stale } if group.running().next().is_none() => {
                    let rank = group.rank(now);
                    let expired = rank.is_none() && idle_since + self.limits.idle_timeout <= now;
                    Some((stale || expired || self.shutting_down, rank, idle_since, served, name, group))
                }
                _ => None,
            })
            .collect();
        // First those that close anyway, then the longest unused, then those whose own work is furthest back.
        idle.sort_by_key(|(done, rank, idle_since, ..)| (!done, rank.map(std::cmp::Reverse), *idle_since));
        for (done, rank, _, served, name, group) in idle {
            let yields = unserved.peek().is_some_and(|other| rank.is_none_or(|own| served && *other < own));
            if done || yields || excess > 0 {
                match excess {
                    0 => drop(unserved.next()),
                    _ => excess -= 1,
                }
                group.sandbox = Sandbox::Closing { kill_at: now + CLOSE_GRACE };
                commands.push((name.clone(), Command::Close));
            }
        }
        unserved.next()
    }

    fn start_turns(&mut self, now: Moment, first_unserved: Option<Rank>, commands: &mut Commands) {
        for (name, group) in &mut self.groups {
            let Sandbox::Up { idle_since, stale, .. } = group.sandbox else { continue };
            let mut ready: Vec<_> = group.ready(now).collect();
            ready.sort();
            // Few run, and thousands may wait.
            let mut running: Vec<Conversation> = group.running().copied().collect();
            for (rank, id) in ready {
                let Some(next) = group.conversations.get_mut(&id) else { continue };
                if running.len() == PARALLEL_TURNS
                    || (!running.is_empty() && (next.runs_alone() || running.iter().any(Conversation::runs_alone)))
                {
                    break;
                }
                let background = running.iter().filter(|other| other.priority == Priority::Background).count();
                let no_room = next.priority == Priority::Background && background + 1 >= PARALLEL_TURNS;
                // When the sandbox is wanted, a turn may still start while an earlier one holds it: a long task must
                // not block the chat. Guests cannot host one another, so the sandbox does fall idle.
                let guest = !running.is_empty() && (stale || first_unserved.is_some_and(|other| other < rank));
                let hosted = running.iter().any(|other| matches!(other.turn, Turn::Running { guest: false, .. }));
                if no_room || (guest && !hosted) {
                    continue;
                }
                (next.turn, next.follow_up) =
                    (Turn::Running { deadline: now + self.limits.turn_timeout, guest }, false);
                running.push(*next);
                group.sandbox = Sandbox::Up { idle_since, served: true, stale };
                commands.push((name.clone(), Command::Run(id)));
            }
            // A turn that has crashed before gets no more messages to take down with it.
            for (id, conversation) in &mut group.conversations {
                if conversation.is_running()
                    && std::mem::take(&mut conversation.follow_up)
                    && conversation.failures == 0
                {
                    commands.push((name.clone(), Command::FollowUp(*id)));
                }
            }
        }
    }

    fn staying(&self) -> usize {
        self.count(|sandbox| matches!(sandbox, Sandbox::Starting | Sandbox::Up { .. }))
    }

    fn count(&self, wanted: impl Fn(Sandbox) -> bool) -> usize {
        self.groups.values().filter(|group| wanted(group.sandbox)).count()
    }
}
