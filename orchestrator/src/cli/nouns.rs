//! The commands that are a noun and a verb, and the action that each stands for.

use std::path::PathBuf;

use clap::{Args, Subcommand};

use crate::{
    actions::{Action, NewWebhook, TaskFields},
    config::{Entries, GroupEdit, Zone},
    names::{ApprovalId, ChatId, GroupName, HookName, SenderId, TaskId},
};

#[derive(Subcommand)]
pub enum GroupCommand {
    /// Make a group
    Add {
        group: GroupName,
        /// A chat for it to join; `creel chats` lists them
        #[arg(long = "chat")]
        chats: Vec<ChatId>,
    },
    /// List the groups
    List,
    /// Show a group's settings and state
    Show { group: GroupName },
    /// Give a group a chat
    Bind { group: GroupName, chat: ChatId },
    /// Take a chat from a group
    Unbind { group: GroupName, chat: ChatId },
    /// Let a group's messages wait
    Pause { group: GroupName },
    /// Answer a paused group's messages
    Resume { group: GroupName },
    /// Stop a group's work, and move its files to groups/.removed
    Remove { group: GroupName },
}

impl From<GroupCommand> for Action {
    fn from(command: GroupCommand) -> Self {
        let only = |chat| Entries { chats: vec![chat], ..Entries::default() };
        let edit = |group| GroupEdit { group: Some(group), ..GroupEdit::default() };
        match command {
            GroupCommand::Add { group, chats } => Self::AddGroup { group, chats },
            GroupCommand::List => Self::ListGroups {},
            GroupCommand::Show { group } => Self::ShowGroup { group: Some(group) },
            GroupCommand::Bind { group, chat } => {
                Self::Configure(Box::new(GroupEdit { add: only(chat), ..edit(group) }))
            }
            GroupCommand::Unbind { group, chat } => {
                Self::Configure(Box::new(GroupEdit { remove: only(chat), ..edit(group) }))
            }
            GroupCommand::Pause { group } => Self::PauseGroup { group: Some(group) },
            GroupCommand::Resume { group } => Self::ResumeGroup { group: Some(group) },
            GroupCommand::Remove { group } => Self::RemoveGroup { group },
        }
    }
}

#[derive(Subcommand)]
pub enum TaskCommand {
    #[command(flatten)]
    Stored(Box<TaskVerb>),
    /// Print a schedule's next runs
    Preview(Preview),
}

#[derive(Args)]
pub struct Preview {
    pub schedule: String,
    /// An IANA name; Creel's own by default
    #[arg(long)]
    pub timezone: Option<Zone>,
    /// Now by default
    #[arg(long, value_name = "TIME")]
    pub after: Option<String>,
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..=100_000))]
    pub count: u32,
}

#[derive(Args)]
pub struct ScriptFile {
    /// Read the script from a file
    #[arg(long, conflicts_with = "script")]
    script_file: Option<PathBuf>,
}

impl ScriptFile {
    fn or(self, script: Option<String>) -> anyhow::Result<Option<String>> {
        let Some(path) = self.script_file else { return Ok(script) };
        crate::config::read_text_or_pipe(&path)?
            .map(Some)
            .ok_or_else(|| anyhow::anyhow!("there is no file {}", path.display()))
    }
}

#[derive(Subcommand)]
pub enum TaskVerb {
    /// Schedule a task
    Add {
        /// The same as --schedule
        #[arg(value_name = "SCHEDULE", conflicts_with = "schedule")]
        when: Option<String>,
        #[command(flatten)]
        fields: TaskFields,
        #[command(flatten)]
        file: ScriptFile,
    },
    /// List the tasks
    List {
        #[arg(short, long)]
        group: Option<GroupName>,
    },
    /// Show a task, and its latest runs with result, duration and usage
    Show { id: TaskId },
    /// Change a task. An empty prompt or script removes that part
    Edit {
        id: TaskId,
        #[command(flatten)]
        fields: TaskFields,
        #[command(flatten)]
        file: ScriptFile,
    },
    /// Stop a task from running
    Pause { id: TaskId },
    /// Let a paused task run again
    Resume { id: TaskId },
    /// Run a task now
    Run { id: TaskId },
    /// Remove a task and its history
    Remove { id: TaskId },
}

impl TaskVerb {
    pub fn action(self) -> anyhow::Result<Action> {
        Ok(match self {
            Self::Add { when, fields, file } => Action::AddTask(TaskFields {
                schedule: when.or(fields.schedule),
                script: file.or(fields.script)?,
                ..fields
            }),
            Self::List { group } => Action::ListTasks { group },
            Self::Show { id } => Action::ShowTask { id },
            Self::Edit { id, fields, file } => {
                Action::EditTask { id, set: TaskFields { script: file.or(fields.script)?, ..fields } }
            }
            Self::Pause { id } => Action::PauseTask { id: Some(id) },
            Self::Resume { id } => Action::ResumeTask { id: Some(id) },
            Self::Run { id } => Action::RunTask { id },
            Self::Remove { id } => Action::RemoveTask { id: Some(id) },
        })
    }
}

#[derive(Subcommand)]
pub enum WebhookCommand {
    /// Make a webhook, and print its secret
    Add {
        #[command(flatten)]
        new: NewWebhook,
        #[command(flatten)]
        file: ScriptFile,
    },
    /// List the webhooks
    List {
        #[arg(short, long)]
        group: Option<GroupName>,
    },
    /// Show a webhook and its latest runs
    Show { name: HookName },
    /// Give a webhook a new secret, and print it
    Rotate { name: HookName },
    /// Remove a webhook and its history
    Remove { name: HookName },
}

impl WebhookCommand {
    pub fn action(self) -> anyhow::Result<Action> {
        Ok(match self {
            Self::Add { new, file } => Action::AddWebhook(NewWebhook { script: file.or(new.script)?, ..new }),
            Self::List { group } => Action::ListWebhooks { group },
            Self::Show { name } => Action::ShowWebhook { name },
            Self::Rotate { name } => Action::RotateWebhook { name },
            Self::Remove { name } => Action::RemoveWebhook { name },
        })
    }
}

#[derive(Subcommand)]
pub enum ApprovalCommand {
    /// List what agents are asking for
    List,
    /// Apply a request
    Approve { id: ApprovalId },
    /// Refuse a request
    Deny { id: ApprovalId, reason: Option<String> },
}

impl From<ApprovalCommand> for Action {
    fn from(command: ApprovalCommand) -> Self {
        match command {
            ApprovalCommand::List => Self::ListApprovals {},
            ApprovalCommand::Approve { id } => Self::Approve { id: Some(id) },
            ApprovalCommand::Deny { id, reason } => Self::Deny { id: Some(id), reason },
        }
    }
}

#[derive(Subcommand)]
pub enum OwnerCommand {
    /// List the paired accounts
    List,
    /// Make an account an ordinary member again. Its chats stay bound
    Remove { sender: SenderId },
}

impl From<OwnerCommand> for Action {
    fn from(command: OwnerCommand) -> Self {
        match command {
            OwnerCommand::List => Self::ListOwners {},
            OwnerCommand::Remove { sender } => Self::RemoveOwner { sender },
        }
    }
}

#[derive(Subcommand)]
pub enum MemoryCommand {
    /// Search notes, archives and chat history
    Search {
        query: String,
        #[arg(short, long)]
        group: Option<GroupName>,
    },
    /// Add a line to MEMORY.md
    Add {
        text: String,
        #[arg(short, long)]
        group: Option<GroupName>,
    },
}

impl From<MemoryCommand> for Action {
    fn from(command: MemoryCommand) -> Self {
        match command {
            MemoryCommand::Search { query, group } => Self::MemorySearch { query, group },
            MemoryCommand::Add { text, group } => Self::AddLesson { text, group },
        }
    }
}
