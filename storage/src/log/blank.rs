//! Files of zeros, which become segments.

use std::io;
use std::sync::Arc;

use super::Log;
use super::segment::Segment;
use crate::disk::{Disk, DiskFile};

/// Among the spares, the one that has never held a record.
pub(super) const BLANK_NUMBER: u64 = u64::MAX;
/// A smaller file is filled so quickly that a commit can wait for it.
const MIN_BLANK_BYTES: u64 = 512 << 10;

/// A request for the next segment's file, to be filled while commits go on.
pub(crate) struct Blank {
    disk: Arc<dyn Disk>,
    file_bytes: u64,
}

impl Blank {
    pub fn fill(self, pause: &dyn Fn()) -> io::Result<Self> {
        let name = Segment::spare_name(BLANK_NUMBER);
        let file = self.disk.open(&name, true)?;
        let filled = fill_with_zeros(&*file, self.file_bytes, pause).and_then(|()| file.sync());
        if filled.is_err() {
            // The next start removes it if this fails too.
            let _ = self.disk.remove(&name);
        }
        filled.map(|()| self)
    }
}

impl Log {
    /// Asks for a blank if no spare waits, once in a segment. [`Log::end_blank`] answers.
    pub fn ask_for_blank(&mut self) -> Option<Blank> {
        let number = self.last_segment().number;
        let file_bytes = self.next_segment_bytes();
        let is_wanted = self.spares.is_empty()
            && !self.is_blank_pending
            && self.blank_asked_in != Some(number)
            && file_bytes >= MIN_BLANK_BYTES.min(self.settings.segment_bytes);
        is_wanted.then(|| {
            self.blank_asked_in = Some(number);
            self.is_blank_pending = true;
            let disk = self.settings.disk.clone();
            Blank { disk, file_bytes }
        })
    }

    /// Without a blank the log makes the next segment itself, and reports what hinders that.
    pub fn end_blank(&mut self, filled: Option<Blank>) {
        self.is_blank_pending = false;
        self.spares
            .extend(filled.map(|blank| (BLANK_NUMBER, blank.file_bytes)));
    }
}

/// Writes real zeros: after `fallocate` every sync would still have to journal an extent.
pub(super) fn fill_with_zeros(
    file: &dyn DiskFile,
    file_bytes: u64,
    pause: &dyn Fn(),
) -> io::Result<()> {
    // One page at a time, or the page cache holds large folios and writes more for each commit.
    const ZEROS: [u8; 4096] = [0; 4096];
    (0..file_bytes).step_by(ZEROS.len()).try_for_each(|offset| {
        let len = ZEROS.len().min((file_bytes - offset) as usize);
        pause();
        file.write(&ZEROS[..len], offset)
    })
}
