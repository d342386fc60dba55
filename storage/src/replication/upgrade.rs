//! The step from peer protocol 1 to 2, and with it to stored format 2.
//!
//! Once every member speaks protocol 2, the first shard's leader commits [`key::UPGRADED`]. A node
//! learns of that from its copy of the shard, or from any request of a node that knows. It records
//! it on disk before it handles that request, so nothing in format 2 reaches a directory that an
//! older release would still open.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::sync::oneshot;

use super::group::Group;
use super::node::Node;
use super::roster;
use crate::directory::Directory;
use crate::disk::{self, RealDisk};
use crate::write::new_job;
use crate::{Transaction, key};

/// An empty file. The manifest cannot stand in for it, since a new directory has format 2 from
/// the start, and may yet join older nodes.
const FILE: &str = "upgraded";
const POLL_INTERVAL: Duration = Duration::from_millis(100);

pub(super) struct Upgrade {
    is_done: AtomicBool,
    /// Weak, since a closed store must not keep the directory locked.
    directory: Weak<Directory>,
    recording: tokio::sync::Mutex<()>,
}

impl Upgrade {
    pub fn load(directory: &Arc<Directory>) -> io::Result<Self> {
        Ok(Self {
            is_done: AtomicBool::new(directory.path.join(FILE).try_exists()?),
            directory: Arc::downgrade(directory),
            recording: tokio::sync::Mutex::new(()),
        })
    }
}

impl Node {
    /// Whether every member speaks protocol 2, now and for good.
    #[inline]
    pub(super) fn is_upgraded(&self) -> bool {
        self.upgrade.is_done.load(Relaxed)
    }

    pub(super) async fn record_upgrade(&self) -> io::Result<()> {
        let _guard = self.upgrade.recording.lock().await;
        if self.is_upgraded() {
            return Ok(());
        }
        let directory = self.upgrade.directory.upgrade();
        let directory = directory.ok_or_else(|| io::Error::other("the node has stopped"))?;
        let record = move || {
            directory.raise_format()?;
            disk::replace_file(&RealDisk::new(&directory.path)?, FILE, &[])
        };
        tokio::task::spawn_blocking(record).await??;
        self.upgrade.is_done.store(true, Relaxed);
        tracing::info!("all members speak peer protocol 2, so older releases are refused from now");
        Ok(())
    }

    fn speaks_protocol_2(&self, id: u64) -> bool {
        self.report_of(id)
            .is_some_and(|report| report.condition.is_some())
    }
}

/// Ends once this node is upgraded.
pub(super) async fn run(node: Arc<Node>, first: Arc<Group>) {
    while !node.is_upgraded() {
        let view = first.replica.shard.current_view();
        let is_committed = matches!(view.get(key::UPGRADED), Ok(Some(_)));
        drop(view);
        if is_committed {
            if let Err(error) = node.record_upgrade().await {
                tracing::debug!("the upgrade cannot be recorded yet: {error}");
            }
        } else if first.is_leading() && are_all_members_new(&node) {
            commit_upgrade(&node, &first).await;
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

fn are_all_members_new(node: &Node) -> bool {
    node.groups().all(|group| {
        let members = group.members().into_iter().map(|member| member.node);
        let mut nodes = members.chain(group.roster().into_keys());
        nodes.all(|id| node.speaks_protocol_2(id))
    })
}

async fn commit_upgrade(node: &Arc<Node>, first: &Group) {
    let node = node.clone();
    // The roster is read again, so that a node which is added meanwhile counts too.
    let job = move |transaction: &mut Transaction<'_>| {
        let listed = roster::decode(transaction.get_any(key::ROSTER).map_err(drop)?);
        if listed.into_keys().all(|id| node.speaks_protocol_2(id)) {
            transaction.put_reserved(key::UPGRADED, &[1]);
        }
        Ok::<_, ()>(())
    };
    let (done, finished) = oneshot::channel();
    let job = new_job(job, move |outcome| drop(done.send(outcome)));
    first.replica.shard.inbox.submit(job, usize::MAX);
    // After a failure the caller tries again.
    let _ = finished.await;
}
