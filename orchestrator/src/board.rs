//! What the queue and the channels show of themselves.

use std::{
    collections::{BTreeMap, HashMap},
    fmt,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use serde::{Deserialize, Serialize};

use crate::names::{ChatId, GroupName, choice};

choice! {
    Connection { Connecting, Connected, Down }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, schemars::JsonSchema)]
pub struct ChannelState {
    pub state: Connection,
    /// The bot's account, or why it is down.
    pub detail: String,
    /// Newest first.
    pub advice: Vec<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, schemars::JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum SandboxState {
    #[default]
    None,
    Starting,
    Busy,
    Idle,
    Closing,
}

impl fmt::Display for SandboxState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

#[derive(Clone, Default)]
pub struct Board(Arc<Mutex<Notes>>);

#[derive(Default)]
pub struct Notes {
    pub sandboxes: HashMap<GroupName, SandboxState>,
    /// Why a group's last sandbox did not start.
    pub start_faults: HashMap<GroupName, String>,
    /// Why Docker has not answered since Creel started.
    pub docker_fault: Option<String>,
    pub channels: BTreeMap<&'static str, ChannelState>,
    /// Why a chat's replies are waiting.
    pub send_faults: HashMap<ChatId, String>,
    pub turns: Tally,
}

/// The turns that sandboxes have ended since Creel started.
#[derive(Clone, Copy, Default)]
pub struct Tally {
    pub ended: u64,
    pub failed: u64,
    pub seconds: f64,
}

impl Tally {
    pub fn count(&mut self, took: std::time::Duration, failed: bool) {
        *self = Self {
            ended: self.ended + 1,
            failed: self.failed + u64::from(failed),
            seconds: self.seconds + took.as_secs_f64(),
        };
    }
}

impl Board {
    pub fn notes(&self) -> MutexGuard<'_, Notes> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
