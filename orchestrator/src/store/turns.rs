//! Turns: which inputs each one takes, and the one transaction that ends it.

use chrono::{DateTime, Utc};
use creel_protocol::{ConversationId, Enclosures, Seq, Source, TurnId, text::clip};
use rusqlite::{Row, params};

use super::{
    Conversation, Db, InputKind, InputState, Outgoing, Role,
    columns::{Read, Sql},
    now,
};
use crate::names::{ChatId, GroupName};

/// The most prompts that one turn takes, follow-ups included. The rest wait, in order, for the next.
const TURN_MESSAGES: usize = 50;
const TURN_BYTES: usize = 100_000;
/// The most context that goes along with them. Older context is left out.
const CONTEXT_MESSAGES: usize = 30;
const CONTEXT_BYTES: usize = 30_000;

#[derive(Clone, Debug)]
pub struct TurnInput {
    pub seq: Seq,
    pub kind: InputKind,
    pub source: Source,
    pub sender: String,
    pub text: String,
    pub at: DateTime<Utc>,
    pub enclosures: Enclosures,
    alone: bool,
}

impl TurnInput {
    /// Left to itself, SQLite would look for waiting input among all that a conversation has ever had.
    fn select(index: &str) -> String {
        format!(
            "SELECT seq, kind, source, alone, sender, text, at, enclosures FROM inbox INDEXED BY {index} JOIN messages USING (seq)"
        )
    }

    fn read(row: &Row<'_>) -> rusqlite::Result<Self> {
        let (kind, text) = (row.value("kind")?, row.get::<_, String>("text")?);
        Ok(Self {
            seq: row.value("seq")?,
            kind,
            source: row.value("source")?,
            sender: row.get("sender")?,
            text: if kind == InputKind::Context { clip(&text, CONTEXT_BYTES / 4).into_owned() } else { text },
            at: row.value("at")?,
            enclosures: row.optional("enclosures")?.unwrap_or_default(),
            alone: row.get("alone")?,
        })
    }

    fn bytes(&self) -> usize {
        let Enclosures { quote, files, data, shown } = &self.enclosures;
        let enclosed = quote.iter().map(|quote| &quote.text).chain(files.iter().map(|file| &file.note));
        self.text.len() + enclosed.chain(data).chain(shown).map(String::len).sum::<usize>()
    }

    fn shares_a_turn(&self) -> bool {
        self.kind == InputKind::Prompt && !self.alone && !self.approves_a_plan()
    }

    /// It has a turn of its own, since a turn's tools are fixed as it starts.
    fn approves_a_plan(&self) -> bool {
        self.enclosures.shown.as_deref() == Some(super::PLAN_APPROVED)
    }
}

pub struct OpenTurn {
    pub id: TurnId,
    pub conversation: Conversation,
    pub inputs: Vec<TurnInput>,
    /// Whether it was open already.
    pub resumes: bool,
    pub teammate: Option<super::Teammate>,
    /// See [`Db::has_approved_plan`].
    pub has_approved_plan: bool,
    /// Set for a workflow's step.
    pub tuning: Option<crate::workflow::Tuning>,
}

/// This is a stored format.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Ending {
    /// Empty for a deliberate silence.
    Answer(String),
    Failure(String),
    Stopped,
}

impl Db {
    /// The conversation's unfinished turn, or else a new one over its oldest waiting input.
    pub fn open_turn(&self, conversation: ConversationId) -> anyhow::Result<Option<OpenTurn>> {
        let unfinished = self.unfinished_turn(conversation)?;
        let id = match unfinished {
            Some(id) => id,
            None => {
                let inputs = self.next_inputs(conversation, &[])?;
                if inputs.is_empty() {
                    return Ok(None);
                }
                let id = TurnId::generate();
                self.execute(
                    "INSERT INTO turns VALUES (?, ?, 'running', ?, NULL)",
                    params![Sql(&id), Sql(&conversation), now()],
                )?;
                self.assign(id, &inputs, false)?;
                id
            }
        };
        let conversation = self.conversation(conversation)?;
        self.stir(&conversation.chat);
        let inputs = self.inputs_of(id)?;
        Ok(Some(OpenTurn {
            id,
            tuning: self.job(conversation.id)?,
            teammate: self.teammate(conversation.id)?,
            has_approved_plan: self.acts_on_a_plan(&conversation, &inputs)?,
            conversation,
            resumes: unfinished.is_some(),
            inputs,
        }))
    }

    /// Whether an open turn may change things in a group that has `plan = true`.
    pub fn has_approved_plan(&self, turn: TurnId, conversation: &Conversation) -> anyhow::Result<bool> {
        self.acts_on_a_plan(conversation, &self.inputs_of(turn)?)
    }

    /// An approval holds for the turn that it begins, and for the teammates that this turn starts in its own group. A
    /// workflow is the owner's own plan.
    fn acts_on_a_plan(&self, conversation: &Conversation, inputs: &[TurnInput]) -> anyhow::Result<bool> {
        if inputs.iter().any(TurnInput::approves_a_plan) || self.job(conversation.id)?.is_some() {
            return Ok(true);
        }
        match self.teammate(conversation.id)? {
            Some(teammate) => Ok(self.conversation(teammate.lead)?.group == conversation.group),
            None => Ok(false),
        }
    }

    /// Gives a running turn as much of its conversation's waiting input as it has room for.
    pub fn take_follow_ups(&self, turn: TurnId) -> anyhow::Result<Vec<TurnInput>> {
        let Some(conversation) = self.conversation_of_open(turn)? else { return Ok(Vec::new()) };
        let inputs = self.next_inputs(conversation.id, &self.inputs_of(turn)?)?;
        self.assign(turn, &inputs, true)?;
        Ok(inputs)
    }

    /// These follow-ups are now the turn's own, and do not wait again however it ends.
    pub fn keep_follow_ups(&self, turn: TurnId, taken: &[Seq]) -> anyhow::Result<()> {
        let sql = "UPDATE inbox SET follow_up = FALSE WHERE turn = ? AND seq = ?";
        taken
            .iter()
            .take(TURN_MESSAGES + CONTEXT_MESSAGES)
            .try_for_each(|seq| self.execute(sql, params![Sql(&turn), Sql(seq)]).map(drop))
    }

    /// Settles the turn's inputs and puts its reply in the outbox. A follow-up that is not in `consumed` waits again.
    /// Does nothing to a turn that has ended.
    pub fn end_turn(&self, turn: TurnId, ending: &Ending, consumed: &[Seq]) -> anyhow::Result<()> {
        let Some(conversation) = self.conversation_of_open(turn)? else { return Ok(()) };
        let (Conversation { group, chat, .. }, run) = (&conversation, self.open_run(conversation.id)?);
        let offered =
            self.all("SELECT seq FROM inbox WHERE turn = ? AND follow_up", [Sql(&turn)], |row| row.value("seq"))?;
        for seq in offered.iter().filter(|seq| !consumed.contains(seq)) {
            self.execute("UPDATE inbox SET state = 'waiting', turn = NULL WHERE seq = ?", [Sql(seq)])?;
        }
        let (state, role, text) = match ending {
            Ending::Answer(text) => (InputState::Done, Role::Assistant, text.trim_end()),
            Ending::Failure(_) if run.is_some() => (InputState::Failed, Role::System, ""),
            Ending::Failure(text) => (InputState::Failed, Role::System, text.trim_end()),
            Ending::Stopped => (InputState::Stopped, Role::System, ""),
        };
        self.execute("UPDATE inbox SET state = ? WHERE turn = ?", params![Sql(&state), Sql(&turn)])?;
        self.execute("UPDATE turns SET state = ?, ended_at = ? WHERE id = ?", params![Sql(&state), now(), Sql(&turn)])?;
        if let Some(mate) = self.teammate(conversation.id)? {
            self.report(&mate, ending)?;
        } else if self.job(conversation.id)?.is_some() {
            if !matches!(ending, Ending::Answer(_)) || !self.goes_on(conversation.id)? {
                self.end_job(conversation.id, ending)?;
            }
        } else if !text.is_empty() {
            self.send(&Outgoing { role, turn: Some(turn), ..Outgoing::notice(group, chat, text) })?;
        }
        self.changed(group);
        self.stir(chat);
        run.map_or(Ok(()), |run| self.end_run(&run, Some(turn), (group, chat), ending))
    }

    /// The script that the turn runs for a task or a webhook, if it runs one.
    pub fn script_of(&self, turn: TurnId) -> anyhow::Result<Option<TurnInput>> {
        Ok(self.inputs_of(turn)?.into_iter().find(|input| input.kind == InputKind::Script))
    }

    /// Ends a turn whose sandbox died every time. If it held several prompts, nobody knows which is to blame, so
    /// each gets a turn of its own instead of the notice.
    pub fn end_crashing_turn(&self, turn: TurnId, notice: String) -> anyhow::Result<()> {
        if self.inputs_of(turn)?.iter().filter(|input| input.kind != InputKind::Context).count() <= 1 {
            return self.end_turn(turn, &Ending::Failure(notice), &[]);
        }
        let sql = "UPDATE inbox SET state = 'waiting', turn = NULL, alone = TRUE WHERE turn = ? AND kind <> 'context'";
        self.execute(sql, [Sql(&turn)])?;
        self.end_turn(turn, &Ending::Failure(String::new()), &[])
    }

    /// Ends the running turns and drops the waiting input of one chat, or of the whole group. Says whether there was any.
    pub fn stop_work(&self, group: &GroupName, chat: Option<&ChatId>) -> anyhow::Result<bool> {
        let team = self.dismiss_teams(group, chat)?;
        team.iter().try_for_each(|mate| self.stop_conversation(*mate))?;
        let mut stopped = !team.is_empty();
        for due in self.unsettled(group, true)? {
            if chat.is_some_and(|chat| self.conversation(due.conversation).is_ok_and(|own| own.chat != *chat)) {
                continue;
            }
            self.stop_conversation(due.conversation)?;
            stopped = true;
        }
        // One who only waits for a team of its own has no turn to stop, and its lead elsewhere still waits for it.
        for mate in self.teammates_at_work(group, chat)? {
            self.report(&mate, &Ending::Stopped)?;
            stopped = true;
        }
        self.dismiss_teams(group, chat)?;
        self.wake(group);
        Ok(stopped)
    }

    /// Waiting input is stopped through turns too, so that every input has one way to be settled.
    pub fn stop_conversation(&self, conversation: ConversationId) -> anyhow::Result<()> {
        while let Some(turn) = self.open_turn(conversation)? {
            self.end_turn(turn.id, &Ending::Stopped, &[])?;
            self.wake(&turn.conversation.group);
        }
        Ok(())
    }

    pub fn unfinished_turn(&self, conversation: ConversationId) -> anyhow::Result<Option<TurnId>> {
        self.one("SELECT id FROM turns WHERE conversation = ? AND ended_at IS NULL", [Sql(&conversation)], |row| {
            row.value("id")
        })
    }

    /// `None` once the turn has ended.
    pub fn conversation_of_open(&self, turn: TurnId) -> anyhow::Result<Option<Conversation>> {
        let sql = "SELECT conversations.* FROM turns JOIN conversations ON conversations.id = conversation
                   WHERE turns.id = ? AND ended_at IS NULL";
        self.one(sql, [Sql(&turn)], Conversation::read)
    }

    fn inputs_of(&self, turn: TurnId) -> anyhow::Result<Vec<TurnInput>> {
        self.all(
            &format!("{} WHERE inbox.turn = ? ORDER BY seq", TurnInput::select("inbox_by_turn")),
            [Sql(&turn)],
            TurnInput::read,
        )
    }

    /// The oldest waiting inputs that fit in a turn beside `held`, with the context that came before them.
    fn next_inputs(&self, conversation: ConversationId, held: &[TurnInput]) -> anyhow::Result<Vec<TurnInput>> {
        let sql = format!(
            "{} WHERE conversation = ? AND state = 'waiting' AND kind <> 'context' ORDER BY seq",
            TurnInput::select("inbox_waiting")
        );
        // Each follow-up brings its own context, so the context that the turn holds counts towards its size.
        let mut bytes: usize = held.iter().map(TurnInput::bytes).sum();
        let held: Vec<_> = held.iter().filter(|input| input.kind != InputKind::Context).collect();
        let mut shared = held.iter().all(|input| input.shares_a_turn());
        let mut inputs = Vec::new();
        for input in self.connection.prepare_cached(&sql)?.query_map([Sql(&conversation)], TurnInput::read)? {
            let count = held.len() + inputs.len();
            // An input that cannot be read must fail alone, so it waits until it is the first.
            if input.is_err() && count > 0 {
                break;
            }
            let input = input?;
            bytes += input.bytes();
            shared &= input.shares_a_turn();
            if count > 0 && !(shared && count < TURN_MESSAGES && bytes <= TURN_BYTES) {
                break;
            }
            inputs.push(input);
        }
        if let Some(last) = inputs.last().filter(|last| last.kind == InputKind::Prompt) {
            inputs.extend(self.take_context(conversation, last.seq)?);
            inputs.sort_by_key(|input| input.seq);
        }
        Ok(inputs)
    }

    fn take_context(&self, conversation: ConversationId, before: Seq) -> anyhow::Result<Vec<TurnInput>> {
        const WAITING: &str = "conversation = ? AND state = 'waiting' AND kind = 'context' AND seq < ?";
        let params = params![Sql(&conversation), Sql(&before)];
        let sql = format!(
            "{} WHERE {WAITING} ORDER BY seq DESC LIMIT {CONTEXT_MESSAGES}",
            TurnInput::select("inbox_waiting")
        );
        let mut newest = self.all(&sql, params, TurnInput::read)?;
        self.execute(&format!("UPDATE inbox INDEXED BY inbox_waiting SET state = 'done' WHERE {WAITING}"), params)?;
        let mut room = CONTEXT_BYTES;
        newest.retain(|input| {
            let fits = room > 0;
            room = room.saturating_sub(input.bytes());
            fits
        });
        Ok(newest)
    }

    fn assign(&self, turn: TurnId, inputs: &[TurnInput], follow_up: bool) -> anyhow::Result<()> {
        let sql = "UPDATE inbox SET state = 'running', turn = ?, follow_up = ? WHERE seq = ?";
        inputs.iter().try_for_each(|input| self.execute(sql, params![Sql(&turn), follow_up, Sql(&input.seq)]).map(drop))
    }
}
