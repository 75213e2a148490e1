//! Notices an edit by hand to the settings of a group that has a sandbox.

use std::{collections::VecDeque, time::Duration};

use tokio::time::{Instant, sleep_until};

use crate::mailbox::Watch;

/// From an edit to the first look, and to the one after which no editor is taken to be saving any more.
const FIRST_LOOK: Duration = Duration::from_millis(500);
const LAST_LOOK: Duration = Duration::from_millis(2500);

pub struct SettingsWatch {
    folder: Watch,
    looks: VecDeque<Instant>,
}

impl SettingsWatch {
    pub fn new(folder: Watch) -> Self {
        Self { folder, looks: VecDeque::new() }
    }

    pub fn look_later(&mut self) {
        if self.looks.is_empty() {
            self.looks.push_back(Instant::now() + LAST_LOOK);
        }
    }

    /// Returns when the settings should be read again. Cancelling it loses nothing.
    pub async fn changed(&mut self) {
        loop {
            let next = self.looks.front().copied();
            tokio::select! {
                () = self.folder.changed() => {
                    let soon = Instant::now() + FIRST_LOOK;
                    self.looks = [next.map_or(soon, |next| next.min(soon)), Instant::now() + LAST_LOOK].into();
                }
                () = sleep_until(next.unwrap_or_else(Instant::now)), if next.is_some() => {
                    self.looks.pop_front();
                    return;
                }
            }
        }
    }
}
