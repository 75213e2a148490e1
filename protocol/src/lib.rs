//! What the orchestrator and the runner say to each other, and the files that carry it.

mod api_error;
pub mod folder;
mod ids;
mod input;
pub mod json;
mod kit;
pub mod mailbox;
mod model;
mod output;
pub mod sandbox;
pub mod text;

pub use api_error::ApiError;
pub use ids::{CallNumber, ConversationId, Seq, TurnId};
pub use input::{
    AgentJob, Answer, Briefing, ChatMessage, Enclosed, Enclosures, Engine, Errand, Input, Job, Quote, Schema,
    ScriptJob, Source, ToolSpec, Turn,
};
pub use kit::{CHANGING_TOOLS, Kit, McpServer, READING_TOOLS, Rule, Search, SearchEngine, Skill, WEB_TOOLS};
pub use model::{Api, Model, Protocol};
pub use output::{Exit, Outcome, Output, Progress, Request, ScriptResult, TurnEnd};
