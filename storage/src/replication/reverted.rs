//! A node whose directory was put back to an older copy.
//!
//! It has forgotten entries and votes that the others count on, just like a wiped one, so it must
//! not go on as the same member. It cannot tell that by itself: it asks its peers how much they
//! know it to have held. Its data is an earlier state of the cluster's, and may stay.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;

use super::identity::random;
use super::node::Node;
use super::transport::{Peer, Report};
use super::types::{MemberId, position_of};

/// How long a starting node waits for the answers.
const ASKING_TIME: Duration = Duration::from_secs(1);
const NOTICE: &str = "its directory was put back to an older copy";

/// The most that a peer has reported as applied, by shard.
#[derive(Default)]
pub struct Held {
    member: MemberId,
    positions: Vec<u64>,
}

impl Held {
    pub fn note(&mut self, report: &Report) {
        if std::mem::replace(&mut self.member, report.member) != report.member {
            self.positions.clear();
        }
        self.positions
            .resize(report.shards.len().max(self.positions.len()), 0);
        for (held, shard) in self.positions.iter_mut().zip(&report.shards) {
            *held = shard.applied.max(*held);
        }
    }
}

impl Node {
    /// By shard, a committed position that `member` has had on its disk.
    pub(super) fn held_by(&self, member: MemberId) -> Vec<u64> {
        let peer = self.peer(member.node);
        let held = peer.as_ref().map(|peer| peer.held.lock());
        let reported = held.as_ref().filter(|held| held.member == member);
        let of_shard = |shard: usize| {
            let acknowledged = self.group(shard).map(|group| {
                let applied = group.inspect(|metrics| position_of(metrics.last_applied));
                group.matched_by(member).min(applied)
            });
            let reported = reported.and_then(|held| held.positions.get(shard).copied());
            acknowledged.max(reported).unwrap_or(0)
        };
        (0..self.shards.len()).map(of_shard).collect()
    }

    fn lacks(&self, held: &[u64]) -> bool {
        let mut shards = self.shards.iter().zip(held);
        shards.any(|(shard, &held)| shard.replica.last_position() < held)
    }

    fn save_new_incarnation(&self) -> io::Result<MemberId> {
        let mut identity = self.identity.lock();
        identity.member.incarnation = random();
        identity.save().map(|()| identity.member)
    }

    /// Before its groups start: becomes a new member if it has been put back.
    pub(super) fn renew_if_reverted(&mut self) -> io::Result<()> {
        let node = &*self;
        let others = node
            .options
            .peers
            .iter()
            .filter(|(id, _)| **id != node.id.node);
        let ask = async |(&id, address): (&u64, &String)| {
            let peer = Peer::new(id, address.clone());
            let held = timeout(ASKING_TIME, peer.ask_held_once(node)).await;
            matches!(held, Ok(Ok(held)) if node.lacks(&held))
        };
        let ask_all = || {
            let runtime = tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build()?;
            let answers = runtime.block_on(futures_util::future::join_all(others.map(ask)));
            // A look-up of a name may still be running.
            runtime.shutdown_background();
            io::Result::Ok(answers.contains(&true))
        };
        // The caller's thread may be in a runtime of its own.
        let asked = std::thread::scope(|scope| scope.spawn(ask_all).join());
        if asked.unwrap_or_else(|panic| std::panic::resume_unwind(panic))? {
            tracing::warn!("this node joins as a new member, since {NOTICE}");
            self.id = self.save_new_incarnation()?;
        }
        Ok(())
    }

    /// The same while it runs, where only a restart can make it the new member.
    pub(super) fn stop_if_reverted(self: &Arc<Self>, held: &[u64]) {
        if !self.lacks(held) || self.identity.lock().member != self.id {
            return;
        }
        let problem = format!("{NOTICE}; after a restart it joins as a new member");
        tracing::error!("this node stops replicating, since {problem}");
        *self.problem.lock() = Some(problem);
        // If this fails, the next start asks again.
        let _ = self.save_new_incarnation();
        for shard in &self.shards {
            shard.replica.shard.note_needs_restart();
        }
        let node = self.clone();
        tokio::spawn(async move { super::shut_down(&node).await });
    }
}
