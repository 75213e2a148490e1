//! What agents have asked people, and are waiting to be told.

use creel_protocol::ConversationId;
use rusqlite::params;

use super::{
    Conversation, Db,
    columns::{Read, Sql},
};
use crate::names::{ChatId, GroupName, QuestionId};

/// The choice that lets a group with `plan = true` do more than read.
pub const PLAN_APPROVED: &str = "Approve the plan";

pub struct Question {
    pub id: QuestionId,
    pub conversation: Conversation,
    pub choices: Vec<String>,
}

impl Db {
    pub fn add_question(&self, conversation: ConversationId, choices: &Vec<String>) -> anyhow::Result<QuestionId> {
        self.execute("INSERT INTO questions VALUES (NULL, ?, ?)", params![Sql(&conversation), Sql(choices)])?;
        Ok(QuestionId(self.connection.last_insert_rowid()))
    }

    /// Newest first.
    pub fn questions(&self, group: &GroupName, chat: &ChatId) -> anyhow::Result<Vec<Question>> {
        let sql = "SELECT questions.id AS question, choices, conversations.* FROM questions
                   CROSS JOIN conversations ON conversations.id = conversation
                   WHERE group_name = ? AND chat = ? ORDER BY question DESC";
        self.all(sql, params![Sql(group), Sql(chat)], |row| {
            Ok(Question {
                id: row.value("question")?,
                conversation: Conversation::read(row)?,
                choices: row.value("choices")?,
            })
        })
    }

    pub fn close_question(&self, id: QuestionId) -> anyhow::Result<()> {
        self.execute("DELETE FROM questions WHERE id = ?", [Sql(&id)]).map(drop)
    }
}
