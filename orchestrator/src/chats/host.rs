//! Creel's side of one channel: where its messages go, and how its state is shown.

use std::sync::Arc;

use async_trait::async_trait;
use chrono::Utc;
use creel_channels::{Channel, Fault, Host, Place, Received, Sender};
use creel_protocol::{
    Quote,
    text::{clip, one_line},
};

use super::media;
use crate::{
    actions::{self, Actions},
    board::Connection,
    incidents,
    names::ChatId,
    refusal::{Kind, Refusal},
    store::{self, Db, Owner, SeenChat},
};

const NAME_BYTES: usize = 100;
const QUOTE_BYTES: usize = 2000;
const KEPT_ADVICE: usize = 5;

pub struct Line {
    pub name: &'static str,
    pub channel: Arc<dyn Channel>,
    pub http: reqwest::Client,
    pub actions: Actions,
}

pub fn place(chat: &ChatId) -> Place {
    Place { chat: chat.whole().id().into(), thread: chat.thread().map(Into::into) }
}

/// A file that cannot be read now, for want of descriptors or memory, may be read later too.
fn may_pass(error: &anyhow::Error) -> bool {
    store::is_passing(error) || error.root_cause().is::<std::io::Error>()
}

impl Line {
    fn chat(&self, Place { chat, thread }: &Place) -> anyhow::Result<ChatId> {
        let thread = thread.iter().map(|thread| format!("#{thread}")).collect::<String>();
        self.on_this_channel(&format!("{chat}{thread}"))
    }

    fn on_this_channel<T: std::str::FromStr<Err = String>>(&self, id: &str) -> anyhow::Result<T> {
        Ok(format!("{}:{id}", self.name).parse().map_err(|error| Kind::Invalid.because(error))?)
    }

    async fn take(&self, mut message: Received) -> anyhow::Result<()> {
        message.sender.name = one_line(&message.sender.name, NAME_BYTES);
        let (title, cursor) = (one_line(&message.title, NAME_BYTES), message.cursor.clone());
        let seen =
            SeenChat { chat: self.chat(&message.place)?, title, private: message.private, seen_at: Utc::now(), cursor };
        let sender = self.on_this_channel(&message.sender.id)?;
        let Some(mut incoming) = self.actions.admit(seen, sender, message.clone(), self.channel.footing()).await?
        else {
            return Ok(());
        };
        incoming.enclosures.files = media::fetch_all(self, &incoming, &message.media).await;
        incoming.enclosures.quote = message.quote.map(|quote| Quote {
            sender: one_line(&quote.sender, NAME_BYTES),
            text: clip(&quote.text, QUOTE_BYTES).into_owned(),
        });
        let Err(error) = self.actions.receive(incoming.clone()).await else { return Ok(()) };
        if !may_pass(&error) {
            let failure = || Kind::Failed.because("Creel could not store it.");
            self.actions.tell_refused(incoming, &error.downcast_ref().cloned().unwrap_or_else(failure)).await?;
        }
        Err(error)
    }

    /// A refusal or a lasting fault would be the same next time, and must not hold up the messages behind it.
    fn settled(&self, result: anyhow::Result<()>) -> Result<(), Fault> {
        match result.map_err(anyhow::Error::downcast::<Refusal>) {
            Err(Ok(refusal)) => {
                self.advise(&format!("a message was refused: {refusal}"));
                Ok(())
            }
            Err(Err(error)) if may_pass(&error) => Err(Fault::Passing(format!("{error:#}"))),
            Err(Err(error)) => {
                incidents::report(&format!("a message on {} was given up: {error:#}", self.name));
                Ok(())
            }
            Ok(()) => Ok(()),
        }
    }

    async fn stored<T: Send + 'static>(
        &self,
        job: impl FnOnce(&Db) -> anyhow::Result<T> + Send + 'static,
    ) -> Result<T, Fault> {
        self.actions.store.run(job).await.map_err(|error| Fault::Passing(format!("{error:#}")))
    }

    pub fn is_connected(&self) -> bool {
        self.actions.board.notes().channels.get(self.name).is_some_and(|channel| channel.state == Connection::Connected)
    }
}

#[async_trait]
impl Host for Line {
    async fn receive(&self, message: Received) -> Result<(), Fault> {
        let taken = incidents::contain_fallible(self.take(message)).await;
        self.settled(taken)
    }

    async fn owners(&self) -> Result<Vec<String>, Fault> {
        let (owners, prefix) = (self.stored(Db::owners).await?, format!("{}:", self.name));
        Ok(owners.iter().filter_map(|owner| Some(owner.sender.to_string().strip_prefix(&prefix)?.into())).collect())
    }

    async fn pair(&self, chat: &str, Sender { id, name, .. }: &Sender) -> Result<(), Fault> {
        let paired = async {
            let owner = Owner { sender: self.on_this_channel(id)?, name: name.clone() };
            self.actions.make_owner(self.on_this_channel(chat)?, owner).await
        };
        paired.await.map_err(|error| Fault::Passing(format!("{error:#}")))
    }

    async fn moved(&self, from: &str, to: &str) -> Result<(), Fault> {
        self.settled(
            async { self.actions.move_chat(self.on_this_channel(from)?, self.on_this_channel(to)?).await }.await,
        )
    }

    async fn followed(&self) -> Result<Vec<(Place, Option<String>)>, Fault> {
        let name = self.name;
        let bound = self.actions.groups.bindings().map_err(|error| Fault::Passing(format!("{error:#}")))?;
        self.stored(move |db| {
            let own = bound.into_keys().filter(|chat| chat.channel() == name);
            let cursors = own.map(|chat| db.cursors(&chat)).collect::<anyhow::Result<Vec<_>>>()?;
            Ok(cursors.into_iter().flatten().map(|(chat, cursor)| (place(&chat), cursor)).collect())
        })
        .await
    }

    async fn recall(&self, key: &str) -> Result<Option<String>, Fault> {
        let (name, key) = (self.name, key.to_owned());
        self.stored(move |db| db.recall(name, &key)).await
    }

    async fn remember(&self, key: &str, value: &str) -> Result<(), Fault> {
        let (name, key, value) = (self.name, key.to_owned(), value.to_owned());
        self.stored(move |db| db.remember(name, &key, &value)).await
    }

    fn commands(&self) -> Vec<(&'static str, &'static str)> {
        actions::command_menu()
    }

    fn connected(&self, account: &str) {
        if show(&self.actions, self.name, Connection::Connected, account) {
            tracing::info!("{} is connected as {account}", self.name);
        }
    }

    fn interrupted(&self, cause: &str) {
        show(&self.actions, self.name, Connection::Down, cause);
    }

    fn advise(&self, advice: &str) {
        let (advice, mut notes) = (self.actions.settings.redactor().text(advice), self.actions.board.notes());
        let kept = &mut notes.channels.entry(self.name).or_default().advice;
        if !kept.contains(&advice) {
            tracing::warn!("{}: {advice}", self.name);
            kept.insert(0, advice);
            kept.truncate(KEPT_ADVICE);
        }
    }
}

/// A fault that only the owner can mend is also told in the admin chats, once a day.
pub async fn report_down(actions: &Actions, name: &'static str, fault: &Fault) {
    let cause = actions.settings.redactor().text(&fault.to_string());
    if show(actions, name, Connection::Down, &cause) {
        tracing::warn!("{name} is down: {cause}");
    }
    if let Fault::Setup(_) = fault {
        let (groups, text) = (actions.groups.clone(), format!("The channel {name} does not work: {cause}."));
        let key = format!("channel/{}/{text}", Utc::now().date_naive());
        let _ = actions.store.run(move |db| db.tell_owner(&groups, &text, Some(&key), &[])).await;
    }
}

/// Says whether that is news.
fn show(actions: &Actions, name: &'static str, state: Connection, detail: &str) -> bool {
    let mut notes = actions.board.notes();
    let channel = notes.channels.entry(name).or_default();
    let news = channel.state != state || channel.detail != detail;
    (channel.state, channel.detail) = (state, detail.into());
    if news {
        let _ = actions.store.news.send(crate::store::News::Board);
    }
    news
}
