//! Suspends and resumes subscribers. What a suspension withholds is up to `nudr::suspension`.

use nudra_storage::Read;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::profiles;
use crate::base::contract::Cause;
use crate::base::data::{Commit, Data, DataError, Space};
use crate::base::message::Problem;
use crate::base::node::Node;
use crate::functions::nudr;
use crate::functions::nudr::model::subscriber_entries;

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
pub struct Suspension {
    /// The SUPI of the card that a swap put in this one's place.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub replaced_by: Option<String>,
    /// Until that swap is done: the GPSIs that this card has given up.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub moving_gpsis: Option<Vec<String>>,
}

impl Suspension {
    pub fn load(data: &Data, shard: &dyn Read, supi: &str) -> Result<Option<Self>, DataError> {
        profiles::load(
            data,
            shard,
            &subscriber_entries::key(Space::SUSPENDED, supi),
        )
    }

    pub fn store(
        &self,
        node: &'static Node,
        commit: &mut Commit<'_, '_>,
        supi: &str,
    ) -> Result<(), Problem> {
        write(node, commit, supi, Some(&json!(self).to_string()))
    }

    /// Fails while a swap is unfinished, whose numbers are stored nowhere else.
    pub fn require_no_swap(&self, supi: &str) -> Result<(), Problem> {
        match (&self.replaced_by, &self.moving_gpsis) {
            (Some(new), Some(_)) => Err(Problem::new(
                Cause::Conflict,
                format!("the swap of {supi} for {new} was cut off; repeat it first"),
            )),
            _ => Ok(()),
        }
    }
}

/// Suspends or resumes a subscriber, unless it is so already.
pub fn set(
    node: &'static Node,
    commit: &mut Commit<'_, '_>,
    supi: &str,
    suspended: bool,
) -> Result<(), Problem> {
    match Suspension::load(commit.data, commit.read(), supi)? {
        None if suspended => Suspension::default().store(node, commit, supi),
        Some(suspension) if !suspended => {
            suspension.require_no_swap(supi)?;
            write(node, commit, supi, None)
        }
        _ => Ok(()),
    }
}

pub(super) fn write(
    node: &'static Node,
    commit: &mut Commit<'_, '_>,
    supi: &str,
    body: Option<&str>,
) -> Result<(), Problem> {
    let mut written = Ok(());
    nudr::suspension::change(node, commit, supi, |commit| {
        written = subscriber_entries::write(commit, Space::SUSPENDED, supi, body);
    })?;
    Ok(written?)
}
