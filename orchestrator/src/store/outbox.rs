//! The one path for sending. Everything that Creel or an agent says to a chat comes through [`Db::send`].

use chrono::{DateTime, Utc};
use creel_channels::Button;
use creel_protocol::{Enclosures, Seq, Source, TurnId};
use rusqlite::params;

use super::{Attachment, Db, InputKind, NewInput, Priority, Role, columns::Sql, now};
use crate::{
    config::Groups,
    names::{ChatId, GroupName},
};

pub struct Outgoing<'a> {
    pub group: &'a GroupName,
    pub chat: &'a ChatId,
    pub role: Role,
    /// Empty for the assistant under its own name.
    pub sender: &'a str,
    pub text: &'a str,
    pub file: Option<&'a Attachment>,
    pub buttons: &'a [Button],
    pub turn: Option<TurnId>,
    pub reply_to: Option<Seq>,
    /// Of all messages with one key, only the first is sent.
    pub key: Option<String>,
    /// Whether it is delivered even though the chat is not one of the group's, as the answer to a pairing is.
    pub to_any_chat: bool,
}

impl<'a> Outgoing<'a> {
    pub fn notice(group: &'a GroupName, chat: &'a ChatId, text: &'a str) -> Self {
        Self {
            group,
            chat,
            role: Role::System,
            sender: "",
            text,
            file: None,
            buttons: &[],
            turn: None,
            reply_to: None,
            key: None,
            to_any_chat: false,
        }
    }
}

impl Db {
    /// Returns `None` if this is a repeat: the same key, or the same text from the same turn to the same chat.
    pub fn send(&self, outgoing: &Outgoing<'_>) -> anyhow::Result<Option<Seq>> {
        let Outgoing { group, chat, role, sender, text, file, buttons, turn, reply_to, key, to_any_chat } = outgoing;
        let sender = if *role == Role::System { "Creel" } else { sender };
        let (group_name, chat_id, turn) = (Sql(*group), Sql(*chat), turn.as_ref().map(Sql));
        let repeats = self.count(
            "SELECT EXISTS (SELECT 1 FROM outbox WHERE key = ?)
                 OR (? AND EXISTS (SELECT 1 FROM messages WHERE turn = ? AND +chat = ? AND text = ? AND sender = ?))",
            params![key, file.is_none(), turn, chat_id, text, sender],
        )?;
        if repeats > 0 {
            return Ok(None);
        }
        self.execute(
            "INSERT INTO messages (group_name, chat, role, sender, text, file, at, turn, reply_to, buttons)
             VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
            params![
                group_name,
                chat_id,
                Sql(role),
                sender,
                text,
                file.map(Sql),
                now(),
                turn,
                reply_to.as_ref().map(Sql),
                (!buttons.is_empty()).then_some(Sql(&buttons.to_vec()))
            ],
        )?;
        let seq = Seq(self.connection.last_insert_rowid());
        // A local chat is read from the store, so to commit a message is to deliver it.
        self.execute(
            "INSERT INTO outbox (seq, key, sent_at, chat, to_any_chat) VALUES (?, ?, ?, ?, ?)",
            params![Sql(&seq), key, chat.is_local().then(now), Sql(&chat.whole()), to_any_chat],
        )?;
        self.stir(chat);
        self.changed(group);

        // The chat's own conversation must know what was said there from outside it, or a reply would make no sense to it.
        let own = "SELECT count(*) FROM turns JOIN conversations ON conversations.id = conversation
                   WHERE turns.id = ? AND current AND chat = ?";
        if *role == Role::Assistant && self.count(own, params![turn, chat_id])? == 0 {
            let (conversation, mut enclosures) = (&self.chat_conversation(group, chat)?, Enclosures::default());
            if let Some(turn) = outgoing.turn
                && let Some(script) = self.script_of(turn)?
            {
                enclosures.shown = Some(format!("The script of {} posted this.", script.sender));
                enclosures.data = Some(creel_protocol::text::clip(text, 4000).into_owned());
            }
            self.add_input(&NewInput {
                seq,
                conversation,
                kind: InputKind::Context,
                source: Source::Assistant,
                priority: Priority::Background,
                enclosures,
            })?;
        }
        Ok(Some(seq))
    }

    /// Sends a notice to each of `main`'s chats. Says whether it is new, by its key.
    pub fn tell_owner(
        &self,
        groups: &Groups,
        text: &str,
        key: Option<&str>,
        buttons: &[Button],
    ) -> anyhow::Result<bool> {
        let (main, local) = (GroupName::main(), ChatId::local(&GroupName::main()));
        if self
            .send(&Outgoing { key: key.map(Into::into), buttons, ..Outgoing::notice(&main, &local, text) })?
            .is_none()
        {
            return Ok(false);
        }
        let settings = groups.load(&main).map(|group| group.settings).unwrap_or_default();
        settings
            .chats
            .iter()
            .try_for_each(|chat| self.send(&Outgoing { buttons, ..Outgoing::notice(&main, chat, text) }).map(drop))?;
        Ok(true)
    }

    pub fn sent_in_turn(&self, turn: TurnId) -> anyhow::Result<u64> {
        self.count("SELECT count(*) FROM messages WHERE turn = ? AND role = 'assistant'", [Sql(&turn)])
    }

    /// How many messages the agent has sent to a chat since `since`, counted up to `limit`.
    pub fn sent_since(
        &self,
        group: &GroupName,
        chat: &ChatId,
        since: DateTime<Utc>,
        limit: u64,
    ) -> anyhow::Result<u64> {
        self.count(
            "SELECT count(*) FROM (SELECT at FROM messages WHERE group_name = ? AND chat = ? AND role = 'assistant'
                                   ORDER BY seq DESC LIMIT ?) WHERE at > ?",
            params![Sql(group), Sql(chat), limit, Sql(since)],
        )
    }
}
