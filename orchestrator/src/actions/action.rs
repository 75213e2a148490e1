//! Every action, and who can ask for one.

use std::fmt;

use creel_protocol::{CallNumber, Seq, Source, TurnId};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{NewWebhook, TaskFields, teams::Delegation};
use crate::{
    config::GroupEdit,
    names::{ApprovalId, ChatId, GroupName, HookName, QuestionId, SenderId, TaskId, WorkflowName, WorkflowRunId},
    store::WorkflowCall,
};

// A doc comment here is the description that the model reads, and is paid for in every request. `group` left out
// means the caller's own.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum Action {
    /// Send a message to the chat now, while you go on working.
    SendMessage {
        text: String,
        /// A name to speak under, other than your own
        sender: Option<String>,
        group: Option<GroupName>,
    },
    /// Send a file from /workspace to the chat, with an optional text.
    SendFile {
        path: String,
        text: Option<String>,
    },
    /// Ask the chat a question. This ends your turn; the answer, which may take days, begins your next one.
    AskUser {
        question: String,
        #[serde(default)]
        choices: Vec<String>,
    },
    /// Show the chat your plan. This ends your turn; if the plan is approved, your next one has all tools.
    ProposePlan {
        text: String,
    },
    /// Search your notes, archived conversations and chat history.
    MemorySearch {
        query: String,
        group: Option<GroupName>,
    },
    /// Add a line to a group's MEMORY.md.
    AddLesson {
        text: String,
        group: Option<GroupName>,
    },
    /// Give a task to a named teammate, who has its own context and shares your files. A known name goes on where it was.
    Delegate(Delegation),
    /// Write to a teammate, or to "lead".
    MessageTeammate {
        to: String,
        message: String,
    },
    Compact {},
    Answer {
        question: QuestionId,
        text: String,
    },
    Shell {
        command: String,
    },
    Stop {
        group: Option<GroupName>,
    },
    NewConversation {},
    Help {},
    ChatId {},
    /// Sandboxes, queues, spending and problems.
    Status {},
    /// Tokens and cost by day.
    Usage {
        group: Option<GroupName>,
        days: Option<u16>,
    },
    Audit {
        limit: Option<u32>,
        #[serde(default)]
        offset: u32,
    },
    SaveFile(super::Draft),

    /// Schedule a task, which needs a prompt, a script or both. Its answer goes to the chat. Tell the user its next runs.
    AddTask(TaskFields),
    /// Change a task. An empty prompt or script removes that part.
    EditTask {
        id: TaskId,
        set: TaskFields,
    },
    /// List scheduled tasks.
    ListTasks {
        group: Option<GroupName>,
    },
    /// Show a task and its latest runs.
    ShowTask {
        id: TaskId,
    },
    /// Pause a task; without an id, the one that you are running.
    PauseTask {
        id: Option<TaskId>,
    },
    /// Resume a paused task.
    ResumeTask {
        id: Option<TaskId>,
    },
    /// Run a task now.
    RunTask {
        id: TaskId,
    },
    /// Remove a task; without an id, the one that you are running.
    RemoveTask {
        id: Option<TaskId>,
    },
    /// Wake yourself at a time such as "in 20m". In a task's run and with no prompt, this moves that task's next run.
    SetWakeup {
        when: String,
        prompt: Option<String>,
    },

    /// Ask the owner for a webhook: a URL that wakes a group with a prompt and the request's body.
    AddWebhook(NewWebhook),
    /// List webhooks.
    ListWebhooks {
        group: Option<GroupName>,
    },
    ShowWebhook {
        name: HookName,
    },
    RotateWebhook {
        name: HookName,
    },
    /// Remove a webhook.
    RemoveWebhook {
        name: HookName,
    },

    /// Start a workflow. Its progress and its result go to the chat by themselves.
    RunWorkflow(WorkflowCall),
    /// Show the steps of a workflow's run.
    ShowRun {
        id: WorkflowRunId,
    },
    /// Cancel a workflow's run.
    CancelRun {
        id: WorkflowRunId,
    },
    /// Go on from the failed steps of a workflow's run.
    RetryRun {
        id: WorkflowRunId,
    },
    /// List the workflows and their latest runs.
    ListWorkflows {
        limit: Option<u32>,
        #[serde(default)]
        offset: u32,
    },
    CheckWorkflow {
        name: Option<WorkflowName>,
    },

    ListApprovals {},
    Approve {
        id: Option<ApprovalId>,
    },
    Deny {
        id: Option<ApprovalId>,
        reason: Option<String>,
    },

    Pair {},
    ListOwners {},
    RemoveOwner {
        sender: SenderId,
    },
    Register {
        chat: Option<ChatId>,
        group: Option<GroupName>,
    },
    /// List the chats that Creel has seen, and their groups.
    ListChats {},
    /// List the groups.
    ListGroups {},
    /// Show a group's settings.
    ShowGroup {
        group: Option<GroupName>,
    },
    ShowModel {},
    ListModels {
        containing: Option<String>,
    },
    SetModel {
        model: String,
    },
    /// Make a group, which has its own sandbox and memory. With chats to join, it waits for the owner's approval.
    AddGroup {
        group: GroupName,
        #[serde(default)]
        chats: Vec<ChatId>,
    },
    /// Change a group's settings. What allows more waits for the owner's approval, and you are told the outcome later.
    Configure(Box<GroupEdit>),
    /// Pause a group. Its messages wait.
    PauseGroup {
        group: Option<GroupName>,
    },
    /// Resume a paused group.
    ResumeGroup {
        group: Option<GroupName>,
    },
    /// Remove a group. Its files are archived.
    RemoveGroup {
        group: GroupName,
    },
}

impl Action {
    pub fn ends_the_turn(&self) -> bool {
        matches!(self, Self::AskUser { .. } | Self::ProposePlan { .. } | Self::Delegate(Delegation { wait: true, .. }))
    }
}

/// Follows from how a request arrived, never from what it says.
#[derive(Clone, Debug)]
pub struct Caller {
    pub who: Who,
    pub group: GroupName,
    pub chat: ChatId,
    /// The chat message that asked.
    pub message: Option<Seq>,
}

impl Caller {
    /// The owner at the terminal, or with the API token.
    pub fn owner() -> Self {
        Self { who: Who::Owner, group: GroupName::main(), chat: ChatId::local(&GroupName::main()), message: None }
    }

    /// The chat from which it speaks, if that is one of `group`'s.
    pub fn chat_in(&self, group: &GroupName) -> Option<&ChatId> {
        let in_a_chat = self.message.is_some() || matches!(self.who, Who::Agent { .. });
        (in_a_chat && self.group == *group).then_some(&self.chat)
    }

    /// What a listing covers: the group that is named, else every group for `main`, else the caller's own.
    pub fn scope<'a>(&'a self, named: Option<&'a GroupName>) -> Option<&'a GroupName> {
        named.or((!self.group.is_main()).then_some(&self.group))
    }
}

#[derive(Clone, Debug)]
pub enum Who {
    Owner,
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
            Self::Owner | Self::Member { .. } => None,
        }
    }

    pub fn turn(&self) -> Option<TurnId> {
        if let Self::Agent { turn, .. } = self { Some(*turn) } else { None }
    }

    pub fn source(&self) -> Source {
        match self {
            Self::Owner => Source::Owner,
            Self::Member { .. } => Source::Member,
            Self::Agent { .. } => Source::Assistant,
        }
    }
}

impl fmt::Display for Who {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Owner => f.write_str("owner"),
            Self::Member { sender } => write!(f, "member {sender}"),
            Self::Agent { .. } => f.write_str("agent"),
        }
    }
}
