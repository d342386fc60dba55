//! The patch with which a UDM advances the sequence number at each authentication.

use super::Patch;
use crate::base::data::{Commit, DataError, Timestamp};
use crate::functions::nudr::model::Address;
use crate::functions::nudr::subscriptions::is_watched;

/// The text before the SQN and after it, as JSON libraries write it without white space.
type Spelling = [&'static str; 2];

const OF_MEMBER: Spelling = [
    r#"[{"op":"replace","path":"/sequenceNumber/sqn","value":""#,
    r#""}]"#,
];
const OF_OBJECT: Spelling = [
    r#"[{"op":"replace","path":"/sequenceNumber","value":{"sqn":""#,
    r#""}}]"#,
];

/// One `replace` of `/sequenceNumber/sqn`, or of `/sequenceNumber` by an object with only `sqn`.
#[derive(Clone, Copy)]
pub struct SqnStep {
    sqn: [u8; 12],
    replaces_object: bool,
}

impl SqnStep {
    /// `None` for any other body, sound or not.
    pub fn read(body: &[u8]) -> Option<Self> {
        let read = |[before, after]: Spelling, replaces_object| {
            let sqn = body
                .strip_prefix(before.as_bytes())?
                .strip_suffix(after.as_bytes())?;
            let sqn: [u8; 12] = sqn.try_into().ok()?;
            let is_hex = sqn.iter().all(u8::is_ascii_hexdigit);
            is_hex.then_some(Self {
                sqn,
                replaces_object,
            })
        };
        read(OF_MEMBER, false).or_else(|| read(OF_OBJECT, true))
    }

    /// Returns the document's version. `None` if nothing was done, and the step has to be applied
    /// [as a patch](Self::to_patch): someone is to be notified, or the document is unusual.
    pub fn apply(
        &self,
        commit: &mut Commit<'_, '_>,
        address: &Address<'_>,
    ) -> Result<Option<Timestamp>, DataError> {
        if is_watched(commit, address)? {
            return Ok(None);
        }
        commit.set_sqn(&address.key(), &self.sqn, self.replaces_object)
    }

    pub(in crate::functions::nudr) fn to_patch(self) -> Patch {
        let [before, after] = if self.replaces_object {
            OF_OBJECT
        } else {
            OF_MEMBER
        };
        Patch::Operations([before, &String::from_utf8_lossy(&self.sqn), after].concat())
    }
}
