//! Which subscribers a request is about.

use nudra_storage::Read;

use super::notes::{Cases, Notes};
use super::profile::DEFAULT_NAME;
use super::suspension::Suspension;
use super::{activity, identity, summary};
use crate::base::contract::Cause;
use crate::base::data::{Data, DataError, Key, Space, Value};
use crate::base::message::Problem;
use crate::functions::nudr::model::{
    StoredDocument, is_suspended, subscriber_entries, user_exists,
};

/// The most subscribers of one request.
pub const SELECTED_MAX: u64 = 1_000_000;
/// The most subscribers on one page of a list.
pub const PAGE_MAX: usize = 1000;

pub enum Selection {
    /// `count` SUPIs, counting up from `first`.
    Range {
        first: String,
        count: u64,
    },
    Listed(Vec<String>),
    Matching(Filter),
}

/// Selects among the subscribers that have an authentication subscription.
#[derive(Default, PartialEq)]
pub struct Filter {
    pub prefix: String,
    pub profile: Option<String>,
    pub registered: Option<bool>,
    pub suspended: Option<bool>,
}

/// One page of a selection, in the order of the SUPIs.
#[derive(Default)]
pub struct Selected {
    /// Each SUPI with its place in a range, or else 0.
    pub supis: Vec<(String, u64)>,
    /// The SUPIs that were passed over, since no subscriber has them.
    pub missing: Cases,
    /// The `after` of the next page, if there is one.
    pub next: Option<String>,
}

impl Selection {
    /// With `skips_missing`, the page has only SUPIs that are in use.
    pub fn page(
        &self,
        data: &'static Data,
        after: Option<&str>,
        limit: usize,
        skips_missing: bool,
    ) -> Result<Selected, Problem> {
        let is_done = |supi: &str| after.is_some_and(|after| supi <= after);
        let candidates: Box<dyn Iterator<Item = Result<(String, u64), Problem>>> = match self {
            Self::Range { first, count } => {
                advance(first, count - 1)?;
                let start = after.and_then(|after| identity::distance(first, after));
                let steps = start.unwrap_or(0)..*count;
                Box::new(steps.map(|step| Ok((advance(first, step)?, step))))
            }
            Self::Listed(supis) => {
                let mut supis = supis.clone();
                supis.sort_unstable();
                supis.dedup();
                Box::new(supis.into_iter().map(|supi| Ok((supi, 0))))
            }
            Self::Matching(filter) => return Ok(filter.page(data, after, limit)?),
        };
        let reader = data.reader();
        let mut page = Selected::default();
        for candidate in candidates {
            let (supi, step) = candidate?;
            if is_done(&supi) {
                continue;
            } else if page.ends_at(limit) {
                break;
            } else if !skips_missing || user_exists(reader.shard_of(&supi)?, &supi)? {
                page.supis.push((supi, step));
            } else {
                page.missing.add(supi);
            }
        }
        Ok(page)
    }
}

impl Selected {
    /// A card that a swap has replaced may be lost or stolen, so only its own SUPI resumes it.
    pub fn pass_over_replaced(
        &mut self,
        data: &'static Data,
        notes: &mut Notes,
    ) -> Result<(), DataError> {
        let reader = data.reader();
        for (supi, step) in std::mem::take(&mut self.supis) {
            let suspension = Suspension::load(data, reader.shard_of(&supi)?, &supi)?;
            // One whose swap was cut off stays, so that the whole selection is refused.
            let suspension = suspension.filter(|suspension| suspension.moving_gpsis.is_none());
            match suspension.and_then(|suspension| suspension.replaced_by) {
                Some(_) => notes.add("a card that a swap has replaced stays suspended", supi),
                None => self.supis.push((supi, step)),
            }
        }
        Ok(())
    }

    /// To be called when more follows.
    fn ends_at(&mut self, limit: usize) -> bool {
        let last = self.supis.last().filter(|_| self.supis.len() == limit);
        self.next = last.map(|(supi, _)| supi.clone());
        self.next.is_some()
    }
}

impl Filter {
    pub fn page(
        &self,
        data: &'static Data,
        after: Option<&str>,
        limit: usize,
    ) -> Result<Selected, DataError> {
        // The smallest space that has an entry for each match.
        let space = Key::new(match self.profile.as_deref() {
            _ if self.suspended == Some(true) => Space::SUSPENDED,
            None | Some(DEFAULT_NAME) => Space::AUTHENTICATION,
            Some(_) => Space::SUBSCRIBER_PROFILE,
        });
        let first = match &*self.prefix {
            "" => space.clone(),
            prefix => space.clone().identity(prefix),
        };
        let from = first.max(
            after
                .map(|supi| space.clone().identity(supi).byte(0))
                .unwrap_or_default(),
        );
        let to = space.end_of_prefix();

        let reader = data.reader();
        let mut scans = Vec::new();
        for shard in data.store.shards() {
            let shard = reader.shard(shard)?;
            let mut scan = shard.range(&from, &to);
            if let Some(entry) = scan.next().transpose()? {
                scans.push((entry, scan, shard));
            }
        }
        let mut page = Selected::default();
        while let Some(at) = (0..scans.len()).min_by_key(|&at| scans[at].0.0) {
            let ((key, stored), ref mut scan, shard) = scans[at];
            let supi = owner_of(data, key, stored)?;
            if !supi.starts_with(&self.prefix) {
                break;
            }
            if self.matches(data, shard, &supi)? {
                if page.ends_at(limit) {
                    break;
                }
                page.supis.push((supi, 0));
            }
            match scan.next().transpose()? {
                Some(entry) => scans[at].0 = entry,
                None => drop(scans.swap_remove(at)),
            }
        }
        Ok(page)
    }

    fn matches(&self, data: &Data, shard: &dyn Read, supi: &str) -> Result<bool, DataError> {
        let differs = |wanted: Option<bool>, is: &dyn Fn() -> Result<bool, DataError>| {
            wanted.map_or(Ok(false), |wanted| is().map(|is| is != wanted))
        };
        if differs(self.suspended, &|| is_suspended(shard, supi))?
            || differs(self.registered, &|| {
                activity::is_registered(data, shard, supi)
            })?
            || !user_exists(shard, supi)?
        {
            return Ok(false);
        }
        let profile = self.profile.as_deref();
        profile.map_or(Ok(true), |name| {
            summary::has_profile(data, shard, supi, name)
        })
    }
}

fn owner_of(data: &Data, key: &[u8], stored: &[u8]) -> Result<String, DataError> {
    if Space::of(key) == Space::AUTHENTICATION {
        return Ok(StoredDocument::address(key, stored)?.owner().to_owned());
    }
    subscriber_entries::supi_of(key, &Value::decode(data, key, stored)?)
        .ok_or(DataError::Damaged("key"))
}

pub fn advance(first: &str, steps: u64) -> Result<String, Problem> {
    identity::advance(first, steps)
        .map_err(|cause| Problem::invalid(Cause::InvalidQueryParam, "query count", &cause))
}
