//! The patch with which a UDM advances the sequence number at each authentication.

use serde::Deserialize;

use super::Patch;
use crate::base::data::{Commit, DataError, Timestamp};
use crate::functions::nudr::model::Address;
use crate::functions::nudr::subscriptions::is_watched;

/// The longest body that is looked at. It leaves room for some white space.
const BODY_BYTES_MAX: usize = 160;

/// One `replace` of `/sequenceNumber/sqn`, or of `/sequenceNumber` by an object with only `sqn`.
#[derive(Clone, Copy)]
pub struct SqnStep {
    sqn: [u8; 12],
    replaces_object: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Operation<'b, Value> {
    op: &'b str,
    path: &'b str,
    value: Value,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct SequenceNumber<'b> {
    sqn: &'b str,
}

impl SqnStep {
    /// `None` for any other body, sound or not.
    pub fn read(body: &[u8]) -> Option<Self> {
        let body = str::from_utf8(body)
            .ok()
            .filter(|body| body.len() <= BODY_BYTES_MAX)?;
        // serde would also take an array for a struct.
        if memchr::memchr_iter(b'[', body.as_bytes()).count() != 1 {
            return None;
        }
        let replaces_object = memchr::memchr_iter(b'{', body.as_bytes()).count() > 1;
        let sqn = match replaces_object {
            true => replacement::<SequenceNumber<'_>>(body, "/sequenceNumber")?.sqn,
            false => replacement::<&str>(body, "/sequenceNumber/sqn")?,
        };
        let sqn: [u8; 12] = sqn.as_bytes().try_into().ok()?;
        let is_hex = sqn.iter().all(u8::is_ascii_hexdigit);
        is_hex.then_some(Self {
            sqn,
            replaces_object,
        })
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
        let sqn = String::from_utf8_lossy(&self.sqn);
        Patch::Operations(match self.replaces_object {
            true => format!(
                r#"[{{"op":"replace","path":"/sequenceNumber","value":{{"sqn":"{sqn}"}}}}]"#
            ),
            false => {
                format!(r#"[{{"op":"replace","path":"/sequenceNumber/sqn","value":"{sqn}"}}]"#)
            }
        })
    }
}

fn replacement<'b, Value: Deserialize<'b>>(body: &'b str, path: &str) -> Option<Value> {
    let [operation]: [Operation<'b, Value>; 1] = serde_json::from_str(body).ok()?;
    (operation.op == "replace" && operation.path == path).then_some(operation.value)
}
