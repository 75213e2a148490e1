//! Sends many messages to many groups while the orchestrator and the sandboxes are killed at random.
//!
//! Each message is a token such as `g7-123`, and the model's answer lists the tokens that its turn took in. So the
//! chats alone show whether a message was answered never, twice, or in another group.

use std::{
    collections::HashMap,
    fmt,
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering},
    },
    time::{Duration, Instant},
};

use fastrand::Rng;
use futures_util::future::join_all;
use serde_json::{Value, json};

use crate::{
    creel::{Creel, TOKEN},
    docker,
    model::{Model, Part, Reply, Seen},
};

pub struct Plan {
    pub seed: u64,
    pub groups: usize,
    pub messages: usize,
    pub max_sandboxes: usize,
    /// Something is killed each time this many more messages have been sent.
    pub messages_per_kill: usize,
    /// Whatever is unanswered by then counts as lost.
    pub time_limit: Duration,
}

#[derive(Debug, Default)]
pub struct Report {
    pub answered: usize,
    pub lost: usize,
    pub doubled: usize,
    pub misrouted: usize,
    pub out_of_order: usize,
    pub notices: usize,
    pub orchestrator_kills: usize,
    pub sandbox_kills: usize,
}

impl Report {
    pub fn is_clean(&self) -> bool {
        self.lost + self.doubled + self.misrouted + self.out_of_order == 0
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "killed the orchestrator {} times and a sandbox {} times",
            self.orchestrator_kills, self.sandbox_kills
        )?;
        writeln!(
            f,
            "answered {}, failure notices {}, out of order {}",
            self.answered, self.notices, self.out_of_order
        )?;
        write!(f, "lost {}, doubled {}, misrouted {}", self.lost, self.doubled, self.misrouted)
    }
}

fn group_of(token: &str) -> &str {
    token.split('-').next().unwrap()
}

/// A third of the turns first read the group's name from the workspace, which makes them long enough to be hit.
fn think(seen: &Seen, misrouted: &AtomicUsize) -> Reply {
    let is_answer = |pair: &[Part]| pair[0] == Part::Replied && !matches!(pair[1], Part::Result(_));
    let turn = &seen.history[seen.history.windows(2).rposition(is_answer).unwrap_or(0)..];
    let tokens: Vec<&str> =
        turn.iter().filter_map(|part| if let Part::Said(text) = part { Some(text.as_str()) } else { None }).collect();
    let group = group_of(seen.last_said());
    let foreign = |part: &Part| match part {
        Part::Said(token) => group_of(token) != group,
        Part::Result(name) => name.starts_with('g') && name != group,
        Part::Replied | Part::Image => false,
    };
    if seen.history.iter().any(foreign) || !seen.system.contains(&format!("\"{group}\"")) {
        misrouted.fetch_add(1, Ordering::Relaxed);
    }
    match tokens[0].ends_with(['0', '3', '6']) && !turn.iter().any(|part| matches!(part, Part::Result(_))) {
        true => Reply::call("bash", json!({"command": "sleep 0.2; cat name"})),
        false => Reply::text(tokens.join(" ")),
    }
}

/// A client that, like a chat service, repeats a request until it is acknowledged.
struct Client {
    http: reqwest::Client,
    url: Mutex<String>,
    sent: AtomicUsize,
}

impl Client {
    async fn request(&self, path: &str, body: Option<Value>) -> Value {
        loop {
            let url = format!("{}/api/v1/groups/{path}", self.url.lock().unwrap());
            let request = body.as_ref().map_or_else(|| self.http.get(&url), |body| self.http.post(&url).json(body));
            match async { request.bearer_auth(TOKEN).send().await?.error_for_status()?.json().await }.await {
                Ok(value) => return value,
                Err(_) => tokio::time::sleep(Duration::from_millis(50)).await,
            }
        }
    }

    /// Sends in bursts, and waits for each burst's last answer.
    async fn chat(&self, group: &str, tokens: &[String], mut rng: Rng) {
        for (number, token) in tokens.iter().enumerate() {
            let seq =
                &self.request(&format!("{group}/messages"), Some(json!({"text": token, "id": token}))).await["seq"];
            self.sent.fetch_add(1, Ordering::Relaxed);
            tokio::time::sleep(Duration::from_millis(rng.u64(..60))).await;
            let trail = format!("{group}/messages/{seq}?wait=30&after={}", i64::MAX);
            if number + 1 == tokens.len() || rng.u32(..6) == 0 {
                while matches!(self.request(&trail, None).await["state"].as_str(), Some("waiting" | "running")) {}
            }
        }
    }
}

pub async fn run(plan: &Plan, program: Option<std::path::PathBuf>) -> Report {
    let misrouted = Arc::new(AtomicUsize::new(0));
    let counter = Arc::clone(&misrouted);
    let mut creel = Creel::new(Some(&Model::forgetful(move |seen| think(seen, &counter)).await));
    creel.program = program.unwrap_or(creel.program.clone());
    creel.write(
        "creel.toml",
        format!("max_sandboxes = {}\nidle_timeout = '2s'\nretry_delay = '100ms'", plan.max_sandboxes),
    );
    let chats: Vec<(String, Vec<String>)> = (0..plan.groups)
        .map(|group| {
            (format!("g{group}"), (0..plan.messages / plan.groups).map(|number| format!("g{group}-{number}")).collect())
        })
        .collect();
    chats.iter().for_each(|(group, _)| creel.write(&format!("groups/{group}/workspace/name"), group));
    creel.start().await;

    let client = Client { http: creel.http.clone(), url: Mutex::new(creel.url.clone()), sent: AtomicUsize::new(0) };
    let (mut rng, mut report, start) = (Rng::with_seed(plan.seed), Report::default(), Instant::now());
    let senders =
        join_all(chats.iter().map(|(group, tokens)| client.chat(group, tokens, rng.fork())).collect::<Vec<_>>());
    let killer = async {
        for (round, sent) in (plan.messages_per_kill..plan.messages).step_by(plan.messages_per_kill).enumerate() {
            while client.sent.load(Ordering::Relaxed) < sent && start.elapsed() < plan.time_limit {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
            tokio::time::sleep(Duration::from_millis(rng.u64(..400))).await;
            if round % 3 == 0 {
                creel.kill().await;
                creel.start().await;
                client.url.lock().unwrap().clone_from(&creel.url);
                report.orchestrator_kills += 1;
            } else if let Some(container) = rng.choice(docker::containers_of(&creel.home).await) {
                report.sandbox_kills += usize::from(docker::kill(&container.id.unwrap()).await);
            }
        }
    };
    let _ = tokio::join!(tokio::time::timeout(plan.time_limit, senders), killer);

    report.misrouted = misrouted.load(Ordering::Relaxed);
    for (group, tokens) in &chats {
        let answers = creel.texts(group, "assistant").await.join(" ");
        let answered: Vec<&str> = answers.split_whitespace().collect();
        let times = answered.iter().fold(HashMap::new(), |mut times, token| {
            *times.entry(*token).or_insert(0) += 1;
            times
        });
        let numbers: Vec<usize> = answered.iter().filter_map(|token| token.split_once('-')?.1.parse().ok()).collect();
        report.answered += tokens.iter().filter(|token| times.contains_key(token.as_str())).count();
        report.doubled += times.values().filter(|times| **times > 1).count();
        report.doubled += creel.texts(group, "user").await.len().saturating_sub(tokens.len());
        report.misrouted += answered.iter().filter(|token| group_of(token) != group).count();
        report.out_of_order += numbers.windows(2).filter(|pair| pair[0] > pair[1]).count();
        report.notices += creel.texts(group, "system").await.len();
    }
    report.lost = plan.messages - report.answered;
    report
}
