//! Every action, and who can ask for one.

use std::fmt;

use creel_protocol::{CallNumber, Seq, TurnId};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::names::{ChatId, GroupName};

// A doc comment here is the description that the model reads, and is paid for in every request. `group` left out
// means the caller's own.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum Action {
    /// Send a message to the chat now, while you go on working.
    SendMessage {
        text: String,
    },
    /// Send a file from /workspace to the chat, with an optional text.
    SendFile {
        path: String,
        text: Option<String>,
    },
    Shell {
        command: String,
    },
    Stop {
        group: Option<GroupName>,
    },
    NewConversation {},
    Help {},
    Status {},
    Usage {
        group: Option<GroupName>,
        days: Option<u16>,
    },
    Audit {
        limit: Option<u32>,
    },
    ListGroups {},
    ShowGroup {
        group: Option<GroupName>,
    },
    AddGroup {
        group: GroupName,
    },
    RemoveGroup {
        group: GroupName,
    },
}

impl Action {
    /// The group that it names, if it names one.
    pub fn group(&self) -> Option<&GroupName> {
        match self {
            Self::Stop { group } | Self::Usage { group, .. } | Self::ShowGroup { group } => group.as_ref(),
            Self::AddGroup { group } | Self::RemoveGroup { group } => Some(group),
            _ => None,
        }
    }

    pub fn only_reads(&self) -> bool {
        matches!(
            self,
            Self::Help {}
                | Self::Status {}
                | Self::Usage { .. }
                | Self::Audit { .. }
                | Self::ListGroups {}
                | Self::ShowGroup { .. }
        )
    }
}

/// Follows from how a request arrived, never from what it says.
#[derive(Clone, Debug)]
pub struct Caller {
    pub who: Who,
    pub group: GroupName,
    pub chat: ChatId,
}

impl Caller {
    /// The owner at the terminal, or with the API token.
    pub fn owner() -> Self {
        Self { who: Who::Owner { message: None }, group: GroupName::main(), chat: ChatId::local(&GroupName::main()) }
    }
}

#[derive(Clone, Debug)]
pub enum Who {
    /// `message` is the chat command that asked.
    Owner {
        message: Option<Seq>,
    },
    /// Anyone else in a chat.
    Member {
        sender: String,
    },
    Agent {
        turn: TurnId,
        call: CallNumber,
    },
}

impl Who {
    /// The same for every copy of one request from an agent.
    pub fn request_key(&self) -> Option<String> {
        match self {
            Self::Agent { turn, call } => Some(format!("{turn}-{}", call.0)),
            Self::Owner { .. } | Self::Member { .. } => None,
        }
    }
}

impl fmt::Display for Who {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Owner { .. } => f.write_str("owner"),
            Self::Member { sender } => write!(f, "member {sender}"),
            Self::Agent { .. } => f.write_str("agent"),
        }
    }
}
