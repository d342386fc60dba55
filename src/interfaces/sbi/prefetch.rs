//! Looks up a batch's likely keys together. A look-up among a million subscribers is mostly
//! waiting for memory, and these waits overlap.

use std::ops::Range;

use nudra_net::Requests;
use nudra_storage::ShardId;

use super::known_targets::Known;
use crate::base::data::{Key, Preloaded, Reader};
use crate::base::node::Node;
use crate::functions::nudr::LikelyKeys;
use crate::functions::nudsf;
use crate::interfaces::admission::Gate;

/// More would push the first requests' entries out of the cache before they are served.
pub(super) const GROUP_REQUESTS: usize = 32;

pub(super) struct Prefetcher {
    node: &'static Node,
    gate: &'static Gate,
    shards: Vec<Guesses>,
}

#[derive(Clone, Default)]
struct Guesses {
    keys: Vec<Key>,
    /// For each key, its request's place in the group.
    places: Vec<usize>,
}

impl Prefetcher {
    pub fn new(node: &'static Node, gate: &'static Gate) -> Self {
        let shards = vec![Guesses::default(); node.data.store.shard_count()];
        Self { node, gate, shards }
    }

    /// Sets, for each request of `group`, the entry that it is likeliest to read.
    pub fn load<'p>(
        &'p mut self,
        reader: &'p Reader<'_>,
        requests: &Requests,
        group: Range<usize>,
        known: &mut [Option<Known<'_>>; GROUP_REQUESTS],
        found: &mut [Option<Preloaded<'p>>; GROUP_REQUESTS],
    ) {
        let node = self.node;
        let data = &self.node.data;
        self.clear();
        for known in known.iter().flatten() {
            if let Some((shard, key)) = LikelyKeys::of_gpsi(data, known.ue) {
                self.add(shard, key, 0);
            }
        }
        for (shard, guesses) in data.store.shards().zip(&self.shards) {
            reader.preload(shard, &guesses.keys, |_| {});
        }
        self.clear();
        for (place, request) in group.map(|index| requests.get(index)).enumerate() {
            let is_write = request.method() != "GET";
            let mut add = |shard, key| {
                // A write that will be shed should not pay for a look-up.
                if !is_write || !self.gate.overload.is_congested(node, shard) {
                    self.add(shard, key, place);
                }
            };
            match &mut known[place] {
                Some(known) => {
                    let supi = known
                        .target
                        .likely_keys
                        .for_each(reader, known.ue, is_write, add);
                    // In a cluster, serving a request must show every shard that it depends on.
                    known.resolved_supi = supi.filter(|_| !data.store.is_clustered());
                }
                None => nudsf::likely_key(data, request.path())
                    .into_iter()
                    .for_each(|(shard, key)| add(shard, key)),
            }
        }
        for (shard, guesses) in data.store.shards().zip(&self.shards) {
            let mut places = guesses.places.iter();
            reader.preload(shard, &guesses.keys, |entry| {
                found[*places.next().expect("each key has a place")] = entry;
            });
        }
    }

    #[inline]
    fn add(&mut self, shard: ShardId, key: Key, place: usize) {
        let guesses = &mut self.shards[shard.index()];
        guesses.keys.push(key);
        guesses.places.push(place);
    }

    fn clear(&mut self) {
        for guesses in &mut self.shards {
            guesses.keys.clear();
            guesses.places.clear();
        }
    }
}
