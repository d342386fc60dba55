//! Overload control (TS 29.500 §6.3, §6.4, §6.8, §6.11).
//!
//! What can queue is shed: writes and long scans. Each priority may fill only its share of a
//! queue, so a filling queue refuses the lowest first and keeps room for the highest. A read that
//! is answered at once costs no more than its refusal would, so it is never shed.

mod flood;
mod report;
mod urgency;

use std::sync::Arc;

use arc_swap::Guard;
use nudra_storage::{Options, ShardId};

pub use self::flood::FloodGauge;
pub use self::report::Report;
use self::report::Reporter;
pub use self::urgency::{Urgency, has_highest_priority};
use crate::base::contract::Method;
use crate::base::message::{Answer, PROBLEM_JSON};
use crate::base::node::{Call, Identity, Node, Pending, Pool, Work};
use crate::base::settings::OverloadSettings;

/// The path variables that place a write on its shard.
const OWNER_VARIABLES: [&str; 3] = ["ueId", "recordId", "timerId"];
const SHED_BODY: &str = r#"{"title":"Service Unavailable","status":503,"detail":"the queue is full for this priority","cause":"NF_CONGESTION"}"#;

pub struct Overload {
    write_queue: usize,
    reporter: Reporter,
}

impl Default for Overload {
    fn default() -> Self {
        Self {
            write_queue: Options::default().queue_depth,
            reporter: Reporter::new(None),
        }
    }
}

impl Overload {
    pub fn new(settings: &OverloadSettings, identity: &Identity, write_queue: usize) -> Self {
        let named = (!settings.no_load_headers).then(|| identity.clone());
        Self {
            write_queue,
            reporter: Reporter::new(named),
        }
    }

    /// The load as last measured.
    pub fn report(&self) -> Guard<Arc<Report>> {
        self.reporter.current()
    }

    /// Whether a write of the default priority would be shed, so that preparing for it is waste.
    pub fn is_congested(&self, node: &Node, shard: ShardId) -> bool {
        self.is_full(node, shard, Urgency::default())
    }

    /// Measures the load for as long as it is polled.
    pub async fn watch(&self, node: &Node, workers: usize) {
        let queue_fill = || {
            let store = &node.data.store;
            let writes = store.shards().map(|shard| store.backlog(shard)).max();
            let fill = |depth, size| depth as f64 / Urgency::default().share_of(size) as f64;
            fill(writes.unwrap_or(0), self.write_queue)
                .max(fill(node.pool.depth(), Pool::QUEUED_JOBS_MAX))
        };
        self.reporter.run(workers, queue_fill).await;
    }

    /// Refuses a write by its path alone, so that the refusal costs far less than the write.
    #[inline]
    pub fn shed_early(&self, call: &Call<'_>, urgency: Urgency) -> Option<Answer<'static>> {
        if call.method == Method::Get {
            return None;
        }
        // A worker that is short of CPU time queues nothing: the writes wait in its sockets.
        if call.request.unread_writes >= urgency.share_of(self.write_queue) && !urgency.is_highest()
        {
            return Some(self.shed());
        }
        let owner = OWNER_VARIABLES
            .iter()
            .find_map(|name| call.route.variable(name))?;
        let is_refused = self.is_full(call.node, call.node.data.shard_of(owner), urgency);
        is_refused.then(|| self.shed())
    }

    /// Refuses work whose queue is full for its priority, and ties the rest to its deadline.
    pub fn admit(&self, node: &Node, pending: Pending, urgency: Urgency) -> Work<'static> {
        let is_refused = match &pending {
            Pending::Write(write) => self.is_full(node, write.shard, urgency),
            Pending::Slow(_) => node.pool.depth() >= urgency.share_of(Pool::QUEUED_JOBS_MAX),
            Pending::Chain(_) => false,
        };
        if is_refused {
            return self.shed().into();
        }
        self.reporter.count_admitted();
        urgency.bind(pending)
    }

    fn is_full(&self, node: &Node, shard: ShardId, urgency: Urgency) -> bool {
        node.data.store.backlog(shard) >= urgency.share_of(self.write_queue)
    }

    fn shed(&self) -> Answer<'static> {
        self.reporter.count_shed();
        Answer::bytes(503, PROBLEM_JSON, SHED_BODY.as_bytes()).with_header("retry-after", "1")
    }
}
