//! An error that is the final answer to a request, as opposed to a passing fault such as a full disk.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Refusal {
    pub kind: Kind,
    pub message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Invalid,
    Unauthorized,
    Forbidden,
    NotFound,
    Conflict,
    TooLarge,
    TooMany,
    /// The fault is Creel's own, and the same request would meet it again.
    Failed,
}

impl Kind {
    pub fn because(self, message: impl ToString) -> Refusal {
        Refusal { kind: self, message: message.to_string() }
    }
}

/// Returns from the function with a [`Refusal`] of the given [`Kind`].
macro_rules! refuse {
    ($kind:ident, $($message:tt)*) => {
        return Err($crate::refusal::Kind::$kind.because(format!($($message)*)).into())
    };
}
pub(crate) use refuse;
