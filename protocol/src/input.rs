//! What the orchestrator puts in `input/`.

use serde::{Deserialize, Serialize};
use serde_json::{Value, value::RawValue};

use crate::{CallNumber, ConversationId, Kit, Model, Seq, Skill, TurnId};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Input {
    Turn(Box<Turn>),
    /// Messages for a running turn. Any that come too late are left out of its `consumed`.
    FollowUp {
        turn: TurnId,
        messages: Vec<ChatMessage>,
    },
    Interrupt {
        turn: TurnId,
    },
    Answer {
        turn: TurnId,
        call: CallNumber,
        answer: Answer,
    },
}

impl Input {
    pub fn turn(&self) -> TurnId {
        match self {
            Self::Turn(turn) => turn.id,
            Self::FollowUp { turn, .. } | Self::Interrupt { turn } | Self::Answer { turn, .. } => *turn,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Turn {
    pub id: TurnId,
    pub conversation: ConversationId,
    pub job: Job,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Job {
    Agent(Box<AgentJob>),
    Script(ScriptJob),
}

/// A shell command that runs without a model.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ScriptJob {
    pub command: String,
    /// Given to the command on standard input.
    pub stdin: String,
    /// For its environment.
    pub variables: std::collections::BTreeMap<String, String>,
    pub timeout_seconds: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct AgentJob {
    pub engine: Engine,
    pub errand: Errand,
    pub model: Model,
    /// Takes over for the rest of a turn when `model` is down or unknown. It may be at another provider.
    #[serde(default)]
    pub fallback: Option<Model>,
    pub kit: Kit,
    /// The owner's date, as `2027-03-01`.
    pub today: String,
    pub max_steps: u32,
    pub briefing: Briefing,
    /// Tools that the orchestrator carries out. The runner passes their calls on as requests.
    pub host_tools: Vec<ToolSpec>,
    /// A new conversation starts from what this one holds at that moment.
    pub fork_of: Option<ConversationId>,
    pub messages: Vec<ChatMessage>,
}

/// What runs a turn.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Engine {
    #[default]
    Native,
    ClaudeCode,
    Codex,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Errand {
    Answer,
    Compact,
    /// The conversation has ended: archive it, and save what was learned.
    Close,
}

/// What the system prompt is made from. Nothing here changes by itself between turns, so the prompt can be cached.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Briefing {
    pub assistant_name: String,
    pub group: String,
    /// What the group may reach and do, a sentence each.
    pub facts: Vec<String>,
    pub global_instructions: String,
    pub group_instructions: String,
    pub skills: Vec<Skill>,
    /// For a teammate.
    pub role: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ToolSpec {
    pub name: String,
    pub description: String,
    pub schema: Schema,
}

impl ToolSpec {
    /// About what it adds to a request.
    pub fn bytes(&self) -> usize {
        self.name.len() + self.description.len() + self.schema.0.get().len()
    }
}

/// The JSON Schema of a tool's arguments. It stays text, since each turn only passes it on.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Schema(Box<RawValue>);

impl From<Value> for Schema {
    fn from(schema: Value) -> Self {
        Self(serde_json::value::to_raw_value(&schema).unwrap_or_default())
    }
}

impl PartialEq for Schema {
    fn eq(&self, other: &Self) -> bool {
        self.0.get() == other.0.get()
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ChatMessage {
    pub seq: Seq,
    pub source: Source,
    pub sender: String,
    /// In the owner's time zone, as the model will read it.
    pub time: String,
    pub text: String,
    #[serde(default)]
    pub enclosures: Enclosures,
    /// It is context for another message, and asks for no answer itself.
    #[serde(default)]
    pub overheard: bool,
}

/// What comes with a message's text. This is a stored format.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Enclosures {
    /// A webhook's payload or a script's output, which anyone may have written.
    pub data: Option<String>,
    /// What the agent reads in place of the text, such as the choice that a "2" stands for.
    pub shown: Option<String>,
    pub quote: Option<Quote>,
    pub files: Vec<Enclosed>,
}

/// The message that another replies to.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Quote {
    pub sender: String,
    pub text: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Enclosed {
    /// Inside the sandbox. `None` if it was not saved, or is no file.
    pub path: Option<String>,
    pub note: String,
}

/// Who stands behind a message. The orchestrator decides it; no name or text can.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Source {
    Owner,
    Member,
    /// The orchestrator itself.
    Creel,
    /// What was said in the chat from another conversation, such as a task's.
    Assistant,
}

/// The orchestrator's reply to a request. It becomes the tool's result.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Answer {
    Done(String),
    Refused(String),
    /// Done, and the turn is to end after this step with no answer.
    EndTurn(String),
}
