//! How long a request waits for the cluster.

use std::time::{Duration, Instant};

use super::node::Node;
use crate::ShardId;

/// Longer than a failover, so that requests outlast one.
pub(super) const REQUEST_TIMEOUT: Duration = Duration::from_secs(4);
/// The pause before asking again, after a node has said that it does not lead.
pub(super) const RETRY_PAUSE: Duration = Duration::from_millis(5);
pub(super) const CHECK_INTERVAL: Duration = Duration::from_millis(50);

impl Node {
    /// Whether a request had better go to another node: this one reaches no majority, or is stuck
    /// while the shard goes on without it.
    pub(super) fn is_waiting_futile(&self, shard: ShardId) -> bool {
        let group = self.group(shard.index());
        let is_stuck = group.is_some_and(|group| group.replica.disk_watch.is_hung());
        self.is_cut_off(shard) || is_stuck && self.reported_lead(shard).is_some()
    }

    /// Runs `work`. Returns `None` if [`REQUEST_TIMEOUT`] passes after `since`, or if waiting
    /// becomes futile, before it ends.
    pub(super) async fn with_timeout<T>(
        &self,
        shard: ShardId,
        since: Instant,
        work: impl Future<Output = T>,
    ) -> Option<T> {
        let has_expired = || since.elapsed() >= REQUEST_TIMEOUT || self.is_waiting_futile(shard);
        if has_expired() {
            return None;
        }
        let expiry = async {
            while !has_expired() {
                tokio::time::sleep(CHECK_INTERVAL).await;
            }
        };
        tokio::select! {
            biased;
            result = work => Some(result),
            () = expiry => None,
        }
    }
}
