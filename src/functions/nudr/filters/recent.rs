//! The subscribers of a plan have the same `sm-data`, and a core asks for the same slice and DNN
//! of it. So each thread remembers what its last filters have left of such documents.

use std::borrow::Cow;
use std::cell::RefCell;

use ahash::AHashMap;
use xxhash_rust::xxh3::xxh3_64;

use super::{Narrowed, Narrowing};
use crate::base::contract::Query;
use crate::base::data::DataError;
use crate::base::message::Validators;
use crate::functions::nudr::model::Kind;

/// When there are this many, all are forgotten. Those that are common come back at once.
const OUTCOMES_MAX: usize = 256;
const DOCUMENT_BYTES_MAX: usize = 4096;
/// One in this many new outcomes is kept, so that documents which never repeat cost little more.
const MISSES_PER_OUTCOME: u8 = 4;

struct Outcome {
    kind: Kind,
    keeps_shared_ids: bool,
    query: Query,
    document: Box<str>,
    narrowed: Option<Box<str>>,
}

thread_local! {
    static OUTCOMES: RefCell<AHashMap<u64, Outcome>> = RefCell::default();
}

impl Narrowing<'_> {
    /// What `narrow` makes of `text`, which it is given only if that is not known.
    pub(super) fn remembering<'t>(
        &self,
        kind: Kind,
        text: Cow<'t, str>,
        validators: &mut Validators,
        narrow: impl for<'d> Fn(Cow<'d, str>, &mut Validators) -> Result<Narrowed<'d>, DataError>,
    ) -> Result<Narrowed<'t>, DataError> {
        if self.query.is_empty() || text.len() > DOCUMENT_BYTES_MAX {
            return narrow(text, validators);
        }
        let hash = xxh3_64(text.as_bytes()) ^ self.query.digest();
        let is_same = |known: &&Outcome| {
            (known.kind, known.keeps_shared_ids) == (kind, self.keeps_shared_ids)
                && known.query == *self.query
                && *known.document == *text
        };
        let known = OUTCOMES.with_borrow(|outcomes| {
            let known = outcomes.get(&hash).filter(is_same)?;
            Some(
                known
                    .narrowed
                    .as_deref()
                    .map(|text| Cow::Owned(text.into())),
            )
        });
        if let Some(narrowed) = known {
            return Ok(narrowed);
        }
        let document = (fastrand::u8(..MISSES_PER_OUTCOME) == 0).then(|| Box::from(&*text));
        let own_validators = *validators;
        let narrowed = narrow(text, validators)?;
        // Other validators show that shared data has been read, which may change.
        if let Some(document) = document.filter(|_| *validators == own_validators) {
            let outcome = Outcome {
                kind,
                keeps_shared_ids: self.keeps_shared_ids,
                query: self.query.clone(),
                document,
                narrowed: narrowed.as_deref().map(Box::from),
            };
            OUTCOMES.with_borrow_mut(|outcomes| {
                if outcomes.len() == OUTCOMES_MAX {
                    outcomes.clear();
                }
                outcomes.insert(hash, outcome);
            });
        }
        Ok(narrowed)
    }
}
