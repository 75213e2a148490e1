//! How an account becomes the owner's, and how a chat comes to belong to a group.

use chrono::{TimeDelta, Utc};
use subtle::ConstantTimeEq;

use super::{Action, Actions, Caller, Reply};
use crate::{
    config::{Entries, GroupEdit},
    names::{ChatId, GroupName},
    refusal::refuse,
    store::{AuditEntry, Db, Outgoing, Owner, SeenChat},
};

pub const CODE_MINUTES: i64 = 30;
const GUESSES: u32 = 10;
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

    /// A wrong guess gets no answer, like anything else from a stranger.
    pub(super) fn pair(&self, db: &Db, seen: &SeenChat, owner: &Owner, guess: &str) -> anyhow::Result<()> {
        let guess: String =
            guess.chars().filter(char::is_ascii_alphanumeric).take(8).collect::<String>().to_uppercase();

        if !db.guess_pairing_code()?.is_some_and(|code| code.as_bytes().ct_eq(guess.as_bytes()).into()) {
            tracing::warn!(
                "{} sent a pairing code that is wrong, used or expired; `creel pair` makes a new one",
                owner.sender
            );
            return Ok(());
        }
        db.void_pairing_code()?;
        if !seen.private {
            let text = "A pairing code was sent where others could read it, and is void. Run `creel pair`, and use a private chat.";
            return db.tell_owner(&self.groups, text, None, &[]).map(drop);
        }
        self.make_owner(db, &seen.chat, owner)
    }

    /// The chat becomes an admin chat, unless it belongs to a group.
    pub fn make_owner(&self, db: &Db, place: &ChatId, owner: &Owner) -> anyhow::Result<()> {
        let (main, chat) = (GroupName::main(), place.whole());
        db.add_owner(owner)?;
        self.record(db, &main, "pair", &format!("{} is the owner.", owner.sender))?;
        let bound = match self.groups.owner_of(&chat)? {
            Some(group) => Ok(format!("This chat stays in `{group}`.")),
            None => {
                let bind = Action::Configure(Box::new(GroupEdit { add: only(&chat), ..GroupEdit::default() }));
                self.perform_in(db, &Caller::owner(), &bind)?
                    .map(|_| "This is now the admin chat. Say anything, or send /help.".into())
            }
        };
        let text =
            format!("Paired. {}", bound.unwrap_or_else(|refusal| format!("{refusal} Then send /register {chat} main")));
        db.send(&Outgoing::notice(&main, place, &text)).map(drop)
    }

    /// With no chat named, it is the caller's own if that has no group, or else the only such chat.
    pub(super) fn register(
        &self,
        db: &Db,
        caller: &Caller,
        chat: Option<&ChatId>,
        group: Option<&GroupName>,
    ) -> anyhow::Result<Reply> {
        let (bound, mut seen) = (self.groups.bindings()?, db.seen_chats()?);
        let chat = chat.or(Some(&caller.chat).filter(|own| !own.is_local() && !bound.contains_key(&own.whole())));
        seen.retain(|seen| chat.map_or(!bound.contains_key(&seen.chat), |chat| seen.chat == *chat));
        let (chat, title) = match (chat, &seen[..]) {
            (_, [seen]) => (&seen.chat, seen.title.as_str()),
            (Some(chat), _) => (chat, ""),
            (None, _) => refuse!(Invalid, "Name the chat, as in `/register CHAT [GROUP]`:\n{}", self.chats(db)?),
        };
        if let Some(owner) = bound.get(chat) {
            refuse!(Conflict, "{chat} belongs to `{owner}` already.");
        }
        // Never an existing group's name: a stranger chooses the title, and could call a chat "Main".
        let group = group.cloned().map_or_else(|| self.groups.free_name(title), Ok)?;
        match self.groups.exists(&group) {
            true => self.configure(db, &group, &GroupEdit { add: only(chat), ..GroupEdit::default() })?,
            false => self.add_group(db, &group, std::slice::from_ref(chat))?,
        };
        let mut text = format!("{chat} now belongs to the group `{group}`.");
        if !seen.first().is_some_and(|seen| seen.private) {
            text += " Mention me there, or reply to me.";
            let notes = self.board.notes();
            text.extend(
                notes
                    .channels
                    .get(chat.channel())
                    .iter()
                    .flat_map(|channel| &channel.advice)
                    .map(|advice| format!("\nMind that {advice}.")),
            );
        }
        Ok(Reply::done(text))
    }

    /// The channel's word for it is enough: it is the same chat, with the same people.
    pub async fn move_chat(&self, from: ChatId, to: ChatId) -> anyhow::Result<()> {
        let this = self.clone();
        let moved = self.store.run(move |db| {
            db.move_chat(&from, &to)?;
            let Some(group) = this.groups.owner_of(&from)? else { return Ok(()) };
            this.groups.edit(&group, &GroupEdit { add: only(&to), remove: only(&from), ..GroupEdit::default() })?;
            this.record(db, &group, "move_chat", &format!("{from} is now {to}."))
        });
        moved.await
    }

    fn record(&self, db: &Db, group: &GroupName, what: &str, result: &str) -> anyhow::Result<()> {
        let (caller, action) = ("channel".into(), format!("{{\"{what}\":{{}}}}"));
        db.record_action(
            &AuditEntry { at: Utc::now(), group: group.clone(), caller, action, refused: false, result: result.into() },
            None,
        )
    }
}
