//! Ordered scans, merged over all layers.

use std::sync::atomic::Ordering::Relaxed;

use smallvec::SmallVec;

use super::View;
use crate::changes::Change;
use crate::key::{KeyBuf, compare_in_space};
use crate::overlay::Run;
use crate::table::{Cursor, KeyValue};
use crate::write::{RangeRecorder, WriteSet, WriteSetRange};
use crate::{KEY_BYTES_MAX, ReadError};

/// A scan that steps over fewer deleted keys than this does not report them.
const REPORTED_SKIPS_MIN: u64 = 64;

/// Entries in ascending order of key. It ends after an error.
pub struct Scan<'a> {
    /// Uncommitted writes, newest first.
    pending: [Option<&'a WriteSet>; 2],
    view: &'a View,
    from: KeyBuf,
    to: KeyBuf,
    /// The spaces that are still to be opened; one is merged at a time.
    spaces: std::ops::Range<u16>,
    /// The layers of the open space that have keys left, newest first, each with its next change.
    heads: SmallVec<[(Change<'a>, Source<'a>); 4]>,
    table: Option<Cursor<'a>>,
    reads_table: bool,
    skipped_deletes: u64,
    recorder: Option<RangeRecorder<'a>>,
}

enum Source<'a> {
    Pending(WriteSetRange<'a>),
    Run(&'a Run, usize),
    Table,
}

impl<'a> Scan<'a> {
    pub(crate) fn new(
        pending: [Option<&'a WriteSet>; 2],
        view: &'a View,
        from: &[u8],
        to: &[u8],
    ) -> Self {
        let first_space = from.first().map_or(0, |&space| space.into());
        let spaces = match to {
            [] => 0..0,
            _ if from >= to => 0..0,
            [space] => first_space..u16::from(*space),
            [space, ..] => first_space..u16::from(*space) + 1,
        };
        Self {
            pending,
            view,
            from: KeyBuf::from_slice(from),
            to: KeyBuf::from_slice(to),
            spaces,
            heads: SmallVec::new(),
            table: None,
            reads_table: true,
            skipped_deletes: 0,
            recorder: None,
        }
    }

    /// Every entry of `view`, the reserved ones too.
    pub(crate) fn everything(view: &'a View, from: &[u8]) -> Self {
        Self::new([None; 2], view, from, &[u8::MAX; KEY_BYTES_MAX + 1])
    }

    /// The public entries of one space that wait for a checkpoint. It cannot fail.
    pub(super) fn of_overlays(view: &'a View, space: u8) -> Self {
        Self {
            reads_table: false,
            ..Self::new([None; 2], view, &[space], &[space.saturating_add(1)])
        }
    }

    pub(crate) fn record_with(&mut self, recorder: RangeRecorder<'a>) {
        self.recorder = Some(recorder);
    }

    fn open_space(&mut self, space: u8) -> Result<(), ReadError> {
        if self.from.first() != Some(&space) {
            self.from = KeyBuf::from_slice(&[space]);
        }
        for writes in self.pending.into_iter().flatten() {
            if writes.has_space(space) {
                self.add_source(Source::Pending(writes.range_from(&self.from)))?;
            }
        }
        let view = self.view;
        for overlay in view.overlays() {
            for run in overlay.runs(space).iter().rev() {
                if let Some(place) = run.first_before(&self.from, &self.to) {
                    self.add_source(Source::Run(run, place))?;
                }
            }
        }
        if self.reads_table && view.table.has_space(space) {
            view.damage.check(&self.from, Ok(None))?;
            self.table = Some(view.table.cursor(&self.from)?);
            self.add_source(Source::Table)?;
        }
        Ok(())
    }

    fn add_source(&mut self, mut source: Source<'a>) -> Result<(), ReadError> {
        let first = source.next(&mut self.table)?;
        if let Some(first) = first.filter(|first| self.is_in_range(first.key)) {
            self.heads.push((first, source));
        }
        Ok(())
    }

    #[inline]
    fn is_in_range(&self, key: &[u8]) -> bool {
        key[0] == self.from[0] && (key[0] < self.to[0] || compare_in_space(key, &self.to).is_lt())
    }

    /// Takes the lowest key's newest change, and moves every layer past that key.
    #[inline]
    fn pop_lowest(&mut self) -> Result<Option<Change<'a>>, ReadError> {
        let lowest = self
            .heads
            .iter()
            .enumerate()
            .min_by(|(_, left), (_, right)| compare_in_space(left.0.key, right.0.key));
        let Some((first, &(lowest, _))) = lowest else {
            return Ok(None);
        };
        for place in (first..self.heads.len()).rev() {
            let (head, source) = &mut self.heads[place];
            if place == first || head.key == lowest.key {
                let next = source.next(&mut self.table)?;
                match next.filter(|next| self.is_in_range(next.key)) {
                    Some(next) => self.heads[place].0 = next,
                    None => drop(self.heads.remove(place)),
                }
            }
        }
        Ok(Some(lowest))
    }

    fn next_entry(&mut self) -> Result<Option<KeyValue<'a>>, ReadError> {
        loop {
            match self.pop_lowest()? {
                Some(Change {
                    key,
                    value: Some(value),
                }) => {
                    if self.reads_table {
                        self.view.damage.check(key, Ok(Some(value)))?;
                    }
                    return Ok(Some((key, value)));
                }
                Some(_) => self.skipped_deletes += 1,
                None => match self.spaces.next() {
                    Some(space) => self.open_space(space as u8)?,
                    None => return Ok(None),
                },
            }
        }
    }
}

impl<'a> Source<'a> {
    #[inline]
    fn next(&mut self, table: &mut Option<Cursor<'a>>) -> Result<Option<Change<'a>>, ReadError> {
        Ok(match self {
            Self::Pending(range) => range.next(),
            Self::Run(run, place) => {
                *place += 1;
                run.change(*place - 1)
            }
            Self::Table => {
                let entry = table.as_mut().map_or(Ok(None), Cursor::next_entry)?;
                entry.map(|(key, value)| Change {
                    key,
                    value: Some(value),
                })
            }
        })
    }
}

impl<'a> Iterator for Scan<'a> {
    type Item = Result<(&'a [u8], &'a [u8]), ReadError>;

    fn next(&mut self) -> Option<Self::Item> {
        let entry = self.next_entry();
        if let (Some(recorder), Ok(entry)) = (&self.recorder, entry) {
            recorder.extend(entry.map(|(key, _)| key), &self.to);
        }
        if let Err(error) = &entry {
            self.view.damage.note(error);
            self.heads.clear();
            self.spaces = 0..0;
        }
        if self.skipped_deletes >= REPORTED_SKIPS_MIN {
            let skipped = std::mem::take(&mut self.skipped_deletes);
            self.view.skipped_deletes.fetch_add(skipped, Relaxed);
        }
        entry.transpose()
    }
}
