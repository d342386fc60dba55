//! Reading what is left of a damaged log.

use std::collections::BTreeMap;
use std::io;

use super::record::{ALIGNMENT, LogEntry, Record};
use super::segment::{self, Segment};
use super::{Log, LogSettings};
use crate::disk;

impl Log {
    /// Passes every readable entry after `floor` to `visit`, in order and whatever is missing
    /// between them. The result holds no entries, and must not be written to.
    pub fn salvage(
        settings: LogSettings,
        floor: u64,
        mut visit: impl FnMut(LogEntry<'_>),
    ) -> io::Result<Self> {
        let mut entries = BTreeMap::new();
        let mut log = Self::unread(settings);
        let LogSettings { disk, seed, .. } = &log.settings;
        for number in log.segment_numbers()? {
            let bytes = disk::read_file(&**disk, &Segment::name(number)).unwrap_or_default();
            if let Ok(segment) = log.read_header(number) {
                entries.split_off(&segment.first_index);
            }
            let salt = Segment::empty(number, 0).salt(*seed);
            let mut offset = segment::HEADER_BYTES;
            while offset < bytes.len() {
                let Some(Record { entry, .. }) = Record::decode(&bytes[offset..], salt) else {
                    offset += ALIGNMENT;
                    continue;
                };
                offset += Record::encoded_len(entry.payload);
                if entry.index > floor {
                    entries.insert(
                        entry.index,
                        (entry.term, entry.kind, entry.payload.to_vec()),
                    );
                }
            }
        }
        for (index, (term, kind, payload)) in entries {
            visit(LogEntry {
                index,
                term,
                kind,
                payload: &payload,
            });
        }
        log.segments.push(Segment::empty(0, floor + 1));
        Ok(log)
    }
}
