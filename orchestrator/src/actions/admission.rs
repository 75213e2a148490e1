//! Decides what becomes of a message from a channel before any of its text is stored.

use creel_channels::{Button, Footing, Received};
use creel_protocol::Enclosures;

use super::{Action, Actions, Caller, Incoming, Who, commands, receive::Wake, trigger};
use crate::{
    names::{ChatId, GroupName, SenderId},
    store::{Cue, Db, Outgoing, Owner, SeenChat},
};

/// Anyone can write to a bot. A chat past this count is announced at its next message in a quieter hour.
const ANNOUNCED_PER_HOUR: u64 = 10;

impl Actions {
    /// `None` if there is nothing more to do: the message is a repeat, a pairing, or from a stranger.
    pub async fn admit(
        &self,
        seen: SeenChat,
        sender: SenderId,
        message: Received,
        footing: Footing,
    ) -> anyhow::Result<Option<Incoming>> {
        let (this, group) = (self.clone(), self.groups.owner_of(&seen.chat)?);
        let admitted = self.store.run(move |db| {
            let incoming = this.screen(db, group, &seen, sender, message, footing)?;
            if incoming.is_none() {
                db.see_chat(&seen)?;
            }
            Ok(incoming)
        });
        admitted.await
    }

    fn screen(
        &self,
        db: &Db,
        group: Option<GroupName>,
        seen: &SeenChat,
        sender: SenderId,
        message: Received,
        footing: Footing,
    ) -> anyhow::Result<Option<Incoming>> {
        let (Received { id, text, addressed, media, quote, .. }, from) = (&message, &message.sender);
        if let Some(code) = commands::pairing_code(text).filter(|_| !from.is_bot && footing != Footing::OpenToAll) {
            return self.pair(db, seen, &Owner { sender, name: from.name.clone() }, code).map(|()| None);
        }
        let from_owner = db.owners()?.iter().any(|owner| owner.sender == sender);
        let usual_word = format!("@{}", self.settings.assistant_name);
        let Some(group) = group else {
            match commands::parse(text) {
                Some(Ok(action @ Action::Register { .. })) if from_owner => {
                    self.register_from_within(db, seen, &action)?
                }
                _ if footing == Footing::OwnersAccount && !trigger::mentions(text, &usual_word) => {}
                _ => self.announce(db, seen, text.is_empty() && media.is_empty())?,
            }
            return Ok(None);
        };
        let settings = self.groups.load(&group)?.settings;
        let allowed = from_owner || settings.senders.as_ref().is_none_or(|senders| senders.contains(&sender));
        if !allowed
            || (text.trim().is_empty() && media.is_empty() && quote.is_none())
            || db.known_message(&group, &seen.chat, id)?.is_some()
        {
            return Ok(None);
        }
        let word = settings.trigger.clone().unwrap_or(usual_word);
        let cue = match (from.is_bot, addressed) {
            (true, _) => Cue::Bot,
            (_, true) => Cue::Addressed,
            _ if trigger::mentions(text, &word) => Cue::Word,
            _ if settings.requires_trigger.unwrap_or(!seen.private) => Cue::Absent,
            _ => Cue::NotRequired,
        };
        Ok(Some(Incoming {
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
        }))
    }

    fn register_from_within(&self, db: &Db, seen: &SeenChat, action: &Action) -> anyhow::Result<()> {
        db.see_chat(seen)?;
        let answer = self.perform_in(db, &Caller { chat: seen.chat.whole(), ..Caller::owner() }, action)?;
        let answer = answer.map_or_else(|refusal| refusal.message, |reply| reply.to_string());
        db.send(&Outgoing::notice(&GroupName::main(), &seen.chat, &answer)).map(drop)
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
