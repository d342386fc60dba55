//! Checks a data directory: its checksums, each value, and that the indexes are exactly what the
//! values give. Checks a backup too.

use std::io::Read;
use std::path::Path;

use anyhow::Result;
use nudra_storage::{Options, ShardId, Store, backup};

use super::sealing::{self, Purpose};
use super::{loss_in, place};
use crate::base::data::{Data, DataError, IndexEntry, Keyring, Reader, Space, Value};
use crate::base::node::Identity;
use crate::functions::nudr;
use crate::operator::import::{OnDamage, Seen, is_derived, is_value, survey};

/// How many disagreements of values and indexes are spelt out. The rest are counted.
const MISMATCHES_MAX: usize = 100;

#[derive(Default)]
pub struct Findings {
    pub shards: usize,
    pub values: u64,
    pub index_entries: u64,
    /// Values whose seal was not checked, for want of the key.
    pub unopened: u64,
    pub fault_count: u64,
}

/// The checks of the indexes, whose results count only if all entries could be read.
#[derive(Default)]
struct IndexCheck {
    /// The index entries that follow from the values so far, and exist.
    accounted_for: u64,
    mismatch_count: u64,
    mismatches: Vec<String>,
}

impl IndexCheck {
    fn mismatch(&mut self, mismatch: String) {
        self.mismatch_count += 1;
        if self.mismatches.len() < MISMATCHES_MAX {
            self.mismatches.push(mismatch);
        }
    }

    fn check(
        &mut self,
        reader: &Reader<'_>,
        shard: ShardId,
        key: &[u8],
        (home, mut entries): (ShardId, Vec<IndexEntry>),
    ) {
        let value = || format!("shard {}, key {}", shard.0, hex::encode(key));
        if home != shard {
            return self.mismatch(format!(
                "{}: the value belongs on shard {}",
                value(),
                home.0
            ));
        }
        entries.sort_unstable();
        entries.dedup();
        let mut wrong = 0;
        for entry in entries {
            let index = reader.shard(entry.shard(shard)).ok();
            let found = index.and_then(|index| index.get(&entry.key).ok()?);
            self.accounted_for += u64::from(found.is_some());
            wrong += u64::from(found != Some(&entry.value));
        }
        if wrong > 0 {
            self.mismatch(format!(
                "{}: index entries that are missing or wrong: {wrong}",
                value()
            ));
        }
    }
}

/// Tells `show` of each fault. It writes nothing.
pub fn verify(
    dir: &Path,
    keyring: Option<Keyring>,
    mut show: impl FnMut(&str),
) -> Result<Findings> {
    let purpose = Purpose::Read {
        needs_key: false,
        salvages: true,
    };
    let (data, _) = sealing::open(dir, Options::default(), keyring, purpose)?;
    let data: &Data = Box::leak(Box::new(data));
    let reader = data.reader();
    let mut findings = Findings {
        shards: data.store.shard_count(),
        ..Findings::default()
    };
    let mut indexes = IndexCheck::default();
    survey(data, (0..=u8::MAX).map(Space), OnDamage::Show, |seen| {
        match seen {
            Seen::Damage(what) => {
                findings.fault_count += 1;
                show(&what);
            }
            Seen::Entry { key, .. } if is_derived(key) => {
                findings.index_entries += u64::from(!nudr::is_follow_up(key));
            }
            Seen::Entry { shard, key, stored } if is_value(key) => {
                findings.values += 1;
                findings.unopened += u64::from(!open_secret(data, key, stored)?);
                indexes.check(&reader, shard, key, place(data, key, stored)?);
            }
            Seen::Entry { .. } => {}
        }
        Ok(())
    })?;
    if findings.fault_count == 0 {
        // No two values give the same entry, so counting finds those that follow from none.
        if let extra @ 1.. = findings.index_entries.saturating_sub(indexes.accounted_for) {
            indexes.mismatch(format!("index entries that follow from no value: {extra}"));
        }
        findings.fault_count = indexes.mismatch_count;
        indexes
            .mismatches
            .iter()
            .for_each(|mismatch| show(mismatch));
    }
    if let Err(error) = Identity::check_stored(dir) {
        findings.fault_count += 1;
        show(&format!("{error:#}"));
    }
    Ok(findings)
}

/// Fails if a backup is damaged. Its faults are the losses that it has a note of.
pub fn verify_file(
    file: impl Read,
    keyring: Option<Keyring>,
    mut show: impl FnMut(&str),
) -> Result<Findings> {
    // Values are opened through a store, so a key needs an empty one.
    let scratch = keyring.is_some().then(tempfile::tempdir).transpose()?;
    let store = scratch
        .as_ref()
        .map(|dir| Store::open(dir.path(), Options::default()));
    let data = store
        .transpose()?
        .map(|(store, _)| Data::new(store, keyring));
    let mut backup = backup::Reader::new(file)?;
    let mut findings = Findings::default();
    let proof_key = sealing::proof_key();
    while let Some((key, stored)) = backup.next_entry()? {
        if let Some(what) = loss_in(key, stored) {
            findings.fault_count += 1;
            show(&what);
            continue;
        }
        let is_proof = *key == *proof_key;
        findings.values += u64::from(!is_proof);
        match &data {
            Some(data) if is_proof => sealing::check_proof(data, stored)?,
            Some(data) => drop(open_secret(data, key, stored)?),
            None => {
                findings.unopened +=
                    u64::from(Space::of(key).may_hold_keys() && Value::is_sealed(stored))
            }
        }
    }
    Ok(findings)
}

/// Checks a value that may hold permanent keys. False if it is sealed and there is no key.
fn open_secret(data: &Data, key: &[u8], stored: &[u8]) -> Result<bool, DataError> {
    if !Space::of(key).may_hold_keys() {
        return Ok(true);
    }
    let is_closed = Value::is_sealed(stored) && data.keyring.is_none();
    match is_closed {
        true => drop(Value::detach(data, key, stored)?),
        false => drop(Value::decode(data, key, stored)?),
    }
    Ok(!is_closed)
}
