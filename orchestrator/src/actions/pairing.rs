//! How an account becomes the owner's, and how a chat comes to belong to a group.

use chrono::{TimeDelta, Utc};
use subtle::ConstantTimeEq;

use super::{Action, Actions, Caller, Reply, configure::wake_and_reply, perform::Commit};
use crate::{
    config::{Entries, GroupEdit},
    names::{ChatId, GroupName},
    refusal::{Refusal, refuse},
    store::{AuditEntry, Db, Outgoing, Owner, SeenChat},
};

pub const CODE_MINUTES: i64 = 30;
const GUESSES: u32 = 10;
const CODE_LENGTH: usize = 8;
/// Thirty-two characters that are not mistaken for one another.
const ALPHABET: &[u8; 32] = b"ABCDEFGHJKLMNPQRSTUVWXYZ23456789";

pub(super) fn new_code(db: &Db) -> anyhow::Result<Reply> {
    // These bytes of a version 4 UUID are wholly random in their five low bits.
    let code: String =
        uuid::Uuid::new_v4().as_bytes()[8..].iter().map(|byte| char::from(ALPHABET[usize::from(byte % 32)])).collect();
    db.set_pairing_code(&code, Utc::now() + TimeDelta::minutes(CODE_MINUTES), GUESSES)?;
    let (first, second) = code.split_at(4);
    Ok(Reply::Pairing { code: format!("{first}-{second}") })
}

pub(super) enum Pairing {
    /// The message is ordinary text.
    NotAttempted,
    Succeeded,
    Failed,
}

/// A word as a code, in the form in which codes are stored.
fn as_code(word: &str) -> Option<String> {
    let code: String = word.chars().filter(char::is_ascii_alphanumeric).collect();
    (code.len() == CODE_LENGTH).then(|| code.to_uppercase())
}

/// The words after `/pair`, if the message starts with that.
fn after_the_command(text: &str) -> Option<Vec<&str>> {
    let mut words = text.split_whitespace();
    words.next().filter(|command| command.eq_ignore_ascii_case("/pair"))?;
    Some(words.collect())
}

/// The code of a message that is the command `/pair CODE`. More words may follow only a code with its dash, or
/// "/pair wireless earbuds" would be one.
fn commanded_code(text: &str) -> Option<String> {
    match after_the_command(text)?[..] {
        [code] => as_code(code),
        [first, second] if first.len() == CODE_LENGTH / 2 => as_code(&format!("{first}{second}")),
        [code, ..] if code.contains('-') => as_code(code),
        _ => None,
    }
}

/// Every word of a message that has the length of a code.
fn possible_codes(text: &str) -> impl Iterator<Item = String> {
    text.split(|character: char| !character.is_ascii_alphanumeric() && character != '-').filter_map(as_code)
}

/// The one code that a message may pair with. A message that could try many would make guessing easy.
fn offered_code(text: &str) -> Option<String> {
    let first_with_a_dash = || text.split_whitespace().filter(|word| word.contains('-')).find_map(as_code);
    let first_argument = || as_code(after_the_command(text)?.first()?);
    commanded_code(text).or_else(first_argument).or_else(first_with_a_dash)
}

fn only(chat: &ChatId) -> Entries {
    Entries { chats: vec![chat.clone()], ..Entries::default() }
}

impl Actions {
    /// How to pair, with a new code, if there are channels and no owner yet.
    pub async fn first_pairing(&self) -> anyhow::Result<Option<String>> {
        if self.settings.accounts.is_empty() || !self.store.run(|db| db.owners()).await?.is_empty() {
            return Ok(None);
        }
        Ok(Some(self.store.run(new_code).await?.with_secrets()))
    }

    /// A message is a pairing attempt if it is the command with a code, or if it holds the live code anywhere. It is
    /// then never stored. A wrong guess gets no answer, like anything else from a stranger.
    pub(super) fn pair(&self, db: &Db, seen: &SeenChat, candidate: &Owner, text: &str) -> anyhow::Result<Pairing> {
        let live = db.live_pairing_code()?;
        let is_live = |code: String| live.as_ref().is_some_and(|live| live.as_bytes().ct_eq(code.as_bytes()).into());
        let offers_it = live.is_some() && offered_code(text).is_some_and(is_live);
        let shows_it = offers_it || (live.is_some() && possible_codes(text).any(is_live));
        if offers_it && seen.private {
            db.void_pairing_code()?;
            return self.add_owner(db, candidate).map(|()| Pairing::Succeeded);
        }
        if shows_it {
            db.void_pairing_code()?;
            let how = if seen.private { "in the middle of other text" } else { "where others could read it" };
            let text = format!(
                "A pairing code was sent {how}, and is void. Run `creel pair`, and send `/pair CODE` in a private chat."
            );
            return db.tell_owner(&self.groups, &text, None, &[]).map(|_| Pairing::Failed);
        }
        if commanded_code(text).is_none() {
            return Ok(Pairing::NotAttempted);
        }
        db.use_up_pairing_guess()?;
        let sender = &candidate.sender;
        tracing::warn!("{sender} sent a pairing code that is wrong, used or expired; `creel pair` makes a new one");
        Ok(Pairing::Failed)
    }

    /// For a channel that knows by itself who the owner is.
    pub async fn make_owner(&self, place: ChatId, owner: Owner) -> anyhow::Result<()> {
        let this = self.clone();
        self.store.run(move |db| this.add_owner(db, &owner)).await?;
        self.welcome_owner(place).await
    }

    fn add_owner(&self, db: &Db, owner: &Owner) -> anyhow::Result<()> {
        db.add_owner(owner)?;
        self.record(db, &GroupName::main(), "pair", &format!("{} is the owner.", owner.sender))
    }

    /// The chat becomes an admin chat, unless it belongs to a group.
    pub(super) async fn welcome_owner(&self, place: ChatId) -> anyhow::Result<()> {
        let chat = place.whole();
        let outcome = match self.groups.owner_of(&chat)? {
            Some(group) => format!("This chat stays in `{group}`."),
            None => {
                let bind = Action::Configure(Box::new(GroupEdit { add: only(&chat), ..GroupEdit::default() }));
                match self.perform(Caller::owner(), bind).await {
                    Ok(_) => "This is now the admin chat. Say anything, or send /help.".into(),
                    Err(error) => format!("{} Then send /register {chat} main", error.downcast::<Refusal>()?),
                }
            }
        };
        self.tell_any_chat(place, format!("Paired. {outcome}")).await
    }

    /// Answers the owner in a chat that need not be one of `main`'s.
    pub(super) async fn tell_any_chat(&self, chat: ChatId, text: String) -> anyhow::Result<()> {
        let main = GroupName::main();
        let send = move |db: &Db| db.send(&Outgoing { to_any_chat: true, ..Outgoing::notice(&main, &chat, &text) });
        self.store.run(send).await?;
        Ok(())
    }

    /// With no chat named, it is the caller's own if that has no group, or else the only such chat.
    pub(super) async fn register(
        &self,
        caller: &Caller,
        chat: Option<ChatId>,
        group: Option<GroupName>,
    ) -> anyhow::Result<Commit> {
        let bound = self.with_files(|this| this.groups.bindings()).await?;
        let mut seen = self.store.run(Db::seen_chats).await?;
        let chat =
            chat.or(Some(caller.chat.clone()).filter(|own| !own.is_local() && !bound.contains_key(&own.whole())));
        seen.retain(|seen| chat.as_ref().map_or(!bound.contains_key(&seen.chat), |chat| seen.chat == *chat));
        let (chat, title) = match (chat, &seen[..]) {
            (_, [seen]) => (seen.chat.clone(), seen.title.as_str()),
            (Some(chat), _) => (chat, ""),
            (None, _) => refuse!(Invalid, "Name the chat, as in `/register CHAT [GROUP]`:\n{}", self.chats().await?),
        };
        if let Some(owner) = bound.get(&chat) {
            refuse!(Conflict, "{chat} belongs to `{owner}` already.");
        }
        // Never an existing group's name: a stranger chooses the title, and could call a chat "Main".
        let group = group.map_or_else(|| self.groups.free_name(title), Ok)?;
        if self.groups.exists(&group) {
            let name = group.clone();
            let edit = GroupEdit { add: only(&chat), ..GroupEdit::default() };
            self.with_files(move |this| this.edit_settings(&name, &edit, false)).await?;
        } else {
            drop(self.add_group(group.clone(), vec![chat.clone()], false).await?);
        }

        let mut text = format!("{chat} now belongs to the group `{group}`.");
        if !seen.first().is_some_and(|seen| seen.private) {
            text.push_str(" Mention me there, or reply to me.");
            let notes = self.board.notes();
            let advice = notes.channels.get(chat.channel()).into_iter().flat_map(|channel| &channel.advice);
            text.extend(advice.map(|advice| format!("\nMind that {advice}.")));
        }
        Ok(wake_and_reply(&group, text))
    }

    /// The channel's word for it is enough: it is the same chat, with the same people. The group lists both ids while
    /// the store changes from one to the other, so none of its work looks unbound, and a repeat can go on from any step.
    pub async fn move_chat(&self, from: ChatId, to: ChatId) -> anyhow::Result<()> {
        let _file_changes = self.file_changes.lock().await;
        let bind_new = GroupEdit { add: only(&to), ..GroupEdit::default() };
        let unbind_old = GroupEdit { remove: only(&from), ..GroupEdit::default() };
        let group = self.groups.owner_of(&from)?;
        if let Some(group) = group.clone() {
            self.with_files(move |this| this.groups.edit(&group, &bind_new)).await?;
        }
        let this = self.clone();
        let owner = group.clone();
        let move_in_store = move |db: &Db| {
            db.move_chat(&from, &to)?;
            owner.map_or(Ok(()), |group| this.record(db, &group, "move_chat", &format!("{from} is now {to}.")))
        };
        self.store.run(move_in_store).await?;
        if let Some(group) = group {
            self.with_files(move |this| this.groups.edit(&group, &unbind_old)).await?;
        }
        Ok(())
    }

    fn record(&self, db: &Db, group: &GroupName, what: &str, result: &str) -> anyhow::Result<()> {
        let (caller, action) = ("channel".into(), format!("{{\"{what}\":{{}}}}"));
        db.record_action(
            &AuditEntry { at: Utc::now(), group: group.clone(), caller, action, refused: false, result: result.into() },
            None,
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_command_with_a_code_is_a_guess() {
        for text in
            ["/pair ABCD-EFGH", " /PAIR abcd-efgh thanks", "/pair abcdefgh", "/pair\nabcd efgh", "/pair `ABCD–EFGH`."]
        {
            assert_eq!(commanded_code(text).as_deref(), Some("ABCDEFGH"), "{text}");
        }
        for text in [
            "how do I connect/pair wireless earbuds?",
            "what does /pair actually do?",
            "/pair my earbuds please",
            "/pair wireless earbuds how?",
            "/pair does what exactly?",
            "/pairing headsets",
            "/pair",
        ] {
            assert_eq!(commanded_code(text), None, "{text}");
        }
    }
}
