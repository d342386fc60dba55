//! What can be wrong with a node.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Peers exchange these. Those up to [`Symptom::FailingDisk`] are in the order in which they count
/// against a leader; the rest only keep a node from being ready.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Symptom {
    /// Another symptom has only just ended.
    Recovering,
    SlowLinks,
    SlowDisk,
    /// It is connected with fewer voters than another voter is.
    MissingLinks,
    Damaged,
    /// Its disk is full or hung, or refuses writes.
    FailingDisk,
    /// It is no member yet, or is meant to vote and does not yet.
    Joining,
    NoMajority,
    /// It reaches the others, but they do not reach it.
    Unreachable,
    NoLeader,
    Behind,
}

impl Symptom {
    /// Each with its name in metrics and in JSON.
    pub const NAMES: &[(Self, &str)] = &[
        (Self::Recovering, "recovering"),
        (Self::SlowLinks, "slow_links"),
        (Self::SlowDisk, "slow_disk"),
        (Self::MissingLinks, "missing_links"),
        (Self::Damaged, "damaged"),
        (Self::FailingDisk, "failing_disk"),
        (Self::Joining, "joining"),
        (Self::NoMajority, "no_majority"),
        (Self::Unreachable, "unreachable"),
        (Self::NoLeader, "no_leader"),
        (Self::Behind, "behind"),
    ];

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize].1
    }

    pub(super) fn because(self, detail: impl Into<String>) -> Finding {
        Finding {
            symptom: self,
            detail: detail.into(),
        }
    }
}

/// A symptom, and what shows it.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Finding {
    pub symptom: Symptom,
    /// In words for the operator.
    pub detail: String,
}

impl fmt::Display for Finding {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} ({})", self.detail, self.symptom.name())
    }
}
