//! Made-up subscribers for demonstrations and benchmarks. Anyone can compute their keys.

use super::bulk;
use super::credentials::{Amf, Secret, Sqn, authentication_subscription};
use super::edit::{self, BUILT_IN};
use crate::base::data::{Commit, Data, Space};
use crate::base::message::Problem;
use crate::base::node::Node;
use crate::functions::nudr::model::{Address, Kind};

/// The test network of TS 23.003 §2.2.
const PLMN: &str = "00101";
/// What the ten digits of an MSIN can number.
pub const COUNT_MAX: u64 = 9_999_999_999;

/// The SUPI of subscriber `number`, counted from 1.
pub fn supi(number: u64) -> String {
    format!("imsi-{PLMN}{number:010}")
}

/// A generated subscriber's documents, the same on every run.
pub fn documents(supi: &str) -> impl Iterator<Item = (Address<'_>, String)> {
    let digest = ring::digest::digest(&ring::digest::SHA256, supi.as_bytes());
    let half = |from: usize| Secret(std::array::from_fn(|i| digest.as_ref()[from + i]));
    let authentication = authentication_subscription(half(0), half(16), Amf::default(), Sqn::FIRST);
    let msisdn = format!("1555{}", &supi["imsi-".len() + PLMN.len()..]);
    std::iter::once((
        Address::new(Kind::AuthenticationSubscription, &[supi]),
        authentication,
    ))
    .chain(BUILT_IN.service.documents(supi, PLMN, &[msisdn]))
}

/// Fills an empty store with subscribers 1 to `count`, and blocks while the shards' owners write.
/// Returns a path to try, if the store has the first of them.
pub fn demonstrate(
    node: &'static Node,
    count: u64,
    is_stopping: impl Fn() -> bool,
) -> Result<Option<String>, Problem> {
    if is_empty(&node.data)? {
        let filled = fill(node, (1..=count).take_while(|_| !is_stopping()))?;
        if filled < count {
            tracing::warn!(
                "--demo was stopped after {filled} of {count} subscribers; remove the data directory to fill it anew"
            );
        }
    } else {
        tracing::info!("the data directory is not empty, so --demo adds nothing");
    }
    let first = supi(1);
    let address = Address::new(Kind::AuthenticationSubscription, &[&first]);
    let is_stored = node
        .data
        .reader()
        .shard_of(&first)?
        .get(&address.key())?
        .is_some();
    Ok(is_stored.then(|| address.path()))
}

fn is_empty(data: &'static Data) -> Result<bool, Problem> {
    for shard in data.store.shards() {
        for entry in data.reader().shard(shard)?.prefix(&[]) {
            if Space::of(entry?.0) != Space::DATA_SET {
                return Ok(false);
            }
        }
    }
    Ok(true)
}

fn fill(node: &'static Node, numbers: impl Iterator<Item = u64>) -> Result<u64, Problem> {
    let apply = move |commit: &mut Commit<'_, '_>, supi: &String| {
        documents(supi).try_for_each(|(address, text)| edit::put(node, commit, &address, &text))?;
        Ok(1)
    };
    bulk::write(&node.data, apply, |bulk| {
        let mut supis = numbers.map(supi);
        supis.try_for_each(|supi| bulk.push(node.data.shard_of(&supi), supi, edit::BYTES))
    })
}
