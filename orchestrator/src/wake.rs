//! A queue in which an item that is already waiting is not added again, so it needs no other limit.

use std::{
    collections::{HashSet, VecDeque},
    hash::Hash,
    sync::{Arc, Mutex, PoisonError},
};

use tokio::sync::Notify;

/// Clones share one queue. There may be many senders, and one receiver.
#[derive(Clone)]
pub struct MergeQueue<T>(Arc<Shared<T>>);

struct Shared<T> {
    items: Mutex<(VecDeque<T>, HashSet<T>)>,
    bell: Notify,
}

impl<T> Default for MergeQueue<T> {
    fn default() -> Self {
        Self(Arc::new(Shared { items: Mutex::default(), bell: Notify::new() }))
    }
}

impl<T: Clone + Eq + Hash> MergeQueue<T> {
    pub fn push(&self, item: T) {
        let (order, waiting) = &mut *self.0.items.lock().unwrap_or_else(PoisonError::into_inner);
        if waiting.insert(item.clone()) {
            order.push_back(item);
            self.0.bell.notify_one();
        }
    }

    /// Cancelling this loses nothing.
    pub async fn pop(&self) -> T {
        loop {
            match self.try_pop() {
                Some(item) => return item,
                None => self.0.bell.notified().await,
            }
        }
    }

    fn try_pop(&self) -> Option<T> {
        let (order, waiting) = &mut *self.0.items.lock().unwrap_or_else(PoisonError::into_inner);
        waiting.take(&order.pop_front()?)
    }
}
