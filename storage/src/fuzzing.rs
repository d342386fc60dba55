//! LogEntry points for fuzz targets. Each takes any bytes, and panics only on a fault of ours.

use crate::log::record::{self, LogEntry, Record};
use crate::{backup, changes};

/// Reads `data` as log records and as a payload, and as the payload of a record that is then
/// damaged.
pub fn log_record(data: &[u8]) {
    const SALT: u64 = 7;
    record::proves_synced(data, SALT, 1);
    Record::decode(data, SALT);
    if changes::is_well_formed(data) {
        let mut encoded = Vec::new();
        changes::iter(data).for_each(|(_, change)| change.encode(&mut encoded));
        assert_eq!(encoded, data);
    }

    let hash = xxhash_rust::xxh3::xxh3_64(data);
    let record = Record {
        entry: LogEntry {
            index: hash >> 8,
            term: hash >> 40,
            kind: hash as u16,
            payload: data,
        },
        place_in_group: (hash >> 16) as u16,
    };
    let mut encoded = Vec::new();
    record.encode(SALT, &mut encoded);
    assert_eq!(Record::decode(&encoded, SALT), Some(record));
    assert_eq!(Record::decode(&encoded, SALT + 1), None);
    let place = hash as usize % encoded.len();
    assert_eq!(Record::decode(&encoded[..place], SALT), None);
    encoded[place] ^= 1 << (hash >> 61);
    // Only the padding may change unnoticed.
    assert!(Record::decode(&encoded, SALT).is_none_or(|decoded| decoded == record));
}

/// Reads `data` as a backup, and as the entries of a backup that is then damaged.
pub fn backup_file(data: &[u8]) {
    let _ = read_backup(data);

    let entries: Vec<_> = data
        .split(|&byte| byte == 0)
        .map(|piece| piece.split_at(piece.len().min(crate::KEY_BYTES_MAX) / 2))
        .map(|(key, value)| (key.to_vec(), value.to_vec()))
        .collect();
    let mut writer = backup::Writer::new(Vec::new()).expect("writes to memory");
    for (key, value) in &entries {
        writer.entry(key, value).expect("writes to memory");
    }
    let mut file = writer.finish().expect("writes to memory");
    assert_eq!(read_backup(&file).ok(), Some(entries));
    let hash = xxhash_rust::xxh3::xxh3_64(data);
    let place = hash as usize % file.len();
    assert!(read_backup(&file[..place]).is_err());
    file[place] ^= 1 << (hash >> 61);
    assert!(read_backup(&file).is_err());
}

type OwnedEntry = (Vec<u8>, Vec<u8>);

fn read_backup(file: &[u8]) -> Result<Vec<OwnedEntry>, backup::Error> {
    let mut reader = backup::Reader::new(file)?;
    let mut entries = Vec::new();
    while let Some((key, value)) = reader.next_entry()? {
        entries.push((key.to_vec(), value.to_vec()));
    }
    Ok(entries)
}
