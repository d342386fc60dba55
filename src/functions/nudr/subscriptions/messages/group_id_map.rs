//! GroupIdMapNotify: the identities that have joined or left an NF group, each with the group that
//! a GET now gives for it.

use std::collections::{BTreeMap, BTreeSet};

use crate::base::data::{Commit, DataError};
use crate::base::json::{Array, Json, Object};
use crate::functions::nudr::change::Change;
use crate::functions::nudr::model::{Address, Kind, StoredDocument};
use crate::functions::nudr::nf_groups::{RANGES, bounds, listed_ids, number};
use crate::functions::nudr::subscriptions::Subscription;

/// The type demands a group id, also for identities that no group holds any more.
const NO_GROUP: &str = "";

/// The groups of one NF type, by id.
type Groups<'g> = BTreeMap<&'g str, Json<'g>>;

/// Which group holds each identity, by the rule of a GET.
struct Mapping<'m> {
    listed: BTreeMap<String, &'m str>,
    /// For each kind of range: from which number on which group holds the numbers.
    steps: [BTreeMap<u64, &'m str>; RANGES.len()],
}

impl<'m> Mapping<'m> {
    fn of(groups: &Groups<'m>) -> Self {
        let lowest_last = groups.iter().rev();
        let listed = lowest_last.flat_map(|(id, group)| listed_ids(*group).map(|ue| (ue, *id)));
        Self {
            listed: listed.collect(),
            steps: RANGES.map(|(member, ..)| steps(groups, member)),
        }
    }

    fn group_at(&self, range_kind: usize, number: u64) -> &'m str {
        let step = self.steps[range_kind].range(..=number).next_back();
        step.map_or(NO_GROUP, |(_, group)| group)
    }

    fn group_of(&self, id: &str) -> &'m str {
        let by_range = || {
            RANGES
                .iter()
                .enumerate()
                .find_map(|(kind, (_, prefix, _))| {
                    Some(self.group_at(kind, number(id.strip_prefix(prefix)?)?))
                })
        };
        self.listed
            .get(id)
            .copied()
            .or_else(by_range)
            .unwrap_or(NO_GROUP)
    }
}

fn steps<'g>(groups: &Groups<'g>, member: &str) -> BTreeMap<u64, &'g str> {
    let mut edges = Vec::new();
    for (id, group) in groups {
        for (start, end) in group.items_at(member).filter_map(bounds) {
            edges.extend([(start, *id, 1), (end + 1, *id, -1)]);
        }
    }
    edges.sort_unstable();
    let mut open = BTreeMap::<&str, i64>::new();
    let mut steps = BTreeMap::new();
    for (number, id, opened) in edges {
        let count = open.entry(id).or_default();
        *count += opened;
        if *count == 0 {
            open.remove(id);
        }
        steps.insert(number, open.keys().next().copied().unwrap_or(NO_GROUP));
    }
    steps
}

/// One notification for each kind of range and each group that the ranges concerned now belong
/// to, which has the first identity in them, and one for each identity that is listed by itself.
pub(super) fn bodies(
    commit: &Commit<'_, '_>,
    subscription: &Subscription<'_>,
    change: Change<'_>,
) -> Result<Vec<String>, DataError> {
    let nf_type = change.address.owner();
    let prefix = Address::new(Kind::NfGroup, &[nf_type]).key();
    let stored = StoredDocument::under(commit.data, commit.read(), &prefix)?;
    let groups = stored
        .iter()
        .map(|group| (group.address.id(), group.document.json()));
    let mut groups: Groups = groups.collect();
    let new = Mapping::of(&groups);
    groups.insert(change.address.id(), change.old.unwrap_or(Json::NULL));
    let old = Mapping::of(&groups);

    let own = subscription.body.str_at("nfGroupId").unwrap_or_default();
    let is_told = |old: &str, new: &str| old != new && (old == own || new == own);
    let about = |subscriber_id: &str, group: &str| {
        let mut body = Object::new();
        body.string("subscriberId", subscriber_id)
            .string("nfType", nf_type)
            .string("nfGroupId", group);
        body
    };
    let versions = || change.old.into_iter().chain(change.new);
    let mut bodies = Vec::new();
    for (kind, (member, prefix, _)) in RANGES.into_iter().enumerate() {
        let edges: BTreeSet<_> = old.steps[kind]
            .keys()
            .chain(new.steps[kind].keys())
            .collect();
        let mut moved = BTreeMap::<&str, Vec<(u64, u64)>>::new();
        for (&&start, &&next) in edges.iter().zip(edges.iter().skip(1)) {
            let group = new.group_at(kind, start);
            if is_told(old.group_at(kind, start), group) {
                let ranges = moved.entry(group).or_default();
                match ranges.last_mut() {
                    Some((_, end)) if *end + 1 == start => *end = next - 1,
                    _ => ranges.push((start, next - 1)),
                }
            }
        }
        // Each number is spelled with as many digits as the start of its range.
        let mut digits = BTreeMap::new();
        for range in versions().flat_map(|group| group.items_at(member)) {
            digits.extend(
                range
                    .str_at("start")
                    .and_then(|start| Some((number(&start)?, start.len()))),
            );
        }
        let spell = |number: u64| {
            let width = digits
                .range(..=number)
                .next_back()
                .map_or(0, |(_, width)| *width);
            format!("{number:0width$}")
        };
        for (group, ranges) in moved {
            let mut body = about(&format!("{prefix}{}", spell(ranges[0].0)), group);
            let ranges = ranges.iter().map(|(start, end)| {
                format!(r#"{{"start":"{}","end":"{}"}}"#, spell(*start), spell(*end))
            });
            body.raw("identityRanges", &ranges.collect::<Array>().finish());
            bodies.push(body.finish());
        }
    }
    for id in versions().flat_map(listed_ids).collect::<BTreeSet<_>>() {
        let group = new.group_of(&id);
        if is_told(old.group_of(&id), group) {
            bodies.push(about(&id, group).finish());
        }
    }
    Ok(bodies)
}
