//! Reading the log at the start.
//!
//! | first entry that is unreadable | meaning |
//! |---|---|
//! | a later segment starts after it | damage: a segment starts only after all before it is synced |
//! | a later record was written after its sync | damage |
//! | otherwise | the end of the log, or a torn tail that was never acknowledged |

use std::io;

use super::record::{self, LogEntry, Record};
use super::segment::{self, Segment};
use super::{Log, LogSettings};
use crate::disk;
use crate::error::damage;

impl Log {
    /// Passes every entry after `floor` to `visit`. Writes nothing: see [`Log::sync_recovered`].
    pub fn recover(
        settings: LogSettings,
        floor: u64,
        mut visit: impl FnMut(LogEntry<'_>) -> io::Result<()>,
    ) -> io::Result<Self> {
        let mut log = Self::unread(settings);
        for number in log.segment_numbers()? {
            let segment = log.read_header(number)?;
            log.push_segment(segment);
        }

        // Older files are leftovers of an interrupted removal, and may have gaps between them.
        let first_needed = log
            .segments
            .iter()
            .rposition(|segment| segment.first_index <= floor + 1)
            .ok_or_else(|| damage(format!("the log file with entry {} is missing", floor + 1)))?;
        for place in first_needed..log.segments.len() {
            log.read_entries(place, |entry| {
                if entry.index > floor {
                    visit(entry)?;
                }
                Ok(())
            })?;
        }
        Ok(log)
    }

    /// Makes what [`Log::recover`] found durable, as it is about to be shown to readers.
    ///
    /// After a kill the last records may lie only in the page cache, and after a failed sync they
    /// may lie there marked as clean, so they are written again.
    pub fn sync_recovered(&mut self) -> io::Result<()> {
        let LogSettings { disk, seed, .. } = &self.settings;
        let last = self.last_segment();
        if let Some(last_index) = (last.first_index..last.next_index()).last() {
            let file = disk.open(&Segment::name(last.number), false)?;
            let read_from = |index| {
                let start = last.offset_of(index);
                let mut bytes = vec![0; (last.offset_of(last_index + 1) - start) as usize];
                file.read(&mut bytes, start).map(|()| bytes)
            };
            let group_start = Record::decode(&read_from(last_index)?, last.salt(*seed))
                .map(|record| last_index - u64::from(record.place_in_group))
                .ok_or_else(|| damage("the log changed while it was read"))?;
            file.write(&read_from(group_start)?, last.offset_of(group_start))?;
            file.sync()?;
        }
        for name in disk.list()? {
            if name.starts_with(segment::SPARE_PREFIX) {
                disk.remove(&name)?;
            }
        }
        disk.sync()
    }

    pub(super) fn unread(settings: LogSettings) -> Self {
        Self {
            settings,
            segments: Vec::new(),
            appendable: None,
            spares: Vec::new(),
            preallocation_requested_in: None,
            is_preallocating: false,
            stopped: None,
            buffer: Vec::new(),
        }
    }

    pub(super) fn segment_numbers(&self) -> io::Result<Vec<u64>> {
        let names = self.settings.disk.list()?;
        let mut numbers: Vec<u64> = names
            .iter()
            .filter_map(|name| Segment::number_in(name))
            .collect();
        numbers.sort_unstable();
        Ok(numbers)
    }

    pub(super) fn read_header(&self, number: u64) -> io::Result<Segment> {
        let name = Segment::name(number);
        let file = self.settings.disk.open_to_read(&name)?;
        let file_bytes = file.size()?;
        let mut header = vec![0; segment::HEADER_BYTES.min(file_bytes as usize)];
        file.read(&mut header, 0)?;
        Segment::decode_header(&header, self.settings.seed, file_bytes)
            .filter(|segment| segment.number == number)
            .ok_or_else(|| damage(format!("the header of {name} is unreadable")))
    }

    fn read_entries(
        &mut self,
        place: usize,
        mut visit: impl FnMut(LogEntry<'_>) -> io::Result<()>,
    ) -> io::Result<()> {
        let end = self.segments.get(place + 1).map(|next| next.first_index);
        let segment = &mut self.segments[place];
        let name = Segment::name(segment.number);
        let salt = segment.salt(self.settings.seed);
        let bytes = disk::read_file(&*self.settings.disk, &name)?;
        let mut offset = segment::HEADER_BYTES;
        while Some(segment.next_index()) != end {
            let index = segment.next_index();
            let rest = bytes.get(offset..).unwrap_or_default();
            match Record::decode(rest, salt).filter(|record| record.entry.index == index) {
                Some(Record { entry, .. }) => {
                    visit(entry)?;
                    offset += Record::encoded_len(entry.payload);
                    segment.ends.push(offset as u64);
                }
                None if end.is_some() || record::proves_synced(rest, salt, index) => {
                    return Err(damage(format!(
                        "entry {index} at byte {offset} of {name} was acknowledged, but is unreadable or missing"
                    )));
                }
                None => break,
            }
        }
        Ok(())
    }
}
