//! Chat commands: actions that a person types, and that need no model.

use super::Action;
use crate::names::TaskId;

struct Command {
    name: &'static str,
    arguments: &'static str,
    help: &'static str,
    /// Is given the text after the name.
    parse: fn(&str) -> Result<Action, String>,
}

const COMMANDS: &[Command] = &[
    Command { name: "help", arguments: "", help: "show this list", parse: |_| Ok(Action::Help {}) },
    Command { name: "status", arguments: "", help: "what Creel is doing", parse: |_| Ok(Action::Status {}) },
    Command {
        name: "stop",
        arguments: "[GROUP]",
        help: "stop the work in this chat, or in a whole group",
        parse: |rest| Ok(Action::Stop { group: optional(rest)? }),
    },
    Command { name: "new", arguments: "", help: "begin a new conversation", parse: |_| Ok(Action::NewConversation {}) },
    Command {
        name: "compact",
        arguments: "",
        help: "archive the conversation, and go on from a summary",
        parse: |_| Ok(Action::Compact {}),
    },
    Command { name: "groups", arguments: "", help: "list the groups", parse: |_| Ok(Action::ListGroups {}) },
    Command {
        name: "tasks",
        arguments: "[GROUP]",
        help: "list the scheduled tasks",
        parse: |rest| Ok(Action::ListTasks { group: optional(rest)? }),
    },
    Command {
        name: "usage",
        arguments: "[GROUP]",
        help: "tokens and cost in the last week",
        parse: |rest| Ok(Action::Usage { group: optional(rest)?, days: None }),
    },
    Command {
        name: "pause",
        arguments: "[GROUP | task ID]",
        help: "pause a group or a task",
        parse: |rest| {
            Ok(match task(rest)? {
                None => Action::PauseGroup { group: optional(rest)? },
                id => Action::PauseTask { id },
            })
        },
    },
    Command {
        name: "resume",
        arguments: "[GROUP | task ID]",
        help: "resume a group or a task",
        parse: |rest| {
            Ok(match task(rest)? {
                None => Action::ResumeGroup { group: optional(rest)? },
                id => Action::ResumeTask { id },
            })
        },
    },
    Command {
        name: "model",
        arguments: "[list [WORD] | NAME[@PROVIDER] | default]",
        help: "list the models, or set this group's",
        parse: |rest| {
            let (word, filter) = split(rest);
            if ["", "list", "ls", "show", "help", "?"].contains(&word.to_lowercase().as_str()) {
                return Ok(Action::ListModels { containing: (!filter.is_empty()).then(|| filter.into()) });
            }
            Ok(Action::SetModel { model: rest.into() })
        },
    },
    Command {
        name: "run",
        arguments: "WORKFLOW [INPUT=VALUE]",
        help: "start a workflow; each further input has a line of its own",
        parse: |rest| {
            let inputs = split(rest).1.lines().map(str::parse).collect::<Result<Vec<_>, _>>()?;
            Ok(Action::RunWorkflow(crate::store::WorkflowCall::new(split(rest).0.parse()?, &inputs)))
        },
    },
    Command {
        name: "runs",
        arguments: "[ID]",
        help: "list the workflows and their runs, or show one run",
        parse: |rest| {
            Ok(optional(rest)?.map_or(Action::ListWorkflows { limit: None, offset: 0 }, |id| Action::ShowRun { id }))
        },
    },
    Command {
        name: "retry",
        arguments: "ID",
        help: "go on from a run's failed step",
        parse: |rest| Ok(Action::RetryRun { id: rest.parse()? }),
    },
    Command {
        name: "approvals",
        arguments: "",
        help: "list what agents are asking for",
        parse: |_| Ok(Action::ListApprovals {}),
    },
    Command {
        name: "approve",
        arguments: "[ID]",
        help: "apply a request",
        parse: |rest| Ok(Action::Approve { id: optional(rest)? }),
    },
    Command {
        name: "deny",
        arguments: "[ID [REASON]]",
        help: "refuse a request",
        parse: |rest| {
            Ok(Action::Deny {
                id: optional(split(rest).0)?,
                reason: Some(split(rest).1.to_owned()).filter(|reason| !reason.is_empty()),
            })
        },
    },
    Command {
        name: "answer",
        arguments: "ID TEXT",
        help: "answer one of several open questions",
        parse: |rest| match split(rest) {
            (_, "") => Err("Write /answer ID TEXT.".into()),
            (id, text) => Ok(Action::Answer { question: id.parse()?, text: text.into() }),
        },
    },
    Command {
        name: "chats",
        arguments: "",
        help: "list the chats that have been seen",
        parse: |_| Ok(Action::ListChats {}),
    },
    Command {
        name: "register",
        arguments: "[CHAT] [GROUP]",
        help: "join a chat",
        parse: |rest| {
            let (chat, group) = if rest.contains(':') { split(rest) } else { ("", rest) };
            Ok(Action::Register { chat: optional(chat)?, group: optional(group)? })
        },
    },
    Command {
        name: "pair",
        arguments: "CODE",
        help: "become the owner",
        parse: |_| Err("Send that to the bot in a private chat on a channel.".into()),
    },
    Command { name: "chatid", arguments: "", help: "show this chat's id", parse: |_| Ok(Action::ChatId {}) },
    Command {
        name: "sh",
        arguments: "COMMAND",
        help: "run a command in the sandbox",
        parse: |rest| Ok(Action::Shell { command: rest.into() }),
    },
];

fn optional<T: std::str::FromStr<Err = String>>(text: &str) -> Result<Option<T>, String> {
    (!text.is_empty()).then(|| text.parse()).transpose()
}

/// The first word, and the rest.
fn split(text: &str) -> (&str, &str) {
    text.split_once(char::is_whitespace).map_or((text, ""), |(word, rest)| (word, rest.trim()))
}

fn task(text: &str) -> Result<Option<TaskId>, String> {
    let (word, id) = split(text);
    if word.eq_ignore_ascii_case("task") { optional(id) } else { Ok(text.parse().ok()) }
}

/// `None` if the text is no command. A path such as `/etc/hosts` is for the agent.
pub fn parse(text: &str) -> Option<Result<Action, String>> {
    let text = text.trim().strip_prefix('/')?;
    let (name, rest) = split(text);
    let command = COMMANDS.iter().find(|command| command.name.eq_ignore_ascii_case(name))?;
    Some(match (command.arguments, rest.trim()) {
        ("", rest) if !rest.is_empty() => Err(format!("/{} takes nothing after it. Send it by itself.", command.name)),
        (arguments, "") if !arguments.is_empty() && !arguments.starts_with('[') => {
            Err(format!("Write /{} {arguments}.", command.name))
        }
        (_, rest) => (command.parse)(rest),
    })
}

pub fn menu() -> Vec<(&'static str, &'static str)> {
    COMMANDS.iter().map(|command| (command.name, command.help)).collect()
}

pub fn help() -> String {
    let lines = COMMANDS.iter().map(|command| {
        format!("`{}`: {}", format!("/{} {}", command.name, command.arguments).trim_end(), command.help)
    });
    lines.collect::<Vec<_>>().join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_known_name_makes_a_command() {
        assert_eq!(parse(" /SH\necho  a "), Some(Ok(Action::Shell { command: "echo  a".into() })));
        assert_eq!(parse("/sh"), Some(Err("Write /sh COMMAND.".into())));
        assert!(parse("/new york is nice").unwrap().is_err());
        for text in ["/etc/hosts is empty", "/shrug", "stop", "/"] {
            assert_eq!(parse(text), None);
        }
    }
}
