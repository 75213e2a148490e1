//! Creel's state in Prometheus's text format.

use std::fmt::Write;

use axum::extract::State;

use super::{Api, error::Result};
use crate::board::Connection;

pub(super) async fn all(State(api): State<Api>) -> Result<String> {
    let (status, mut text) = (api.actions.status().await?, String::new());
    let turns = api.actions.board.notes().turns;
    // A label holds only a name of ours, which has nothing to escape.
    let mut family = |name: &str, kind: &str, help: &str, samples: Vec<(String, f64)>| {
        let _ = writeln!(text, "# HELP creel_{name} {help}\n# TYPE creel_{name} {kind}");
        text.extend(samples.iter().map(|(labels, value)| format!("creel_{name}{labels} {value}\n")));
    };
    let one = |value: f64| vec![(String::new(), value)];
    let by_group = |value: fn(&crate::actions::GroupView) -> f64| {
        status.groups.iter().map(|group| (format!("{{group=\"{}\"}}", group.name), value(group))).collect()
    };
    let channels = status
        .channels
        .iter()
        .map(|(name, channel)| (format!("{{channel=\"{name}\"}}"), f64::from(channel.state == Connection::Connected)));
    family("sandboxes", "gauge", "Sandboxes that exist.", one(status.sandboxes as f64));
    family("sandboxes_limit", "gauge", "The setting max_sandboxes.", one(status.max_sandboxes as f64));
    family(
        "unanswered_messages",
        "gauge",
        "Messages that wait or are being worked on.",
        by_group(|group| group.backlog as f64),
    );
    family("unsent_replies", "gauge", "Replies that wait for their channel.", one(status.unsent as f64));
    family("waiting_approvals", "gauge", "Requests that wait for the owner.", one(status.approvals as f64));
    family("problems", "gauge", "Problems that `creel status` lists.", one(status.problems.len() as f64));
    family("channel_up", "gauge", "Whether a channel is connected.", channels.collect());
    family(
        "tokens_today",
        "gauge",
        "Tokens since midnight in the owner's time zone.",
        by_group(|group| group.today.tokens as f64),
    );
    family("cost_today", "gauge", "Their cost, for models with a price.", by_group(|group| group.today.money.into()));
    family("failed_turns_total", "counter", "Turns that ended in a notice of failure.", one(turns.failed as f64));
    family(
        "turn_seconds",
        "summary",
        "The time that turns took in their sandboxes.",
        vec![("_sum".into(), turns.seconds), ("_count".into(), turns.ended as f64)],
    );
    Ok(text)
}
