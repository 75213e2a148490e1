//! The one function that says who may do what.

use super::{Action, Caller, Who};
use crate::refusal::{Refusal, refuse};

pub fn authorise(caller: &Caller, action: &Action) -> Result<(), Refusal> {
    match (&caller.who, action) {
        (Who::Owner { .. }, _)
        | (Who::Member { .. }, Action::Help {})
        | (Who::Agent { .. }, Action::SendMessage { .. } | Action::SendFile { .. }) => Ok(()),
        _ => refuse!(Forbidden, "Only the owner can do that."),
    }
}
