//! What the orchestrator and the runner say to each other, and the files that carry it.

pub mod folder;
mod ids;
mod input;
pub mod json;
mod kit;
pub mod mailbox;
mod output;
pub mod sandbox;
pub mod text;

pub use ids::{CallNumber, ConversationId, Seq, TurnId};
pub use input::{
    AgentJob, Answer, Api, Briefing, ChatMessage, Enclosed, Enclosures, Engine, Errand, Input, Job, Model, Quote,
    Schema, ScriptJob, Source, ToolSpec, Turn,
};
pub use kit::{CHANGING_TOOLS, Kit, McpServer, READING_TOOLS, Rule, Search, SearchEngine, Skill, WEB_TOOLS};
pub use output::{Exit, Outcome, Output, Progress, Request, ScriptResult, TurnEnd};
