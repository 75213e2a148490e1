//! The one path for everything that a person or an agent asks of Creel: authorise, carry out, record.
//!
//! [`policy`] says who may ask for what, [`perform`] has the steps, and [`dispatch`] leads to each action's own code.

mod action;
mod admission;
mod agents;
mod approvals;
mod authorise;
mod commands;
mod configure;
mod dispatch;
mod editing;
mod groups;
mod memory;
mod models;
mod pairing;
mod perform;
mod policy;
mod questions;
#[cfg(test)]
mod random_tests;
mod receive;
mod reply;
mod run_view;
mod sending;
mod status;
mod task_view;
mod tasks;
mod teams;
mod tools;
mod trigger;
mod webhooks;
mod workflows;

use std::sync::Arc;

pub use action::{Action, Caller, Who};
pub use commands::menu as command_menu;
pub use configure::ChatView;
pub use editing::{Draft, Editable};
pub use groups::GroupView;
use models::ModelLists;
pub use receive::{Incoming, MAX_TEXT_BYTES, Received, Wake};
pub use reply::Reply;
pub use run_view::{RunView, StepState, StepView, Workflows};
pub use status::Status;
pub use task_view::{TaskState, TaskView, preview, view as task_view};
pub use tasks::TaskFields;
pub use tools::{outside_tools, parse as parse_tool, tool_for, tools_of};
pub use webhooks::{Delivery, MAX_PAYLOAD_BYTES, NewWebhook, Proof, WebhookView};

use crate::{
    board::Board,
    config::{Groups, Settings},
    names::{ChatId, GroupName},
    quota::MinuteQuota,
    store::Store,
};

#[derive(Clone)]
pub struct Actions {
    pub settings: Arc<Settings>,
    pub groups: Groups,
    pub store: Store,
    pub board: Board,
    model_lists: ModelLists,
    /// An action that changes files holds this until its transaction has ended.
    file_changes: Arc<tokio::sync::Mutex<()>>,
    /// Creel's own replies to members, by chat.
    member_replies: MinuteQuota<ChatId>,
    /// The messages that were refused, by chat and sender.
    refused_messages: MinuteQuota<(ChatId, String)>,
    /// The runs that a group's agent has started at once or within a minute.
    early_runs: MinuteQuota<GroupName>,
}

impl Actions {
    pub fn new(settings: Arc<Settings>, groups: Groups, store: Store) -> Self {
        Self {
            settings,
            groups,
            store,
            board: Board::default(),
            model_lists: ModelLists::default(),
            file_changes: Arc::default(),
            member_replies: MinuteQuota::default(),
            refused_messages: MinuteQuota::default(),
            early_runs: MinuteQuota::default(),
        }
    }
}
