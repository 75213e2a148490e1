//! What differs when the orchestrator itself runs in a container.

use std::{
    os::unix::fs::{MetadataExt, chown},
    path::Path,
};

use anyhow::Context;
use rustix::{
    process::{Gid, Uid},
    thread::{set_thread_groups, set_thread_res_gid, set_thread_res_uid},
};

/// With `CREEL_RUN_AS_OWNER`, root becomes the user who owns the home folder, so that they can edit it from the host.
///
/// Call it while there is only one thread: the kernel keeps these ids for each.
pub fn become_owner() -> anyhow::Result<()> {
    let wanted =
        std::env::var("CREEL_RUN_AS_OWNER").is_ok_and(|value| value == "true") && rustix::process::geteuid().is_root();
    let Some(home) = std::env::var_os("CREEL_HOME").filter(|_| wanted) else { return Ok(()) };
    let Some(owner) = Path::new(&home).metadata().ok().filter(|owner| owner.uid() != 0) else { return Ok(()) };
    // Docker makes a new volume for root.
    let _ = chown(Path::new(&home).join("state"), Some(owner.uid()), Some(owner.gid()));
    let socket = Path::new("/var/run/docker.sock").metadata().map(|socket| Gid::from_raw(socket.gid()));
    let (uid, gid) = (Uid::from_raw(owner.uid()), Gid::from_raw(owner.gid()));
    set_thread_groups(&Vec::from_iter(socket))
        .and_then(|()| set_thread_res_gid(gid, gid, gid))
        .and_then(|()| set_thread_res_uid(uid, uid, uid))
        .context("cannot become the owner of the home folder")
}
