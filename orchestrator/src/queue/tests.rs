//! The queue's rules, each as a short story.

use std::time::Duration;

use creel_protocol::ConversationId;

use super::machine::{ATTEMPTS, Cause, Command, Command::*, Event, Limits, Moment, Queue};
use crate::store::{Due, Priority, Priority::*};

const TIMEOUT: Duration = Duration::from_secs(600);

fn id(number: u128) -> ConversationId {
    ConversationId(uuid::Uuid::from_u128(number))
}

fn due(work: &[(u128, Priority)]) -> Vec<Due> {
    work.iter().map(|&(number, priority)| Due { conversation: id(number), priority, waiting: false }).collect()
}

struct Story {
    queue: Queue,
    now: Moment,
}

impl Story {
    fn new(max_sandboxes: usize) -> Self {
        let limits =
            Limits { max_sandboxes, idle_timeout: TIMEOUT, turn_timeout: TIMEOUT, retry_delay: Duration::from_secs(1) };
        Self { queue: Queue::new(limits), now: Moment::ZERO }
    }

    #[track_caller]
    fn expect(&mut self, expected: &[(&str, Command)]) {
        let commands = self.queue.plan(self.now);
        assert_eq!(commands.iter().map(|(group, command)| (group.as_str(), *command)).collect::<Vec<_>>(), expected);
    }

    #[track_caller]
    fn on(&mut self, group: &str, event: Event, expected: &[(&str, Command)]) {
        self.queue.handle(self.now, &group.parse().unwrap(), event);
        self.expect(expected);
    }

    #[track_caller]
    fn wake_after(&mut self, wait: Duration, expected: &[(&str, Command)]) {
        assert_eq!(self.queue.next_wake(self.now), Some(self.now + wait));
        self.now += wait;
        self.expect(expected);
    }

    #[track_caller]
    fn begin(&mut self, group: &str, number: u128, priority: Priority) {
        self.on(group, Event::Work(due(&[(number, priority)])), &[(group, Start)]);
        self.on(group, Event::Started, &[(group, Run(id(number)))]);
    }
}

#[test]
fn an_idle_sandbox_leaves_by_close_even_if_both_timeouts_are_equal() {
    let mut story = Story::new(1);
    story.begin("a", 1, Person);
    story.on("a", Event::TurnEnded(id(1), vec![]), &[]);
    story.wake_after(TIMEOUT, &[("a", Close)]);
    story.on("a", Event::Gone, &[]);
    assert_eq!(story.queue.next_wake(story.now), None);
}

#[test]
fn the_longest_unused_sandbox_gives_up_its_place_at_once_and_only_that_one() {
    let mut story = Story::new(2);
    for (group, number) in [("b", 1), ("a", 2)] {
        story.begin(group, number, Person);
        story.on(group, Event::TurnEnded(id(number), vec![]), &[]);
        story.now += Duration::from_secs(1);
    }
    story.on("c", Event::Work(due(&[(3, Person)])), &[("b", Close)]);
    story.expect(&[]);
    story.on("b", Event::Gone, &[("c", Start)]);
}

#[test]
fn a_group_with_a_backlog_takes_turns_and_people_go_before_background_work() {
    let mut story = Story::new(1);
    story.begin("a", 1, Person);
    story.on("b", Event::Work(due(&[(2, Background)])), &[]);
    story.on("c", Event::Work(due(&[(3, Person)])), &[]);
    story.now += Duration::from_secs(90);
    story.on("a", Event::TurnEnded(id(1), due(&[(1, Person)])), &[("a", Close)]);
    story.on("a", Event::Gone, &[("c", Start)]);
    story.on("c", Event::Started, &[("c", Run(id(3)))]);
    story.on("c", Event::TurnEnded(id(3), vec![]), &[("c", Close)]);
    story.on("c", Event::Gone, &[("b", Start)]);
}

#[test]
fn background_work_never_blocks_the_chat_even_while_another_group_waits() {
    let mut story = Story::new(1);
    story.begin("a", 1, Background);
    let mut work = due(&[(1, Background), (2, Background), (3, Background), (4, Background)]);
    story.on("a", Event::Work(work.clone()), &[("a", Run(id(2))), ("a", Run(id(3)))]);
    story.on("b", Event::Work(due(&[(9, Person)])), &[]);
    work.extend(due(&[(5, Person)]));
    story.on("a", Event::Work(work), &[("a", Run(id(5)))]);
}

#[test]
fn a_message_during_a_turn_is_offered_to_that_turn() {
    let mut story = Story::new(1);
    story.begin("a", 1, Person);
    story.on(
        "a",
        Event::Work(vec![Due { conversation: id(1), priority: Person, waiting: true }]),
        &[("a", FollowUp(id(1)))],
    );
    story.expect(&[]);
}

#[test]
fn a_turn_whose_sandbox_keeps_dying_backs_off_and_is_given_up_once() {
    let mut story = Story::new(1);
    story.begin("a", 1, Person);
    for failure in 0..ATTEMPTS - 1 {
        story.on("a", Event::Gone, &[]);
        story.wake_after(Duration::from_secs(1 << failure), &[("a", Start)]);
        story.on("a", Event::Started, &[("a", Run(id(1)))]);
    }
    story.on("a", Event::Gone, &[("a", GiveUp(id(1), Cause::Crashes))]);
    story.on("a", Event::TurnEnded(id(1), due(&[(1, Person)])), &[("a", Start)]);
}

#[test]
fn a_deadline_kills_the_sandbox_and_its_other_turns_go_on_in_the_next() {
    let mut story = Story::new(1);
    story.begin("a", 1, Person);
    story.now += TIMEOUT / 2;
    story.on("a", Event::Work(due(&[(1, Person), (2, Person)])), &[("a", Run(id(2)))]);
    story.wake_after(TIMEOUT / 2, &[("a", Kill)]);
    story.on("a", Event::Gone, &[("a", GiveUp(id(1), Cause::Deadline)), ("a", Start)]);
    story.on("a", Event::Started, &[("a", Run(id(2)))]);
}

#[test]
fn a_stale_sandbox_is_replaced_once_it_is_idle() {
    let mut story = Story::new(1);
    story.begin("a", 1, Person);
    story.on("a", Event::Stale, &[]);
    story.on("a", Event::TurnEnded(id(1), due(&[(1, Person)])), &[("a", Close)]);
    story.on("a", Event::Gone, &[("a", Start)]);
}

#[test]
fn a_stopped_turn_that_does_not_let_go_costs_its_sandbox_and_the_other_turns_resume() {
    let mut story = Story::new(1);
    story.begin("a", 1, Person);
    story.on("a", Event::Work(due(&[(1, Person), (2, Background)])), &[("a", Run(id(2)))]);
    story.on("a", Event::Interrupted(id(1)), &[]);
    story.wake_after(Duration::from_secs(5), &[("a", Kill)]);
    story.on("a", Event::Gone, &[("a", Start)]);
    story.on("a", Event::Started, &[("a", Run(id(2)))]);
}

#[test]
fn a_turn_resumes_at_once_however_often_its_sandbox_is_revoked() {
    let mut story = Story::new(1);
    story.begin("a", 1, Person);
    for _ in 0..2 * ATTEMPTS {
        story.on("a", Event::Revoked, &[]);
        story.on("a", Event::Gone, &[("a", Start)]);
        story.on("a", Event::Started, &[("a", Run(id(1)))]);
    }
}
