//! One sandbox while it lives. If its mailbox fails in either direction, it is killed, and the queue starts another.

use std::ffi::{OsStr, OsString};

use creel_protocol::{Input, Output};
use tokio_util::task::AbortOnDropHandle;

use super::docker::{Container, Docker};
use crate::{fail_point, gateway::Door, mailbox::Mailbox};

pub enum Happening {
    Mail,
    /// How it ended, in words.
    Ended(String),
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
    door: Door,
}

impl Sandbox {
    pub(super) fn new(docker: Docker, container: Container, mailbox: Mailbox, door: Door) -> Self {
        let end =
            AbortOnDropHandle::new(tokio::spawn(docker.clone().wait(container.id.clone(), door.lifeline.clone())));
        Self { mailbox, container, docker, end, killing: None, shunned: false, door }
    }

    /// Cancelling this loses nothing. It must not be called again after `Ended`.
    pub async fn happening(&mut self) -> Happening {
        tokio::select! {
            biased;
            end = &mut self.end => Happening::Ended(end.unwrap_or_else(|error| error.to_string())),
            () = self.mailbox.changed(), if !self.shunned => Happening::Mail,
        }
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
