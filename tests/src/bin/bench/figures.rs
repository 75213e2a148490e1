//! Taking times, and printing figures beside their targets.

use std::time::{Duration, Instant};

use creel_tests::creel::Creel;

/// A conversation starts over after this many turns, so that a figure is not that of its length.
const CONVERSATION_TURNS: usize = 50;

#[derive(Default)]
pub struct Times(pub Vec<Duration>);

impl Times {
    pub async fn time<T>(&mut self, work: impl Future<Output = T>) -> T {
        let start = Instant::now();
        let value = work.await;
        self.0.push(start.elapsed());
        value
    }

    /// Times one more turn, which must bring its own answer and no other.
    pub async fn reply(&mut self, creel: &Creel, group: &str) {
        if self.0.len() % CONVERSATION_TURNS == CONVERSATION_TURNS - 1 {
            creel.ask(group, "/new").await;
        }
        let text = format!("hello {group} {}", self.0.len());
        assert_eq!(self.time(creel.ask(group, &text)).await, format!("echo: {text}"));
    }

    /// In milliseconds.
    pub fn at(&self, percent: usize) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort();
        sorted[(sorted.len() * percent).div_ceil(100) - 1].as_secs_f64() * 1000.0
    }

    pub fn print(&self, what: &str) {
        let [p50, p95, p99] = [50, 95, 99].map(|percent| self.at(percent));
        println!("  {what:<46} p50 {p50:.2}  p95 {p95:.2}  p99 {p99:.2} ms  n={}", self.0.len());
    }
}

pub fn note(what: &str, figure: f64) {
    println!("  {what:<46} {figure:.2}");
}

pub fn at_most(what: &str, figure: f64, target: f64) {
    judge(what, figure, &format!("at most {target}"), figure <= target);
}

pub fn at_least(what: &str, figure: f64, target: f64) {
    judge(what, figure, &format!("at least {target}"), figure >= target);
}

fn judge(what: &str, figure: f64, target: &str, met: bool) {
    println!("  {what:<46} {figure:<9.2} {target}: {}", if met { "met" } else { "MISSED" });
}
