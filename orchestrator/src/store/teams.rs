//! Teammates. Each is a conversation like any other, so its work is queued, metered and recovered like any other.

use creel_protocol::{ConversationId, Enclosures, text::clip};
use rusqlite::{Row, params};

use super::{
    Db, Ending, Note,
    columns::{Read, Sql},
};
use crate::names::{ChatId, GroupName};

const REPORT_BYTES: usize = 16_000;

#[derive(Clone)]
pub struct Teammate {
    pub conversation: ConversationId,
    pub lead: ConversationId,
    pub root: ConversationId,
    pub depth: u32,
    pub name: String,
    pub instructions: String,
    pub model: Option<String>,
    pub working: bool,
}

impl Teammate {
    fn read(row: &Row<'_>) -> rusqlite::Result<Self> {
        Ok(Self {
            conversation: row.value("conversation")?,
            lead: row.value("lead")?,
            root: row.value("root")?,
            depth: row.get("depth")?,
            name: row.get("name")?,
            instructions: row.get("instructions")?,
            model: row.get("model")?,
            working: row.get("working")?,
        })
    }
}

impl Db {
    pub fn teammate(&self, conversation: ConversationId) -> anyhow::Result<Option<Teammate>> {
        self.one("SELECT * FROM teammates WHERE conversation = ?", [Sql(&conversation)], Teammate::read)
    }

    /// Everyone under one root, at any depth.
    pub fn team(&self, root: ConversationId) -> anyhow::Result<Vec<Teammate>> {
        self.all("SELECT * FROM teammates WHERE root = ? ORDER BY name", [Sql(&root)], Teammate::read)
    }

    /// Gives it a new conversation, in place of the one that `mate` names.
    pub fn add_teammate(&self, group: &GroupName, chat: &ChatId, mate: Teammate) -> anyhow::Result<Teammate> {
        let mate = Teammate { conversation: self.side_conversation(group, chat, None)?.id, ..mate };
        self.execute(
            "INSERT INTO teammates (conversation, lead, root, depth, name, instructions, model) VALUES (?, ?, ?, ?, ?, ?, ?)",
            params![Sql(&mate.conversation), Sql(&mate.lead), Sql(&mate.root), mate.depth, mate.name, mate.instructions, mate.model],
        )?;
        Ok(mate)
    }

    /// Counts one more message between agents, and returns the count.
    pub fn hop(&self, root: ConversationId) -> anyhow::Result<u64> {
        self.count("UPDATE conversations SET hops = hops + 1 WHERE id = ? RETURNING hops", [Sql(&root)])
    }

    /// Wakes a conversation with another agent's words.
    pub fn pass_on(&self, to: ConversationId, sender: &str, text: &str, awaited: bool) -> anyhow::Result<()> {
        self.execute(
            "UPDATE teammates SET working = TRUE, awaited = awaited OR ? WHERE conversation = ?",
            params![awaited, Sql(&to)],
        )?;
        self.add_note(&self.conversation(to)?, &Note { sender, ..Note::prompt(text) })
    }

    /// Lets go of those who work for a chat or a whole group, in linked groups too, and returns them.
    pub(super) fn dismiss_teams(
        &self,
        group: &GroupName,
        chat: Option<&ChatId>,
    ) -> anyhow::Result<Vec<ConversationId>> {
        let sql = "UPDATE teammates SET working = FALSE, awaited = FALSE, report = NULL WHERE (working OR awaited)
                   AND EXISTS (SELECT 1 FROM conversations WHERE id IN (root, lead) AND group_name = ?1 AND (?2 IS NULL OR chat = ?2))
                   RETURNING conversation";
        self.all(sql, params![Sql(group), chat.map(Sql)], |row| row.value("conversation"))
    }

    /// Those at work in a chat or a whole group, whoever leads them.
    pub(super) fn teammates_at_work(&self, group: &GroupName, chat: Option<&ChatId>) -> anyhow::Result<Vec<Teammate>> {
        let sql = "SELECT teammates.* FROM teammates CROSS JOIN conversations ON id = conversation
                   WHERE working AND group_name = ?1 AND (?2 IS NULL OR chat = ?2)";
        self.all(sql, params![Sql(group), chat.map(Sql)], Teammate::read)
    }

    /// Whether another turn will follow, since its team is at work or has written.
    pub(super) fn goes_on(&self, conversation: ConversationId) -> anyhow::Result<bool> {
        let sql = "SELECT EXISTS (SELECT 1 FROM teammates WHERE lead = ?1 AND working)
                       OR EXISTS (SELECT 1 FROM inbox INDEXED BY inbox_waiting WHERE conversation = ?1 AND state = 'waiting')";
        Ok(self.count(sql, [Sql(&conversation)])? > 0)
    }

    /// A teammate's answer goes to its lead, once its own team no longer keeps it waiting.
    pub(super) fn report(&self, mate: &Teammate, ending: &Ending) -> anyhow::Result<()> {
        let own = Sql(&mate.conversation);

        let working = !matches!(ending, Ending::Stopped) && self.goes_on(mate.conversation)?;
        let report = match ending {
            Ending::Answer(text) if text.trim().is_empty() && working => None,
            Ending::Answer(text) => Some(format!("{} reports:\n{}\n", mate.name, clip(text, REPORT_BYTES))),
            Ending::Failure(text) => Some(format!("{} failed: {text}\n", mate.name)),
            // After /stop in the chat nobody is woken, but a lead elsewhere must not wait for ever.
            Ending::Stopped => (mate.working
                && self.conversation(mate.lead)?.chat != self.conversation(mate.conversation)?.chat)
                .then(|| format!("{} was stopped.\n", mate.name)),
        };
        self.execute("UPDATE teammates SET working = ?, report = nullif(coalesce(report, '') || coalesce(?, ''), '') WHERE conversation = ?", params![working, report, own])?;

        let ready =
            "lead = ?1 AND NOT (awaited AND EXISTS (SELECT 1 FROM teammates WHERE lead = ?1 AND awaited AND working))";
        let reports: Vec<String> = self.all(
            &format!("SELECT report FROM teammates WHERE report IS NOT NULL AND {ready} ORDER BY name"),
            [Sql(&mate.lead)],
            |row| row.get(0),
        )?;
        self.execute(&format!("UPDATE teammates SET report = NULL, awaited = FALSE WHERE {ready}"), [Sql(&mate.lead)])?;
        if reports.is_empty() || matches!(ending, Ending::Stopped if report.is_none()) {
            return Ok(());
        }
        let enclosures = Enclosures { data: Some(reports.join("\n")), ..Enclosures::default() };
        self.add_note(&self.conversation(mate.lead)?, &Note { enclosures, ..Note::prompt("Your team reports.") })
    }
}
