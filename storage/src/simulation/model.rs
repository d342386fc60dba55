//! What the shards must hold, given what was acknowledged.
//!
//! Every job stores its id in its shard's head key and notes the id that it found there. So the
//! head names the exact history that a shard has kept, and replaying that on a map gives the data.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use crate::bytes::u64_at;
use crate::{Read, ShardId, Transaction, WriteError};

const HEAD: &[u8] = &[0];

type Entries = BTreeMap<Vec<u8>, Vec<u8>>;
type Write = (ShardId, Vec<u8>, Option<Vec<u8>>);

#[derive(Default)]
pub struct Model {
    /// By id: the job before it on its shard, and its writes.
    jobs: BTreeMap<u64, (Option<u64>, Vec<Write>)>,
    /// Jobs that were acknowledged, or whose writes someone has seen.
    promised: BTreeSet<u64>,
    /// Jobs whose error said that nothing was written.
    refused: BTreeSet<u64>,
}

pub fn head(shard: &dyn Read) -> Option<u64> {
    shard.get(HEAD).unwrap().and_then(|id| u64_at(id, 0))
}

impl Model {
    /// The body of job `id`. Some jobs only read, and return what they saw as their `Err`.
    pub fn run_job(
        &mut self,
        transaction: &mut Transaction<'_>,
        id: u64,
        shard_count: u16,
    ) -> Result<(), Option<u64>> {
        let mut rng = Rng::with_seed(id);
        let here = transaction.shard();
        let before = head(transaction);
        let mut writes = vec![(here, HEAD.to_vec(), Some(id.to_le_bytes().to_vec()))];
        for _ in 0..rng.usize(..6) {
            let elsewhere = (rng.u8(..4) == 0).then(|| ShardId(rng.u16(..shard_count)));
            let key = vec![rng.u8(1..4), here.0 as u8, rng.u8(..40)];
            let value = vec![id as u8; [0, 30, 200, 2500][rng.usize(..7) / 2]];
            writes.push((
                elsewhere.unwrap_or(here),
                key,
                (rng.u8(..4) > 0).then_some(value),
            ));
        }
        for (shard, key, value) in &writes {
            match value {
                Some(value) => transaction.put_on(*shard, key, value),
                None => transaction.delete_on(*shard, key),
            }
        }
        if rng.u8(..8) == 0 {
            return Err(before);
        }
        self.jobs.insert(id, (before, writes));
        Ok(())
    }

    pub fn note_outcome(&mut self, id: u64, outcome: Result<Result<(), Option<u64>>, WriteError>) {
        match outcome {
            Ok(Ok(())) => self.note_seen(Some(id)),
            Ok(Err(seen)) => self.note_seen(seen),
            Err(WriteError::Io(_) | WriteError::OutcomeUnknown) => {}
            Err(WriteError::Panicked) => std::process::abort(),
            Err(_) => drop(self.refused.insert(id)),
        }
    }

    pub fn note_seen(&mut self, id: Option<u64>) {
        self.promised.extend(id);
    }

    pub fn promised_count(&self) -> usize {
        self.promised.len()
    }

    /// Checks shards that have no job or intent under way.
    pub fn check(&mut self, shards: &[&dyn Read]) -> Result<(), String> {
        let mut expected = vec![Entries::new(); shards.len()];
        let mut kept = BTreeSet::new();
        for shard in shards {
            let history: Vec<_> =
                std::iter::successors(head(*shard), |id| self.jobs[id].0).collect();
            for (target, key, value) in history.iter().rev().flat_map(|id| &self.jobs[id].1) {
                match value {
                    Some(value) => expected[target.index()].insert(key.clone(), value.clone()),
                    None => expected[target.index()].remove(key),
                };
            }
            kept.extend(history);
        }
        if let Some(lost) = self.promised.difference(&kept).next() {
            return Err(format!("job {lost} was acknowledged or seen, and is lost"));
        }
        if let Some(ghost) = self.refused.intersection(&kept).next() {
            return Err(format!("job {ghost} was refused, and is there"));
        }
        for (shard, expected) in shards.iter().zip(expected) {
            let expected = expected
                .iter()
                .map(|(key, value)| Ok((&key[..], &value[..])));
            if !shard.prefix(&[]).eq(expected) {
                return Err("a shard holds part of a job".into());
            }
        }
        self.promised = kept;
        Ok(())
    }
}
