//! The one function that says who may do what.

use super::{
    Caller, Who,
    policy::{Effect, Policy, Right},
};
use crate::{
    config::GroupSettings,
    names::GroupName,
    refusal::{Refusal, refuse},
};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Permit {
    Now,
    /// Only the owner widens a boundary.
    AfterApproval,
}

/// `settings` are those of the caller's group, and `target` is the group that the action concerns.
pub fn authorise(
    caller: &Caller,
    settings: &GroupSettings,
    policy: &Policy<'_>,
    target: &GroupName,
) -> Result<Permit, Refusal> {
    match (&caller.who, policy.right) {
        (Who::Owner, _) | (Who::Member { .. }, Right::Member) => return Ok(Permit::Now),
        (Who::Member { .. }, _) => refuse!(Forbidden, "Only the owner can do that."),
        (Who::Agent { .. }, right) => require_of_agent(&caller.group, right, target)?,
    }
    let widens = match policy.effect {
        Effect::Widens => true,
        Effect::MakesGroup => settings.is_narrower_than_default(),
        Effect::Reads | Effect::Speaks | Effect::Changes | Effect::ChangesFiles => false,
    };
    Ok(if widens { Permit::AfterApproval } else { Permit::Now })
}

fn require_of_agent(own: &GroupName, right: Right<'_>, target: &GroupName) -> Result<(), Refusal> {
    match right {
        Right::OwnAgent if own == target || own.is_main() => Ok(()),
        Right::OwnAgent => {
            refuse!(Forbidden, "`{own}` can act only on itself. The admin group, `main`, can act on others.")
        }
        Right::MainAgent if own.is_main() => Ok(()),
        Right::MainAgent => refuse!(Forbidden, "Only the admin group, `main`, can do that, and this is `{own}`."),
        Right::AgentOf(group) if own == group => Ok(()),
        Right::AgentOf(_) | Right::Owner | Right::Member => refuse!(Forbidden, "Only the owner can do that."),
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use creel_protocol::{CallNumber, TurnId};

    use super::*;
    use crate::actions::tools;

    /// The columns: the owner; a member; `main`'s agent, on another group; another agent, on its own group; and that
    /// agent, on a third. `y` is allowed, `?` waits for approval, and `-` is refused.
    const TABLE: &str = r#"
        y y - - -  help {}
        y y - - -  chat_id {}
        y y - - -  answer {"question": 1, "text": "x"}
        y - y y -  send_message {"text": "x"}
        y - y y -  send_file {"path": "x"}
        y - y y -  ask_user {"question": "x"}
        y - y y -  usage {}
        y - y y -  propose_plan {"text": "x"}
        y - y y -  memory_search {"query": "x"}
        y - - - -  memory_search {"query": "x", "group": "other"}
        y - y y -  add_lesson {"text": "x"}
        y - y y -  delegate {"name": "x", "task": "x"}
        y - y y -  message_teammate {"to": "x", "message": "x"}
        y - - - -  compact {}
        y - - - -  save_file {"group": "x", "file": "memory", "text": "", "version": ""}
        y - y y -  run_workflow {"name": "x"}
        y - y y -  show_run {"id": 1}
        y - y y -  cancel_run {"id": 1}
        y - - - -  retry_run {"id": 1}
        y - - - -  list_workflows {}
        y - - - -  check_workflow {}
        y - y y -  add_task {}
        y - y y -  edit_task {"id": 1, "set": {}}
        y - y y -  list_tasks {}
        y - y y -  show_task {"id": 1}
        y - y y -  pause_task {}
        y - y y -  resume_task {}
        y - y y -  run_task {"id": 1}
        y - y y -  remove_task {}
        y - y y -  set_wakeup {"when": "x"}
        y - ? ? -  add_webhook {"name": "x"}
        y - y y -  list_webhooks {}
        y - y y -  show_webhook {"name": "x"}
        y - y y -  remove_webhook {"name": "x"}
        y - y y -  show_group {}
        y - y y -  show_model {}
        y - - - -  list_models {}
        y - - - -  set_model {"model": "x"}
        y - y y -  configure {"remove": {"network": ["public"]}}
        y - y - -  configure {"remove": {"chats": ["a:1"]}}
        y - ? ? -  configure {"trigger": "x"}
        y - ? ? -  configure {"requires_trigger": false}
        y - ? - -  configure {"add": {"chats": ["a:1"]}}
        y - ? ? -  configure {"add": {"senders": ["a:1"]}}
        y - ? ? -  configure {"add": {"mounts": ["/x"]}}
        y - ? ? -  configure {"add": {"network": ["x"]}}
        y - ? ? -  configure {"add": {"services": ["x"]}}
        y - ? ? -  configure {"image": "x"}
        y - ? ? -  configure {"model": "x"}
        y - ? ? -  configure {"budget_tokens": 1}
        y - ? ? -  configure {"budget_money": 1}
        y - y - -  status {}
        y - y - -  list_chats {}
        y - y - -  list_groups {}
        y - y - -  add_group {"group": "x"}
        y - ? - -  add_group {"group": "x", "chats": ["a:1"]}
        y - y - -  pause_group {}
        y - y - -  resume_group {}
        y - y - -  remove_group {"group": "x"}
        y - - - -  shell {"command": "x"}
        y - - - -  stop {}
        y - - - -  new_conversation {}
        y - - - -  audit {}
        y - - - -  rotate_webhook {"name": "x"}
        y - - - -  list_approvals {}
        y - - - -  pair {}
        y - - - -  list_owners {}
        y - - - -  remove_owner {"sender": "a:1"}
        y - - - -  register {}
        y - - - -  approve {}
        y - - - -  deny {}"#;

    #[test]
    fn every_action_against_every_kind_of_caller() {
        let agent = Who::Agent { turn: TurnId::generate(), call: CallNumber(0) };
        let callers = [
            (Who::Owner, "family", "work"),
            (Who::Member { sender: "x".into() }, "main", "main"),
            (agent.clone(), "main", "family"),
            (agent.clone(), "family", "family"),
            (agent, "family", "work"),
        ];
        let mut covered = BTreeSet::new();
        for row in TABLE.trim().lines() {
            let (expected, call) = row.trim().split_once("  ").unwrap();
            let (name, arguments) = call.split_once(' ').unwrap();
            let action = tools::parse(name, arguments.parse().unwrap()).unwrap();
            let verdicts = callers.clone().map(|(who, group, target)| {
                match authorise(
                    &Caller { who, group: group.parse().unwrap(), ..Caller::owner() },
                    &GroupSettings::default(),
                    &action.policy(),
                    &target.parse().unwrap(),
                ) {
                    Ok(Permit::Now) => "y",
                    Ok(Permit::AfterApproval) => "?",
                    Err(_) => "-",
                }
            });
            assert_eq!(verdicts.join(" "), expected, "{call}");
            covered.insert(name);
        }
        assert_eq!(covered, tools::ALL.iter().map(|spec| spec.name.as_str()).collect());
    }
}
