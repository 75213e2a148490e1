//! The commands and their flags.

use clap::{Args, Parser, Subcommand};

use super::nouns::{ApprovalCommand, GroupCommand, OwnerCommand, TaskCommand, WebhookCommand};
use crate::names::GroupName;

/// A self-hosted AI assistant that lives in your chats, with a Docker sandbox for each group.
#[derive(Parser)]
#[command(name = "creel", version, after_help = "Settings live in CREEL_HOME, which is ~/.creel unless you set it.")]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Command,
    /// Print JSON, where a command lists or shows something
    #[arg(long, global = true)]
    pub json: bool,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run the orchestrator in the foreground
    Serve,
    /// Chat in the terminal, and serve meanwhile if nothing else does. Piped lines are answered one by one
    Chat {
        #[arg(default_value = "main")]
        group: GroupName,
    },
    /// Send one message
    Send(Send),
    /// Connect a model: take a key or a local server's URL, and save it
    Setup,
    /// Show sandboxes, queues, spending and problems
    Status,
    /// Show what a group's runner has logged
    Logs {
        #[arg(default_value = "main")]
        group: GroupName,
        /// Keep printing new lines
        #[arg(short, long)]
        follow: bool,
    },
    /// Show tokens and cost by day and group
    Usage {
        group: Option<GroupName>,
        #[arg(long, default_value_t = 7)]
        days: u16,
    },
    /// Show the latest actions, and who asked for them
    Audit {
        #[arg(long, default_value_t = 50)]
        limit: u32,
    },
    /// Manage groups
    #[command(subcommand)]
    Group(GroupCommand),
    /// Print a code that makes one of your chat accounts the owner
    Pair,
    /// Manage the chat accounts that are the owner's
    #[command(subcommand)]
    Owner(OwnerCommand),
    /// List the chats that channels have seen, and their groups
    Chats,
    /// Manage scheduled tasks
    #[command(subcommand)]
    Task(TaskCommand),
    /// Manage webhooks
    #[command(subcommand)]
    Webhook(WebhookCommand),
    /// Answer what agents are asking for
    #[command(subcommand)]
    Approval(ApprovalCommand),
}

#[derive(Args)]
pub struct Send {
    #[arg(short, long, default_value = "main")]
    pub group: GroupName,
    /// Print the answer, and exit with 1 if the turn fails. Serves meanwhile if nothing else does
    #[arg(short, long)]
    pub wait: bool,
    /// The message, or - to read it from standard input
    #[arg(required = true)]
    pub text: Vec<String>,
}
