//! The way in for a chat message: it is committed, and then either answered at once or put in the inbox.

use creel_protocol::{Enclosures, Seq};

use super::{
    Action, Actions, Caller, Reply, Who, commands,
    perform::{AfterCrash, Prepared, run_to_its_end},
    questions,
};
use crate::{
    config::HOW_TO_CONNECT,
    fail_point,
    names::{ChatId, GroupName},
    refusal::{Refusal, refuse},
    store::{Conversation, Db, Ending, InputKind, NewInput, NewMessage, Outgoing, Priority, SeenChat},
};

pub const MAX_TEXT_BYTES: usize = 256 << 10;
const MAX_ID_BYTES: usize = 256;
/// How often in a minute Creel itself replies to a chat's members. A channel sends one post at a time, so each of these
/// delays the agent's next answer.
const MEMBER_REPLIES_PER_MINUTE: u32 = 5;
const TOO_MANY_REPLIES: &str = "That is too many commands for one minute. More get no reply until it is over.";

#[derive(Clone)]
pub struct Incoming {
    pub group: GroupName,
    pub chat: ChatId,
    pub sender: String,
    pub who: Who,
    pub text: String,
    /// The channel's id for it. The same id again is the same message.
    pub id: Option<String>,
    pub wake: Wake,
    pub enclosures: Enclosures,
    /// For a message from a channel, whose cursor moves in the same commit.
    pub seen: Option<(SeenChat, crate::store::Cue)>,
}

pub struct Received {
    pub seq: Seq,
    /// The group's unanswered messages, with this one.
    pub backlog: u64,
}

/// Whether a message wakes the agent. One that does not is context for the next that does.
#[derive(Clone, Copy, PartialEq)]
pub enum Wake {
    Triggered,
    /// It may still be a command, or a choice that answers a question.
    OnlyAsAnswer,
    Never,
}

/// What is to be done about a message.
enum Meaning {
    Command(Box<Prepared>),
    /// Creel answers it with this text.
    Notice(String),
    ForTheAgent,
}

impl Incoming {
    fn caller(&self, message: Option<Seq>) -> Caller {
        Caller { who: self.who.clone(), group: self.group.clone(), chat: self.chat.clone(), message }
    }

    /// Its number, if it has been stored before.
    fn stored_as(&self, db: &Db) -> anyhow::Result<Option<Seq>> {
        self.id.as_ref().map_or(Ok(None), |id| db.known_message(&self.group, &self.chat, id))
    }

    /// From the owner, in the group's local chat.
    pub fn local(group: GroupName, text: String, id: Option<String>) -> Self {
        Self {
            chat: ChatId::local(&group),
            group,
            sender: "Owner".into(),
            who: Who::Owner,
            text,
            id,
            wake: Wake::Triggered,
            enclosures: Enclosures::default(),
            seen: None,
        }
    }
}

impl Actions {
    /// Returns once the message is on disk.
    pub async fn receive(&self, incoming: Incoming) -> anyhow::Result<Received> {
        self.groups.require(&incoming.group)?;
        if incoming.text.trim().is_empty() && incoming.enclosures == Enclosures::default() {
            refuse!(Invalid, "The message is empty.");
        }
        if incoming.text.len() > MAX_TEXT_BYTES {
            refuse!(TooLarge, "A message may have at most 256 KiB. Put a longer text in the group's workspace.");
        }
        if incoming.id.as_ref().is_some_and(|id| id.is_empty() || id.len() > MAX_ID_BYTES) {
            refuse!(Invalid, "A message's id has 1 to {MAX_ID_BYTES} bytes.");
        }
        fail_point::reach("message-received");
        let meaning = match commands::parse(&incoming.text).filter(|_| incoming.wake != Wake::Never) {
            Some(Ok(action)) => return run_to_its_end(self.clone().receive_command(incoming, action)).await,
            Some(Err(usage)) => Meaning::Notice(usage),
            None if incoming.wake == Wake::Triggered && !self.is_connected(&incoming.group) => {
                Meaning::Notice(HOW_TO_CONNECT.into())
            }
            None => Meaning::ForTheAgent,
        };
        self.commit_message(incoming, meaning).await
    }

    async fn receive_command(self, incoming: Incoming, action: Action) -> anyhow::Result<Received> {
        // A command may change files before its transaction, so a repeat must be recognised before that.
        let copy = incoming.clone();
        if self.store.run_unsynced(move |db| copy.stored_as(db)).await?.is_some() {
            return self.commit_message(incoming, Meaning::Notice(String::new())).await;
        }
        let prepared = self.prepare(&incoming.caller(None), action, AfterCrash::Replayed).await?;
        self.commit_message(incoming, Meaning::Command(Box::new(prepared))).await
    }

    async fn commit_message(&self, incoming: Incoming, meaning: Meaning) -> anyhow::Result<Received> {
        let this = self.clone();
        let commit = move |db: &Db| {
            let seq = this.store_message(db, &incoming, meaning)?;
            Ok(Received { seq, backlog: db.backlog(&incoming.group)? })
        };
        let received = self.store.run(commit).await?;
        fail_point::reach("message-committed");
        Ok(received)
    }

    fn store_message(&self, db: &Db, incoming: &Incoming, meaning: Meaning) -> anyhow::Result<Seq> {
        let Incoming { group, chat, sender, text, id, seen, .. } = incoming;
        if let Some(seq) = incoming.stored_as(db)? {
            if let Meaning::Command(prepared) = meaning {
                prepared.discard(db)?;
            }
            return Ok(seq);
        }
        self.require_binding(incoming)?;

        let seq = db.add_message(&NewMessage { group, chat, sender, text, external_id: id.as_deref() })?;
        seen.iter().try_for_each(|(seen, cue)| db.see_chat(seen).and_then(|()| db.note_cue(seq, *cue)))?;
        let caller = incoming.caller(Some(seq));
        let answer = match meaning {
            Meaning::Command(prepared) => {
                prepared.commit(db, &caller)?.map_or_else(|refusal| refusal.message, |reply| reply.to_string())
            }
            Meaning::Notice(text) => text,
            Meaning::ForTheAgent => return queue_for_the_agent(db, &caller, incoming).map(|()| seq),
        };
        if answer.is_empty() {
            return Ok(seq);
        }
        let answer = if matches!(incoming.who, Who::Owner) { Some(&*answer) } else { self.ration(chat, &answer) };
        if let Some(answer) = answer {
            db.send(&Outgoing { reply_to: Some(seq), ..Outgoing::notice(group, chat, answer) })?;
        }
        Ok(seq)
    }

    /// The group may have been removed, or its chat unbound, while the message's files were being fetched.
    pub fn require_binding(&self, incoming: &Incoming) -> anyhow::Result<()> {
        let Incoming { group, chat, .. } = incoming;
        if chat.is_local() {
            return self.groups.require(group);
        }
        if !self.groups.load(group)?.settings.has_chat(chat) {
            refuse!(NotFound, "{chat} no longer belongs to `{group}`.");
        }
        Ok(())
    }

    /// The reply while the chat's quota lasts, then one warning, and then nothing.
    fn ration<'a>(&self, chat: &ChatId, reply: &'a str) -> Option<&'a str> {
        match self.member_replies.count(&chat.whole()).checked_sub(MEMBER_REPLIES_PER_MINUTE) {
            None | Some(0) => Some(reply),
            Some(1) => Some(TOO_MANY_REPLIES),
            Some(_) => None,
        }
    }

    /// Tells the sender of a channel's message that it was refused, and moves the channel's cursor past it. A member
    /// is told once a minute.
    pub async fn tell_refused(&self, incoming: Incoming, refusal: &Refusal) -> anyhow::Result<()> {
        let text = format!("Your message was not kept. {refusal}");
        let expects_an_answer = incoming.wake == Wake::Triggered && self.require_binding(&incoming).is_ok();
        let sender = (incoming.chat.whole(), incoming.who.to_string());
        let is_told =
            expects_an_answer && (matches!(incoming.who, Who::Owner) || self.refused_messages.count(&sender) == 1);
        let tell = move |db: &Db| {
            let Incoming { group, chat, id, seen, .. } = &incoming;
            seen.iter().try_for_each(|(seen, _)| db.see_chat(seen))?;
            if is_told {
                let key = id.as_ref().map(|id| format!("refused/{chat}/{id}"));
                db.send(&Outgoing { key, ..Outgoing::notice(group, chat, &text) })?;
            }
            Ok(())
        };
        self.store.run(tell).await
    }
}

/// A message that answers a question goes to the conversation that asked it, and any other to the chat's own.
fn queue_for_the_agent(db: &Db, caller: &Caller, incoming: &Incoming) -> anyhow::Result<()> {
    let is_triggered = incoming.wake == Wake::Triggered;
    let answered = match incoming.wake {
        Wake::Never => None,
        Wake::Triggered | Wake::OnlyAsAnswer => questions::answered_by(db, caller, &incoming.text, is_triggered)?,
    };
    let kind = if answered.is_some() || is_triggered { InputKind::Prompt } else { InputKind::Context };
    let (conversation, choice) = match answered {
        Some(answered) => answered,
        None => (db.chat_conversation(&caller.group, &caller.chat)?, None),
    };
    queue(db, caller, &conversation, kind, Enclosures { shown: choice, ..incoming.enclosures.clone() })
}

/// Puts the caller's message in the inbox.
pub(super) fn queue(
    db: &Db,
    caller: &Caller,
    conversation: &Conversation,
    kind: InputKind,
    enclosures: Enclosures,
) -> anyhow::Result<()> {
    let Caller { group, chat, message: Some(seq), .. } = caller else {
        refuse!(Invalid, "Send that to the group as a message, with `creel send`.");
    };
    if db.job(conversation.id)?.is_some() {
        let answer = enclosures.shown.or(db.message(group, *seq)?.map(|message| message.text));
        return db.end_job(conversation.id, &Ending::Answer(answer.unwrap_or_default()));
    }
    if let Some(since) = db.paused_since(group)?.filter(|_| kind != InputKind::Context) {
        let notice =
            Outgoing::notice(group, chat, "This group is paused. Messages are kept, and answered after /resume.");
        db.send(&Outgoing { key: Some(format!("paused/{}/{since}", chat.whole())), reply_to: Some(*seq), ..notice })?;
    }
    db.add_input(&NewInput {
        seq: *seq,
        conversation,
        kind,
        source: caller.who.source(),
        priority: Priority::Person,
        enclosures,
    })
}

/// The command waits in the chat's conversation like any message, and its turn gives its answer.
pub(super) fn queue_command(db: &Db, caller: &Caller, kind: InputKind) -> anyhow::Result<Reply> {
    queue(db, caller, &db.chat_conversation(&caller.group, &caller.chat)?, kind, Enclosures::default())?;
    Ok(Reply::done(""))
}
