//! Commits what a sandbox says. A file leaves `output/` only once it has been dealt with.
//!
//! A request is served beside the worker's loop, so a slow one holds up nothing but its own turn. That turn's later
//! requests, and its end, wait behind it in the mailbox.

use std::ffi::OsString;

use creel_protocol::{Answer, CallNumber, Input, Outcome, Output, Progress, Request, TurnEnd, TurnId};
use tokio::sync::oneshot;

use super::{AgentRequest, Worker};
use crate::{fail_point, queue::ending, sandbox, store::News};

/// The most requests that one turn may make. Each is a row in the audit log.
const TURN_REQUESTS: u32 = 1000;

/// What one turn has cost the store, in all the sandboxes that it has run in.
#[derive(Default)]
pub struct Tally {
    requests: u32,
    tool_calls: u32,
}

pub struct Served {
    file: OsString,
    turn: TurnId,
    call: CallNumber,
    answer: Answer,
}

impl Worker {
    pub(super) async fn read_mail(&mut self) {
        let Some(sandbox) = &mut self.sandbox else { return };
        for file in sandbox.mail().await {
            if self.held_files.contains(&file) {
                continue;
            }
            let Some(output) = self.read_file(&file).await else { continue };
            if let Output::Request(request) = &output {
                self.count_request(request.turn);
            }
            match &output {
                Output::Request(Request { turn, .. }) | Output::TurnEnd(TurnEnd { turn, .. })
                    if let Some(running) = self.turns.get_mut(turn).filter(|running| running.is_held_up()) =>
                {
                    running.waiting_files.push_back(file.clone());
                    self.held_files.insert(file);
                }
                _ => self.handle(file, output).await,
            }
        }
    }

    /// Passes an answer on, and goes on with what waited behind its request.
    pub(super) async fn finish_request(&mut self, served: Served) {
        let Served { file, turn, call, answer } = served;
        if let Some(running) = self.turns.get_mut(&turn) {
            running.has_request_under_way = false;
            fail_point::reach("request-committed");
            self.post(&Input::Answer { turn, call, answer });
            fail_point::reach("request-answered");
        }
        self.discard(&file);
        self.read_waiting_files(turn).await;
    }

    pub(super) async fn read_waiting_files(&mut self, turn: TurnId) {
        while let Some(running) = self.turns.get_mut(&turn).filter(|running| !running.is_held_up())
            && let Some(file) = running.waiting_files.pop_front()
        {
            self.held_files.remove(&file);
            if let Some(output) = self.read_file(&file).await {
                self.handle(file, output).await;
            }
        }
    }

    /// The sandbox has died. What a turn said last counts, even if a request of its was still being served.
    pub(super) async fn read_last_words(&mut self) {
        self.read_mail().await;
        let files: Vec<_> = self.turns.values_mut().flat_map(|running| running.waiting_files.drain(..)).collect();
        for file in files {
            if let Some(Output::TurnEnd(end)) = self.read_file(&file).await {
                self.end_turn(end).await;
            }
        }
    }

    async fn read_file(&mut self, file: &OsString) -> Option<Output> {
        self.sandbox.as_mut()?.read(file).await
    }

    async fn handle(&mut self, file: OsString, output: Output) {
        match output {
            Output::Request(request) => return self.serve(file, request).await,
            Output::Progress { turn, progress } => self.show_progress(turn, progress).await,
            Output::Took { turn, messages } if self.turns.contains_key(&turn) => {
                self.persist(move |db| db.keep_follow_ups(turn, &messages)).await;
            }
            Output::Took { .. } => {}
            Output::TurnEnd(end) => self.end_turn(end).await,
        }
        self.discard(&file);
    }

    fn discard(&mut self, file: &OsString) {
        self.held_files.remove(file);
        if let Some(sandbox) = &mut self.sandbox {
            sandbox.done_with(file);
        }
    }

    fn tally_of(&mut self, turn: TurnId) -> Option<&mut Tally> {
        let conversation = self.turns.get(&turn)?.conversation;
        Some(self.tallies.entry(conversation).or_default())
    }

    fn count_request(&mut self, turn: TurnId) {
        let Some(tally) = self.tally_of(turn) else { return };
        tally.requests += 1;
        if tally.requests > TURN_REQUESTS
            && let Some(sandbox) = &mut self.sandbox
        {
            sandbox.kill("one turn made more than 1000 requests");
        }
    }

    async fn serve(&mut self, file: OsString, request: Request) {
        let turn = request.turn;
        let call = request.call;
        if self.tally_of(turn).is_none_or(|tally| tally.requests > TURN_REQUESTS) {
            return self.discard(&file);
        }
        let Some(conversation) = self.persist(move |db| db.conversation_of_open(turn)).await.flatten() else {
            return self.discard(&file);
        };
        if let Some(running) = self.turns.get_mut(&turn) {
            running.has_request_under_way = true;
        }
        self.held_files.insert(file.clone());
        let requests = self.parts.requests.clone();
        self.requests_under_way.spawn(async move {
            let (answer, answered) = oneshot::channel();
            let _ = requests.send(AgentRequest { conversation, request, answer }).await;
            let answer = answered.await.unwrap_or_else(|_| Answer::Refused("Creel is shutting down.".into()));
            Served { file, turn, call, answer }
        });
    }

    async fn show_progress(&mut self, turn: TurnId, progress: Progress) {
        let Some(running) = self.turns.get(&turn).filter(|running| !running.interrupted) else { return };
        let chat = running.chat.clone();
        if let Progress::Tool { name, summary } = progress.clone()
            && let Some(tally) = self.tally_of(turn).filter(|tally| tally.tool_calls < TURN_REQUESTS)
        {
            tally.tool_calls += 1;
            let store = &self.parts.store;
            let _ = store.run_unsynced(move |db| db.note_tool_call(turn, chrono::Utc::now(), &name, &summary)).await;
        }
        if let Some(chat) = chat {
            let _ = self.parts.store.news.send(News::Progress { chat, turn, progress });
        }
    }

    async fn end_turn(&mut self, end: TurnEnd) {
        // A sandbox can end only a turn that it was given.
        let Some(running) = self.turns.remove(&end.turn) else { return };
        fail_point::reach("end-read");
        self.parts.board.notes().turns.count(running.since.elapsed(), matches!(end.outcome, Outcome::Failed(_)));
        let turn = end.turn;
        let group = self.group.clone();
        let committed = self.persist(move |db| Ok((ending::commit(db, &end)?, db.due(&group)?))).await;
        let (spent, due) = match committed {
            Some(committed) => committed,
            None => (None, self.abandon(running.conversation).await),
        };
        fail_point::reach("end-committed");
        if let Some(sandbox) = &mut self.sandbox {
            sandbox.mailbox.settle(turn);
        }
        running.waiting_files.iter().for_each(|file| self.discard(file));
        if let Some(conversation) = spent {
            sandbox::discard_transcript(self.parts.groups.home(), &self.group, conversation);
        }
        fail_point::reach("end-settled");
        // With no work left, the next message has them checked.
        if !due.is_empty() {
            self.check_settings().await;
        }
        self.report_turn_ended(running.conversation, due).await;
    }
}
