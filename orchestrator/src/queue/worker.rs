//! One group's hands: it carries out the queue's commands, and commits what the group's sandbox says.
//!
//! Everything about a group passes through its one worker, which is why the queue sees the group's events in order.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use creel_protocol::{Answer, ConversationId, Input, Outcome, Output, Progress, Request, ToolSpec, TurnEnd, TurnId};
use sha2::{Digest, Sha256};
use tokio::sync::{mpsc, oneshot};

use super::{
    ending, job,
    machine::{ATTEMPTS, Cause, Command, Event},
};
use crate::{
    board::{Board, SandboxState},
    config::{Groups, Settings, Span},
    fail_point,
    names::{ChatId, GroupName},
    sandbox::{self, Happening, NoImage, Sandbox, Sandboxes},
    store::{Conversation, Db, Due, Ending, News, Store},
    wake::MergeQueue,
};

const STORE_RETRY: Duration = Duration::from_secs(1);
/// The most requests that one turn may make. Each is a row in the audit log.
const TURN_REQUESTS: u32 = 1000;

/// What the queue works with.
pub struct Parts {
    pub settings: Arc<Settings>,
    pub groups: Groups,
    pub store: Store,
    pub sandboxes: Sandboxes,
    pub board: Board,
    /// The host tools that a group's agent is offered, and where their calls go.
    pub tools_of: fn(&GroupName) -> Vec<ToolSpec>,
    pub requests: mpsc::Sender<AgentRequest>,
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
    requests: u32,
    tool_calls: u32,
    since: Instant,
}

impl Running {
    fn new(conversation: ConversationId, chat: Option<ChatId>) -> Self {
        Self { conversation, chat, interrupted: false, requests: 0, tool_calls: 0, since: Instant::now() }
    }
}

pub struct Worker {
    group: GroupName,
    parts: Arc<Parts>,
    orders: MergeQueue<Order>,
    events: mpsc::Sender<(GroupName, Event)>,
    sandbox: Option<Sandbox>,
    turns: HashMap<TurnId, Running>,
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
        Self { group, parts, orders, events, sandbox: None, turns: HashMap::new(), last_end: String::new() }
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
                happening = happening => {
                    // What the runner said last counts, even if it has died since.
                    self.read_mail().await;
                    if let Happening::Ended(end) = happening {
                        self.clear_away(end).await;
                    }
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
        let (group, given) = (self.group.clone(), self.turns.keys().copied().collect::<Vec<_>>());
        let (due, turns) = self
            .persist(move |db| {
                let turns = given.iter().map(|turn| Ok((*turn, db.conversation_of_open(*turn)?)));
                Ok((db.due(&group)?, turns.collect::<anyhow::Result<Vec<_>>>()?))
            })
            .await;
        for (turn, conversation) in turns {
            let Some(running) = self.turns.get_mut(&turn) else { continue };
            match conversation {
                Some(conversation) => running.chat = conversation.current.then_some(conversation.chat),
                // Someone stopped it. Its conversation stays taken until the runner says that it has let go.
                None if !std::mem::replace(&mut running.interrupted, true) => self.post(&Input::Interrupt { turn }),
                None => {}
            }
        }
        self.check_settings().await;
        self.report(Event::Work(due)).await;
    }

    async fn check_settings(&self) {
        let group = self.parts.groups.load(&self.group).ok();
        for problem in group.iter().flat_map(|group| group.problems(&self.parts.settings)) {
            let text = format!("In the settings of `{}`: {problem}", self.group);
            let key = format!("settings/{}", hex::encode(Sha256::digest(&text)));
            let groups = self.parts.groups.clone();
            if let Ok(true) = self.parts.store.run(move |db| db.tell_owner(&groups, &text, Some(&key), &[])).await {
                tracing::warn!("{problem}");
            }
        }
        if let Some(sandbox) = &self.sandbox
            && group.is_none_or(|group| self.parts.sandboxes.is_stale(&self.group, &group.settings, sandbox))
        {
            self.report(Event::Stale).await;
        }
    }

    async fn start(&mut self) {
        self.show(Some(SandboxState::Starting));
        match self.start_or_build().await {
            Ok(sandbox) => {
                self.parts.board.notes().start_faults.remove(&self.group);
                self.sandbox = Some(sandbox);
                self.report(Event::Started).await;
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
        let Some(open) = self.persist(move |db| db.open_turn(conversation)).await else {
            let due = self.settle(|_| Ok(())).await;
            return self.report(Event::TurnEnded(conversation, due)).await;
        };
        fail_point::reach("turn-opened");
        match job::describe(&self.parts, &open) {
            // Without a sandbox, `Gone` is already on its way to the queue, which will try again.
            Ok(_) if self.sandbox.is_none() => {}
            Ok(turn) => {
                self.turns.insert(
                    open.id,
                    Running::new(conversation, open.conversation.current.then_some(open.conversation.chat)),
                );
                self.post(&Input::Turn(Box::new(turn)));
                fail_point::reach("turn-posted");
                // Input that came after this turn was first opened has not been offered to it.
                if open.resumes {
                    self.orders.push(Order::Look);
                }
            }
            Err(error) => {
                let ending = Ending::Failure(format!("{error:#}"));
                let due = self.settle(move |db| db.end_turn(open.id, &ending, &[])).await;
                self.report(Event::TurnEnded(conversation, due)).await;
            }
        }
    }

    async fn follow_up(&mut self, conversation: ConversationId) {
        let Some((&turn, _)) = self.turns.iter().find(|(_, running)| running.conversation == conversation) else {
            return;
        };
        let inputs = self.persist(move |db| db.take_follow_ups(turn)).await;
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
        let due = self
            .settle(move |db| match (db.unfinished_turn(conversation)?, cause) {
                (Some(turn), Cause::Deadline) => db.end_turn(turn, &Ending::Failure(notice.clone()), &[]),
                (Some(turn), Cause::Crashes) => db.end_crashing_turn(turn, notice.clone()),
                (None, _) => Ok(()),
            })
            .await;
        self.report(Event::TurnEnded(conversation, due)).await;
    }

    /// Commits each file of `output/`, and only then removes it.
    async fn read_mail(&mut self) {
        let Some(sandbox) = &mut self.sandbox else { return };
        for name in sandbox.mail().await {
            let Some(sandbox) = &mut self.sandbox else { return };
            match sandbox.read(&name).await {
                None => continue,
                Some(Output::Progress { turn, progress }) => self.show_progress(turn, progress).await,
                Some(Output::Request(request)) => self.answer(request).await,
                Some(Output::Took { turn, messages }) if self.turns.contains_key(&turn) => {
                    self.persist(move |db| db.keep_follow_ups(turn, &messages)).await
                }
                Some(Output::Took { .. }) => {}
                Some(Output::TurnEnd(end)) => self.end_turn(end).await,
            }
            self.sandbox.iter_mut().for_each(|sandbox| sandbox.done_with(&name));
        }
    }

    async fn show_progress(&mut self, turn: TurnId, progress: Progress) {
        let Some(running) = self.turns.get_mut(&turn).filter(|running| !running.interrupted) else { return };
        if let Progress::Tool { name, summary } = progress.clone()
            && running.tool_calls < TURN_REQUESTS
        {
            running.tool_calls += 1;
            let _ = self
                .parts
                .store
                .run_unsynced(move |db| db.note_tool_call(turn, chrono::Utc::now(), &name, &summary))
                .await;
        }
        if let Some(chat) = running.chat.clone() {
            let _ = self.parts.store.news.send(News::Progress { chat, turn, progress });
        }
    }

    async fn answer(&mut self, request: Request) {
        let (turn, call) = (request.turn, request.call);
        let Some(running) = self.turns.get_mut(&turn) else { return };
        running.requests += 1;
        if running.requests > TURN_REQUESTS {
            return self.sandbox.iter_mut().for_each(|sandbox| sandbox.kill("one turn made more than 1000 requests"));
        }
        let Some(conversation) = self.persist(move |db| db.conversation_of_open(turn)).await else { return };
        let (answer, answered) = oneshot::channel();
        let _ = self.parts.requests.send(AgentRequest { conversation, request, answer }).await;
        let answer = answered.await.unwrap_or_else(|_| Answer::Refused("Creel is shutting down.".into()));
        fail_point::reach("request-committed");
        self.post(&Input::Answer { turn, call, answer });
        fail_point::reach("request-answered");
    }

    async fn end_turn(&mut self, end: TurnEnd) {
        // A sandbox can end only a turn that it was given.
        let Some(running) = self.turns.remove(&end.turn) else { return };
        fail_point::reach("end-read");
        self.parts.board.notes().turns.count(running.since.elapsed(), matches!(end.outcome, Outcome::Failed(_)));
        let turn = end.turn;
        let group = self.group.clone();
        let (spent, due) = self.persist(move |db| Ok((ending::commit(db, &end)?, db.due(&group)?))).await;
        fail_point::reach("end-committed");
        self.sandbox.iter_mut().for_each(|sandbox| sandbox.mailbox.settle(turn));
        spent
            .into_iter()
            .for_each(|conversation| sandbox::discard_transcript(self.parts.groups.home(), &self.group, conversation));
        fail_point::reach("end-settled");
        // With no work left, the next message has them checked.
        if !due.is_empty() {
            self.check_settings().await;
        }
        self.report(Event::TurnEnded(running.conversation, due)).await;
    }

    async fn clear_away(&mut self, end: String) {
        if let Some(sandbox) = self.sandbox.take() {
            self.last_end = self.parts.sandboxes.remove(&self.group, sandbox, end).await;
        }
        self.turns.clear();
        self.show(None);
        self.report(Event::Gone).await;
    }

    fn post(&mut self, input: &Input) {
        self.sandbox.iter_mut().for_each(|sandbox| sandbox.post(input));
    }

    async fn report(&self, event: Event) {
        let _ = self.events.send((self.group.clone(), event)).await;
    }

    fn show(&self, state: Option<SandboxState>) {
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

    /// Commits `change`, and returns the work that is left after it.
    async fn settle(&self, change: impl Fn(&Db) -> anyhow::Result<()> + Send + Sync + 'static) -> Vec<Due> {
        let group = self.group.clone();
        self.persist(move |db| change(db).and_then(|()| db.due(&group))).await
    }

    /// Tries until the store takes the job. On a full disk the group stands still, and nothing is dropped.
    async fn persist<T: Send + 'static>(&self, job: impl Fn(&Db) -> anyhow::Result<T> + Send + Sync + 'static) -> T {
        let (job, mut warned) = (Arc::new(job), false);
        loop {
            let attempt = Arc::clone(&job);
            match self.parts.store.run(move |db| attempt(db)).await {
                Ok(value) => return value,
                Err(error) if !std::mem::replace(&mut warned, true) => {
                    tracing::error!(group = %self.group, "{error:#}; trying again every second");
                }
                Err(_) => {}
            }
            tokio::time::sleep(STORE_RETRY).await;
        }
    }
}
