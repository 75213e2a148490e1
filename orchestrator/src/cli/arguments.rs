//! The commands and their flags.

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};

use super::nouns::{ApprovalCommand, GroupCommand, OwnerCommand, TaskCommand, WebhookCommand};
use crate::{import::Program, names::GroupName};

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
    /// Print a one-time link to the dashboard, and open it
    Open,
    /// Watch and steer the groups, live
    Top,
    /// Be an MCP server on the standard streams, and serve meanwhile if nothing else does
    Mcp,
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
    /// Log in to a channel that has no token
    #[command(subcommand)]
    Channel(ChannelCommand),
    /// Manage scheduled tasks
    #[command(subcommand)]
    Task(TaskCommand),
    /// Manage webhooks
    #[command(subcommand)]
    Webhook(WebhookCommand),
    /// Check, run and follow workflows
    #[command(subcommand)]
    Workflow(super::workflows::WorkflowCommand),
    /// Answer what agents are asking for
    #[command(subcommand)]
    Approval(ApprovalCommand),
    /// Search a group's memory, or add to it
    #[command(subcommand)]
    Memory(super::nouns::MemoryCommand),
    /// Manage skills
    Skill(super::skills::Skills),
    /// Check Docker, a real sandbox, the model, the channels and the home folder
    Doctor,
    /// Manage sandbox images
    #[command(subcommand)]
    Image(ImageCommand),
    /// Write the home folder as one archive, even while Creel runs
    Backup {
        /// A file or a folder; by default a dated file here
        file: Option<PathBuf>,
        /// Include .env, the API token and the webhooks' secrets
        #[arg(long)]
        with_secrets: bool,
    },
    /// Unpack a backup into a home folder that holds nothing yet
    Restore { file: PathBuf },
    /// Move in from another assistant, without changing its files
    Import(Import),
    /// Print the completions for a shell
    Completions { shell: clap_complete::Shell },
}

#[derive(Subcommand)]
pub enum ChannelCommand {
    /// Link Creel to a WhatsApp account, by a QR code
    Login {
        #[arg(value_parser = ["whatsapp"], ignore_case = true)]
        channel: String,
        /// Get a code to type instead: the account's number, with its country code
        #[arg(long)]
        phone: Option<String>,
    },
}

#[derive(Subcommand)]
pub enum ImageCommand {
    /// Build the agent image, and those that groups use on top of it
    Build {
        /// Fetch every package again, to get its updates
        #[arg(long)]
        fresh: bool,
    },
}

#[derive(Args)]
pub struct Import {
    #[arg(ignore_case = true)]
    pub from: Program,
    /// The folder that it runs in
    pub dir: PathBuf,
    /// Show what would be imported, and change nothing
    #[arg(long)]
    pub dry_run: bool,
    /// Where NanoClaw's allowlists are, if not in ~/.config/nanoclaw
    #[arg(long, value_name = "DIR")]
    pub config: Option<PathBuf>,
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
