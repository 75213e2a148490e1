//! Feeds the machine its events and the time, and hands its commands to the workers.

use std::{collections::HashMap, sync::Arc, time::Duration};

use tokio::{
    sync::mpsc,
    time::{Instant, sleep, sleep_until},
};
use tokio_util::sync::CancellationToken;

use super::{
    machine::{Event, Limits, Queue},
    worker::{Order, Parts, Worker},
};
use crate::{names::GroupName, sandbox::Sandbox, wake::MergeQueue};

/// How long a shutdown waits for idle sandboxes to close.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(4);
const SURVEY_INTERVAL: Duration = Duration::from_secs(2);

/// Runs until `shutdown`. Busy sandboxes are then left for the next start to adopt.
pub async fn run(parts: Parts, shutdown: CancellationToken) {
    let Some(found) = shutdown.run_until_cancelled(survey(&parts)).await else { return };
    let settings = &parts.settings;
    let mut queue = Queue::new(Limits {
        max_sandboxes: settings.max_sandboxes,
        idle_timeout: settings.idle_timeout,
        turn_timeout: settings.turn_timeout,
        retry_delay: settings.retry_delay,
    });
    let (sender, mut events) = mpsc::channel(1024);
    let (work, start) = (parts.store.work.clone(), Instant::now());
    let mut workers = Workers { parts: Arc::new(parts), events: sender, orders: HashMap::new() };
    for (group, sandbox) in found {
        let mut worker = workers.hire(&group);
        queue.handle(Duration::ZERO, &group, worker.adopt(sandbox));
        tokio::spawn(worker.run());
        work.push(group);
    }

    let (mut leave_at, mut busy) = (None, Vec::new());
    loop {
        let now = start.elapsed();
        for (group, command) in queue.plan(now) {
            workers.order(&group, Order::Do(command));
        }
        if leave_at.is_some_and(|moment| now >= moment || queue.has_only(&busy)) {
            return;
        }
        let wake = queue.next_wake(now).into_iter().chain(leave_at).min();
        tokio::select! {
            Some((group, event)) = events.recv() => {
                queue.handle(start.elapsed(), &group, event);
                while let Ok((group, event)) = events.try_recv() {
                    queue.handle(start.elapsed(), &group, event);
                }
            }
            group = work.pop() => workers.order(&group, Order::Look),
            () = sleep_until(start + wake.unwrap_or_default()), if wake.is_some() => {}
            () = shutdown.cancelled(), if leave_at.is_none() => {
                queue.shut_down();
                // The store may know of a turn's end that the queue has yet to hear of.
                busy = workers.parts.store.run(|db| db.groups_with_work()).await.unwrap_or_default();
                leave_at = Some(start.elapsed() + SHUTDOWN_GRACE);
            }
        }
    }
}

/// Finds the sandboxes that an earlier orchestrator left. None may start before that is known, or the limit would not hold.
async fn survey(parts: &Parts) -> Vec<(GroupName, Sandbox)> {
    loop {
        let attempt = async {
            let waiting = parts.store.run(|db| db.groups_with_work()).await?;
            let found = parts.sandboxes.survey().await;
            for group in waiting {
                if let Err(error) = &found {
                    let cause = format!("{error:#}");
                    parts.store.run(move |db| db.explain_delay(&group, &cause)).await?;
                } else {
                    parts.store.work.push(group);
                }
            }
            found
        };
        let result = attempt.await;
        let fault = result.as_ref().err().map(|error| format!("{error:#}"));
        if let (None, Some(fault)) = (std::mem::replace(&mut parts.board.notes().docker_fault, fault.clone()), fault) {
            tracing::warn!("{fault}");
        }
        match result {
            Ok(found) => return found,
            Err(_) => sleep(SURVEY_INTERVAL).await,
        }
    }
}

struct Workers {
    parts: Arc<Parts>,
    events: mpsc::Sender<(GroupName, Event)>,
    orders: HashMap<GroupName, MergeQueue<Order>>,
}

impl Workers {
    fn hire(&mut self, group: &GroupName) -> Worker {
        let orders = self.orders.entry(group.clone()).or_default().clone();
        Worker::new(group.clone(), Arc::clone(&self.parts), orders, self.events.clone())
    }

    fn order(&mut self, group: &GroupName, order: Order) {
        if !self.orders.contains_key(group) {
            tokio::spawn(self.hire(group).run());
        }
        self.orders[group].push(order);
    }
}
