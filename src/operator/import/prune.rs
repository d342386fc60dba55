//! Finds the stored subscribers that an import lacks, and removes them if that is asked and safe.

use super::Error;
use super::intake::Intake;
use super::review::names_subscriber;
use super::spool::Spool;
use crate::base::contract::Cause;
use crate::base::data::{Data, DataError, Key};
use crate::base::node::Node;
use crate::functions::nudr::model::{StoredDocument, USER_SPACES};
use crate::functions::nudr::provision;
use crate::operator::provisioning::identity::is_supi;
use crate::operator::provisioning::notes::Cases;
use crate::operator::provisioning::subscribers::concurrently;

/// How many SUPIs are in memory while they are removed.
const BATCH_MAX: usize = 4096;

pub struct Lacking {
    supis: Spool,
    cases: Cases,
}

impl Lacking {
    /// Runs before the import writes, so that it spares whoever is added meanwhile.
    pub fn find(intake: &mut Intake) -> Result<Self, Error> {
        let data = &intake.node.data;
        let mut lacking = Self {
            supis: Spool::new(data.store.dir()),
            cases: Cases::default(),
        };
        let mut stored = stored_supis(data)?;
        if stored.is_empty() {
            return Ok(lacking);
        }
        // Both come in the order of their SUPIs.
        let mut stored = stored.groups()?;
        let mut input = intake.subscribers.groups()?;
        let mut named = input.next()?;
        while let Some(supi) = stored.next()? {
            while named.as_ref().is_some_and(|named| named.key < supi.key) {
                named = input.next()?;
            }
            if !named
                .as_ref()
                .is_some_and(|named| named.key == supi.key && names_subscriber(named))
            {
                lacking.supis.push(&supi.key, &[])?;
                lacking.cases.add(supi.name());
            }
        }
        Ok(lacking)
    }

    /// Runs after the import has written, when all its faults are known.
    pub fn count_or_prune(mut self, intake: &mut Intake, prune: bool) -> Result<(), Error> {
        let report = &mut intake.report;
        report.lacking_subscribers = self.cases.count;
        let fate = match self.cases.count {
            0 => return Ok(()),
            // A line that could not be read may name any of them.
            _ if report.fault_count > 0 => {
                "not removed, even by --prune, as the input has an error"
            }
            _ if report.subscribers == 0 => {
                "not removed, even by --prune, as the input has no subscriber"
            }
            _ if prune && report.imported => {
                self.remove(intake.node)?;
                report.pruned = true;
                "removed"
            }
            _ => "--prune would remove",
        };
        let count = self.cases.count;
        let cases = self.cases;
        let plural = if count == 1 { "" } else { "s" };
        let note = format!("the input lacks {count} stored subscriber{plural}; {fate}: {cases}");
        report.notes.push(note);
        Ok(())
    }

    fn remove(&mut self, node: &'static Node) -> Result<(), Error> {
        let mut supis = self.supis.groups()?;
        loop {
            let mut batch = Vec::new();
            while batch.len() < BATCH_MAX
                && let Some(supi) = supis.next()?
            {
                batch.push(supi);
            }
            if batch.is_empty() {
                return Ok(());
            }
            concurrently(batch.len() as u64, |at| {
                match provision::delete_subscriber(node, batch[at as usize].name()) {
                    // Someone else has deleted it meanwhile.
                    Err(problem) if problem.cause() == Cause::UserNotFound => Ok(()),
                    outcome => outcome,
                }
            })?;
        }
    }
}

/// The keys of the spool are the SUPIs of all users, also those that have no keys.
fn stored_supis(data: &'static Data) -> Result<Spool, Error> {
    let mut supis = Spool::new(data.store.dir());
    for shard in data.store.shards() {
        for space in USER_SPACES {
            // A UE's documents lie together.
            let mut last_ue: Option<Key> = None;
            for entry in data.reader().shard(shard)?.prefix(&Key::new(space)) {
                let (key, stored) = entry.map_err(DataError::from)?;
                if last_ue.as_ref().is_some_and(|ue| key.starts_with(ue)) {
                    continue;
                }
                let address = StoredDocument::address(key, stored)?;
                if is_supi(address.owner()) {
                    supis.push(address.owner().as_bytes(), &[])?;
                }
                last_ue = Some(Key::of_ue(space, address.owner()));
            }
        }
    }
    Ok(supis)
}
