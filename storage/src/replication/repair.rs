//! A node replaces its damaged copy of a shard with that of a sound node.
//!
//! Only the table is replaced. The log and the vote stay, so the node goes on counting towards the
//! majority. Every replica holds only committed state, so any sound one can give the copy.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use openraft::Snapshot;
use tokio::time::{sleep, timeout};

use super::group::{Group, TRANSFER_TIMEOUT};
use super::node::Node;
use super::replica::{Incoming, Outgoing, SnapshotData};
use super::transport::{Response, ShardRequest};
use super::types::{MemberId, SnapshotMeta, position_of};

/// The pause after an attempt that failed.
const RETRY_TIME: Duration = Duration::from_secs(1);
/// How long this node may take to apply all that a copy holds.
const CATCH_UP_TIME: Duration = Duration::from_secs(1);

/// The copy that this node is giving to another.
pub(super) struct Giving {
    to: MemberId,
    next_number: u64,
    outgoing: Outgoing,
    last_chunk: Instant,
}

/// Makes one attempt, if a sound member is in reach.
pub(super) async fn run(node: Arc<Node>, group: Arc<Group>) {
    let shard = group.shard.0;
    if let Some(source) = group.choose_source(&node) {
        // While no checkpoint runs, the log keeps all entries that the copy will lack.
        let replica = &group.replica;
        replica.blocking(|own| own.suspend_checkpoints(true)).await;
        let repaired = group.repair_from(&node, source).await;
        replica.blocking(|own| own.suspend_checkpoints(false)).await;
        match repaired {
            Ok(()) => return tracing::warn!("shard {shard} is repaired from node {}", source.node),
            Err(error) => {
                tracing::warn!(
                    "the repair of shard {shard} from node {} failed: {error}",
                    source.node
                );
            }
        }
    }
    sleep(RETRY_TIME).await;
}

impl Group {
    fn choose_source(&self, node: &Node) -> Option<MemberId> {
        let members = self.members();
        let needed = self.replica.shard.checkpointed_index();
        let sound = node.peer_reports().into_iter().filter(|report| {
            let shard = report.shards.get(self.shard.index());
            members.contains(&report.member)
                && shard.is_some_and(|shard| shard.applied >= needed.max(1))
                && report
                    .condition
                    .as_ref()
                    .is_some_and(|condition| !condition.damage.contains_key(&self.shard.0))
        });
        // An older release does not know the request.
        let sound = Vec::from_iter(sound.filter(|_| node.is_upgraded()));
        fastrand::choice(sound).map(|report| report.member)
    }

    async fn repair_from(&self, node: &Node, source: MemberId) -> io::Result<()> {
        let (incoming, meta) = self.fetch_copy(node, source).await?;
        let position = position_of(meta.last_log_id);
        if timeout(CATCH_UP_TIME, self.wait_until_applied(position))
            .await
            .is_ok()
        {
            let _applying = self.replica.applying.lock().await;
            return self
                .replica
                .blocking(|own| own.replace_table(incoming))
                .await;
        }
        // The log has not come that far, so for Raft the copy is like a snapshot from the leader.
        let vote = self.inspect(|metrics| metrics.vote);
        if vote.committed && vote.leader_id.node_id != self.me {
            let snapshot = Box::new(SnapshotData::Received(Box::new(incoming)));
            let installed = self
                .raft
                .install_full_snapshot(vote, Snapshot { meta, snapshot });
            installed.await.map_err(io::Error::other)?;
        }
        match self.replica.shard.damage() {
            None => Ok(()),
            Some(_) => Err(io::Error::other("its copy is ahead of this node's log")),
        }
    }

    async fn fetch_copy(
        &self,
        node: &Node,
        source: MemberId,
    ) -> io::Result<(Incoming, SnapshotMeta)> {
        let mut incoming = self.replica.blocking(Incoming::new).await?;
        let mut number = 0;
        loop {
            let answer = node.call(source, self.shard, ShardRequest::Copy { number });
            let (meta, chunk, is_last) = match answer.await.map_err(io::Error::other)? {
                Response::Copy {
                    meta,
                    chunk,
                    is_last,
                } => (meta, chunk, is_last),
                Response::Refused(cause) => return Err(io::Error::other(cause)),
                _ => return Err(io::Error::other("the answer does not fit the request")),
            };
            let last = meta.last_log_id.unwrap_or_default();
            let stage = move |own: &_| incoming.write(own, &chunk, last).map(|()| incoming);
            incoming = self.replica.blocking(stage).await?;
            if is_last {
                return Ok((incoming, meta));
            }
            number += 1;
        }
    }

    /// One chunk of this node's copy. It gives one copy at a time.
    pub(super) async fn give_copy(&self, to: MemberId, number: u64) -> io::Result<Response> {
        let earlier = self.giving.lock().take_if(|giving| giving.to == to);
        let mut outgoing = match earlier.filter(|giving| giving.next_number == number) {
            Some(giving) => giving.outgoing,
            None if number > 0 => return Err(io::Error::other("the transfer was abandoned")),
            None if self.giving.lock().is_some() => {
                return Err(io::Error::other("it is repairing another node"));
            }
            None => Outgoing::new(self.replica.shard.current_view()),
        };
        let meta = outgoing.meta()?;
        let read = move |_: &_| outgoing.next_chunk().map(|chunk| (chunk, outgoing));
        let (chunk, outgoing) = self.replica.blocking(read).await?;
        let is_last = outgoing.is_complete();
        if !is_last {
            *self.giving.lock() = Some(Giving {
                to,
                next_number: number + 1,
                outgoing,
                last_chunk: Instant::now(),
            });
        }
        Ok(Response::Copy {
            meta,
            chunk,
            is_last,
        })
    }

    pub(super) fn drop_stale_copy(&self) {
        let is_stale = |giving: &mut Giving| giving.last_chunk.elapsed() > TRANSFER_TIMEOUT;
        self.giving.lock().take_if(is_stale);
    }
}
