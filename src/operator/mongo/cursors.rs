//! Listings that a client takes batch by batch, over any of its connections.

use std::collections::VecDeque;
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::collection::Selection;
use super::error::Result;
use super::fields::Fields;
use super::wire::BSON_BYTES_MAX;
use crate::base::data::Data;
use crate::base::json::Array;

/// Past it, the one that has waited longest is dropped.
const CURSORS_MAX: usize = 256;
/// As Extended JSON, which an array of small numbers makes several times larger in BSON.
const BATCH_BYTES_MAX: usize = BSON_BYTES_MAX / 8;

pub struct Cursor {
    pub selection: Selection,
    pub fields: Fields,
    pub skip: u64,
    pub limit: u64,
}

impl Cursor {
    pub fn batch(&mut self, data: &'static Data, size: u64) -> Result<String> {
        let mut batch = Array::with_capacity(1024);
        let mut room = size.min(self.limit);
        let mut bytes = 0;
        while room > 0
            && bytes < BATCH_BYTES_MAX
            && let Some((_, document)) = self.selection.next(data)?
        {
            if self.skip > 0 {
                self.skip -= 1;
                continue;
            }
            batch.raw(&self.fields.select(&document));
            bytes += document.len();
            room -= 1;
            self.limit -= 1;
        }
        Ok(batch.finish())
    }

    pub fn may_have_more(&self) -> bool {
        self.limit > 0 && self.selection.may_have_more()
    }
}

#[derive(Default)]
pub struct Cursors(Mutex<VecDeque<(i64, Cursor)>>);

impl Cursors {
    fn lock(&self) -> MutexGuard<'_, VecDeque<(i64, Cursor)>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn keep(&self, id: i64, cursor: Cursor) {
        let mut cursors = self.lock();
        if cursors.len() == CURSORS_MAX {
            cursors.pop_front();
        }
        cursors.push_back((id, cursor));
    }

    pub fn take(&self, id: i64) -> Option<Cursor> {
        let mut cursors = self.lock();
        let at = cursors.iter().position(|(own, _)| *own == id)?;
        Some(cursors.remove(at)?.1)
    }
}
