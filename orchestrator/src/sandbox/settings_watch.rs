//! Notices an edit by hand to the settings of a group that has a sandbox.

use std::{collections::VecDeque, time::Duration};

use tokio::time::{Instant, sleep_until};

use crate::mailbox::Watch;

/// The first look lets an editor finish saving. The second comes after a file that was left empty has begun to count.
const LOOKS: [Duration; 2] = [Duration::from_millis(200), Duration::from_millis(2500)];

pub struct SettingsWatch {
    folder: Watch,
    looks: VecDeque<Instant>,
}

impl SettingsWatch {
    pub fn new(folder: Watch) -> Self {
        Self { folder, looks: VecDeque::new() }
    }

    /// Returns when the settings should be read again. Cancelling it loses nothing.
    pub async fn changed(&mut self) {
        loop {
            let next = self.looks.front().copied();
            tokio::select! {
                () = self.folder.changed() => {
                    let [soon, later] = LOOKS.map(|delay| Instant::now() + delay);
                    self.looks = [next.map_or(soon, |next| next.min(soon)), later].into();
                }
                () = sleep_until(next.unwrap_or_else(Instant::now)), if next.is_some() => {
                    self.looks.pop_front();
                    return;
                }
            }
        }
    }
}
