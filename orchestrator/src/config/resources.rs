//! What one sandbox may use.

use std::num::NonZero;

use serde::Deserialize;

use super::values::{DiskSize, Memory};

#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Resources {
    memory: Option<Memory>,
    cpus: Option<Cpus>,
    processes: Option<NonZero<u32>>,
    disk: Option<DiskSize>,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "f64")]
struct Cpus(f64);

impl TryFrom<f64> for Cpus {
    type Error = &'static str;

    fn try_from(cpus: f64) -> Result<Self, Self::Error> {
        (0.01..=1024.0).contains(&cpus).then_some(Self(cpus)).ok_or("cpus is a number from 0.01 to 1024")
    }
}

impl Resources {
    pub fn memory_bytes(&self) -> i64 {
        self.memory.map_or(2 << 30, |memory| memory.0)
    }

    /// The most that a group's files may take up.
    pub fn disk_bytes(&self) -> u64 {
        self.disk.map_or(10 << 30, |disk| disk.0)
    }

    pub fn cpus(&self) -> f64 {
        self.cpus.map_or(2.0, |cpus| cpus.0)
    }

    pub fn processes(&self) -> u32 {
        self.processes.map_or(512, NonZero::get)
    }
}
