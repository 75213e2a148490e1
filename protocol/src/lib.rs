//! What the orchestrator and the runner say to each other, and the files that carry it.

mod ids;
mod input;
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
pub use kit::{Kit, LOCAL_TOOLS, McpServer, Rule, Search, SearchEngine, Skill};
pub use output::{Exit, Outcome, Output, Progress, Request, ScriptResult, TurnEnd};
