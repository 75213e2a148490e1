//! Decides what becomes of a message from a channel before any of its text is stored.

use creel_channels::{Button, Footing, Received};
use creel_protocol::Enclosures;

use super::{Action, Actions, Caller, Incoming, Who, commands, pairing::Pairing, receive::Wake, trigger};
use crate::{
    names::{ChatId, GroupName, SenderId},
    refusal::Refusal,
    store::{Cue, Db, Owner, SeenChat},
};

/// Anyone can write to a bot. A chat past this count is announced at its next message in a quieter hour.
const ANNOUNCED_PER_HOUR: u64 = 10;

enum Screened {
    Admitted(Box<Incoming>),
    /// There is nothing more to do.
    Settled,
    /// Its sender has become the owner.
    Paired,
    /// The owner registers the chat from within it.
    Registers(Box<Action>),
}

impl Actions {
    /// `None` if there is nothing more to do: the message is a repeat, a pairing, or from a stranger.
    pub async fn admit(
        &self,
        seen: SeenChat,
        sender: SenderId,
        message: Received,
        footing: Footing,
    ) -> anyhow::Result<Option<Incoming>> {
        let group = self.groups.owner_of(&seen.chat)?;
        let this = self.clone();
        let place = seen.clone();
        let screened = self.store.run(move |db| {
            let screened = this.screen(db, group, &place, sender, message, footing)?;
            // A message that has more to be done about it moves the cursor when that is done.
            if matches!(screened, Screened::Settled) {
                db.see_chat(&place)?;
            }
            Ok(screened)
        });
        match screened.await? {
            Screened::Admitted(incoming) => return Ok(Some(*incoming)),
            Screened::Settled => return Ok(None),
            Screened::Paired => self.welcome_owner(seen.chat.clone()).await?,
            Screened::Registers(action) => self.register_from_within(&seen, *action).await?,
        }
        self.store.run(move |db| db.see_chat(&seen)).await.map(|()| None)
    }

    fn screen(
        &self,
        db: &Db,
        group: Option<GroupName>,
        seen: &SeenChat,
        sender: SenderId,
        message: Received,
        footing: Footing,
    ) -> anyhow::Result<Screened> {
        let (Received { id, text, addressed, media, quote, .. }, from) = (&message, &message.sender);
        let from_owner = db.owners()?.iter().any(|owner| owner.sender == sender);
        if !from.is_bot && footing != Footing::OpenToAll {
            let candidate = Owner { sender: sender.clone(), name: from.name.clone() };
            match self.pair(db, seen, &candidate, text)? {
                Pairing::NotAttempted => {}
                Pairing::Succeeded => return Ok(Screened::Paired),
                // A crash came between the pairing and the binding of its chat, and the channel has repeated it.
                Pairing::Failed if from_owner && seen.private && group.is_none() => return Ok(Screened::Paired),
                Pairing::Failed => return Ok(Screened::Settled),
            }
        }
        let usual_word = format!("@{}", self.settings.assistant_name);
        let Some(group) = group else {
            match commands::parse(text) {
                Some(Ok(action @ Action::Register { .. })) if from_owner => {
                    return Ok(Screened::Registers(Box::new(action)));
                }
                _ if footing == Footing::OwnersAccount && !trigger::mentions(text, &usual_word) => {}
                _ => self.announce(db, seen, text.is_empty() && media.is_empty())?,
            }
            return Ok(Screened::Settled);
        };
        let settings = self.groups.load(&group)?.settings;
        let allowed = from_owner || settings.senders.as_ref().is_none_or(|senders| senders.contains(&sender));
        if !allowed
            || (text.trim().is_empty() && media.is_empty() && quote.is_none())
            || db.known_message(&group, &seen.chat, id)?.is_some()
        {
            return Ok(Screened::Settled);
        }
        let word = settings.trigger.clone().unwrap_or(usual_word);
        let cue = match (from.is_bot, addressed) {
            (true, _) => Cue::Bot,
            (_, true) => Cue::Addressed,
            _ if trigger::mentions(text, &word) => Cue::Word,
            _ if settings.requires_trigger.unwrap_or(!seen.private) => Cue::Absent,
            _ => Cue::NotRequired,
        };
        Ok(Screened::Admitted(Box::new(Incoming {
            group,
            chat: seen.chat.clone(),
            sender: from.name.clone(),
            who: if from_owner { Who::Owner } else { Who::Member { sender: sender.to_string() } },
            text: trigger::after(text, &word).filter(|rest| commands::parse(rest).is_some()).unwrap_or(text).into(),
            id: Some(id.clone()),
            wake: match cue {
                Cue::Bot => Wake::Never,
                Cue::Absent => Wake::OnlyAsAnswer,
                Cue::Addressed | Cue::Word | Cue::NotRequired => Wake::Triggered,
            },
            enclosures: Enclosures::default(),
            seen: Some((seen.clone(), cue)),
        })))
    }

    async fn register_from_within(&self, seen: &SeenChat, action: Action) -> anyhow::Result<()> {
        // The group is named after the chat's title, which must be known first.
        let titled = SeenChat { cursor: None, ..seen.clone() };
        self.store.run(move |db| db.see_chat(&titled)).await?;
        let caller = Caller { chat: seen.chat.whole(), ..Caller::owner() };
        let answer = match self.perform(caller, action).await {
            Ok(reply) => reply.to_string(),
            Err(error) => error.downcast::<Refusal>()?.message,
        };
        self.tell_any_chat(seen.chat.clone(), answer).await
    }

    fn announce(&self, db: &Db, seen: &SeenChat, invited: bool) -> anyhow::Result<()> {
        if db.notices_this_hour("unknown")? >= ANNOUNCED_PER_HOUR {
            return Ok(());
        }
        let (chat, title): (ChatId, _) = (seen.chat.whole(), seen.title.replace('`', "'"));
        let (kind, command) = (if seen.private { "private chat" } else { "chat" }, format!("/register {chat}"));
        let (event, end) = if invited { ("invited me to", "") } else { ("wrote in", ", and was not answered") };
        let text = format!(
            "Someone {event} the {kind} `{title}`, which belongs to no group{end}. To join it, send `{command}`."
        );
        let buttons = Vec::from_iter((command.len() <= 64).then(|| Button { label: "Register".into(), command }));
        db.tell_owner(&self.groups, &text, Some(&format!("unknown/{chat}")), &buttons).map(drop)
    }
}
