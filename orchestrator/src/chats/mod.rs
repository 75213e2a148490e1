//! Keeps each configured channel connected, and gives each of its chats a courier.

mod courier;
mod host;
pub mod media;

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use courier::Courier;
use creel_channels::Fault;
use host::Line;
use tokio::{sync::Notify, task::JoinSet};

use crate::{actions::Actions, board::ChannelState, gateway, names::ChatId};

/// Waits that double from `retry_delay`.
struct Backoff {
    first: Duration,
    failures: u32,
}

impl Backoff {
    /// Discord bans a bot that logs in a thousand times a day.
    const LONGEST: Duration = Duration::from_secs(120);

    fn new(actions: &Actions) -> Self {
        Self { first: actions.settings.retry_delay, failures: 0 }
    }

    async fn wait(&mut self) {
        tokio::time::sleep(self.first.saturating_mul(2_u32.saturating_pow(self.failures)).min(Self::LONGEST)).await;
        self.failures = self.failures.saturating_add(1);
    }
}

/// Dropping the future ends every connection.
pub async fn run(actions: Actions) {
    let (mut tasks, mut lines) = (JoinSet::new(), HashMap::new());
    for account in actions.settings.accounts.clone() {
        let name = account.name();
        actions.board.notes().channels.insert(name, ChannelState::default());
        let opened = gateway::http_client(&actions.settings).map_err(|error| format!("{error:#}"));
        match opened.and_then(|http| Ok((account.open(http.clone())?, http))) {
            Ok((channel, http)) => {
                let line = Arc::new(Line { name, channel, http, actions: actions.clone() });
                tasks.spawn(keep_connected(Arc::clone(&line)));
                lines.insert(name, line);
            }
            Err(cause) => host::report_down(&actions, name, &Fault::Setup(cause)).await,
        }
    }
    if lines.is_empty() {
        return;
    }
    let (store, mut backoff) = (&actions.store, Backoff::new(&actions));
    loop {
        match store
            .run(|db| Ok(db.unsent()?.into_iter().map(|(chat, _)| chat).chain(db.working_in()?).collect::<Vec<_>>()))
            .await
        {
            Ok(chats) => break chats.iter().for_each(|chat| store.stirred.push(chat.whole())),
            Err(_) => backoff.wait().await,
        }
    }
    let mut bells = HashMap::<ChatId, Arc<Notify>>::new();
    loop {
        let chat = store.stirred.pop().await;
        // Replies for a channel that is not configured wait in the store.
        let Some(line) = lines.get(chat.channel()) else { continue };
        let bell = bells.entry(chat.clone()).or_insert_with(|| {
            let bell = Arc::default();
            tasks.spawn(Courier::new(Arc::clone(line), chat).run(Arc::clone(&bell)));
            bell
        });
        bell.notify_one();
    }
}

async fn keep_connected(line: Arc<Line>) {
    let mut backoff = Backoff::new(&line.actions);
    loop {
        let start = Instant::now();
        let Err(fault) = line.channel.listen(&*line).await;
        host::report_down(&line.actions, line.name, &fault).await;
        if start.elapsed() > Backoff::LONGEST {
            backoff = Backoff::new(&line.actions);
        }
        if let Fault::RateLimited(wait) = fault {
            tokio::time::sleep(wait).await;
        }
        backoff.wait().await;
    }
}
