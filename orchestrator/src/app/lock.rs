//! One orchestrator for a home folder. The lock's file also tells the command line where that one listens.

use std::{
    fs::{File, TryLockError},
    net::SocketAddr,
    os::unix::fs::{FileExt, OpenOptionsExt},
    time::Duration,
};

use anyhow::Context;
use serde::{Deserialize, Serialize};

use crate::config::Home;

const FILE: &str = "orchestrator.lock";
/// The announcement has a fixed size and is written in place, so it needs no new space on a full disk.
const ANNOUNCEMENT_BYTES: usize = 128;
const STEP: Duration = Duration::from_millis(20);
/// How many steps an orchestrator that holds the lock may take to say where it listens.
const STEPS: u32 = 1500;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Holder {
    pub pid: u32,
    pub address: SocketAddr,
}

/// The kernel releases it however the process ends.
pub struct Lock(File);

impl Lock {
    pub async fn acquire(home: &Home) -> anyhow::Result<Result<Self, Holder>> {
        loop {
            if let Some(holder) = Holder::find(home).await? {
                return Ok(Err(holder));
            }
            let file = open(home)?;
            match file.try_lock() {
                Ok(()) => return write(&file, "").map(|()| Ok(Self(file))),
                // Another process is taking it, or looking at it.
                Err(TryLockError::WouldBlock) => tokio::time::sleep(STEP).await,
                Err(TryLockError::Error(error)) => return Err(error).context("cannot lock the home folder"),
            }
        }
    }

    pub fn announce(&self, address: SocketAddr) -> anyhow::Result<()> {
        write(&self.0, &serde_json::to_string(&Holder { pid: std::process::id(), address })?)
    }
}

fn write(file: &File, text: &str) -> anyhow::Result<()> {
    file.write_all_at(format!("{text:ANNOUNCEMENT_BYTES$}").as_bytes(), 0).context("cannot write the lock file")
}

impl Holder {
    /// The orchestrator of this home folder, if one runs. One that is starting is waited for.
    pub async fn find(home: &Home) -> anyhow::Result<Option<Self>> {
        for _ in 0..STEPS {
            if open(home)?.try_lock_shared().is_ok() {
                return Ok(None);
            }
            if let Ok(holder) = serde_json::from_slice(&std::fs::read(home.state(FILE))?) {
                return Ok(Some(holder));
            }
            tokio::time::sleep(STEP).await;
        }
        anyhow::bail!("another process holds {} and has not started to listen", home.state(FILE).display())
    }
}

fn open(home: &Home) -> anyhow::Result<File> {
    let path = home.state(FILE);
    let file = File::options().read(true).write(true).create(true).truncate(false).mode(0o600).open(&path);
    file.with_context(|| format!("cannot open {}", path.display()))
}
