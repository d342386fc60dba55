//! Filling the next segment's file with zeros ahead of time, so that no commit waits for that.

use std::io;
use std::sync::Arc;

use super::Log;
use super::segment::Segment;
use crate::disk::{Disk, DiskFile};

/// Among the spares, the one that has never held a record.
pub(super) const PREALLOCATED_NUMBER: u64 = u64::MAX;
/// A smaller file is filled so quickly that a commit can wait for it.
const PREALLOCATED_BYTES_MIN: u64 = 512 << 10;

/// The next segment's file, which the checkpointer fills while commits go on.
pub(crate) struct PreallocatedSegment {
    disk: Arc<dyn Disk>,
    file_bytes: u64,
}

impl PreallocatedSegment {
    pub fn fill(self, pause: &dyn Fn()) -> io::Result<Self> {
        let name = Segment::spare_name(PREALLOCATED_NUMBER);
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
    /// Returns a file to fill if there is no spare, at most once for each segment. The caller
    /// reports the result to [`Log::finish_preallocation`].
    pub fn request_preallocation(&mut self) -> Option<PreallocatedSegment> {
        let number = self.last_segment().number;
        let file_bytes = self.next_segment_bytes();
        let is_wanted = self.spares.is_empty()
            && !self.is_preallocating
            && self.preallocation_requested_in != Some(number)
            && file_bytes >= PREALLOCATED_BYTES_MIN.min(self.settings.segment_bytes);
        is_wanted.then(|| {
            self.preallocation_requested_in = Some(number);
            self.is_preallocating = true;
            let disk = self.settings.disk.clone();
            PreallocatedSegment { disk, file_bytes }
        })
    }

    /// `None` means that filling failed. The log then makes the next segment itself when it needs
    /// it, and a lasting error is reported there.
    pub fn finish_preallocation(&mut self, filled: Option<PreallocatedSegment>) {
        self.is_preallocating = false;
        self.spares
            .extend(filled.map(|segment| (PREALLOCATED_NUMBER, segment.file_bytes)));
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
