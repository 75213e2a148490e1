//! Drives the real queue through a simulated world of delays, crashes and races, from a seed.
//!
//! Only the state machine is real here. The store, each group's worker and Docker are models of what it relies on, and
//! the end-to-end tests hold the real ones to the same rules.
//!
//! First faults rain down: crashes, slow requests, deaf runners and revoked settings, while people stop and pause their
//! work. The limits are checked at every step. Then the faults stop, one group starts to flood, and every other message
//! must be settled exactly once. `SIMULATION_SEED=n cargo test simulation` replays a failure.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    time::Duration,
};

use creel_protocol::ConversationId;
use fastrand::Rng;

use super::{
    machine::{Cause, Command, Event, Limits, Moment, PARALLEL_TURNS, Queue},
    worker::Order,
};
use crate::{
    names::GroupName,
    store::{Due, Priority},
};

const SEEDS: u64 = 3000;
const TURN_TIMEOUT: Duration = Duration::from_secs(100);
const TURN_MESSAGES: usize = 3;
/// By this long after the queue has heard of a stop, the turn has let go or a kill has been ordered.
const LONGEST_STOP: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Nature {
    Plain,
    KillsTheSandbox,
    NeverEnds,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fate {
    Answered,
    Notice,
    Stopped,
}

struct Message {
    nature: Nature,
    alone: bool,
    fate: Option<Fate>,
}

/// A conversation in the store. Messages are indices into the world's list.
#[derive(Default)]
struct Conversation {
    waiting: VecDeque<usize>,
    open: Vec<usize>,
}

impl Conversation {
    /// A turn that was stopped is no longer the open one, though a later turn may be.
    fn has_open(&self, inputs: &[usize]) -> bool {
        self.open.first() == inputs.first()
    }
}

#[derive(Default)]
struct Sandbox {
    /// The messages that each turn in `input/` has taken in.
    turns: BTreeMap<ConversationId, Vec<usize>>,
    /// Turns that the runner will never take, because `_close` came first.
    ignored: BTreeSet<ConversationId>,
    ended: VecDeque<ConversationId>,
    /// Turns that the worker has told to stop.
    interrupted: BTreeSet<ConversationId>,
    /// Turns that wait for the answer to a request, and when it comes.
    requests: BTreeMap<ConversationId, Moment>,
    closing: bool,
    /// The runner is suspended, and only a kill ends it.
    deaf: bool,
    /// It has more than the settings allow. The worker finds that out before it gives it anything.
    revoked: bool,
    dead: bool,
}

struct Group {
    name: GroupName,
    store: BTreeMap<ConversationId, Conversation>,
    sandbox: Option<Sandbox>,
    orders: VecDeque<Order>,
    events: VecDeque<Event>,
    paused: bool,
    /// When the queue heard that each turn was stopped, until it hears that the turn is over or orders a kill.
    stopping: BTreeMap<ConversationId, Moment>,
}

impl Group {
    fn order(&mut self, order: Order) {
        if !self.orders.contains(&order) {
            self.orders.push_back(order);
        }
    }

    fn due(&self) -> Vec<Due> {
        let unsettled = self
            .store
            .iter()
            .filter(|(_, conversation)| self.has_waiting(conversation) || !conversation.open.is_empty());
        let due = unsettled.map(|(id, conversation)| {
            let priority = if id.0.as_u128() % 2 == 0 { Priority::Person } else { Priority::Background };
            Due { conversation: *id, priority, waiting: self.has_waiting(conversation) }
        });
        due.collect()
    }

    fn has_waiting(&self, conversation: &Conversation) -> bool {
        !self.paused && !conversation.waiting.is_empty()
    }

    /// Says whether there is a sandbox that may be given work.
    fn enforce_settings(&mut self) -> bool {
        let Some(sandbox) = &mut self.sandbox else { return false };
        if sandbox.revoked && !sandbox.dead {
            sandbox.dead = true;
            self.events.push_back(Event::Revoked);
        }
        !sandbox.revoked
    }

    fn look(&mut self) {
        self.enforce_settings();
        self.events.push_back(Event::Work(self.due()));
        let Some(sandbox) = &mut self.sandbox else { return };
        for (id, inputs) in &sandbox.turns {
            if !self.store[id].has_open(inputs) && sandbox.interrupted.insert(*id) {
                self.events.push_back(Event::Interrupted(*id));
            }
        }
    }
}

struct World {
    rng: Rng,
    now: Moment,
    limits: Limits,
    queue: Queue,
    wake: Option<Moment>,
    groups: Vec<Group>,
    messages: Vec<Message>,
    faults: bool,
    /// How often each rare path was taken, so that the test can tell that it tests something.
    seen: BTreeMap<&'static str, u64>,
}

impl World {
    fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        // Under the longest idle timeout, only eviction can drain the queue.
        let idle_timeout = [Duration::from_millis(50), TURN_TIMEOUT, Duration::from_secs(1 << 40)][rng.usize(..3)];
        let limits = Limits {
            max_sandboxes: rng.usize(1..=3),
            idle_timeout,
            turn_timeout: TURN_TIMEOUT,
            retry_delay: Duration::from_millis(100),
        };
        let groups = (0..rng.usize(2..=5)).map(|number| Group {
            name: format!("g{number}").parse().unwrap(),
            store: BTreeMap::new(),
            sandbox: None,
            orders: VecDeque::new(),
            events: VecDeque::new(),
            paused: false,
            stopping: BTreeMap::new(),
        });
        let (groups, queue) = (groups.collect(), Queue::new(limits));
        Self {
            rng,
            now: Moment::ZERO,
            limits,
            queue,
            wake: None,
            groups,
            messages: Vec::new(),
            faults: true,
            seen: BTreeMap::new(),
        }
    }

    fn fault(&mut self, one_in: u32, name: &'static str) -> bool {
        let happens = self.faults && self.rng.u32(..one_in) == 0;
        *self.seen.entry(name).or_default() += u64::from(happens);
        happens
    }

    fn receive(&mut self, group: usize, conversation: u128, nature: Nature) {
        let group = &mut self.groups[group];
        group
            .store
            .entry(ConversationId(uuid::Uuid::from_u128(conversation)))
            .or_default()
            .waiting
            .push_back(self.messages.len());
        group.order(Order::Look);
        self.messages.push(Message { nature, alone: false, fate: None });
    }

    /// `/stop` settles everything in the store at once, and the runner hears of it later.
    fn stop(&mut self, group: usize) {
        let group = &mut self.groups[group];
        for conversation in group.store.values_mut() {
            for message in conversation.open.drain(..).chain(conversation.waiting.drain(..)) {
                assert_eq!(self.messages[message].fate.replace(Fate::Stopped), None, "a message was settled twice");
            }
        }
        group.order(Order::Look);
    }

    fn set_paused(&mut self, group: usize, paused: bool) {
        self.groups[group].paused = paused;
        self.groups[group].order(Order::Look);
    }

    fn plan(&mut self) {
        for (name, command) in self.queue.plan(self.now) {
            let group = self.groups.iter_mut().find(|group| group.name == name).unwrap();
            group.order(Order::Do(command));
            if command == Command::Kill {
                *self.seen.entry("a stopped turn is killed").or_default() += u64::from(!group.stopping.is_empty());
                group.stopping.clear();
            }
        }
        self.wake = self.queue.next_wake(self.now);
        for group in &self.groups {
            let is_on_its_way_out = group.orders.contains(&Order::Do(Command::Kill))
                || group.sandbox.as_ref().is_none_or(|sandbox| sandbox.dead);
            for deadline in group.stopping.values().map(|heard| *heard + LONGEST_STOP).filter(|_| !is_on_its_way_out) {
                assert!(
                    self.wake.is_some_and(|wake| wake <= deadline),
                    "a stopped turn may hold its chat for too long"
                );
            }
        }
    }

    /// Everything in the orchestrator's memory is lost. The store, the mailboxes and the containers stay.
    fn restart(&mut self) {
        self.queue = Queue::new(self.limits);
        for group in &mut self.groups {
            (group.orders, group.events) = ([Order::Look].into(), VecDeque::new());
            group.stopping.clear();
            if let Some(sandbox) = &mut group.sandbox {
                sandbox.interrupted.clear();
                let adopted =
                    Event::Adopted { running: sandbox.turns.keys().copied().collect(), closing: sandbox.closing };
                self.queue.handle(self.now, &group.name, adopted);
            }
        }
        self.plan();
    }

    /// One party, chosen by the seed, does one thing. Says whether anyone had anything to do.
    fn step(&mut self) -> bool {
        let (parties, first) = (self.groups.len() * 4, self.rng.usize(..1000));
        let acted = (first..first + parties).any(|party| match (party % parties / 4, party % 4) {
            (group, 0) => self.deliver_event(group),
            (group, 1) => self.obey(group),
            (group, 2) => self.read_mailbox(group),
            (group, _) => self.run_sandbox(group),
        });
        self.now += Duration::from_millis(self.rng.u64(..20));
        let woken = self.wake.is_some_and(|wake| wake <= self.now);
        if woken {
            self.plan();
        }
        assert!(
            self.groups.iter().filter(|group| group.sandbox.is_some()).count() <= self.limits.max_sandboxes,
            "too many sandboxes"
        );
        acted || woken
    }

    fn deliver_event(&mut self, group: usize) -> bool {
        let Some(event) = self.groups[group].events.pop_front() else { return false };
        let stopping = &mut self.groups[group].stopping;
        match &event {
            Event::Interrupted(id) => drop(stopping.insert(*id, self.now)),
            Event::TurnEnded(id, _) => drop(stopping.remove(id)),
            Event::Gone => stopping.clear(),
            _ => {}
        }
        self.queue.handle(self.now, &self.groups[group].name, event);
        self.plan();
        true
    }

    fn obey(&mut self, index: usize) -> bool {
        let Some(order) = self.groups[index].orders.pop_front() else { return false };
        let start_fails = order == Order::Do(Command::Start) && self.fault(8, "a start fails");
        let too_late = self.rng.bool();
        let is_slow = matches!(order, Order::Do(Command::Run(_))) && self.fault(6, "a request is slow");
        let answered_at = self.now + Duration::from_secs(self.rng.u64(1..20));
        let (group, messages) = (&mut self.groups[index], &mut self.messages);
        match order {
            Order::Look => group.look(),
            Order::Do(Command::Start) => {
                assert!(group.sandbox.is_none(), "a second sandbox for one group");
                group.sandbox = (!start_fails).then(Sandbox::default);
                group.events.push_back(if start_fails { Event::StartFailed } else { Event::Started });
            }
            Order::Do(Command::Close) => group.sandbox.iter_mut().for_each(|sandbox| sandbox.closing = true),
            Order::Do(Command::Kill) => group.sandbox.iter_mut().for_each(|sandbox| sandbox.dead = true),
            Order::Do(Command::Run(_) | Command::FollowUp(_)) if !group.enforce_settings() => {}
            Order::Do(Command::Run(id)) => {
                let conversation = group.store.get_mut(&id).unwrap();
                if conversation.open.is_empty() {
                    fill(conversation, messages);
                }
                let inputs = conversation.open.clone();
                if inputs.is_empty() {
                    group.events.push_back(Event::TurnEnded(id, group.due()));
                } else if let Some(sandbox) = &mut group.sandbox {
                    assert!(sandbox.turns.insert(id, inputs).is_none(), "two turns at once in one conversation");
                    assert!(sandbox.turns.len() <= PARALLEL_TURNS, "too many turns in one sandbox");
                    sandbox.requests.extend(is_slow.then_some((id, answered_at)));
                    sandbox.ignored.extend(sandbox.closing.then_some(id));
                    group.order(Order::Look);
                }
            }
            Order::Do(Command::FollowUp(id)) => {
                let conversation = group.store.get_mut(&id).unwrap();
                if let Some(sandbox) = &mut group.sandbox
                    && sandbox.turns.get(&id).is_some_and(|inputs| conversation.has_open(inputs))
                {
                    fill(conversation, messages);
                    if !too_late && !sandbox.ended.contains(&id) {
                        sandbox.turns.insert(id, conversation.open.clone());
                    }
                }
            }
            Order::Do(Command::GiveUp(id, cause)) => {
                assert!(
                    group.sandbox.as_ref().is_none_or(|sandbox| !sandbox.turns.contains_key(&id)),
                    "a running turn was given up"
                );
                let conversation = group.store.get_mut(&id).unwrap();
                let split = cause == Cause::Crashes && conversation.open.len() > 1;
                conversation.open.iter().for_each(|message| messages[*message].alone = true);
                let failed = if split { Vec::new() } else { conversation.open.clone() };
                let guilty =
                    failed.is_empty() || failed.iter().any(|message| messages[*message].nature != Nature::Plain);
                *self
                    .seen
                    .entry(if guilty { "a turn is given up" } else { "an innocent turn is given up" })
                    .or_default() += 1;
                end_turn(conversation, messages, &failed, Fate::Notice);
                group.events.push_back(Event::TurnEnded(id, group.due()));
            }
        }
        true
    }

    fn read_mailbox(&mut self, index: usize) -> bool {
        let group = &mut self.groups[index];
        let Some(sandbox) = &mut group.sandbox else { return false };
        if let Some(id) = sandbox.ended.pop_front() {
            let inputs = sandbox.turns.remove(&id).unwrap();
            sandbox.interrupted.remove(&id);
            sandbox.requests.remove(&id);
            let conversation = group.store.get_mut(&id).unwrap();
            if conversation.has_open(&inputs) {
                end_turn(conversation, &mut self.messages, &inputs, Fate::Answered);
            }
            group.events.push_back(Event::TurnEnded(id, group.due()));
        } else if sandbox.dead {
            *self.seen.entry("a message races with _close").or_default() +=
                u64::from(sandbox.closing && !group.due().is_empty());
            group.sandbox = None;
            group.events.extend([Event::Gone, Event::Work(group.due())]);
        } else {
            return false;
        }
        true
    }

    fn run_sandbox(&mut self, index: usize) -> bool {
        let Some(sandbox) = self.groups[index].sandbox.as_mut().filter(|sandbox| !sandbox.dead && !sandbox.deaf) else {
            return false;
        };
        let holds = |inputs: &[usize], nature| inputs.iter().any(|message| self.messages[*message].nature == nature);
        let running: Vec<_> = sandbox
            .turns
            .iter()
            .filter(|(id, _)| !sandbox.ended.contains(id) && !sandbox.ignored.contains(id))
            .collect();
        let can_move = |id: &ConversationId, inputs: &[usize]| {
            let waits_for_an_answer = sandbox.requests.get(id).is_some_and(|answered_at| *answered_at > self.now);
            sandbox.interrupted.contains(id) || !(waits_for_an_answer || holds(inputs, Nature::NeverEnds))
        };
        let moving = self.rng.choice(running.iter().filter(|(id, inputs)| can_move(id, inputs)).collect::<Vec<_>>());
        match moving {
            Some((id, _)) if sandbox.interrupted.contains(id) => sandbox.ended.push_back(**id),
            Some((_, inputs)) if holds(inputs, Nature::KillsTheSandbox) => sandbox.dead = true,
            Some((id, _)) => sandbox.ended.push_back(**id),
            None if sandbox.closing && running.is_empty() => sandbox.dead = true,
            None => return false,
        }
        true
    }

    fn storm(&mut self) {
        for _ in 0..200 {
            let group = self.rng.usize(..self.groups.len());
            if self.rng.u32(..8) == 0 {
                let nature = match self.rng.u32(..40) {
                    0 => Nature::KillsTheSandbox,
                    1 => Nature::NeverEnds,
                    _ => Nature::Plain,
                };
                let conversation = self.rng.u128(..6);
                self.receive(group, conversation, nature);
            }
            if self.fault(30, "a sandbox is killed") {
                self.groups[group].sandbox.iter_mut().for_each(|sandbox| sandbox.dead = true);
            }
            if self.groups[group].sandbox.is_some() && self.fault(40, "settings change") {
                self.groups[group].events.push_back(Event::Stale);
            }
            if self.groups[group].sandbox.is_some() && self.fault(60, "a runner goes deaf") {
                self.groups[group].sandbox.iter_mut().for_each(|sandbox| sandbox.deaf = true);
                // That is when a person is most likely to give up.
                if self.rng.bool() {
                    self.stop(group);
                    self.now += Duration::from_secs(self.rng.u64(..8));
                }
            }
            if self.groups[group].sandbox.is_some() && self.rng.u32(..50) == 0 {
                *self.seen.entry("settings are revoked").or_default() += 1;
                self.groups[group].sandbox.iter_mut().for_each(|sandbox| sandbox.revoked = true);
            }
            if self.fault(60, "a person stops a group") {
                self.stop(group);
            }
            if self.fault(60, "a group is paused or resumed") {
                self.set_paused(group, !self.groups[group].paused);
            }
            if self.fault(60, "the orchestrator is killed") {
                self.restart();
            }
            if self.fault(100, "the machine stalls") {
                self.now += Duration::from_secs(self.rng.u64(..15));
            }
            self.step();
        }
    }

    /// When the queue wakes or a request is answered, whichever comes first.
    fn next_moment(&self) -> Option<Moment> {
        let sandboxes = self.groups.iter().filter_map(|group| group.sandbox.as_ref());
        let answers = sandboxes.flat_map(|sandbox| sandbox.requests.values().copied());
        answers.filter(|answered_at| *answered_at > self.now).chain(self.wake).min()
    }

    /// With `flood`, the first group always has more to do, in two conversations by turns.
    fn drain(&mut self, flood: bool) {
        self.faults = false;
        (0..self.groups.len()).for_each(|group| self.set_paused(group, false));
        let owed = self.messages.len();
        for _ in 0..200_000 {
            if self.messages[..owed].iter().all(|message| message.fate.is_some()) {
                return;
            }
            for conversation in [10, 12].into_iter().filter(|_| flood) {
                if self.groups[0].due().iter().all(|due| due.conversation.0.as_u128() != conversation || !due.waiting) {
                    self.receive(0, conversation, Nature::Plain);
                }
            }
            self.now += Duration::from_millis(if flood { 400 } else { 0 });
            if !self.step() {
                self.now = self.now.max(self.next_moment().expect("work waits, and nothing is going to happen"));
                assert!(self.now < Duration::from_secs(1 << 30), "work waited for an idle timeout");
                self.plan();
            }
        }
        panic!("a message starved");
    }
}

fn fill(conversation: &mut Conversation, messages: &[Message]) {
    while let Some(&next) = conversation.waiting.front() {
        let shared = conversation.open.iter().chain([&next]).all(|message| !messages[*message].alone);
        if !conversation.open.is_empty() && (!shared || conversation.open.len() == TURN_MESSAGES) {
            break;
        }
        conversation.open.extend(conversation.waiting.pop_front());
    }
}

fn end_turn(conversation: &mut Conversation, messages: &mut [Message], settled: &[usize], fate: Fate) {
    assert!(conversation.open.starts_with(settled), "messages were settled out of order");
    for message in settled {
        assert_eq!(messages[*message].fate.replace(fate), None, "a message was settled twice");
    }
    conversation.open.drain(..).skip(settled.len()).rev().for_each(|message| conversation.waiting.push_front(message));
}

/// Names the seed if the test panics.
struct Witness(u64);

impl Drop for Witness {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("replay with SIMULATION_SEED={}", self.0);
        }
    }
}

#[test]
fn under_any_faults_the_limits_hold_and_every_message_is_settled_once() {
    let only = std::env::var("SIMULATION_SEED").ok().map(|seed| seed.parse::<u64>().unwrap());
    let mut seen = BTreeMap::<_, u64>::new();
    for seed in only.map_or(0..SEEDS, |seed| seed..seed + 1) {
        let (_witness, mut world) = (Witness(seed), World::new(seed));
        world.storm();
        world.drain(seed % 8 == 0);
        world.drain(false);
        assert!(
            world
                .messages
                .iter()
                .all(|message| message.nature == Nature::Plain || message.fate != Some(Fate::Answered))
        );
        world.seen.into_iter().for_each(|(name, count)| *seen.entry(name).or_default() += count);
    }
    seen.remove("an innocent turn is given up");
    assert!(only.is_some() || (seen.len() == 13 && seen.values().all(|count| *count > 300)), "{seen:?}");
}

#[test]
fn with_no_outside_faults_no_turn_is_given_up_for_what_another_did() {
    for seed in 0..SEEDS / 3 {
        let (_witness, mut world) = (Witness(seed), World { faults: false, ..World::new(seed) });
        world.storm();
        world.drain(false);
        assert_eq!(world.seen.get("an innocent turn is given up"), None);
    }
}
