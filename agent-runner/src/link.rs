//! A running turn's line to the orchestrator: follow-ups, interrupts and answers in; progress and requests out.

use std::{
    collections::HashMap,
    io,
    path::Path,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use creel_protocol::{
    Answer, CallNumber, ChatMessage, Output, Progress, Request, Seq, TurnEnd, TurnId, mailbox::Writer,
};
use tokio::sync::{Notify, oneshot};
use tokio_util::sync::CancellationToken;

/// Streamed text is gathered this long, so that a fast model does not cost a file per word.
const TEXT_INTERVAL: Duration = Duration::from_millis(30);

/// The `output/` directory, shared by all turns.
#[derive(Clone)]
pub struct Outbox(Arc<Mutex<Writer>>);

impl Outbox {
    pub fn open(dir: &Path) -> io::Result<Self> {
        Ok(Self(Arc::new(Mutex::new(Writer::open(dir)?))))
    }

    fn post(&self, output: &Output) -> io::Result<()> {
        lock(&self.0).post(output).map(drop)
    }
}

#[derive(Clone)]
pub struct Link {
    pub turn: TurnId,
    outbox: Outbox,
    interrupted: CancellationToken,
    state: Arc<Mutex<State>>,
    bell: Arc<Notify>,
}

#[derive(Default)]
struct State {
    offered: Vec<ChatMessage>,
    waiting: HashMap<CallNumber, oneshot::Sender<Answer>>,
    unsent_text: String,
}

impl Link {
    pub fn new(turn: TurnId, outbox: Outbox) -> Self {
        Self { turn, outbox, interrupted: CancellationToken::new(), state: Arc::default(), bell: Arc::default() }
    }

    pub fn offer(&self, messages: Vec<ChatMessage>) {
        lock(&self.state).offered.extend(messages);
        self.bell.notify_one();
    }

    /// Waits for follow-ups. Cancelling this loses nothing.
    pub async fn offered(&self) -> Vec<ChatMessage> {
        while lock(&self.state).offered.is_empty() {
            self.bell.notified().await;
        }
        self.take_offered()
    }

    pub fn take_offered(&self) -> Vec<ChatMessage> {
        std::mem::take(&mut lock(&self.state).offered)
    }

    pub fn interrupt(&self) {
        self.interrupted.cancel();
    }

    pub async fn interrupted(&self) {
        self.interrupted.cancelled().await;
    }

    pub fn answer(&self, call: CallNumber, answer: Answer) {
        if let Some(waiting) = lock(&self.state).waiting.remove(&call) {
            let _ = waiting.send(answer);
        }
    }

    /// Asks the orchestrator to carry out a host tool, and waits for its answer.
    pub async fn request(&self, call: CallNumber, tool: &str, arguments: serde_json::Value) -> anyhow::Result<Answer> {
        let (sender, answer) = oneshot::channel();
        lock(&self.state).waiting.insert(call, sender);
        self.outbox.post(&Output::Request(Request { turn: self.turn, call, tool: tool.into(), arguments }))?;
        Ok(answer.await?)
    }

    pub fn took(&self, messages: Vec<Seq>) -> io::Result<()> {
        self.outbox.post(&Output::Took { turn: self.turn, messages })
    }

    pub fn stream_text(&self, text: &str) {
        let mut state = lock(&self.state);
        if state.unsent_text.is_empty() && !text.is_empty() {
            let link = self.clone();
            tokio::spawn(async move {
                tokio::time::sleep(TEXT_INTERVAL).await;
                link.flush_text();
            });
        }
        state.unsent_text.push_str(text);
    }

    pub fn progress(&self, progress: Progress) {
        self.flush_text();
        // Progress is a courtesy: a turn does not fail for want of it.
        let _ = self.outbox.post(&Output::Progress { turn: self.turn, progress });
    }

    /// Posts the turn's end, and waits out a full disk if it must.
    pub async fn end(&self, end: TurnEnd) {
        lock(&self.state).unsent_text.clear();
        let end = Output::TurnEnd(end);
        while let Err(error) = self.outbox.post(&end) {
            log!("cannot post the end of turn {}: {error}; trying again", self.turn);
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }

    fn flush_text(&self) {
        let text = std::mem::take(&mut lock(&self.state).unsent_text);
        if !text.is_empty() {
            let _ = self.outbox.post(&Output::Progress { turn: self.turn, progress: Progress::Text(text) });
        }
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
