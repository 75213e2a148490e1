//! Which history a chat's messages belong to.

use anyhow::Context;
use creel_protocol::ConversationId;
use rusqlite::{Row, params};

use super::{
    Db,
    columns::{Read, Sql},
};
use crate::names::{ChatId, GroupName};

#[derive(Clone, Debug)]
pub struct Conversation {
    pub id: ConversationId,
    pub group: GroupName,
    pub chat: ChatId,
    /// Whether the chat's new messages join it.
    pub current: bool,
    pub fork_of: Option<ConversationId>,
}

impl Conversation {
    pub(super) fn read(row: &Row<'_>) -> rusqlite::Result<Self> {
        Ok(Self {
            id: row.value("id")?,
            group: row.value("group_name")?,
            chat: row.value("chat")?,
            current: row.get("current")?,
            fork_of: row.optional("fork_of")?,
        })
    }
}

impl Db {
    /// The conversation that the chat's new messages join. The first use begins it.
    pub fn chat_conversation(&self, group: &GroupName, chat: &ChatId) -> anyhow::Result<Conversation> {
        let sql = "SELECT * FROM conversations WHERE group_name = ? AND chat = ? AND current";
        if let Some(conversation) = self.one(sql, params![Sql(group), Sql(chat)], Conversation::read)? {
            return Ok(conversation);
        }
        self.begin_conversation(group, chat, true, None)
    }

    /// A conversation that speaks in the chat, and that the chat's messages do not join.
    pub fn side_conversation(
        &self,
        group: &GroupName,
        chat: &ChatId,
        fork_of: Option<ConversationId>,
    ) -> anyhow::Result<Conversation> {
        self.begin_conversation(group, chat, false, fork_of)
    }

    fn begin_conversation(
        &self,
        group: &GroupName,
        chat: &ChatId,
        current: bool,
        fork_of: Option<ConversationId>,
    ) -> anyhow::Result<Conversation> {
        let id = ConversationId::generate();
        self.execute(
            "INSERT INTO conversations VALUES (?, ?, ?, ?, ?, NOT ?4, 0)",
            params![Sql(&id), Sql(group), Sql(chat), current, fork_of.as_ref().map(Sql)],
        )?;
        self.conversation(id)
    }

    /// Lets the chat's next message begin a new conversation. Work in the old one goes on.
    pub fn retire_conversation(&self, group: &GroupName, chat: &ChatId) -> anyhow::Result<()> {
        let sql = "UPDATE conversations SET current = FALSE WHERE group_name = ? AND chat = ? AND current";
        self.execute(sql, params![Sql(group), Sql(chat)]).map(drop)
    }

    /// Whether the model has answered anything in it, or is about to.
    pub fn has_prompts(&self, id: ConversationId) -> anyhow::Result<bool> {
        Ok(self.count("SELECT EXISTS (SELECT 1 FROM inbox WHERE conversation = ? AND kind = 'prompt')", [Sql(&id)])?
            > 0)
    }

    /// Whether its answers go to a lead or a workflow, and so no person can be asked anything in it.
    pub fn works_for_another(&self, id: ConversationId) -> anyhow::Result<bool> {
        Ok(self.teammate(id)?.is_some() || self.job(id)?.is_some())
    }

    pub fn conversation(&self, id: ConversationId) -> anyhow::Result<Conversation> {
        self.one("SELECT * FROM conversations WHERE id = ?", [Sql(&id)], Conversation::read)?
            .context("no such conversation")
    }
}
