//! What each action concerns, who may ask for it, what it does, and who is offered it as a tool.
//!
//! The `match` here has no catch-all arm, and each arm must state all four. So a new action does not compile until
//! someone has decided who may use it.

use super::{Action, Draft, NewWebhook, TaskFields};
use crate::names::{GroupName, HookName, TaskId, WorkflowRunId};

pub struct Policy<'a> {
    pub target: Target<'a>,
    pub right: Right<'a>,
    pub effect: Effect,
    pub offered: Offered,
    /// Whether it stores a script to be run later, which a group without `bash` may not do.
    pub stores_a_script: bool,
}

/// Where to find the group that an action concerns.
#[derive(Clone, Copy)]
pub enum Target<'a> {
    CallersGroup,
    Group(&'a GroupName),
    /// One that need not exist.
    NewGroup(&'a GroupName),
    Task(TaskId),
    Webhook(&'a HookName),
    WorkflowRun(WorkflowRunId),
}

/// The least authority that an action takes. The owner has every right.
#[derive(Clone, Copy)]
pub enum Right<'a> {
    /// Any person in the chat, and no agent.
    Member,
    /// The agent of the target, or `main`'s.
    OwnAgent,
    /// The agent of this group, and not even `main`'s.
    AgentOf(&'a GroupName),
    MainAgent,
    Owner,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Effect {
    /// It is recorded only if it is refused.
    Reads,
    /// It writes to a chat and changes nothing else, so it may be used before a plan is approved.
    Speaks,
    Changes,
    /// It changes files before its transaction, so it runs alone and must be safe to repeat.
    ChangesFiles,
    /// It lets a group reach, hear or spend more. An agent needs the owner's approval for it.
    Widens,
    /// A new group has the default rights, so this widens if the caller's group has fewer.
    MakesGroup,
}

/// An offer is a convenience. What is allowed is for [`Right`] to say.
#[derive(Clone, Copy)]
pub struct Offered {
    pub agents: Agents,
    /// Whether an MCP client outside Creel, which has the owner's token, is offered it.
    pub outside: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Agents {
    None,
    Main,
    All,
}

const TO_NOBODY: Offered = Offered { agents: Agents::None, outside: false };
const TO_OUTSIDE: Offered = Offered { agents: Agents::None, outside: true };
const TO_MAIN: Offered = Offered { agents: Agents::Main, outside: false };
const TO_MAIN_AND_OUTSIDE: Offered = Offered { agents: Agents::Main, outside: true };
const TO_AGENTS: Offered = Offered { agents: Agents::All, outside: false };
const TO_EVERYONE: Offered = Offered { agents: Agents::All, outside: true };

impl<'a> Policy<'a> {
    fn new(target: Target<'a>, right: Right<'a>, effect: Effect, offered: Offered) -> Self {
        Self { target, right, effect, offered, stores_a_script: false }
    }

    fn with_script(self, script: &Option<String>) -> Self {
        Self { stores_a_script: script.as_ref().is_some_and(|script| !script.trim().is_empty()), ..self }
    }

    pub fn suits_planning(&self) -> bool {
        matches!(self.effect, Effect::Reads | Effect::Speaks)
    }

    /// Whether it changes files when it is carried out, as opposed to being sent for approval.
    pub fn changes_files(&self) -> bool {
        matches!(self.effect, Effect::ChangesFiles | Effect::Widens | Effect::MakesGroup)
    }

    pub fn named_group(&self) -> Option<&'a GroupName> {
        match self.target {
            Target::Group(name) | Target::NewGroup(name) => Some(name),
            Target::CallersGroup | Target::Task(_) | Target::Webhook(_) | Target::WorkflowRun(_) => None,
        }
    }
}

fn named_or_callers(group: &Option<GroupName>) -> Target<'_> {
    group.as_ref().map_or(Target::CallersGroup, Target::Group)
}

/// Without an id, it is the task that the caller is running.
fn named_or_running(task: Option<TaskId>) -> Target<'static> {
    task.map_or(Target::CallersGroup, Target::Task)
}

impl Action {
    pub fn policy(&self) -> Policy<'_> {
        use Effect::{Changes, ChangesFiles, MakesGroup, Reads, Speaks, Widens};
        use Right::{AgentOf, MainAgent, Member, OwnAgent, Owner};
        use Target::{CallersGroup, Group, NewGroup, Task, Webhook, WorkflowRun};

        match self {
            // Conversations
            Self::SendMessage { group, .. } => Policy::new(named_or_callers(group), OwnAgent, Speaks, TO_AGENTS),
            Self::AskUser { .. } | Self::ProposePlan { .. } => Policy::new(CallersGroup, OwnAgent, Speaks, TO_AGENTS),
            Self::SendFile { .. } | Self::Delegate(_) | Self::MessageTeammate { .. } => {
                Policy::new(CallersGroup, OwnAgent, Changes, TO_AGENTS)
            }
            Self::Answer { .. } => Policy::new(CallersGroup, Member, Changes, TO_NOBODY),
            Self::Help {} | Self::ChatId {} => Policy::new(CallersGroup, Member, Reads, TO_NOBODY),
            Self::Compact {} | Self::Shell { .. } | Self::NewConversation {} => {
                Policy::new(CallersGroup, Owner, Changes, TO_NOBODY)
            }
            Self::Stop { group } => Policy::new(named_or_callers(group), Owner, Changes, TO_NOBODY),

            // Memory and files
            Self::MemorySearch { group, .. } => {
                Policy::new(named_or_callers(group), group.as_ref().map_or(OwnAgent, AgentOf), Reads, TO_EVERYONE)
            }
            Self::AddLesson { group, .. } => Policy::new(named_or_callers(group), OwnAgent, ChangesFiles, TO_MAIN),
            Self::SaveFile(Draft { group, .. }) => Policy::new(Group(group), Owner, ChangesFiles, TO_NOBODY),

            // Creel as a whole
            Self::Status {} => Policy::new(CallersGroup, MainAgent, Reads, TO_MAIN_AND_OUTSIDE),
            Self::Usage { group, .. } => Policy::new(named_or_callers(group), OwnAgent, Reads, TO_MAIN_AND_OUTSIDE),
            Self::Audit { .. } => Policy::new(CallersGroup, Owner, Reads, TO_NOBODY),

            // Tasks
            Self::AddTask(TaskFields { group, script, .. }) => {
                Policy::new(named_or_callers(group), OwnAgent, Changes, TO_EVERYONE).with_script(script)
            }
            Self::EditTask { id, set } => {
                Policy::new(Task(*id), OwnAgent, Changes, TO_EVERYONE).with_script(&set.script)
            }
            Self::ListTasks { group } => Policy::new(named_or_callers(group), OwnAgent, Reads, TO_EVERYONE),
            Self::ShowTask { id } => Policy::new(Task(*id), OwnAgent, Reads, TO_EVERYONE),
            Self::RunTask { id } => Policy::new(Task(*id), OwnAgent, Changes, TO_EVERYONE),
            Self::PauseTask { id } | Self::ResumeTask { id } | Self::RemoveTask { id } => {
                Policy::new(named_or_running(*id), OwnAgent, Changes, TO_EVERYONE)
            }
            Self::SetWakeup { .. } => Policy::new(CallersGroup, OwnAgent, Changes, TO_AGENTS),

            // Webhooks
            Self::AddWebhook(NewWebhook { group, script, .. }) => {
                Policy::new(named_or_callers(group), OwnAgent, Widens, TO_MAIN).with_script(script)
            }
            Self::ListWebhooks { group } => Policy::new(named_or_callers(group), OwnAgent, Reads, TO_MAIN),
            Self::ShowWebhook { name } => Policy::new(Webhook(name), OwnAgent, Reads, TO_NOBODY),
            Self::RotateWebhook { name } => Policy::new(Webhook(name), Owner, Changes, TO_NOBODY),
            Self::RemoveWebhook { name } => Policy::new(Webhook(name), OwnAgent, Changes, TO_MAIN),

            // Workflows
            Self::RunWorkflow(_) => Policy::new(CallersGroup, OwnAgent, Changes, TO_EVERYONE),
            Self::ShowRun { id } => Policy::new(WorkflowRun(*id), OwnAgent, Reads, TO_EVERYONE),
            Self::CancelRun { id } => Policy::new(WorkflowRun(*id), OwnAgent, Changes, TO_EVERYONE),
            Self::RetryRun { id } => Policy::new(WorkflowRun(*id), Owner, Changes, TO_OUTSIDE),
            Self::ListWorkflows { .. } => Policy::new(CallersGroup, Owner, Reads, TO_OUTSIDE),
            Self::CheckWorkflow { .. } => Policy::new(CallersGroup, Owner, Reads, TO_NOBODY),

            // The owner
            Self::ListApprovals {} | Self::ListOwners {} => Policy::new(CallersGroup, Owner, Reads, TO_NOBODY),
            Self::Approve { .. } => Policy::new(CallersGroup, Owner, ChangesFiles, TO_NOBODY),
            Self::Deny { .. } | Self::Pair {} | Self::RemoveOwner { .. } => {
                Policy::new(CallersGroup, Owner, Changes, TO_NOBODY)
            }

            // Groups
            Self::Register { .. } | Self::SetModel { .. } => Policy::new(CallersGroup, Owner, ChangesFiles, TO_NOBODY),
            Self::ListChats {} => Policy::new(CallersGroup, MainAgent, Reads, TO_MAIN),
            Self::ListGroups {} => Policy::new(CallersGroup, MainAgent, Reads, TO_MAIN_AND_OUTSIDE),
            Self::ShowGroup { group } => Policy::new(named_or_callers(group), OwnAgent, Reads, TO_MAIN_AND_OUTSIDE),
            Self::ShowModel {} => Policy::new(CallersGroup, OwnAgent, Reads, TO_NOBODY),
            Self::ListModels { .. } => Policy::new(CallersGroup, Owner, Reads, TO_NOBODY),
            Self::AddGroup { group, chats } => {
                let effect = if chats.is_empty() { MakesGroup } else { Widens };
                Policy::new(NewGroup(group), MainAgent, effect, TO_MAIN)
            }
            Self::Configure(edit) => {
                let changes_chats = !edit.add.chats.is_empty() || !edit.remove.chats.is_empty();
                let right = if changes_chats { MainAgent } else { OwnAgent };
                let effect = if edit.widens() { Widens } else { ChangesFiles };
                Policy::new(named_or_callers(&edit.group), right, effect, TO_AGENTS)
            }
            Self::PauseGroup { group } | Self::ResumeGroup { group } => {
                Policy::new(named_or_callers(group), MainAgent, Changes, TO_MAIN)
            }
            Self::RemoveGroup { group } => Policy::new(Group(group), MainAgent, ChangesFiles, TO_MAIN),
        }
    }
}
