//! The way in for a chat message: it is committed, and then either answered at once or put in the inbox.

use creel_protocol::{Enclosures, Seq};

use super::{Actions, Caller, Reply, Who, commands, questions};
use crate::{
    config::HOW_TO_CONNECT,
    fail_point,
    names::{ChatId, GroupName},
    refusal::refuse,
    store::{Conversation, Db, Ending, InputKind, NewInput, NewMessage, Outgoing, Priority, SeenChat},
};

pub const MAX_TEXT_BYTES: usize = 256 << 10;
const MAX_ID_BYTES: usize = 256;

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

impl Incoming {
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
        if let Some(Ok(action)) = commands::parse(&incoming.text) {
            self.fetch_model_lists(&incoming.who, &action).await;
        }
        let this = self.clone();
        let commit =
            move |db: &Db| Ok(Received { seq: this.receive_in(db, &incoming)?, backlog: db.backlog(&incoming.group)? });
        let received = self.store.run(commit).await?;
        fail_point::reach("message-committed");
        Ok(received)
    }

    fn receive_in(&self, db: &Db, incoming: &Incoming) -> anyhow::Result<Seq> {
        let Incoming { group, chat, sender, who, text, id, wake, enclosures, seen } = incoming;
        if let Some(id) = id
            && let Some(seq) = db.known_message(group, chat, id)?
        {
            return Ok(seq);
        }

        let seq = db.add_message(&NewMessage { group, chat, sender, text, external_id: id.as_deref() })?;
        seen.iter().try_for_each(|(seen, cue)| db.see_chat(seen).and_then(|()| db.note_cue(seq, *cue)))?;
        let caller = Caller { who: who.clone(), group: group.clone(), chat: chat.clone(), message: Some(seq) };
        let answer = match commands::parse(text).filter(|_| *wake != Wake::Never) {
            Some(Ok(action)) => {
                self.perform_in(db, &caller, &action)?.map_or_else(|refusal| refusal.message, |reply| reply.to_string())
            }
            Some(Err(usage)) => usage,
            None if *wake == Wake::Triggered && !self.is_connected(group) => HOW_TO_CONNECT.into(),
            None => {
                let answered = match wake {
                    Wake::Never => None,
                    _ => questions::answered_by(db, &caller, text, *wake == Wake::Triggered)?,
                };
                let kind =
                    if answered.is_some() || *wake == Wake::Triggered { InputKind::Prompt } else { InputKind::Context };
                let (conversation, answer) = match answered {
                    Some(answered) => answered,
                    None => (db.chat_conversation(group, chat)?, None),
                };
                queue(db, &caller, &conversation, kind, Enclosures { shown: answer, ..enclosures.clone() })?;
                String::new()
            }
        };
        if !answer.is_empty() {
            db.send(&Outgoing { reply_to: Some(seq), ..Outgoing::notice(group, chat, &answer) })?;
        }
        Ok(seq)
    }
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
        db.send(&Outgoing { key: Some(format!("paused/{chat}/{since}")), reply_to: Some(*seq), ..notice })?;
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
