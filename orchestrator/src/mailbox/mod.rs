//! The host's end of one sandbox's mailbox. `input/` is the host's own; nothing in `output/` is trusted.

mod watch;

use std::{
    collections::HashMap,
    ffi::{OsStr, OsString},
    fs, io,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, ensure};
use creel_protocol::{
    ConversationId, Input, Output, TurnId,
    mailbox::{self, CLOSE, MAX_FILE_BYTES, Reader, Writer},
};
use tokio::time::Instant;
pub use watch::{Watch, Watcher};

use crate::{config::private_dir, confined::Folder};

/// More files than this in `output/` at once are a flood.
const MAX_FILES: usize = 2000;
/// The most files that one sandbox may have set aside. As many are kept for the owner to look at.
const MAX_SET_ASIDE: usize = 16;
/// What reading one mailbox may cost in a second, counted in bytes, with a flat price for each file and listing.
const PACE_BYTES: usize = 16 << 20;
const FLAT_BYTES: usize = 4 << 10;

pub struct Mailbox {
    input: PathBuf,
    writer: Writer,
    /// The files in `input/`, by the turn that they are for.
    posted: HashMap<TurnId, Vec<String>>,
    inherited: Vec<(TurnId, ConversationId)>,
    closed: bool,
    output: Folder,
    watch: Watch,
    /// Whether `output/` may hold files that came before the watch began.
    unread: bool,
    set_aside: PathBuf,
    set_aside_count: usize,
    pace: (Instant, usize),
}

impl Mailbox {
    /// Opens the `input` and `output` folders in `dir`, with whatever an earlier orchestrator left in them.
    pub fn open(dir: &Path, set_aside: PathBuf, watcher: &Watcher) -> anyhow::Result<Self> {
        let (input, output) = (dir.join("input"), dir.join("output"));
        let watch = watcher.watch(&output);
        let (mut posted, mut inherited, mut closed) = (HashMap::<_, Vec<_>>::new(), Vec::new(), false);
        let mut left = Reader::open(&input)?;
        for name in left.names()? {
            if name == CLOSE {
                closed = true;
                continue;
            }
            let file: Input = mailbox::decode(&left.read(&name)?)?;
            if let Input::Turn(turn) = &file {
                inherited.push((turn.id, turn.conversation));
            }
            posted.entry(file.turn()).or_default().push(name);
        }
        let (writer, output) = (Writer::open(&input)?, Folder::open(&output)?);
        if let Some(warning) = watch.warning() {
            tracing::warn!("{warning}");
        }
        let pace = (Instant::now(), 0);
        Ok(Self {
            input,
            writer,
            posted,
            inherited,
            closed,
            output,
            watch,
            unread: true,
            set_aside,
            set_aside_count: 0,
            pace,
        })
    }

    /// The turns that were in `input/` when it was opened.
    pub fn inherited(&self) -> impl Iterator<Item = (TurnId, ConversationId)> {
        self.inherited.iter().copied()
    }

    pub fn post(&mut self, input: &Input) -> io::Result<()> {
        let name = self.writer.post(input)?;
        self.posted.entry(input.turn()).or_default().push(name);
        Ok(())
    }

    /// Removes the files of a turn that has ended.
    pub fn settle(&mut self, turn: TurnId) {
        for name in self.posted.remove(&turn).unwrap_or_default() {
            let _ = fs::remove_file(self.input.join(name));
        }
    }

    pub fn close(&mut self) -> io::Result<()> {
        self.closed = true;
        self.writer.close()
    }

    pub fn is_closed(&self) -> bool {
        self.closed
    }

    /// Returns when `output/` may hold something new. Cancelling it loses nothing.
    pub async fn changed(&self) {
        if !self.unread {
            self.watch.changed().await;
        }
    }

    /// The files in `output/`, in sending order. Here and below, an error means that the sandbox must go.
    pub async fn list(&mut self) -> anyhow::Result<Vec<OsString>> {
        self.unread = false;
        self.keep_pace(0).await;
        mailbox::in_order(|| self.output.names(MAX_FILES)).context("its mailbox cannot be read")
    }

    /// `None` if the file is gone, or was unfit and has been set aside.
    pub async fn read(&mut self, name: &OsStr) -> anyhow::Result<Option<Output>> {
        let bytes = self.output.read(Path::new(name), MAX_FILE_BYTES as u64);
        self.keep_pace(bytes.as_ref().map_or(0, Vec::len)).await;
        let fault = match bytes.map(|bytes| mailbox::decode(&bytes)) {
            Ok(Ok(output)) => return Ok(Some(output)),
            Ok(Err(error)) => error.to_string(),
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            Err(error) => error.to_string(),
        };
        ensure!(self.set_aside_count < MAX_SET_ASIDE, "it put more than {MAX_SET_ASIDE} unfit files in its mailbox");
        if self.set_aside_count == 0 {
            let _ = fs::remove_dir_all(&self.set_aside);
            private_dir(&self.set_aside)?;
        }
        self.set_aside_count += 1;
        let kept = Folder::open(&self.set_aside)
            .and_then(|folder| self.output.move_to(name, &folder, &self.set_aside_count.to_string()));
        kept.or_else(|_| self.output.remove(name)).context("an unfit file in its mailbox cannot be moved")?;
        tracing::warn!(
            "set aside in {}: {name:?}, because {:?}",
            self.set_aside.display(),
            creel_protocol::text::clip(&fault, 200)
        );
        Ok(None)
    }

    pub fn remove(&self, name: &OsStr) -> anyhow::Result<()> {
        match self.output.remove(name) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                Err(error).context("its mailbox cannot be emptied")
            }
            _ => Ok(()),
        }
    }

    /// Slows this group down, so that a steady flood of well-formed files takes little from the others.
    async fn keep_pace(&mut self, bytes: usize) {
        let second_ends = self.pace.0 + Duration::from_secs(1);
        if self.pace.1 > PACE_BYTES {
            tokio::time::sleep_until(second_ends).await;
        }
        if Instant::now() >= second_ends {
            self.pace = (Instant::now(), 0);
        }
        self.pace.1 += FLAT_BYTES + bytes;
        tokio::task::consume_budget().await;
    }
}
