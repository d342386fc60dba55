//! Why a request does not fit the contract.

use crate::json::JsonError;

pub(super) const INVALID_MSG_FORMAT: &str = "INVALID_MSG_FORMAT";
pub(super) const MANDATORY_IE_MISSING: &str = "MANDATORY_IE_MISSING";
pub(super) const MANDATORY_IE_INCORRECT: &str = "MANDATORY_IE_INCORRECT";
pub(super) const OPTIONAL_IE_INCORRECT: &str = "OPTIONAL_IE_INCORRECT";
pub(super) const MANDATORY_QUERY_PARAM_MISSING: &str = "MANDATORY_QUERY_PARAM_MISSING";
pub(super) const MANDATORY_QUERY_PARAM_INCORRECT: &str = "MANDATORY_QUERY_PARAM_INCORRECT";
pub(super) const OPTIONAL_QUERY_PARAM_INCORRECT: &str = "OPTIONAL_QUERY_PARAM_INCORRECT";

/// The makings of a 400 answer. It is short, and never quotes a value, which may be a key.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{detail}")]
pub struct Invalid {
    /// From TS 29.500 §5.2.7.2.
    pub cause: &'static str,
    pub detail: String,
    /// Each `InvalidParam` (TS 29.571) with its reason: a JSON Pointer, `query NAME` or
    /// `{variable}`.
    pub params: Vec<(String, String)>,
}

impl Invalid {
    /// `reason` goes on from the parameter's name: "must be a string".
    pub(super) fn param(cause: &'static str, param: String, reason: String) -> Self {
        Self {
            cause,
            detail: format!("{param} {reason}"),
            params: vec![(param, reason)],
        }
    }

    pub(super) fn whole(reason: &str) -> Self {
        let detail = format!("the value {reason}");
        Self {
            cause: INVALID_MSG_FORMAT,
            detail,
            params: Vec::new(),
        }
    }

    /// The same fault, as that of the parameter whose value was checked.
    pub(super) fn within(self, cause: &'static str, param: String) -> Self {
        Self::param(cause, param, format!("is wrong: {}", self.detail))
    }
}

impl From<JsonError> for Invalid {
    fn from(error: JsonError) -> Self {
        Self {
            cause: INVALID_MSG_FORMAT,
            detail: error.to_string(),
            params: Vec::new(),
        }
    }
}
