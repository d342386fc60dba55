//! The commit log: numbered entries in preallocated, recycled files.

mod preallocate;
pub(crate) mod record;
mod recovery;
mod salvage;
mod segment;

use std::io;
use std::ops::Range;
use std::sync::Arc;

pub(crate) use preallocate::PreallocatedSegment;
use preallocate::{PREALLOCATED_NUMBER, fill_with_zeros};
use record::Record;
pub(crate) use record::{KIND_CHANGES, LogEntry};
use segment::Segment;

use crate::WriteError;
use crate::disk::{Disk, DiskFile};
use crate::error::damage;

/// Segments start at this size and double, so that a small store stays small.
const FIRST_SEGMENT_BYTES: u64 = 64 << 10;
/// The write buffer is given back after a larger append.
const KEPT_BUFFER_BYTES_MAX: usize = 2 << 20;
/// The most entries of one append, which a record's header must be able to count.
pub(crate) const GROUP_ENTRIES_MAX: usize = u16::MAX as usize;

#[derive(Clone)]
pub(crate) struct LogSettings {
    pub disk: Arc<dyn Disk>,
    pub seed: u64,
    pub segment_bytes: u64,
    pub spares_max: usize,
}

pub(crate) struct Log {
    settings: LogSettings,
    /// In order, and no two hold the same index. Never empty, so that a deleted log is noticed.
    segments: Vec<Segment>,
    /// The last segment's file, unless bytes of unknown meaning may follow its last record.
    appendable: Option<Box<dyn DiskFile>>,
    /// Numbers and sizes of files that wait to be used again.
    spares: Vec<(u64, u64)>,
    /// The last segment during which a [`PreallocatedSegment`] was asked for.
    preallocation_requested_in: Option<u64>,
    is_preallocating: bool,
    /// Set by a failed sync. The kernel may have dropped the dirty pages, so a later success
    /// would vouch for records that are gone.
    stopped: Option<WriteError>,
    buffer: Vec<u8>,
}

impl Log {
    /// Makes the empty log of a new shard.
    pub fn create(disk: &dyn Disk, seed: u64) -> io::Result<()> {
        let segment = Segment::empty(0, 1);
        crate::disk::replace_file(disk, &Segment::name(0), &segment.encode_header(seed))
    }

    pub fn next_index(&self) -> u64 {
        self.last_segment().next_index()
    }

    pub fn file_bytes(&self) -> u64 {
        let live = self.segments.iter().map(|segment| segment.file_bytes);
        live.chain(self.spares.iter().map(|&(_, size)| size)).sum()
    }

    /// The highest index that must be dropped for the rest to take about `bytes`.
    pub fn index_beyond(&self, bytes: u64) -> u64 {
        let mut newer_bytes = 0;
        let oldest_kept = self.segments.iter().rfind(|segment| {
            newer_bytes += segment.file_bytes;
            newer_bytes >= bytes
        });
        oldest_kept.map_or(0, |segment| segment.first_index.saturating_sub(1))
    }

    /// Writes `entries`, which continue the log, with one sync.
    pub fn append(&mut self, entries: &[LogEntry<'_>]) -> Result<(), WriteError> {
        assert!(entries.len() <= GROUP_ENTRIES_MAX);
        let sizes = entries
            .iter()
            .map(|entry| Record::encoded_len(entry.payload) as u64);
        self.reserve(sizes.clone().sum())?;
        debug_assert!(self.stopped.is_none(), "nothing follows a failed sync");
        let segment = self.segments.last_mut().expect("never empty");
        let start = segment.offset_of(segment.next_index());
        self.buffer.clear();
        for (place_in_group, &entry) in (0..).zip(entries) {
            assert_eq!(
                entry.index,
                segment.next_index() + u64::from(place_in_group)
            );
            let record = Record {
                entry,
                place_in_group,
            };
            record.encode(segment.salt(self.settings.seed), &mut self.buffer);
        }

        let file = self.appendable.take().expect("just reserved");
        let written = file.write(&self.buffer, start);
        if self.buffer.capacity() > KEPT_BUFFER_BYTES_MAX {
            self.buffer = Vec::new();
        }
        written?;
        if let Err(error) = file.sync() {
            return Err(self.stop(error));
        }
        self.appendable = Some(file);
        segment.ends.extend(sizes.scan(start, |end, size| {
            *end += size;
            Some(*end)
        }));
        debug_assert!(
            segment.offset_of(segment.next_index()) <= segment.file_bytes,
            "records stay within the allocated file"
        );
        Ok(())
    }

    pub fn fits(&self, bytes: u64) -> bool {
        let last = self.last_segment();
        self.appendable.is_some() && last.offset_of(last.next_index()) + bytes <= last.file_bytes
    }

    /// Makes sure that `bytes` can be appended without the file system allocating anything.
    pub fn reserve(&mut self, bytes: u64) -> Result<(), WriteError> {
        if self.fits(bytes) {
            return Ok(());
        }
        let needed = segment::HEADER_BYTES as u64 + bytes;
        let wanted = needed.max(self.next_segment_bytes());
        self.start_segment(self.next_index(), needed, wanted)
    }

    fn next_segment_bytes(&self) -> u64 {
        let doubled = (self.last_segment().file_bytes * 2).max(FIRST_SEGMENT_BYTES);
        doubled.min(self.settings.segment_bytes)
    }

    /// Ends the last segment, so that [`Log::drop_through`] can remove every entry so far.
    pub fn roll(&mut self) -> Result<(), WriteError> {
        if self.last_segment().file_bytes == segment::HEADER_BYTES as u64 {
            return self.check_running();
        }
        self.restart_at(self.next_index())
    }

    /// Makes `index` the next index: cuts off the entries from there on, or skips ahead to it.
    pub fn restart_at(&mut self, index: u64) -> Result<(), WriteError> {
        let header = segment::HEADER_BYTES as u64;
        self.start_segment(index, header, header)
    }

    /// Passes the entries in `range` to `visit` until it returns false.
    pub fn read(
        &self,
        range: Range<u64>,
        mut visit: impl FnMut(LogEntry<'_>) -> bool,
    ) -> io::Result<()> {
        let mut bytes = Vec::new();
        for segment in &self.segments {
            let wanted = range.start.max(segment.first_index)..range.end.min(segment.next_index());
            if wanted.is_empty() {
                continue;
            }
            let name = Segment::name(segment.number);
            let file = self.settings.disk.open(&name, false)?;
            for index in wanted {
                let start = segment.offset_of(index);
                bytes.resize((segment.offset_of(index + 1) - start) as usize, 0);
                file.read(&mut bytes, start)?;
                let record = Record::decode(&bytes, segment.salt(self.settings.seed))
                    .ok_or_else(|| damage(format!("entry {index} in {name} is unreadable")))?;
                if !visit(record.entry) {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    /// Gives up the files that hold no entry after `index`.
    pub fn drop_through(&mut self, index: u64) -> Result<(), WriteError> {
        self.check_running()?;
        let mut recycled = Vec::new();
        let result = self.retire_segments(index, &mut recycled);
        // A file may be overwritten only once it can no longer come back under its old name.
        if !recycled.is_empty() {
            self.sync_directory()?;
            self.spares.append(&mut recycled);
        }
        Ok(result?)
    }

    fn retire_segments(&mut self, index: u64, recycled: &mut Vec<(u64, u64)>) -> io::Result<()> {
        let LogSettings { disk, .. } = &self.settings;
        while let [oldest, next, ..] = &self.segments[..]
            && next.first_index <= index + 1
        {
            debug_assert!(oldest.next_index() <= index + 1, "no later entry is lost");
            let name = Segment::name(oldest.number);
            if oldest.file_bytes == self.settings.segment_bytes
                && self.spares.len() + recycled.len() < self.settings.spares_max
            {
                disk.rename(&name, &Segment::spare_name(oldest.number))?;
                recycled.push((oldest.number, oldest.file_bytes));
            } else {
                disk.remove(&name)?;
            }
            self.segments.remove(0);
        }
        Ok(())
    }

    /// Deletes the spare files, and with them the old values that they still hold.
    pub fn remove_spares(&mut self) -> io::Result<()> {
        self.remove_spares_if(|_| true)
    }

    /// Deletes the spare files but for the preallocated one, which holds no old values.
    pub fn remove_used_spares(&mut self) -> io::Result<()> {
        self.remove_spares_if(|number| number != PREALLOCATED_NUMBER)
    }

    fn remove_spares_if(&mut self, goes: impl Fn(u64) -> bool) -> io::Result<()> {
        let disk = &self.settings.disk;
        let mut going = self.spares.extract_if(.., |&mut (number, _)| goes(number));
        going.try_for_each(|(number, _)| disk.remove(&Segment::spare_name(number)))
    }

    /// Starts a segment of at least `needed` bytes. It gets its name only when it is complete.
    fn start_segment(
        &mut self,
        first_index: u64,
        needed: u64,
        wanted: u64,
    ) -> Result<(), WriteError> {
        self.check_running()?;
        let number = self.last_segment().number + 1;
        let spare = self
            .spares
            .pop_if(|&mut (_, size)| wanted > segment::HEADER_BYTES as u64 && size >= needed);
        let (draft_number, file_bytes) = spare.unwrap_or((number, wanted));
        let draft = Segment::spare_name(draft_number);
        let segment = Segment {
            number,
            first_index,
            file_bytes,
            ends: Vec::new(),
        };
        let disk = &*self.settings.disk;
        let prepare = || {
            let file = disk.open(&draft, spare.is_none())?;
            if spare.is_none() {
                fill_with_zeros(&*file, file_bytes, &|| {})?;
            }
            file.write(&segment.encode_header(self.settings.seed), 0)?;
            file.sync()?;
            disk.rename(&draft, &Segment::name(number))?;
            io::Result::Ok(file)
        };
        let file = prepare().inspect_err(|_| {
            // Nothing depends on the draft, and the next start removes it if this fails too.
            let _ = disk.remove(&draft);
        })?;
        self.sync_directory()?;
        self.appendable = Some(file);
        self.push_segment(segment);
        Ok(())
    }

    /// Adds a segment, which overrides the earlier ones from its first index on.
    fn push_segment(&mut self, segment: Segment) {
        for earlier in &mut self.segments {
            let kept = segment.first_index.saturating_sub(earlier.first_index);
            earlier.ends.truncate(kept as usize);
            earlier.first_index = earlier.first_index.min(segment.first_index);
        }
        self.segments.push(segment);
        debug_assert!(
            self.segments.is_sorted_by(|earlier, later| {
                earlier.number < later.number && earlier.next_index() <= later.first_index
            }),
            "segments ascend and do not overlap"
        );
    }

    fn last_segment(&self) -> &Segment {
        self.segments.last().expect("never empty")
    }

    fn sync_directory(&mut self) -> Result<(), WriteError> {
        self.settings.disk.sync().map_err(|error| self.stop(error))
    }

    pub fn check_running(&self) -> Result<(), WriteError> {
        self.stopped.clone().map_or(Ok(()), Err)
    }

    fn stop(&mut self, error: io::Error) -> WriteError {
        let cause = format!("a sync of the log failed ({error}); writes need a restart");
        let error = WriteError::Io(Arc::new(io::Error::other(cause)));
        self.appendable = None;
        self.stopped.insert(error).clone()
    }
}
