//! Reads `input/` and hands each file to the turn that it is for.

use std::{
    collections::{HashMap, HashSet, VecDeque},
    io,
    path::Path,
};

use anyhow::Context;
use creel_protocol::{
    ConversationId, Input, TurnId,
    mailbox::{self, CLOSE, Reader},
    sandbox,
};
use tokio::{sync::Notify, task::JoinSet};

use crate::{
    link::{Link, Outbox},
    transcript::Transcript,
    turn,
};

/// How many transcripts stay in memory between turns.
const WARM_TRANSCRIPTS: usize = 4;

/// Returns once `_close` has come and the running turns have ended.
pub async fn run(bell: &Notify) -> anyhow::Result<()> {
    let mut input = Reader::open(Path::new(sandbox::INPUT)).context("cannot open the mailbox")?;
    let outbox = Outbox::open(Path::new(sandbox::OUTPUT)).context("cannot open the mailbox")?;
    let mut dispatch = Dispatch { outbox, links: HashMap::new(), running: JoinSet::new(), warm: VecDeque::new() };
    let mut seen = HashSet::new();
    log!("ready");
    loop {
        let names = input.names().context("cannot read the mailbox")?;
        let closing = names.iter().any(|name| name == CLOSE);
        for name in names.iter().filter(|name| *name != CLOSE && !seen.contains(*name)) {
            match input.read(name) {
                Ok(bytes) => dispatch.take(mailbox::decode(&bytes).context("cannot read a mailbox file")?, closing),
                // The orchestrator settled it between the listing and now.
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                Err(error) => return Err(error).context("cannot read a mailbox file"),
            }
        }
        seen = names.into_iter().collect();
        if closing && dispatch.running.is_empty() {
            log!("closed");
            return Ok(());
        }
        tokio::select! {
            biased;
            Some(ended) = dispatch.running.join_next() => dispatch.retire(ended?),
            () = bell.notified() => {}
        }
    }
}

struct Ended {
    turn: TurnId,
    conversation: ConversationId,
    transcript: Option<Transcript>,
}

struct Dispatch {
    outbox: Outbox,
    links: HashMap<TurnId, Link>,
    running: JoinSet<Ended>,
    warm: VecDeque<(ConversationId, Transcript)>,
}

impl Dispatch {
    fn take(&mut self, input: Input, closing: bool) {
        // A conversation's last turn must hand back its transcript before the next one looks for it.
        while let Some(Ok(ended)) = self.running.try_join_next() {
            self.retire(ended);
        }
        match (self.links.get(&input.turn()), input) {
            (None, Input::Turn(turn)) if !closing => {
                let link = Link::new(turn.id, self.outbox.clone());
                self.links.insert(turn.id, link.clone());
                let position = self.warm.iter().position(|(id, _)| *id == turn.conversation);
                let warm = position.and_then(|position| self.warm.remove(position)).map(|(_, transcript)| transcript);
                self.running.spawn(async move {
                    let (id, conversation) = (turn.id, turn.conversation);
                    Ended { turn: id, conversation, transcript: turn::run(*turn, warm, link).await }
                });
            }
            (Some(link), Input::FollowUp { messages, .. }) => link.offer(messages),
            (Some(link), Input::Interrupt { .. }) => link.interrupt(),
            (Some(link), Input::Answer { call, answer, .. }) => link.answer(call, answer),
            // Too late for its turn, or a turn that raced with `_close`. The store still holds it.
            _ => {}
        }
    }

    fn retire(&mut self, ended: Ended) {
        self.links.remove(&ended.turn);
        if let Some(transcript) = ended.transcript {
            self.warm.push_front((ended.conversation, transcript));
            self.warm.truncate(WARM_TRANSCRIPTS);
        }
    }
}
