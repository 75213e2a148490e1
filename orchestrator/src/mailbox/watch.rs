//! Wakes a group's worker when a file arrives in its sandbox's `output/`, or one changes in the group's folder.

use std::{
    collections::HashMap,
    path::{Path, PathBuf},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use notify::{
    Config, Event, EventKind, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher as _,
    event::{ModifyKind, RenameMode},
};
use tokio::sync::Notify;

const POLL_INTERVAL: Duration = Duration::from_millis(50);

type Bells = Mutex<HashMap<PathBuf, Arc<Notify>>>;

/// Watches any number of directories with one inotify instance, of which a user has only 128 by default.
#[derive(Clone)]
pub struct Watcher {
    inner: Arc<Mutex<notify::Result<RecommendedWatcher>>>,
    bells: Arc<Bells>,
}

/// One watched directory.
pub struct Watch {
    watcher: Watcher,
    dir: PathBuf,
    bell: Arc<Notify>,
    polling: Option<String>,
}

impl Watcher {
    /// Opens, closes and removals are left out, or a reader would wake itself.
    pub fn of_arrivals() -> Self {
        Self::of(EventKindMask::CREATE | EventKindMask::MODIFY_NAME)
    }

    pub fn of_edits() -> Self {
        Self::of(
            EventKindMask::CREATE | EventKindMask::MODIFY_NAME | EventKindMask::MODIFY_DATA | EventKindMask::REMOVE,
        )
    }

    fn of(kinds: EventKindMask) -> Self {
        let bells = Arc::<Bells>::default();
        let ringer = Arc::clone(&bells);
        let inner =
            RecommendedWatcher::new(move |event| ring(&ringer, event), Config::default().with_event_kinds(kinds));
        Self { inner: Arc::new(Mutex::new(inner)), bells }
    }

    pub fn watch(&self, dir: &Path) -> Watch {
        let bell = Arc::new(Notify::new());
        lock(&self.bells).insert(dir.into(), Arc::clone(&bell));
        let polling = match &mut *lock(&self.inner) {
            Ok(inner) => inner.watch(dir, RecursiveMode::NonRecursive).err().map(|error| error.to_string()),
            Err(error) => Some(error.to_string()),
        };
        Watch { watcher: self.clone(), dir: dir.into(), bell, polling }
    }
}

impl Watch {
    /// Returns when the directory may hold something new. Cancelling it loses no wake-up.
    pub async fn changed(&self) {
        match self.polling {
            None => self.bell.notified().await,
            Some(_) => tokio::time::sleep(POLL_INTERVAL).await,
        }
    }

    /// What to log, if the kernel refused the watch.
    pub fn warning(&self) -> Option<String> {
        self.polling.as_ref().map(|cause| {
            format!(
                "cannot watch the mailbox ({cause}), so it is polled every {POLL_INTERVAL:?}; \
                 raise the sysctls fs.inotify.max_user_instances and fs.inotify.max_user_watches"
            )
        })
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        lock(&self.watcher.bells).remove(&self.dir);
        if let Ok(inner) = &mut *lock(&self.watcher.inner) {
            let _ = inner.unwatch(&self.dir);
        }
    }
}

fn ring(bells: &Bells, event: notify::Result<Event>) {
    let bells = lock(bells);
    match event {
        // Each half of a rename has been an event of its own.
        Ok(Event { kind: EventKind::Modify(ModifyKind::Name(RenameMode::Both)), .. }) => {}
        Ok(event) if !event.need_rescan() => {
            let hidden = |path: &Path| path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."));
            let arrivals = event.paths.iter().filter(|path| !hidden(path));
            // An event of the watched directory itself says that it was moved or removed.
            let bell_of = |path: &PathBuf| bells.get(path).or_else(|| bells.get(path.parent()?));
            arrivals.filter_map(bell_of).for_each(|bell| bell.notify_one());
        }
        // Events were lost, and nobody knows whose.
        _ => bells.values().for_each(|bell| bell.notify_one()),
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(test)]
mod tests {
    use creel_protocol::mailbox::Writer;

    use super::*;

    #[tokio::test]
    async fn a_posted_file_wakes_the_reader() {
        let dir = tempfile::tempdir().unwrap();
        let watch = Watcher::of_arrivals().watch(dir.path());
        assert_eq!(watch.warning(), None);
        Writer::open(dir.path()).unwrap().post(&1).unwrap();
        tokio::time::timeout(Duration::from_secs(10), watch.changed()).await.unwrap();
    }

    #[tokio::test]
    async fn a_refused_watch_warns_and_polls() {
        let dir = tempfile::tempdir().unwrap();
        let watch = Watcher::of_arrivals().watch(&dir.path().join("missing"));
        assert!(watch.warning().unwrap().contains("polled"));
        tokio::time::timeout(Duration::from_secs(10), watch.changed()).await.unwrap();
    }
}
