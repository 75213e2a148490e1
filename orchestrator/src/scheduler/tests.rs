use chrono::TimeDelta;

use super::*;
use crate::{
    config::Home,
    names::{ChatId, GroupName},
    schedule::Schedule,
    store::{Ending, Plan, Work},
};

/// A task that runs at nine each day, in a real store, under a clock that the test sets.
struct Daily<'a> {
    db: &'a Db,
    groups: Groups,
    task: Task,
}

impl Daily<'_> {
    /// `minutes` count from the first due time.
    fn tick(&self, minutes: i64) -> Option<DateTime<Utc>> {
        catch_up(self.db, &self.groups, self.task.next_at.unwrap() + TimeDelta::minutes(minutes)).unwrap()
    }

    fn end(&self, ending: Ending) {
        let conversation = self.db.due(&self.task.group).unwrap()[0].conversation;
        self.db.end_turn(self.db.open_turn(conversation).unwrap().unwrap().id, &ending, &[]).unwrap();
    }

    fn history(&self) -> String {
        let runs = self.db.past_runs(Cause::Task(&self.task), 99).unwrap();
        runs.iter()
            .rev()
            .map(|run| format!("{} {}", run.state, run.result).trim().to_owned())
            .collect::<Vec<_>>()
            .join(" | ")
    }

    fn notices(&self) -> Vec<String> {
        let messages = self.db.messages_after(&self.task.group, Default::default(), 99).unwrap();
        messages.into_iter().map(|message| message.text).collect()
    }
}

async fn with_daily(missed: Missed, overlap: Overlap, test: fn(Daily<'_>)) {
    let dir = tempfile::tempdir().unwrap();
    let home = Home::open(dir.path()).unwrap();
    let (groups, store) = (Groups::open(&home).unwrap(), Store::open(&home.state("db")).unwrap());
    let schedule = Schedule::parse("0 9 * * *", "UTC".parse().unwrap(), Utc::now()).unwrap();
    let (next_at, work) = (schedule.next_after(Utc::now()), Work { prompt: Some("go".into()), ..Work::default() });
    let plan = Plan { name: "daily".into(), schedule, work, missed, overlap, max_failures: 3.try_into().unwrap() };
    let ran = store
        .run(move |db| db.add_task(&GroupName::main(), &plan, next_at).map(|task| test(Daily { db, groups, task })));
    ran.await.unwrap();
}

const DAY: i64 = 24 * 60;

#[tokio::test]
async fn an_occurrence_runs_once_however_the_clock_steps() {
    with_daily(Missed::Run, Overlap::Skip, |daily| {
        assert_eq!(daily.tick(-1), daily.task.next_at);
        daily.tick(0);
        daily.end(Ending::Answer("done".into()));
        [-60, 0, 1].into_iter().for_each(|minutes| assert!(daily.tick(minutes) > daily.task.next_at));
        daily.db.save_task(&daily.task).unwrap();
        daily.tick(0);
        assert_eq!(daily.history(), "answered done");
    })
    .await;
}

#[tokio::test]
async fn two_minutes_late_runs_and_three_days_late_follows_the_tasks_rule() {
    with_daily(Missed::Skip, Overlap::Skip, |daily| {
        daily.tick(2);
        daily.end(Ending::Answer(String::new()));
        daily.tick(3 * DAY + 60);
        assert_eq!(daily.history(), "silent | missed Runs missed from this one on: 3.");
    })
    .await;
    with_daily(Missed::Run, Overlap::Skip, |daily| {
        daily.tick(2 * DAY + 60);
        assert_eq!(daily.history(), "missed Runs missed from this one on: 2. | running");
    })
    .await;
}

#[tokio::test]
async fn an_occurrence_during_a_run_is_skipped_or_waits() {
    with_daily(Missed::Run, Overlap::Skip, |daily| {
        daily.tick(0);
        daily.tick(DAY);
        assert_eq!(daily.history(), "running | skipped The run before this one has not ended.");
    })
    .await;
    with_daily(Missed::Run, Overlap::Wait, |daily| {
        daily.tick(0);
        assert_eq!(daily.tick(DAY), None, "the scheduler sleeps until the run ends");
        daily.end(Ending::Stopped);
        daily.tick(DAY + 60);
        assert_eq!(daily.history(), "stopped | running");
    })
    .await;
}

#[tokio::test]
async fn the_series_outlives_a_failure_and_many_in_a_row_pause_it_with_one_notice() {
    with_daily(Missed::Run, Overlap::Skip, |daily| {
        for (day, fails) in (0..).zip([true, true, false, true, true, true]) {
            assert!(daily.tick(day * DAY).is_some());
            daily.end(if fails { Ending::Failure(format!("fault {day}")) } else { Ending::Answer(String::new()) });
        }
        assert_eq!(daily.tick(9 * DAY), None);
        let notices = daily.notices();
        assert_eq!(
            notices[..2],
            ["A run of task 1 (daily) failed: fault 0", "A run of task 1 (daily) failed: fault 3"]
        );
        assert!(notices.len() == 3 && notices[2].starts_with("Paused task 1 (daily) after 3 failures"));
    })
    .await;
}

#[tokio::test]
async fn a_task_never_speaks_in_a_chat_that_its_group_has_lost() {
    with_daily(Missed::Run, Overlap::Skip, |mut daily| {
        daily.task.plan.work.chat = Some("telegram:1".parse::<ChatId>().unwrap());
        daily.db.save_task(&daily.task).unwrap();
        daily.tick(0);
        daily.end(Ending::Answer("stays home".into()));
        assert_eq!(daily.notices(), ["stays home"]);
    })
    .await;
}

#[tokio::test]
async fn a_wake_up_and_a_run_after_downtime_wait_for_the_last_run_and_are_never_skipped() {
    with_daily(Missed::Run, Overlap::Skip, |daily| {
        daily.tick(0);
        let next_at = daily.task.next_at.map(|first| first + TimeDelta::minutes(1));
        daily.db.save_task(&Task { next_at, ..daily.task.clone() }).unwrap();
        for minutes in [1, DAY + 60] {
            assert_eq!(daily.tick(minutes), None);
            daily.end(Ending::Stopped);
            daily.tick(minutes);
        }
        assert_eq!(daily.history(), "stopped | stopped | running");
    })
    .await;
}
