//! Replication: each shard is a Raft group, run by openraft on one thread of its own.
//!
//! | module | job |
//! |---|---|
//! | `replica` | the commit log and the view as openraft's storage |
//! | `transport` | connections and messages between nodes |
//! | `joining`, `identity` | founding a cluster or joining one |
//! | `proposals`, `barrier`, `read_index` | writes and linearizable reads, on any node |
//! | `supervisor`, `handover`, `roster` | elections, balance, membership and purging |
//! | `fitness`, `readiness`, `symptom` | whether this node should lead, and whether it can answer |
//! | `repair`, `reverted` | a node whose files are damaged, or were put back to an older copy |
//! | `upgrade` | the step from one release's protocol and format to the next |
//! | `cluster`, `status` | what the application sees |

mod barrier;
mod cluster;
mod fitness;
mod group;
mod handover;
mod identity;
mod joining;
mod node;
mod options;
mod proposals;
mod read_index;
mod readiness;
mod repair;
mod replica;
mod reverted;
mod roster;
mod status;
mod supervisor;
mod symptom;
mod timeout;
mod transport;
mod types;
mod upgrade;

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::thread::JoinHandle;
use std::time::Duration;

use tokio::net::TcpListener;
use tokio::sync::{mpsc, oneshot};

use barrier::Barriers;
pub use cluster::{Cluster, MembershipError};
pub(crate) use identity::Identity;
use node::{Node, NodeShard};
pub use options::{ClusterOptions, PeerTls};
pub(crate) use replica::stored::version_of;
pub(crate) use replica::{Replica, recover, replay};
pub use roster::NodeRole;
pub use status::{ClusterStatus, NodeStatus, RaftRole, ShardStatus};
pub use symptom::{Finding, Symptom};
use upgrade::Upgrade;

use crate::directory::Directory;
use crate::write::{Proposal, RaftLink};
use crate::{OpenError, ShardId, ShardOwner};

const THREAD_NAME: &str = "raft";
const STACK_BYTES: usize = 4 << 20;
const SHUTDOWN_TIME: Duration = Duration::from_secs(2);

pub(crate) fn is_own_thread() -> bool {
    std::thread::current().name() == Some(THREAD_NAME)
}

/// The Raft thread.
pub(crate) struct Replication {
    cluster: Cluster,
    stop: oneshot::Sender<()>,
    thread: JoinHandle<()>,
}

impl Replication {
    /// Returns once a member has applied what it knows to be committed; a new node, at once.
    pub fn start(
        options: &ClusterOptions,
        directory: &Arc<Directory>,
        identity: Identity,
        replicas: Vec<Arc<Replica>>,
        owners: &mut [ShardOwner],
    ) -> Result<Self, OpenError> {
        let dir = identity.dir().to_owned();
        let mut shards = Vec::new();
        let mut proposals = Vec::new();
        for (replica, owner) in replicas.into_iter().zip(owners) {
            let (sender, receiver) = mpsc::unbounded_channel();
            let link = Arc::new(RaftLink {
                is_leading: AtomicBool::new(false),
                proposals: sender,
            });
            owner.join_cluster(link.clone());
            proposals.push(receiver);
            shards.push(NodeShard {
                replica,
                link,
                barriers: Barriers::new(),
                group: OnceLock::new(),
            });
        }
        let upgrade = Upgrade::load(directory).map_err(OpenError::at(&dir))?;
        let mut node = Node::new(options.clone(), identity, upgrade, shards);
        // Nodes that start together would wait for each other's answer if they listened already.
        node.renew_if_reverted().map_err(OpenError::at(&dir))?;
        let listener = listen(options)?;
        let node = Arc::new(node);

        let (stop, stopped) = oneshot::channel();
        let (started, has_started) = crossbeam_channel::bounded(1);
        let running = node.clone();
        let body = move || {
            let mut builder = tokio::runtime::Builder::new_current_thread();
            match builder.enable_all().thread_name("raft-disk").build() {
                Err(error) => drop(started.send(Err(error))),
                Ok(runtime) => runtime.block_on(async {
                    tokio::select! {
                        () = run(&running, listener, proposals, started) => {}
                        _ = stopped => {}
                    }
                    shut_down(&running).await;
                }),
            }
        };
        let thread = crate::running::spawn(THREAD_NAME.into(), STACK_BYTES, body);
        let thread = thread.map_err(OpenError::at(&dir))?;
        match has_started.recv().map_err(io::Error::other).flatten() {
            Ok(runtime) => Ok(Self {
                cluster: Cluster { node, runtime },
                stop,
                thread,
            }),
            Err(error) => {
                let _ = thread.join();
                Err(OpenError::at(&dir)(error))
            }
        }
    }

    pub fn cluster(&self) -> Cluster {
        Cluster {
            node: self.cluster.node.clone(),
            runtime: self.cluster.runtime.clone(),
        }
    }

    pub fn stop(self) {
        self.cluster.hand_over();
        drop(self.stop);
        let _ = self.thread.join();
    }
}

fn listen(options: &ClusterOptions) -> Result<std::net::TcpListener, OpenError> {
    let own = || options.peers[&options.node_id].clone();
    let address = options.listen.map_or_else(own, |listen| listen.to_string());
    let listener = std::net::TcpListener::bind(&address)
        .and_then(|listener| listener.set_nonblocking(true).map(|()| listener));
    listener.map_err(|error| {
        OpenError::InvalidOptions(format!("cannot listen for peers on {address}: {error}"))
    })
}

/// Starts the node's tasks. It returns only after a failure that it has sent to `started`.
async fn run(
    node: &Arc<Node>,
    listener: std::net::TcpListener,
    proposals: Vec<mpsc::UnboundedReceiver<Proposal>>,
    started: crossbeam_channel::Sender<io::Result<tokio::runtime::Handle>>,
) {
    let is_member = node.cluster_incarnation().is_some();
    let start = async {
        if is_member {
            joining::start_groups(node).await?;
        }
        TcpListener::from_std(listener)
    };
    match start.await {
        Ok(listener) => tokio::spawn(transport::serve(listener, node.clone())),
        Err(error) => return drop(started.send(Err(error))),
    };
    node.update_peers();
    for (shard, proposals) in (0..).map(ShardId).zip(proposals) {
        tokio::spawn(proposals::run(node.clone(), shard, proposals));
        tokio::spawn(barrier::run(node.clone(), shard));
    }
    let _ = started.send(Ok(tokio::runtime::Handle::current()));

    if !is_member {
        joining::find_cluster(node).await;
        if let Err(error) = joining::start_groups(node).await {
            tracing::error!("replication cannot start: {error}");
            *node.problem.lock() = Some(error.to_string());
            node.shards[0].replica.shard.note_needs_restart();
        }
    }
    for group in node.groups() {
        tokio::spawn(supervisor::run(node.clone(), group.clone()));
    }
    if let Some(first) = node.group(0) {
        tokio::spawn(upgrade::run(node.clone(), first.clone()));
    }
    readiness::run(node.clone()).await
}

async fn shut_down(node: &Node) {
    for shard in &node.shards {
        shard.replica.is_stopping.store(true, Relaxed);
        shard.barriers.close();
    }
    for group in node.groups() {
        let _ = tokio::time::timeout(SHUTDOWN_TIME, group.raft.shutdown()).await;
        group.leads_with_majority.store(false, Relaxed);
    }
}
