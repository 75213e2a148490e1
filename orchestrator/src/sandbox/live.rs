//! One sandbox while it lives. If its mailbox fails in either direction, it is killed, and the queue starts another.

use std::ffi::{OsStr, OsString};

use creel_protocol::{Input, Output};
use futures_util::future::OptionFuture;
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use super::{
    disk_watch::Excess,
    docker::{Container, Docker},
    settings_watch::SettingsWatch,
};
use crate::{fail_point, gateway::Door, mailbox::Mailbox};

pub enum Happening {
    Mail,
    /// The group's settings may have been edited.
    Edit,
    Excess(Excess),
    /// How it ended, in words.
    Ended(String),
}

/// What a sandbox is held to while it lives.
pub(super) struct Watches {
    pub settings: SettingsWatch,
    /// `None` once it has found an excess.
    pub disk: Option<AbortOnDropHandle<Excess>>,
    pub busy: watch::Sender<bool>,
    /// Tells its group from a later one of the same name.
    pub workspace_inode: Option<u64>,
}

pub struct Sandbox {
    pub mailbox: Mailbox,
    pub(super) container: Container,
    docker: Docker,
    end: AbortOnDropHandle<String>,
    /// Why it is being killed, and the task that keeps asking Docker to do so.
    killing: Option<(String, AbortOnDropHandle<()>)>,
    /// It broke the mailbox's rules, and nothing more is read from it.
    shunned: bool,
    pub(super) door: Door,
    pub(super) watches: Watches,
}

impl Sandbox {
    pub(super) fn new(docker: Docker, container: Container, mailbox: Mailbox, door: Door, watches: Watches) -> Self {
        let end =
            AbortOnDropHandle::new(tokio::spawn(docker.clone().wait(container.id.clone(), door.lifeline.clone())));
        Self { mailbox, container, docker, end, killing: None, shunned: false, door, watches }
    }

    /// Cancelling this loses nothing. It must not be called again after `Ended`.
    pub async fn happening(&mut self) -> Happening {
        tokio::select! {
            biased;
            end = &mut self.end => Happening::Ended(end.unwrap_or_else(|error| error.to_string())),
            Some(Ok(excess)) = OptionFuture::from(self.watches.disk.as_mut()) => {
                self.watches.disk = None;
                Happening::Excess(excess)
            }
            () = self.watches.settings.changed() => Happening::Edit,
            () = self.mailbox.changed(), if !self.shunned => Happening::Mail,
        }
    }

    /// The disk is watched while the sandbox has a turn.
    pub fn set_busy(&self, busy: bool) {
        self.watches.busy.send_if_modified(|known| std::mem::replace(known, busy) != busy);
    }

    /// Has `Edit` happen once a save that is under way now would be over.
    pub fn look_at_settings_later(&mut self) {
        self.watches.settings.look_later();
    }

    pub fn is_being_killed(&self) -> bool {
        self.killing.is_some()
    }

    pub fn post(&mut self, input: &Input) {
        if let Err(error) = self.mailbox.post(input) {
            self.kill(&format!("its mailbox cannot be written: {error}"));
        }
        self.door.lifeline.ring();
    }

    pub async fn mail(&mut self) -> Vec<OsString> {
        let names = if self.shunned { Ok(Vec::new()) } else { self.mailbox.list().await };
        self.or_shun(names)
    }

    pub async fn read(&mut self, name: &OsStr) -> Option<Output> {
        let output = if self.shunned { Ok(None) } else { self.mailbox.read(name).await };
        self.or_shun(output)
    }

    pub fn done_with(&mut self, name: &OsStr) {
        let removed = self.mailbox.remove(name);
        self.or_shun(removed);
    }

    pub fn close(&mut self) {
        if let Err(error) = self.mailbox.close() {
            self.kill(&format!("`_close` cannot be written: {error}"));
        }
        fail_point::reach("close-posted");
        self.door.lifeline.ring();
    }

    pub fn is_closing(&self) -> bool {
        self.container.found_dead || self.mailbox.is_closed() || self.killing.is_some()
    }

    pub fn kill(&mut self, because: &str) {
        self.killing.get_or_insert_with(|| {
            let task = tokio::spawn(self.docker.clone().kill(self.container.id.clone()));
            (format!("it was killed because {because}"), AbortOnDropHandle::new(task))
        });
    }

    fn or_shun<T: Default>(&mut self, result: anyhow::Result<T>) -> T {
        result.unwrap_or_else(|error| {
            self.shunned = true;
            self.kill(&format!("{error:#}"));
            T::default()
        })
    }

    /// Closes the mailbox and the gateway. Our own reason for a kill says more than Docker's exit code.
    pub(super) fn into_remains(self, end: String) -> (Container, String) {
        (self.container, self.killing.map_or(end, |(reason, _)| reason))
    }
}
