//! Checks a data directory: its checksums, then each value, and that the indexes are exactly
//! what the values give.

use std::path::Path;

use anyhow::Result;
use nudra_storage::{Options, ShardId};

use super::sealing::{self, Purpose};
use super::{is_derived, is_shape, place, staging};
use crate::base::data::{Data, DataError, Keyring, Reader, Value};
use crate::functions::{nudr, nudsf};

/// How many faults are spelt out. The rest are counted.
const FAULTS_MAX: usize = 100;

#[derive(Default)]
pub struct Findings {
    pub shards: usize,
    pub values: u64,
    pub index_entries: u64,
    /// Values whose seal was not checked, for want of the key.
    pub unopened: u64,
    pub fault_count: u64,
    pub faults: Vec<String>,
}

impl Findings {
    fn fault(&mut self, fault: String) {
        self.fault_count += 1;
        if self.faults.len() < FAULTS_MAX {
            self.faults.push(fault);
        }
    }
}

pub fn verify(dir: &Path, keyring: Option<Keyring>) -> Result<Findings> {
    staging::finish(dir)?;
    let shards = nudra_storage::verify(dir)?;
    let mut findings = Findings {
        shards: shards.len(),
        ..Findings::default()
    };
    for report in shards {
        for damage in report.damage {
            findings.fault(format!("shard {}: {damage}", report.shard.0));
        }
    }
    // Opening replays the log, which must not write over damaged pages.
    if findings.fault_count == 0 {
        let options = Options {
            create: false,
            ..Options::default()
        };
        let (data, owners) = sealing::open(dir, options, keyring, Purpose::Copy)?;
        let data = Box::leak(Box::new(data));
        check_values(data, &mut findings)?;
        drop(owners);
        data.store.close()?;
    }
    Ok(findings)
}

fn check_values(data: &'static Data, findings: &mut Findings) -> Result<(), DataError> {
    let reader = data.reader();
    let mut accounted_for = 0;
    for shard in data.store.shards() {
        for entry in reader.shard(shard)?.prefix(&[]) {
            let (key, stored) = entry?;
            if is_derived(key) {
                findings.index_entries += u64::from(!nudr::is_follow_up(key));
            } else if !nudsf::is_transient(key) && !is_shape(key) {
                findings.values += 1;
                let checked =
                    check_value(&reader, shard, key, stored, &mut accounted_for, findings);
                if let Err(fault) = checked {
                    findings.fault(format!(
                        "shard {}, key {}: {fault}",
                        shard.0,
                        hex::encode(key)
                    ));
                }
            }
        }
    }
    // No two values give the same entry, so counting finds those that follow from none.
    if findings.index_entries > accounted_for {
        findings.fault(format!(
            "index entries that follow from no value: {}",
            findings.index_entries - accounted_for
        ));
    }
    Ok(())
}

fn check_value(
    reader: &Reader<'_>,
    shard: ShardId,
    key: &[u8],
    stored: &[u8],
    accounted_for: &mut u64,
    findings: &mut Findings,
) -> Result<()> {
    let data = reader.data;
    if sealing::is_secret(key) {
        let is_closed = Value::is_sealed(stored) && data.keyring.is_none();
        findings.unopened += u64::from(is_closed);
        match is_closed {
            true => drop(Value::detach(data, key, stored)?),
            false => drop(Value::decode(data, key, stored)?),
        }
    }
    let (home, mut entries) = place(data, key, stored)?;
    anyhow::ensure!(home == shard, "the value belongs on shard {}", home.0);
    entries.sort_unstable();
    entries.dedup();
    let mut wrong = 0;
    for entry in entries {
        let found = reader.shard(entry.shard(shard))?.get(&entry.key)?;
        *accounted_for += u64::from(found.is_some());
        wrong += u64::from(found != Some(&entry.value));
    }
    anyhow::ensure!(
        wrong == 0,
        "index entries that are missing or wrong: {wrong}"
    );
    Ok(())
}
