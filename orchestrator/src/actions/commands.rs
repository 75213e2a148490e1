//! Chat commands: actions that a person types, and that need no model.

use super::Action;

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
        name: "sh",
        arguments: "COMMAND",
        help: "run a command in the sandbox",
        parse: |rest| Ok(Action::Shell { command: rest.into() }),
    },
];

fn optional<T: std::str::FromStr<Err = String>>(text: &str) -> Result<Option<T>, String> {
    (!text.is_empty()).then(|| text.parse()).transpose()
}

/// `None` if the text is no command. A path such as `/etc/hosts` is for the agent.
pub fn parse(text: &str) -> Option<Result<Action, String>> {
    let text = text.trim().strip_prefix('/')?;
    let (name, rest) = text.split_once(char::is_whitespace).unwrap_or((text, ""));
    let command = COMMANDS.iter().find(|command| command.name.eq_ignore_ascii_case(name))?;
    Some(match (command.arguments, rest.trim()) {
        ("", rest) if !rest.is_empty() => Err(format!("/{} takes nothing after it. Send it by itself.", command.name)),
        (arguments, "") if !arguments.is_empty() && !arguments.starts_with('[') => {
            Err(format!("Write /{} {arguments}.", command.name))
        }
        (_, rest) => (command.parse)(rest),
    })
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
