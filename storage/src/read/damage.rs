//! What is known to be wrong with a shard's table. It lasts until that table is replaced.

use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};

use parking_lot::RwLock;

use crate::ReadError;
use crate::table::{Defect, Unreliable};

/// Further ranges widen the last one.
const UNRELIABLE_RANGES_MAX: usize = 256;

#[derive(Default)]
pub(crate) struct Damage {
    /// The first that was met.
    cause: OnceLock<String>,
    has_ranges: AtomicBool,
    ranges: RwLock<Vec<Unreliable>>,
    /// Set if the shard was opened without some of its log.
    pub lost_writes: OnceLock<String>,
}

impl Damage {
    pub fn cause(&self) -> Option<&str> {
        self.cause.get().map(String::as_str)
    }

    #[cold]
    pub fn note(&self, cause: &dyn std::fmt::Display) {
        self.cause.get_or_init(|| cause.to_string());
    }

    pub fn note_defect(&self, defect: &Defect) {
        if let Some(found) = &defect.unreliable {
            let mut ranges = self.ranges.write();
            let is_full = ranges.len() >= UNRELIABLE_RANGES_MAX;
            let is_known = ranges.contains(found);
            match ranges.last_mut() {
                _ if is_known => {}
                Some(last) if is_full => {
                    last.keys.from = (&last.keys.from).min(&found.keys.from).clone();
                    last.keys.to = (&last.keys.to).max(&found.keys.to).clone();
                    last.includes_values |= found.includes_values;
                }
                _ => ranges.push(found.clone()),
            }
            self.has_ranges.store(true, Release);
        }
        self.note(&defect.cause);
    }

    /// Passes on the table's answer for `key`, unless known damage may have made it wrong.
    #[inline]
    pub fn check<'v>(
        &self,
        key: &[u8],
        found: Result<Option<&'v [u8]>, ReadError>,
    ) -> Result<Option<&'v [u8]>, ReadError> {
        if found.is_err() || self.has_ranges.load(Acquire) {
            return self.check_slowly(key, found);
        }
        found
    }

    #[cold]
    fn check_slowly<'v>(
        &self,
        key: &[u8],
        found: Result<Option<&'v [u8]>, ReadError>,
    ) -> Result<Option<&'v [u8]>, ReadError> {
        let found = found.inspect_err(|error| self.note(error))?;
        let ranges = self.ranges.read();
        let doubt = ranges
            .iter()
            .find(|range| (found.is_none() || range.includes_values) && range.keys.contains(key));
        doubt.map_or(Ok(found), |range| {
            Err(ReadError::Damaged { page: range.page })
        })
    }
}
