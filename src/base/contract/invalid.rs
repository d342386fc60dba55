//! Why a request does not fit the contract.

use super::Cause;
use crate::base::json::JsonError;

/// The makings of a 400 answer. It is short, and never quotes a value, which may be a key.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{detail}")]
pub struct Invalid {
    pub cause: Cause,
    pub detail: String,
    /// Each `InvalidParam` (TS 29.571) with its reason: a JSON Pointer, `query NAME` or
    /// `{variable}`.
    pub params: Vec<(String, String)>,
}

impl Invalid {
    /// `reason` goes on from the parameter's name: "must be a string".
    pub(super) fn param(cause: Cause, param: String, reason: String) -> Self {
        Self {
            cause,
            detail: format!("{param} {reason}"),
            params: vec![(param, reason)],
        }
    }

    pub(super) fn whole(reason: &str) -> Self {
        let detail = format!("the value {reason}");
        Self {
            cause: Cause::InvalidMsgFormat,
            detail,
            params: Vec::new(),
        }
    }

    /// The same fault, as that of the parameter whose value was checked.
    pub(super) fn within(self, cause: Cause, param: String) -> Self {
        Self::param(cause, param, format!("is wrong: {}", self.detail))
    }
}

impl From<JsonError> for Invalid {
    fn from(error: JsonError) -> Self {
        Self {
            cause: Cause::InvalidMsgFormat,
            detail: error.to_string(),
            params: Vec::new(),
        }
    }
}
