//! One group's hands: it carries out the queue's commands, and commits what the group's sandbox says.
//!
//! Everything about a group passes through its one worker, which is why the queue sees the group's events in order.

mod mail;
mod oversight;

use std::{
    collections::{HashMap, HashSet, VecDeque},
    ffi::OsString,
    sync::Arc,
    time::{Duration, Instant},
};

use creel_protocol::{Answer, ConversationId, Input, Request, Turn, TurnId};
use tokio::{
    sync::{mpsc, oneshot},
    task::JoinSet,
};

use super::{
    job,
    machine::{ATTEMPTS, Cause, Command, Event},
};
use crate::{
    board::{Board, SandboxState},
    config::{Groups, Settings, Span},
    fail_point, incidents,
    names::{ChatId, GroupName},
    sandbox::{Happening, NoImage, Sandbox, Sandboxes},
    store::{self, Conversation, Db, Due, Ending, News, OpenTurn, Store},
    wake::MergeQueue,
};

const STORE_RETRY: Duration = Duration::from_secs(1);
const ABANDONED_NOTICE: &str =
    "No answer: Creel could not read or store this turn. The owner has been told, and later messages are not affected.";

/// What the queue works with.
pub struct Parts {
    pub settings: Arc<Settings>,
    pub groups: Groups,
    pub store: Store,
    pub sandboxes: Sandboxes,
    pub board: Board,
    /// The host tools that a group's agent is offered, and where their calls go.
    pub tools_of: fn(&GroupName) -> Vec<HostTool>,
    pub requests: mpsc::Sender<AgentRequest>,
}

#[derive(Clone)]
pub struct HostTool {
    pub spec: creel_protocol::ToolSpec,
    /// Whether it may be used before a plan is approved.
    pub suits_planning: bool,
}

pub struct AgentRequest {
    /// Follows from the mailbox that the request came through.
    pub conversation: Conversation,
    pub request: Request,
    pub answer: oneshot::Sender<Answer>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Order {
    /// Read the group's work and settings again.
    Look,
    Do(Command),
}

/// A turn that this group's sandbox has been given.
struct Running {
    conversation: ConversationId,
    /// Where its progress is shown: nowhere, unless it is the chat's own conversation.
    chat: Option<ChatId>,
    interrupted: bool,
    has_request_under_way: bool,
    /// Its later requests and its end, in the order in which it sent them.
    waiting_files: VecDeque<OsString>,
    since: Instant,
}

impl Running {
    fn new(conversation: ConversationId, chat: Option<ChatId>) -> Self {
        Self {
            conversation,
            chat,
            interrupted: false,
            has_request_under_way: false,
            waiting_files: VecDeque::new(),
            since: Instant::now(),
        }
    }

    /// A turn that has been stopped waits for no answer.
    fn is_held_up(&self) -> bool {
        self.has_request_under_way && !self.interrupted
    }
}

pub struct Worker {
    group: GroupName,
    parts: Arc<Parts>,
    orders: MergeQueue<Order>,
    events: mpsc::Sender<(GroupName, Event)>,
    sandbox: Option<Sandbox>,
    turns: HashMap<TurnId, Running>,
    tallies: HashMap<ConversationId, mail::Tally>,
    requests_under_way: JoinSet<mail::Served>,
    /// The files in `output/` that have been seen, and are being served or wait to be.
    held_files: HashSet<OsString>,
    /// The group's chats when work from all others was last stopped.
    enforced_chats: Option<Vec<ChatId>>,
    /// How the last sandbox ended, for the notice when a turn is given up.
    last_end: String,
}

impl Worker {
    pub fn new(
        group: GroupName,
        parts: Arc<Parts>,
        orders: MergeQueue<Order>,
        events: mpsc::Sender<(GroupName, Event)>,
    ) -> Self {
        Self {
            group,
            parts,
            orders,
            events,
            sandbox: None,
            turns: HashMap::new(),
            tallies: HashMap::new(),
            requests_under_way: JoinSet::new(),
            held_files: HashSet::new(),
            enforced_chats: None,
            last_end: String::new(),
        }
    }

    pub fn adopt(&mut self, sandbox: Sandbox) -> Event {
        self.turns =
            sandbox.mailbox.inherited().map(|(turn, conversation)| (turn, Running::new(conversation, None))).collect();
        let closing = sandbox.is_closing();
        self.sandbox = Some(sandbox);
        Event::Adopted { running: self.turns.values().map(|running| running.conversation).collect(), closing }
    }

    pub async fn run(mut self) {
        loop {
            self.show(None);
            let happening = async {
                match &mut self.sandbox {
                    Some(sandbox) => sandbox.happening().await,
                    None => std::future::pending().await,
                }
            };
            tokio::select! {
                order = self.orders.pop() => self.obey(order).await,
                Some(Ok(served)) = self.requests_under_way.join_next() => self.finish_request(served).await,
                happening = happening => match happening {
                    Happening::Mail => self.read_mail().await,
                    Happening::Edit => self.notice_edit().await,
                    Happening::Excess(excess) => self.stop_for_disk(excess).await,
                    Happening::Ended(end) => self.clear_away(end).await,
                }
            }
        }
    }

    async fn obey(&mut self, order: Order) {
        match order {
            Order::Look => self.look().await,
            Order::Do(Command::Start) => self.start().await,
            Order::Do(Command::Close) => self.sandbox.iter_mut().for_each(Sandbox::close),
            Order::Do(Command::Kill) => {
                self.sandbox.iter_mut().for_each(|sandbox| sandbox.kill("it passed a deadline"))
            }
            Order::Do(Command::Run(conversation)) => self.run_turn(conversation).await,
            Order::Do(Command::FollowUp(conversation)) => self.follow_up(conversation).await,
            Order::Do(Command::GiveUp(conversation, cause)) => self.give_up(conversation, cause).await,
        }
    }

    async fn look(&mut self) {
        self.enforce_settings().await;
        let group = self.group.clone();
        let given: Vec<_> = self.turns.keys().copied().collect();
        let read = self.persist(move |db| {
            let turns = given.iter().map(|turn| Ok((*turn, db.conversation_of_open(*turn)?)));
            Ok((db.due(&group)?, turns.collect::<anyhow::Result<Vec<_>>>()?))
        });
        let Some((due, turns)) = read.await else { return };
        let mut stopped = Vec::new();
        for (turn, conversation) in turns {
            let Some(running) = self.turns.get_mut(&turn) else { continue };
            match conversation {
                Some(conversation) => running.chat = conversation.current.then_some(conversation.chat),
                None if !running.interrupted => stopped.push(turn),
                None => {}
            }
        }
        self.check_settings().await;
        self.report(Event::Work(due)).await;
        for turn in stopped {
            self.interrupt(turn).await;
        }
    }

    /// The turn's conversation stays taken until the runner says that it has let go, or the queue has it killed.
    async fn interrupt(&mut self, turn: TurnId) {
        let Some(running) = self.turns.get_mut(&turn) else { return };
        running.interrupted = true;
        let conversation = running.conversation;
        self.post(&Input::Interrupt { turn });
        self.report(Event::Interrupted(conversation)).await;
        self.read_waiting_files(turn).await;
    }

    async fn start(&mut self) {
        self.show(Some(SandboxState::Starting));
        match self.start_or_build().await {
            Ok(sandbox) => {
                self.parts.board.notes().start_faults.remove(&self.group);
                self.sandbox = Some(sandbox);
                self.report(Event::Started).await;
                // The settings may have changed during the start, before they were watched.
                self.enforce_settings().await;
            }
            Err(error) => {
                let (group, cause) = (self.group.clone(), format!("{error:#}"));
                if self.parts.board.notes().start_faults.insert(group.clone(), cause.clone()).as_ref() != Some(&cause) {
                    tracing::warn!(%group, "the sandbox cannot start: {cause}");
                }
                // The place must be given back even if the store cannot write. The next attempt tells the chat then.
                let _ = self.parts.store.run(move |db| db.explain_delay(&group, &cause)).await;
                self.report(Event::StartFailed).await;
            }
        }
    }

    async fn start_or_build(&self) -> anyhow::Result<Sandbox> {
        let (sandboxes, group) = (&self.parts.sandboxes, self.group.clone());
        let started = sandboxes.start(&group).await;
        let missing = started.as_ref().err().and_then(|error| error.downcast_ref::<NoImage>());
        let Some(NoImage(image)) = missing.filter(|missing| missing.0.is_buildable()) else { return started };
        let text = "The sandbox's image is being built, which takes a few minutes. Your messages are kept.";
        let _ = self.parts.store.run(move |db| db.tell_waiting(&group, "build", text)).await;
        sandboxes.images.provide(image).await?;
        sandboxes.start(&self.group).await
    }

    async fn run_turn(&mut self, conversation: ConversationId) {
        self.enforce_settings().await;
        // `Gone` is on its way to the queue, which will try again.
        if !self.has_usable_sandbox() {
            return;
        }
        let open = match self.persist(move |db| db.open_turn(conversation)).await {
            Some(Some(open)) => open,
            Some(None) => return self.settle(conversation, |_| Ok(())).await,
            None => {
                let due = self.abandon(conversation).await;
                return self.report_turn_ended(conversation, due).await;
            }
        };
        fail_point::reach("turn-opened");
        let turn = match self.describe(&open).await {
            Ok(turn) => turn,
            Err(error) => {
                let ending = Ending::Failure(format!("{error:#}"));
                return self.settle(conversation, move |db| db.end_turn(open.id, &ending, &[])).await;
            }
        };
        if !open.resumes {
            self.tallies.remove(&conversation);
        }
        let chat = open.conversation.current.then_some(open.conversation.chat);
        self.turns.insert(open.id, Running::new(conversation, chat));
        self.post(&Input::Turn(Box::new(turn)));
        fail_point::reach("turn-posted");
        // Input that came after this turn was first opened has not been offered to it.
        if open.resumes {
            self.orders.push(Order::Look);
        }
    }

    /// An error is a notice for the chat.
    async fn describe(&self, open: &OpenTurn) -> anyhow::Result<Turn> {
        self.check_disk(open).await?;
        incidents::contain(|| job::describe(&self.parts, open))?
    }

    fn has_usable_sandbox(&self) -> bool {
        self.sandbox.as_ref().is_some_and(|sandbox| !sandbox.is_being_killed())
    }

    async fn follow_up(&mut self, conversation: ConversationId) {
        self.enforce_settings().await;
        let Some((&turn, _)) = self.turns.iter().find(|(_, running)| running.conversation == conversation) else {
            return;
        };
        if !self.has_usable_sandbox() {
            return;
        }
        let inputs = self.persist(move |db| db.take_follow_ups(turn)).await.unwrap_or_default();
        if !inputs.is_empty() {
            fail_point::reach("follow-up-taken");
            self.post(&Input::FollowUp { turn, messages: job::chat_messages(&inputs, self.parts.settings.zone) });
        }
    }

    async fn give_up(&mut self, conversation: ConversationId, cause: Cause) {
        let notice = match cause {
            Cause::Deadline => format!(
                "The agent was stopped because it took longer than {}. Ask it to go on, or raise `turn_timeout` in creel.toml.",
                Span(self.parts.settings.turn_timeout)
            ),
            Cause::Crashes => format!(
                "No answer: the sandbox stopped {ATTEMPTS} times while it worked on this. The last time, {}. \
                 `creel logs {}` has more.",
                self.last_end, self.group
            ),
        };
        let end_turn = move |db: &Db| match (db.unfinished_turn(conversation)?, cause) {
            (Some(turn), Cause::Deadline) => db.end_turn(turn, &Ending::Failure(notice.clone()), &[]),
            (Some(turn), Cause::Crashes) => db.end_crashing_turn(turn, notice.clone()),
            (None, _) => Ok(()),
        };
        self.settle(conversation, end_turn).await;
    }

    async fn clear_away(&mut self, end: String) {
        self.read_last_words().await;
        if let Some(sandbox) = self.sandbox.take() {
            self.last_end = self.parts.sandboxes.remove(&self.group, sandbox, end).await;
        }
        self.turns.clear();
        self.held_files.clear();
        self.requests_under_way = JoinSet::new();
        self.show(None);
        // The queue forgets the turns that were being stopped, and needs to hear what else their conversations have.
        let group = self.group.clone();
        let due = self.persist(move |db| db.due(&group)).await.unwrap_or_default();
        self.tallies.retain(|conversation, _| due.iter().any(|due| due.conversation == *conversation));
        self.report(Event::Gone).await;
        self.report(Event::Work(due)).await;
    }

    fn post(&mut self, input: &Input) {
        self.sandbox.iter_mut().for_each(|sandbox| sandbox.post(input));
    }

    async fn report(&self, event: Event) {
        let _ = self.events.send((self.group.clone(), event)).await;
    }

    async fn report_turn_ended(&mut self, conversation: ConversationId, due: Vec<Due>) {
        self.tallies.remove(&conversation);
        self.report(Event::TurnEnded(conversation, due)).await;
    }

    fn show(&self, state: Option<SandboxState>) {
        if let Some(sandbox) = &self.sandbox {
            sandbox.set_busy(!self.turns.is_empty());
        }
        let state = state.unwrap_or(match &self.sandbox {
            None => SandboxState::None,
            Some(sandbox) if sandbox.is_closing() => SandboxState::Closing,
            Some(_) if self.turns.is_empty() => SandboxState::Idle,
            Some(_) => SandboxState::Busy,
        });
        if self.parts.board.notes().sandboxes.insert(self.group.clone(), state) != Some(state) {
            let _ = self.parts.store.news.send(News::Board);
        }
    }

    /// Commits `change`, which ends the conversation's turn, and tells the queue what work is left.
    async fn settle(
        &mut self,
        conversation: ConversationId,
        change: impl Fn(&Db) -> anyhow::Result<()> + Send + Sync + 'static,
    ) {
        let group = self.group.clone();
        let due = match self.persist(move |db| change(db).and_then(|()| db.due(&group))).await {
            Some(due) => due,
            None => self.abandon(conversation).await,
        };
        self.report_turn_ended(conversation, due).await;
    }

    /// Fails a turn that cannot be opened or ended in the usual way, and returns the work that is left.
    async fn abandon(&self, conversation: ConversationId) -> Vec<Due> {
        let group = self.group.clone();
        let abandon = move |db: &Db| db.abandon_turn(conversation, ABANDONED_NOTICE).and_then(|()| db.due(&group));
        self.persist(abandon).await.unwrap_or_default()
    }

    /// Tries for as long as the fault may pass: on a full disk the group stands still, and nothing is dropped. Any other
    /// fault is reported, and gives `None`.
    async fn persist<T: Send + 'static>(
        &self,
        job: impl Fn(&Db) -> anyhow::Result<T> + Send + Sync + 'static,
    ) -> Option<T> {
        let job = Arc::new(job);
        let mut has_warned = false;
        loop {
            let attempt = Arc::clone(&job);
            let error = match self.parts.store.run(move |db| attempt(db)).await {
                Ok(value) => return Some(value),
                Err(error) => error,
            };
            if !store::is_passing(&error) {
                incidents::report(&format!("some work of `{}` was given up: {error:#}", self.group));
                return None;
            }
            if !has_warned {
                tracing::error!(group = %self.group, "{error:#}; trying again every second");
                has_warned = true;
            }
            tokio::time::sleep(STORE_RETRY).await;
        }
    }
}
