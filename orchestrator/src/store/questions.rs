//! What agents have asked people, and are waiting to be told.

use creel_channels::Button;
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

impl Question {
    pub(super) fn read(row: &rusqlite::Row<'_>) -> rusqlite::Result<Self> {
        Ok(Self { id: row.value("question")?, conversation: Conversation::read(row)?, choices: row.value("choices")? })
    }
}

impl Db {
    pub fn add_question(
        &self,
        conversation: ConversationId,
        asked: &str,
        choices: &Vec<String>,
    ) -> anyhow::Result<QuestionId> {
        self.execute("INSERT INTO questions VALUES (NULL, ?, ?, ?)", params![Sql(&conversation), Sql(choices), asked])?;
        Ok(QuestionId(self.connection.last_insert_rowid()))
    }

    /// Newest first.
    pub fn questions(&self, group: &GroupName, chat: &ChatId) -> anyhow::Result<Vec<Question>> {
        let sql = "SELECT questions.id AS question, choices, conversations.* FROM questions
                   CROSS JOIN conversations ON conversations.id = conversation
                   WHERE group_name = ? AND chat = ? ORDER BY question DESC";
        self.all(sql, params![Sql(group), Sql(chat)], Question::read)
    }

    /// Those of one chat, or of the whole group.
    pub fn drop_questions(&self, group: &GroupName, chat: Option<&ChatId>) -> anyhow::Result<()> {
        let sql = "SELECT questions.id FROM questions CROSS JOIN conversations ON conversations.id = conversation
                   WHERE group_name = ?1 AND (?2 IS NULL OR chat = ?2)";
        let open = self.all(sql, params![Sql(group), chat.map(Sql)], |row| row.value("id"))?;
        open.into_iter().try_for_each(|id| self.close_question(id))
    }

    pub fn close_question(&self, id: QuestionId) -> anyhow::Result<()> {
        let asker = self.one("DELETE FROM questions WHERE id = ? RETURNING conversation", [Sql(&id)], |row| {
            row.value("conversation")
        })?;
        // Unless an answer follows, a step that asked it must not wait on.
        asker.map_or(Ok(()), |asker| self.end_job(asker, &super::Ending::Stopped))
    }
}

/// A question as its chat shows it.
pub fn question_message(id: QuestionId, question: &str, choices: &[String], hint: &str) -> (String, Vec<Button>) {
    let numbered = || choices.iter().zip(1..);
    let list: Vec<String> = numbered().map(|(choice, number)| format!("{number}. {choice}")).collect();
    let parts = [question.trim(), &list.join("\n"), hint];
    let buttons =
        numbered().map(|(choice, number)| Button { label: choice.clone(), command: format!("/answer {id} #{number}") });
    (parts.into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join("\n\n"), buttons.collect())
}
