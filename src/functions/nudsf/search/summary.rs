//! What the tag index cannot tell without a pass over a whole shard: which entries lack a tag or a
//! value, and how far the values of an entry lie apart.
//!
//! The first search that needs such a summary makes that pass, and leaves the result in memory.
//! Later ones read only the entries that have changed since. Nothing of this is stored.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Bound;
use std::sync::{Arc, Mutex, PoisonError, TryLockError};

use nudra_storage::ShardId;

use super::candidate::StoredCandidate;
use super::expression::{Expression, Field, Interval};
use super::scan::{Halt, Scan};
use crate::base::data::Key;
use crate::functions::nudsf::document::tag_values;
use crate::functions::nudsf::index::{Section, key_range};

/// How many summaries a shard keeps. The one that has not been used for longest gives way.
const SUMMARIES_MAX: usize = 32;
/// With more exceptions on one shard, a negation does not count as having few matches.
pub const EXCEPTIONS_MAX: usize = 1024;
const ZONES_MAX: usize = 4096;
const ZONE_ENTRIES_MIN: usize = 16;

/// The most recently used come first.
type Summaries = VecDeque<(Topic, Arc<Mutex<Option<Summary>>>)>;
/// By the address of a node, and by shard.
static SUMMARIES: Mutex<Vec<((usize, ShardId), Summaries)>> = Mutex::new(Vec::new());

/// The prefix of the entries, and what is asked of them.
type Topic = (Key, Question);

#[derive(Clone, PartialEq, Eq)]
enum Question {
    /// Which entries do not match this?
    Exceptions(Expression),
    /// How far do the values reach in the entries that have several of this tag?
    Reach(String),
}

struct Summary {
    /// That of the snapshot which it describes.
    log_index: u64,
    /// How many more changes it takes before making it anew is worth its cost.
    changes_left: usize,
    findings: Findings,
}

enum Findings {
    /// The ids, as keys hold them.
    Exceptions(Arc<BTreeSet<Key>>),
    ManyExceptions,
    Zones(Vec<Zone>),
}

/// A run of the index of a tag's values, up to the start of the next.
struct Zone {
    start: Key,
    /// No entry whose least value lies in the zone has a value that starts above this.
    reach: Option<Key>,
}

/// What one entry adds to a summary.
enum Note {
    Ordinary,
    Exception,
    Spread { least: Key, reach: Key },
}

/// As much of a value as the index orders by.
fn ordered_part(value: &str) -> Key {
    value.as_bytes()[..value.len().min(Key::ABRIDGED_TEXT_BYTES)].into()
}

impl Findings {
    fn add(&mut self, id_key: &[u8], note: Note) {
        match (&mut *self, note) {
            (Self::Exceptions(ids), Note::Exception) => {
                Arc::make_mut(ids).insert(id_key.into());
                if ids.len() > EXCEPTIONS_MAX {
                    *self = Self::ManyExceptions;
                }
            }
            (Self::Exceptions(ids), _) => drop(Arc::make_mut(ids).remove(&Key::from(id_key))),
            (Self::Zones(zones), Note::Spread { least, reach }) => {
                let position = zones.partition_point(|zone| zone.start <= least) - 1;
                let zone = &mut zones[position];
                zone.reach = zone.reach.take().max(Some(reach));
            }
            _ => {}
        }
    }
}

impl Scan<'_> {
    /// The ids of the entries that do not match `expression`, if they are few and known.
    /// `may_summarize` allows a pass over the shard to find out.
    pub fn exceptions(
        &self,
        expression: Expression,
        may_summarize: bool,
    ) -> Result<Option<Arc<BTreeSet<Key>>>, Halt> {
        self.consult(
            Question::Exceptions(expression),
            may_summarize,
            |findings| match findings {
                Findings::Exceptions(ids) => Some(ids.clone()),
                _ => None,
            },
        )
    }

    /// Ranges of the index that hold the least value of each entry that has several values of
    /// `tag`, one of them within `lower`. Only those that start before `end` are returned.
    pub fn zones_reaching(
        &self,
        tag: &str,
        lower: Bound<&str>,
        end: &Key,
        may_summarize: bool,
    ) -> Result<Option<Vec<(Key, Key)>>, Halt> {
        let (Bound::Included(lower) | Bound::Excluded(lower)) = lower else {
            return Ok(None);
        };
        let lower = Some(ordered_part(lower));
        self.consult(Question::Reach(tag.into()), may_summarize, |findings| {
            let Findings::Zones(zones) = findings else {
                return None;
            };
            let zones = &zones[..zones.partition_point(|zone| zone.start < *end)];
            let ends = zones.iter().skip(1).map(|next| &next.start).chain([end]);
            let reaching = zones
                .iter()
                .zip(ends)
                .filter(|(zone, _)| zone.reach >= lower);
            Some(
                reaching
                    .map(|(zone, end)| (zone.start.clone(), end.clone()))
                    .collect(),
            )
        })
    }

    fn consult<T>(
        &self,
        question: Question,
        may_summarize: bool,
        read: impl FnOnce(&Findings) -> Option<T>,
    ) -> Result<Option<T>, Halt> {
        let topic = (self.entry_prefix(), question);
        let Some(slot) = self.slot(&topic, may_summarize) else {
            return Ok(None);
        };
        let mut slot = match slot.try_lock() {
            Ok(slot) => slot,
            Err(TryLockError::WouldBlock) if !may_summarize => return Ok(None),
            Err(_) if self.search.is_on_a_worker() => return Err(Halt::OutOfSteps),
            Err(poisoned) => {
                drop(poisoned);
                slot.lock().unwrap_or_else(PoisonError::into_inner)
            }
        };
        let log_index = self.search.reader.log_index(self.shard_id)?;
        let is_current = match &mut *slot {
            Some(summary) => self.update(summary, &topic, log_index, may_summarize)?,
            None => false,
        };
        if !is_current {
            if !may_summarize {
                return Ok(None);
            }
            *slot = Some(self.summarize(&topic, log_index)?);
        }
        Ok(slot.as_ref().and_then(|summary| read(&summary.findings)))
    }

    fn slot(&self, topic: &Topic, may_add: bool) -> Option<Arc<Mutex<Option<Summary>>>> {
        let shard = (std::ptr::from_ref(self.search.node).addr(), self.shard_id);
        let mut shards = SUMMARIES.lock().unwrap_or_else(PoisonError::into_inner);
        let position = shards.iter().position(|(known, _)| *known == shard);
        let position = position.unwrap_or_else(|| {
            shards.push((shard, VecDeque::new()));
            shards.len() - 1
        });
        let (_, summaries) = &mut shards[position];
        let entry = match summaries.iter().position(|(known, _)| known == topic) {
            Some(position) => summaries.remove(position)?,
            None if may_add => (topic.clone(), Arc::default()),
            None => return None,
        };
        let slot = entry.1.clone();
        summaries.truncate(SUMMARIES_MAX - 1);
        summaries.push_front(entry);
        Some(slot)
    }

    /// Makes `summary` describe this scan's snapshot, be that newer or older. Returns whether it
    /// could. A search that has another way to go takes on only a few changes.
    fn update(
        &self,
        summary: &mut Summary,
        (prefix, question): &Topic,
        log_index: u64,
        is_needed: bool,
    ) -> Result<bool, Halt> {
        let store = &self.search.node.data.store;
        let keys = store.changed_keys(self.shard_id, prefix, [summary.log_index, log_index]);
        let keys_max = summary.changes_left.min(if is_needed {
            usize::MAX
        } else {
            ZONE_ENTRIES_MIN
        });
        let Some(keys) = keys.filter(|keys| keys.len() <= keys_max) else {
            return Ok(false);
        };
        // All is read before anything changes, since the search may halt at any read.
        let ids = keys.iter().map(|key| &key[prefix.len()..]);
        let notes = ids.map(|id_key| Ok((id_key, self.note(question, id_key)?)));
        for (id_key, note) in notes.collect::<Result<Vec<_>, Halt>>()? {
            summary.findings.add(id_key, note);
        }
        summary.changes_left -= keys.len();
        summary.log_index = log_index;
        Ok(true)
    }

    fn summarize(&self, (prefix, question): &Topic, log_index: u64) -> Result<Summary, Halt> {
        self.search
            .node
            .data
            .store
            .follow_changes(self.shard_id, prefix[0]);
        let mut findings = match question {
            Question::Exceptions(_) => Findings::Exceptions(Arc::default()),
            Question::Reach(tag) => Findings::Zones(self.empty_zones(tag)?),
        };
        let mut entries = 0;
        for item in self.shard.prefix(prefix) {
            let id_key = &item?.0[prefix.len()..];
            findings.add(id_key, self.note(question, id_key)?);
            entries += 1;
            if matches!(findings, Findings::ManyExceptions) {
                break;
            }
        }
        Ok(Summary {
            log_index,
            changes_left: entries.max(ZONE_ENTRIES_MIN),
            findings,
        })
    }

    /// Cuts the index into zones of equal length.
    fn empty_zones(&self, tag: &str) -> Result<Vec<Zone>, Halt> {
        let prefix = self.section_prefix(Field::Tag(tag), Section::OneOfSeveral);
        let (from, to) = key_range(&prefix, Interval::ALL);
        let mut starts = vec![from.clone()];
        let mut zone_entries = ZONE_ENTRIES_MIN;
        for (number, item) in (1..).zip(self.shard.range(&from, &to)) {
            self.search.spend(1)?;
            let (key, _) = item?;
            if number % zone_entries == 0 {
                starts.push(key.into());
            }
            if starts.len() > ZONES_MAX {
                starts = starts.into_iter().step_by(2).collect();
                zone_entries *= 2;
            }
        }
        Ok(starts
            .into_iter()
            .map(|start| Zone { start, reach: None })
            .collect())
    }

    fn note(&self, question: &Question, id_key: &[u8]) -> Result<Note, Halt> {
        let kind = self.search.kind;
        let Some((entry, _)) = self.load_if_stored(id_key)? else {
            return Ok(Note::Ordinary);
        };
        Ok(match question {
            Question::Exceptions(expression) => {
                match expression.matches(&StoredCandidate::new(kind, "", &entry)?) {
                    true => Note::Ordinary,
                    false => Note::Exception,
                }
            }
            Question::Reach(tag) => {
                let mut values: Vec<_> = tag_values(kind, entry.document(kind)?, tag).collect();
                values.sort_unstable();
                match &values[..] {
                    [least, .., greatest] => {
                        let prefix = self.section_prefix(Field::Tag(tag), Section::OneOfSeveral);
                        Note::Spread {
                            least: prefix.text(least).bytes(id_key),
                            reach: ordered_part(greatest),
                        }
                    }
                    _ => Note::Ordinary,
                }
            }
        })
    }
}
