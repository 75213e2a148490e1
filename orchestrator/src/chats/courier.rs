//! Everything that goes to one chat on a channel: its replies, in order and part by part, and its typing sign.
//!
//! One task does both, so while it waits out a rate limit, nothing at all goes to that chat.

use std::{collections::HashMap, sync::Arc, time::Duration};

use chrono::Utc;
use creel_channels::{Fault, File, Host, Place, Text, markdown};
use creel_protocol::text::one_line;
use tokio::{
    sync::Notify,
    time::{Instant, sleep, sleep_until, timeout},
};

use super::{
    Backoff,
    host::{Line, place},
};
use crate::{
    fail_point, incidents,
    names::ChatId,
    store::{self, Audience, Role, Unsent},
};

/// A reply that keeps failing for this long while its channel is connected is given up, so that later ones can go.
const PATIENCE: Duration = Duration::from_secs(3600);
/// A reply waits no longer than this for a typing sign.
const TYPING_TIMEOUT: Duration = Duration::from_secs(3);
const TYPING_RETRY: Duration = Duration::from_secs(30);

pub struct Courier {
    line: Arc<Line>,
    chat: ChatId,
    backoff: Backoff,
    failing_since: Option<Instant>,
    /// Where the typing sign shows, and when it must be shown again.
    typing: HashMap<ChatId, Option<Instant>>,
}

impl Courier {
    pub fn new(line: Arc<Line>, chat: ChatId) -> Self {
        Self { backoff: Backoff::new(&line.actions), line, chat, failing_since: None, typing: HashMap::new() }
    }

    pub async fn run(mut self, bell: Arc<Notify>) {
        loop {
            let chat = self.chat.clone();
            match self.line.actions.store.run(move |db| Ok((db.next_unsent(&chat)?, db.working_in()?))).await {
                Ok((Some(unsent), _)) => self.deliver(&unsent).await,
                Ok((None, mut working)) => {
                    self.show_fault(None);
                    working.retain(|chat| chat.whole() == self.chat);
                    self.show_typing(&working).await;
                    let renewal = self.typing.values().flatten().min().copied();
                    tokio::select! {
                        () = bell.notified() => {}
                        () = sleep_until(renewal.unwrap_or_else(Instant::now)), if renewal.is_some() => {}
                    }
                }
                Err(error) if store::is_passing(&error) => self.backoff.wait().await,
                Err(error) => self.abandon_first_reply(&error).await,
            }
        }
    }

    /// A reply that cannot be read must not hold up those behind it.
    async fn abandon_first_reply(&mut self, error: &anyhow::Error) {
        let cause = format!("{error:#}");
        incidents::report(&format!("a reply to {} cannot be read, and was given up: {cause}", self.chat));
        let chat = self.chat.clone();
        let _ = self.line.actions.store.run(move |db| db.abandon_first_unsent(&chat, &cause)).await;
        self.backoff.wait().await;
    }

    /// A reply that was written before its chat was unbound, or its group removed, stays in the history only.
    fn check_audience(&self, audience: &Audience) -> Result<(), Fault> {
        match audience {
            Audience::AnyChat => Ok(()),
            Audience::ChatsOf(group) => match self.line.actions.groups.load(group) {
                Ok(loaded) if loaded.settings.has_chat(&self.chat) => Ok(()),
                Ok(_) if self.line.actions.groups.may_be_half_saved(group) => {
                    Err(Fault::Passing(format!("the settings of `{group}` are being saved")))
                }
                _ => Err(Fault::Lasting(format!("it no longer belongs to the group `{group}`"))),
            },
            Audience::Nobody => Err(Fault::Lasting("its group has been removed".into())),
        }
    }

    /// One attempt, and the wait after it if it fails.
    async fn deliver(&mut self, unsent: &Unsent) {
        let sent = incidents::contain_future(self.send_parts(unsent)).await;
        let sent = sent.unwrap_or_else(|failure| Err(Fault::Lasting(failure.message)));
        let Err(fault) = sent else { return self.settle(unsent, None).await };
        let cause = self.line.actions.settings.redactor().text(&fault.to_string());
        let stuck = matches!(fault, Fault::Passing(_)) && self.line.is_connected();
        self.failing_since = stuck.then(|| self.failing_since.unwrap_or_else(Instant::now));
        if matches!(fault, Fault::Lasting(_) | Fault::Markup(_))
            || self.failing_since.is_some_and(|since| since.elapsed() > PATIENCE)
        {
            return self.settle(unsent, Some(cause)).await;
        }
        self.show_fault(Some(cause));
        match fault {
            Fault::RateLimited(wait) => return sleep(wait).await,
            Fault::Moved(to) => drop(self.line.moved(self.chat.id(), &to).await),
            _ => {}
        }
        self.backoff.wait().await;
    }

    async fn send_parts(
        &mut self,
        Unsent { audience, message, chat, buttons, parts_sent }: &Unsent,
    ) -> Result<(), Fault> {
        let (line, place, seq) = (Arc::clone(&self.line), place(chat), message.seq);
        let sender = Some(message.sender.as_str()).filter(|name| message.role == Role::Assistant && !name.is_empty());
        let parts = markdown::parts(&message.text, line.channel.dialect(), sender.is_some());
        for index in *parts_sent..parts.len() + usize::from(message.file.is_some()) {
            self.check_audience(audience)?;
            let key = &format!("{seq}-{index}");
            if let Some(part) = parts.get(index) {
                let buttons = if index + 1 == parts.len() { &buttons[..] } else { &[] };
                self.send_text(&place, Text { part, plain: false, buttons, sender, key }).await?;
            } else if let Some(file) = &message.file {
                let bytes = tokio::fs::read(line.actions.groups.home().root().join(&file.path)).await;
                let bytes = bytes.map_err(|error| Fault::Lasting(format!("its file cannot be read ({error})")))?;
                line.channel.send_file(&*line, &place, &File { name: &file.name, bytes: &bytes, key }).await?;
            }
            fail_point::reach("part-sent");
            // A store that cannot write must not make the part go out again and again.
            while line.actions.store.run_unsynced(move |db| db.part_sent(seq, index + 1)).await.is_err() {
                self.backoff.wait().await;
            }
            fail_point::reach("part-recorded");
        }
        Ok(())
    }

    async fn send_text(&self, place: &Place, text: Text<'_>) -> Result<(), Fault> {
        match self.line.channel.send_text(&*self.line, place, &text).await {
            Err(Fault::Markup(_)) => {
                self.line.channel.send_text(&*self.line, place, &Text { plain: true, ..text }).await
            }
            sent => sent,
        }
    }

    async fn settle(&mut self, unsent: &Unsent, error: Option<String>) {
        let (seq, chat, groups) = (unsent.message.seq, self.chat.clone(), self.line.actions.groups.clone());
        let start = one_line(&unsent.message.text, 80).replace('`', "'");
        error.iter().for_each(|error| tracing::warn!("a reply to {chat} was given up: {error}"));
        let settled = self.line.actions.store.run_unsynced(move |db| {
            db.settle_unsent(seq, error.as_deref())?;
            let Some(error) = error else { return Ok(()) };
            // The key also ends the loop if this notice cannot be delivered either.
            let key = format!("undelivered/{chat}/{}/{error}", Utc::now().date_naive());
            let text = format!("A reply could not be delivered to {chat}: {error}. It began: `{start}`");
            db.tell_owner(&groups, &text, Some(&key), &[]).map(drop)
        });
        if settled.await.is_err() {
            return self.backoff.wait().await;
        }
        (self.backoff, self.failing_since) = (Backoff::new(&self.line.actions), None);
        // A message ends a sign that needs renewing.
        self.typing.entry(unsent.chat.clone()).and_modify(|renewal| *renewal = renewal.map(|_| Instant::now()));
    }

    async fn show_typing(&mut self, working: &[ChatId]) {
        let ended = self.typing.keys().filter(|chat| !working.contains(chat)).map(|chat| (chat.clone(), false));
        let due = working
            .iter()
            .filter(|chat| self.typing.get(chat).is_none_or(|renewal| renewal.is_some_and(|at| at <= Instant::now())));
        for (chat, on) in ended.chain(due.map(|chat| (chat.clone(), true))).collect::<Vec<_>>() {
            let lasts = match timeout(TYPING_TIMEOUT, self.line.channel.typing(&place(&chat), on)).await {
                Ok(Ok(lasts)) => lasts,
                Ok(Err(Fault::RateLimited(wait))) => {
                    sleep(wait).await;
                    Some(TYPING_RETRY)
                }
                _ => Some(TYPING_RETRY),
            };
            match on {
                true => self.typing.insert(chat, lasts.map(|lasts| Instant::now() + lasts)),
                false => self.typing.remove(&chat),
            };
        }
    }

    fn show_fault(&self, cause: Option<String>) {
        let faults = &mut self.line.actions.board.notes().send_faults;
        match cause {
            Some(cause) => faults.insert(self.chat.clone(), cause),
            None => faults.remove(&self.chat),
        };
    }
}
