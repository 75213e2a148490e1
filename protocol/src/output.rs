//! What the runner puts in `output/`. None of it names a group: the mailbox it came through does.

use serde::{Deserialize, Serialize};

use crate::{CallNumber, Seq, TurnId};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Output {
    Progress {
        turn: TurnId,
        progress: Progress,
    },
    Request(Request),
    /// The turn has taken in these follow-ups, so they share its fate even if it never ends.
    Took {
        turn: TurnId,
        messages: Vec<Seq>,
    },
    TurnEnd(TurnEnd),
}

/// Shown live. Only a tool's call is stored, for the turn's timeline.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Progress {
    /// The next piece of the model's text.
    Text(String),
    Tool {
        name: String,
        summary: String,
    },
    /// The model call starts over, and the text streamed by it so far is void.
    Retry {
        reason: String,
    },
}

/// A call to one of the turn's host tools.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Request {
    pub turn: TurnId,
    pub call: CallNumber,
    pub tool: String,
    pub arguments: serde_json::Value,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TurnEnd {
    pub turn: TurnId,
    pub outcome: Outcome,
    /// The messages that the turn took in. Others that it was offered go to the next turn.
    pub consumed: Vec<Seq>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    /// Empty for a deliberate silence.
    Answered(String),
    Ran(ScriptResult),
    /// The cause, in words for the chat.
    Failed(String),
    Stopped,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ScriptResult {
    pub exit: Exit,
    pub stdout: String,
    pub stderr: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Exit {
    Code(i32),
    Signal(i32),
    TimedOut { seconds: u64 },
}

impl Exit {
    /// What went wrong, or `None` after a clean exit.
    pub fn fault(self) -> Option<String> {
        match self {
            Self::Code(0) => None,
            Self::Code(code) => Some(format!("exit code {code}")),
            Self::Signal(9) => Some("killed by signal 9, which often means out of memory".into()),
            Self::Signal(signal) => Some(format!("killed by signal {signal}")),
            Self::TimedOut { seconds } => Some(format!("stopped after its limit of {seconds} s")),
        }
    }
}
