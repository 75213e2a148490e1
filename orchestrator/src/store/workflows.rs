//! Runs of workflows, and the conversations that do their steps.

use chrono::{DateTime, Utc};
use creel_protocol::ConversationId;
use rusqlite::{Row, params};

use super::{
    Db, Ending, Hint, Spent,
    columns::{Read, Sql},
    now,
    usage::SUMS,
};
use crate::{
    names::{ChatId, GroupName, RunId, StepName, WorkflowName, WorkflowRunId},
    refusal::{Kind, refuse},
    workflow::{Graph, Outcome, Tuning},
};

const MAX_OPEN: u64 = 100;

#[derive(Clone)]
pub struct WorkflowRun {
    pub id: WorkflowRunId,
    pub name: WorkflowName,
    pub group: GroupName,
    pub chat: ChatId,
    pub graph: Graph,
    pub origin: Option<RunId>,
    pub state: Outcome,
    pub started_at: DateTime<Utc>,
    pub ended_at: Option<DateTime<Utc>>,
}

impl WorkflowRun {
    fn read(row: &Row<'_>) -> rusqlite::Result<Self> {
        Ok(Self {
            id: row.value("id")?,
            name: row.value("name")?,
            group: row.value("group_name")?,
            chat: row.value("chat")?,
            graph: row.value("graph")?,
            origin: row.optional("origin")?,
            state: row.value("state")?,
            started_at: row.value("started_at")?,
            ended_at: row.optional("ended_at")?,
        })
    }
}

impl Db {
    pub fn add_workflow_run(
        &self,
        name: &WorkflowName,
        (group, chat): (&GroupName, &ChatId),
        graph: &Graph,
        origin: Option<RunId>,
    ) -> anyhow::Result<WorkflowRunId> {
        if self.count("SELECT count(*) FROM workflow_runs WHERE ended_at IS NULL", [])? >= MAX_OPEN {
            refuse!(TooMany, "{MAX_OPEN} workflow runs are under way. Wait, or cancel one.");
        }
        self.execute(
            "INSERT INTO workflow_runs VALUES (NULL, ?, ?, ?, ?, ?, 'running', ?, NULL, 0)",
            params![Sql(name), Sql(group), Sql(chat), Sql(graph), origin.as_ref().map(Sql), now()],
        )?;
        self.hint(Hint::Workflows);
        Ok(WorkflowRunId(self.connection.last_insert_rowid()))
    }

    pub fn save_workflow_run(&self, run: &WorkflowRun) -> anyhow::Result<()> {
        let busy = run.graph.due().next().is_some() || !self.job_endings(run.id)?.is_empty();
        let attend_at = if busy { Some(DateTime::UNIX_EPOCH) } else { run.graph.next_deadline() };
        self.hint(Hint::Workflows);
        self.changed(&run.group);
        self.execute(
            "UPDATE workflow_runs SET graph = ?, state = ?, ended_at = ?, attend_at = ? WHERE id = ?",
            params![Sql(&run.graph), Sql(&run.state), run.ended_at.map(Sql), attend_at.map(Sql), Sql(&run.id)],
        )
        .map(drop)
    }

    pub fn workflow_run(&self, id: WorkflowRunId) -> anyhow::Result<WorkflowRun> {
        let run = self.one("SELECT * FROM workflow_runs WHERE id = ?", [Sql(&id)], WorkflowRun::read)?;
        Ok(run.ok_or_else(|| Kind::NotFound.because(format!("There is no workflow run {id}. /runs lists them.")))?)
    }

    /// Newest first.
    pub fn workflow_runs(
        &self,
        group: Option<&GroupName>,
        limit: u32,
        offset: u32,
    ) -> anyhow::Result<Vec<WorkflowRun>> {
        let sql = "SELECT * FROM workflow_runs WHERE ?1 IS NULL OR group_name = ?1 ORDER BY id DESC LIMIT ?2 OFFSET ?3";
        self.all(sql, params![group.map(Sql), limit, offset], WorkflowRun::read)
    }

    pub fn open_workflow_runs(&self) -> anyhow::Result<Vec<WorkflowRun>> {
        self.all("SELECT * FROM workflow_runs WHERE ended_at IS NULL", [], WorkflowRun::read)
    }

    /// Each run that will need attention, and when.
    pub fn workflow_agenda(&self) -> anyhow::Result<Vec<(WorkflowRunId, DateTime<Utc>)>> {
        let sql = "SELECT id, attend_at FROM workflow_runs WHERE attend_at IS NOT NULL ORDER BY attend_at";
        self.all(sql, [], |row| Ok((row.value("id")?, row.value("attend_at")?)))
    }

    pub fn add_job(
        &self,
        conversation: ConversationId,
        run: WorkflowRunId,
        step: &StepName,
        tuning: &Tuning,
    ) -> anyhow::Result<()> {
        let sql = "INSERT OR REPLACE INTO workflow_jobs VALUES (?, ?, ?, ?, NULL)";
        self.execute(sql, params![Sql(&conversation), Sql(&run), Sql(step), Sql(tuning)]).map(drop)
    }

    /// `None` for a conversation that is no step's.
    pub fn job(&self, conversation: ConversationId) -> anyhow::Result<Option<Tuning>> {
        self.one("SELECT tuning FROM workflow_jobs WHERE conversation = ?", [Sql(&conversation)], |row| {
            row.value("tuning")
        })
    }

    /// Does nothing to a conversation that is no step's.
    pub fn end_job(&self, conversation: ConversationId, ending: &Ending) -> anyhow::Result<()> {
        if self.execute(
            "UPDATE workflow_jobs SET ending = ? WHERE conversation = ?",
            params![Sql(ending), Sql(&conversation)],
        )? > 0
        {
            let sql = "UPDATE workflow_runs SET attend_at = 0 WHERE id = (SELECT run FROM workflow_jobs WHERE conversation = ?)";
            self.execute(sql, [Sql(&conversation)])?;
            self.hint(Hint::Workflows);
        }
        Ok(())
    }

    pub fn job_endings(&self, run: WorkflowRunId) -> anyhow::Result<Vec<(ConversationId, Ending)>> {
        let sql = "SELECT conversation, ending FROM workflow_jobs WHERE run = ? AND ending IS NOT NULL";
        self.all(sql, [Sql(&run)], |row| Ok((row.value("conversation")?, row.value("ending")?)))
    }

    pub fn clear_job_ending(&self, conversation: ConversationId) -> anyhow::Result<()> {
        self.execute("UPDATE workflow_jobs SET ending = NULL WHERE conversation = ?", [Sql(&conversation)]).map(drop)
    }

    /// Stops its turns, its team and its question.
    pub fn withdraw_job(&self, conversation: ConversationId) -> anyhow::Result<()> {
        self.execute("DELETE FROM questions WHERE conversation = ?", [Sql(&conversation)])?;
        self.team(conversation)?.iter().try_for_each(|mate| self.stop_conversation(mate.conversation))?;
        self.stop_conversation(conversation)?;
        self.clear_job_ending(conversation)
    }

    pub fn spent_by_step(&self, run: WorkflowRunId, step: &StepName) -> anyhow::Result<Spent> {
        let sql = format!(
            "SELECT {SUMS} FROM usage WHERE turn IN
             (SELECT id FROM workflow_jobs CROSS JOIN turns USING (conversation) WHERE run = ? AND step = ?)"
        );
        Ok(self.one(&sql, params![Sql(&run), Sql(step)], Spent::read)?.unwrap_or_default())
    }

    /// Returns those that went.
    pub fn forget_workflow_runs(&self, before: DateTime<Utc>) -> anyhow::Result<Vec<WorkflowRun>> {
        self.all("DELETE FROM workflow_runs WHERE ended_at < ? RETURNING *", [Sql(before)], WorkflowRun::read)
    }
}
