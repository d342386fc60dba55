//! The NF instances that have used the UDR, known from `3gpp-Sbi-NF-Peer-Info` (TS 29.504
//! §5.2.2.9.2). They are stored with the data, so a backup holds them.

use std::cell::RefCell;

use ahash::AHashSet;
use nudra_storage::Read;
use uuid::Uuid;

use crate::base::contract::Api;
use crate::base::data::DataError;
use crate::base::data::facts::{facts_shard, read_fact, write_fact};
use crate::base::message::Problem;
use crate::base::node::Node;

const FACT: &str = "consumers";
/// Beyond this the one that came first is forgotten: many NFs take a new id at each start.
const CONSUMERS_MAX: usize = 1024;

thread_local! {
    /// The consumers that this thread has had stored.
    static NOTED: RefCell<AHashSet<Uuid>> = RefCell::default();
}

#[inline(never)]
pub fn note_consumer(node: &'static Node, api: Api, peer_info: &[u8]) {
    let Some(id) = source_instance(peer_info).filter(|_| api == Api::DataRepository) else {
        return;
    };
    let is_new = NOTED.with_borrow_mut(|noted| {
        if noted.len() > CONSUMERS_MAX {
            noted.clear();
        }
        noted.insert(id)
    });
    if is_new {
        store(node, id);
    }
}

fn source_instance(peer_info: &[u8]) -> Option<Uuid> {
    let mut items = peer_info.split(|byte| *byte == b';');
    let id = items.find_map(|item| item.trim_ascii().strip_prefix(b"srcinst="))?;
    Uuid::try_parse_ascii(id).ok()
}

fn store(node: &'static Node, id: Uuid) {
    node.data.submit(
        facts_shard(&node.data),
        move |commit| {
            let mut ids = known_consumers(node, commit.read())?;
            if !ids.contains(&id) {
                ids.push(id);
                let kept = &ids[ids.len().saturating_sub(CONSUMERS_MAX)..];
                write_fact(commit, FACT, kept);
            }
            Ok(())
        },
        // A refusal comes back on the calling thread, whose next request then tries again.
        move |outcome: Result<(), Problem>| {
            if outcome.is_err() {
                NOTED.with_borrow_mut(|noted| noted.remove(&id));
            }
        },
    );
}

pub fn known_consumers(node: &Node, shard: &dyn Read) -> Result<Vec<Uuid>, DataError> {
    read_fact(&node.data, shard, FACT)
}
