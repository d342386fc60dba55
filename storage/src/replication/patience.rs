//! How long a request waits for the cluster.

use std::time::{Duration, Instant};

use super::node::Node;
use crate::ShardId;

/// Longer than a failover, so that requests outlast one.
pub(super) const PATIENCE: Duration = Duration::from_secs(4);
/// The pause before asking again, after a node has said that it does not lead.
pub(super) const RETRY_PAUSE: Duration = Duration::from_millis(5);
const CHECK_INTERVAL: Duration = Duration::from_millis(50);

impl Node {
    /// Runs `work` until [`PATIENCE`] after `since`, or until this node is cut off.
    pub(super) async fn patiently<T>(
        &self,
        shard: ShardId,
        since: Instant,
        work: impl Future<Output = T>,
    ) -> Option<T> {
        let is_hopeless = || since.elapsed() >= PATIENCE || self.is_cut_off(shard);
        if is_hopeless() {
            return None;
        }
        let hope = async {
            while !is_hopeless() {
                tokio::time::sleep(CHECK_INTERVAL).await;
            }
        };
        tokio::select! {
            biased;
            result = work => Some(result),
            () = hope => None,
        }
    }
}
