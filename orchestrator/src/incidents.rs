//! Faults that Creel survived: a panic in one request, or a stored row that cannot be read.
//!
//! A panic inside [`contain`] fails only the work that caused it. A panic anywhere else ends the process, because a
//! task that has died would leave Creel half alive, and a restart recovers by design.

use std::{
    any::Any,
    cell::Cell,
    collections::VecDeque,
    panic::{self, AssertUnwindSafe},
    pin::pin,
    sync::{LazyLock, Mutex, MutexGuard, PoisonError},
    task::Poll,
};

use chrono::{DateTime, TimeDelta, Utc};
use creel_protocol::text::one_line;

use crate::{
    refusal::{Kind, Refusal},
    wake::MergeQueue,
};

#[cfg(panic = "abort")]
compile_error!("the orchestrator catches a request's panic, so it must be built with `panic = \"unwind\"`");

/// The most incidents that are remembered, and for how long.
const MOST_KEPT: usize = 20;
const KEPT_FOR: TimeDelta = TimeDelta::days(1);
const DESCRIPTION_BYTES: usize = 400;

struct Incident {
    description: String,
    at: DateTime<Utc>,
}

static RECENT: Mutex<VecDeque<Incident>> = Mutex::new(VecDeque::new());
static UNANNOUNCED: LazyLock<MergeQueue<String>> = LazyLock::new(MergeQueue::default);

thread_local! {
    /// Whether this thread is inside [`contain`].
    static CONTAINED: Cell<bool> = const { Cell::new(false) };
}

/// Makes every panic outside [`contain`] end the process.
pub fn abort_on_other_panics() {
    let print = panic::take_hook();
    panic::set_hook(Box::new(move |details| {
        print(details);
        if !CONTAINED.get() {
            std::process::abort();
        }
    }));
}

/// Runs `work`. If it panics, the panic is reported and becomes a [`Refusal`].
pub fn contain<T>(work: impl FnOnce() -> T) -> Result<T, Refusal> {
    let was_contained = CONTAINED.replace(true);
    let result = panic::catch_unwind(AssertUnwindSafe(work));
    CONTAINED.set(was_contained);
    result.map_err(|payload| {
        let cause = panic_message(payload.as_ref());
        report(&format!("a request was given up after an internal error: {cause}"));
        Kind::Failed.because("That failed with an internal error in Creel. If it changes files, check whether it did.")
    })
}

/// Like [`contain`], for a future.
pub async fn contain_future<T>(work: impl Future<Output = T>) -> Result<T, Refusal> {
    let mut work = pin!(work);
    std::future::poll_fn(|context| match contain(|| work.as_mut().poll(context)) {
        Ok(progress) => progress.map(Ok),
        Err(refusal) => Poll::Ready(Err(refusal)),
    })
    .await
}

/// Like [`contain_future`], for work that can fail anyway: a panic is one more of its errors.
pub async fn contain_fallible<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    contain_future(work).await?
}

/// Like [`contain`], on a thread where `work` may wait for files.
pub async fn contain_blocking<T: Send + 'static>(
    work: impl FnOnce() -> anyhow::Result<T> + Send + 'static,
) -> anyhow::Result<T> {
    tokio::task::spawn_blocking(|| contain(work)).await??
}

fn panic_message(payload: &(dyn Any + Send)) -> &str {
    let formatted = payload.downcast_ref::<String>().map(String::as_str);
    let literal = payload.downcast_ref::<&str>().copied();
    formatted.or(literal).unwrap_or("no description")
}

/// Logs an incident, shows it in the status and has the owner told. One that is already shown is not told again.
pub fn report(description: &str) {
    let description = one_line(description, DESCRIPTION_BYTES);
    let mut recent = lock_recent();
    if recent.iter().any(|incident| incident.description == description) {
        return;
    }
    tracing::error!("{description}");
    // A table full of bad rows must not flood the admin chat.
    if recent.len() < MOST_KEPT {
        UNANNOUNCED.push(description.clone());
        recent.push_back(Incident { description, at: Utc::now() });
    }
}

/// The incidents of the last day, oldest first.
pub fn recent() -> Vec<String> {
    lock_recent().iter().map(|incident| incident.description.clone()).collect()
}

/// Waits for an incident that the owner has not been told of.
pub async fn next_to_announce() -> String {
    UNANNOUNCED.pop().await
}

fn lock_recent() -> MutexGuard<'static, VecDeque<Incident>> {
    let mut recent = RECENT.lock().unwrap_or_else(PoisonError::into_inner);
    recent.retain(|incident| Utc::now() - incident.at < KEPT_FOR);
    recent
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_contained_panic_is_a_refusal_and_an_incident() {
        let refusal = contain_future(async {
            tokio::task::yield_now().await;
            panic!("the {} went wrong", "future");
        });
        assert_eq!(refusal.await.unwrap_err().kind, Kind::Failed);
        assert!(recent().iter().any(|incident| incident.ends_with("the future went wrong")));
        assert!(!CONTAINED.get());
        assert_eq!(contain(|| 1), Ok(1));
    }
}
