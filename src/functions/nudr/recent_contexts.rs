//! Checking a context's body in full takes a third of its PUT. So each thread keeps a
//! [`Precedent`] for each kind and length that it has met.

use std::cell::RefCell;

use ahash::AHashMap;

use super::model::Kind;
use crate::base::contract::{Invalid, Precedent, Schema};

/// When there are this many, all are forgotten. Those that are common come back at once.
const PRECEDENTS_MAX: usize = 128;
const BODY_BYTES_MAX: usize = 2048;
/// One in this many bodies that fit no precedent becomes one, so that bodies which never repeat
/// cost little more.
const MISSES_PER_PRECEDENT: u8 = 4;

thread_local! {
    static PRECEDENTS: RefCell<AHashMap<(u8, usize), Precedent>> = RefCell::default();
}

/// The same as [`Schema::check`], which `kind` has.
pub(super) fn check(
    kind: Kind,
    schema: Schema,
    body: &[u8],
    max_depth: usize,
) -> Result<String, Invalid> {
    PRECEDENTS.with_borrow_mut(|precedents| {
        let place = (kind as u8, body.len());
        if let Some(text) = precedents.get(&place).and_then(|known| known.admit(body)) {
            return Ok(text.into());
        }
        let text = schema.check(body, max_depth)?;
        let is_normal = text.as_bytes() == body;
        if is_normal && body.len() <= BODY_BYTES_MAX && fastrand::u8(..MISSES_PER_PRECEDENT) == 0 {
            if precedents.len() == PRECEDENTS_MAX {
                precedents.clear();
            }
            precedents.insert(place, Precedent::new(schema, &text));
        }
        Ok(text)
    })
}
