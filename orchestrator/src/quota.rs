//! Counts how often something has happened in the current minute, for each of many keys.

use std::{
    collections::HashMap,
    hash::Hash,
    sync::{Arc, Mutex, PoisonError},
    time::{Duration, Instant},
};

const WINDOW: Duration = Duration::from_secs(60);

struct Window {
    opened: Instant,
    uses: u32,
}

/// Clones share their counts. A key's minute begins with its first use.
#[derive(Clone)]
pub struct MinuteQuota<K>(Arc<Mutex<HashMap<K, Window>>>);

impl<K> Default for MinuteQuota<K> {
    fn default() -> Self {
        Self(Arc::default())
    }
}

impl<K: Clone + Eq + Hash> MinuteQuota<K> {
    /// Counts one use, and returns how many there have been in the key's minute, this one included.
    pub fn count(&self, key: &K) -> u32 {
        let mut windows = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        windows.retain(|_, window| window.opened.elapsed() < WINDOW);
        let window = windows.entry(key.clone()).or_insert_with(|| Window { opened: Instant::now(), uses: 0 });
        window.uses = window.uses.saturating_add(1);
        window.uses
    }
}
