//! This node: its shards' Raft groups and its peers.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::barrier::Barriers;
use super::fitness::Fitness;
use super::group::Group;
use super::identity::Identity;
use super::replica::Replica;
use super::transport::{
    CallError, Peer, Report, Request, Response, RoundTrips, ShardReport, ShardRequest,
};
use super::types::MemberId;
use super::upgrade::Upgrade;
use crate::write::RaftLink;
use crate::{ClusterOptions, PeerTls, ShardId};

pub(super) struct Node {
    pub options: ClusterOptions,
    /// For new connections: that of the options, until it is renewed.
    pub tls: Option<Mutex<PeerTls>>,
    pub id: MemberId,
    pub identity: Mutex<Identity>,
    /// Whether the shards held anything at the start.
    pub had_data: bool,
    pub shards: Vec<NodeShard>,
    peers: Mutex<BTreeMap<u64, Arc<Peer>>>,
    pub is_leaving: AtomicBool,
    /// Why the node has not joined a cluster yet.
    pub problem: Mutex<Option<String>>,
    pub fitness: Mutex<Fitness>,
    pub upgrade: Upgrade,
}

pub(super) struct NodeShard {
    pub replica: Arc<Replica>,
    pub link: Arc<RaftLink>,
    pub barriers: Barriers,
    /// Set once the node has joined a cluster.
    pub group: OnceLock<Arc<Group>>,
}

impl Node {
    pub fn new(
        options: ClusterOptions,
        identity: Identity,
        upgrade: Upgrade,
        shards: Vec<NodeShard>,
    ) -> Self {
        Self {
            tls: options.tls.clone().map(Mutex::new),
            options,
            id: identity.member,
            identity: Mutex::new(identity),
            had_data: shards
                .iter()
                .any(|shard| shard.replica.shard.applied_index() > 0),
            shards,
            peers: Mutex::default(),
            is_leaving: AtomicBool::new(false),
            problem: Mutex::default(),
            fitness: Mutex::default(),
            upgrade,
        }
    }

    pub fn cluster_incarnation(&self) -> Option<u64> {
        self.identity.lock().cluster_incarnation
    }

    pub fn is_leaving(&self) -> bool {
        self.is_leaving.load(Relaxed)
    }

    pub fn group(&self, shard: usize) -> Option<&Arc<Group>> {
        self.shards.get(shard)?.group.get()
    }

    pub fn groups(&self) -> impl Iterator<Item = &Arc<Group>> {
        self.shards.iter().filter_map(|shard| shard.group.get())
    }

    pub fn peer(&self, node: u64) -> Option<Arc<Peer>> {
        self.peers.lock().get(&node).cloned()
    }

    pub fn is_peer(&self, peer: &Arc<Peer>) -> bool {
        self.peer(peer.node)
            .is_some_and(|current| Arc::ptr_eq(&current, peer))
    }

    /// Connects to the configured nodes and to those in the shards' rosters, and to no others.
    pub fn update_peers(self: &Arc<Self>) {
        let mut addresses = BTreeMap::new();
        for group in self.groups() {
            let roster = group.roster().into_iter();
            addresses.extend(roster.map(|(node, listed)| (node, listed.address)));
        }
        addresses.extend(self.options.peers.clone());
        addresses.remove(&self.id.node);
        // A node that is being removed still votes until that is committed.
        let is_member = |node| {
            self.groups()
                .any(|group| group.members().iter().any(|member| member.node == node))
        };
        let mut peers = self.peers.lock();
        peers.retain(|node, peer| {
            addresses
                .get(node)
                .map_or_else(|| is_member(*node), |address| *address == peer.address)
        });
        for (node, address) in addresses {
            peers.entry(node).or_insert_with(|| {
                let peer = Arc::new(Peer::new(node, address));
                tokio::spawn(peer.clone().stay_connected(self.clone()));
                peer
            });
        }
    }

    pub fn peer_reports(&self) -> Vec<Arc<Report>> {
        self.peers
            .lock()
            .values()
            .filter_map(|peer| peer.report())
            .collect()
    }

    /// To each peer in reach.
    pub fn round_trips(&self) -> BTreeMap<u64, RoundTrips> {
        let peers = self.peers.lock();
        let measured = peers
            .iter()
            .map(|(&id, peer)| Some((id, peer.round_trips()?)));
        measured.flatten().collect()
    }

    /// The latest term in which a peer says that it leads the shard.
    pub fn reported_lead(&self, shard: ShardId) -> Option<u64> {
        let reports = self.peer_reports().into_iter();
        let shards = reports.filter_map(|report| report.shards.get(shard.index()).copied());
        shards.filter(|own| own.leads).map(|own| own.term).max()
    }

    /// Those that any node names, so that all agree while the setting is being changed. An older
    /// release would take its shard back, so there are none before the upgrade.
    pub fn preferred_leaders(&self) -> BTreeSet<u64> {
        if !self.is_upgraded() {
            return BTreeSet::new();
        }
        let reports = self.peer_reports();
        let conditions = reports.iter().flat_map(|report| &report.condition);
        let named = conditions.flat_map(|condition| &condition.preferred_leaders);
        let all = named.chain(&self.options.preferred_leaders);
        all.copied().collect()
    }

    /// The report of a node, this one included, that is in reach and runs its groups.
    pub fn report_of(&self, node: u64) -> Option<Arc<Report>> {
        let report = match node == self.id.node {
            true => Arc::new(self.report()),
            false => self.peer(node)?.report()?,
        };
        Some(report).filter(|report| report.shards.len() == self.shards.len())
    }

    /// How a member's shard is doing, if the member is in reach.
    pub fn shard_report_of(&self, member: MemberId, shard: ShardId) -> Option<ShardReport> {
        if member == self.id {
            return Some(self.group(shard.index())?.report());
        }
        let report = self
            .report_of(member.node)
            .filter(|report| report.member == member)?;
        Some(report.shards[shard.index()])
    }

    pub fn report(&self) -> Report {
        let shards: Option<Vec<_>> = (0..self.shards.len())
            .map(|shard| self.group(shard).map(|group| group.report()))
            .collect();
        Report {
            member: self.id,
            cluster_incarnation: self.cluster_incarnation(),
            has_data: self.had_data,
            is_leaving: self.is_leaving(),
            shards: shards.unwrap_or_default(),
            condition: Some(self.condition()),
        }
    }

    /// Whether too few of the shard's voters are in reach for waiting to make sense. Unless this
    /// node leads, they must also reach it.
    pub fn is_cut_off(&self, shard: ShardId) -> bool {
        let group = self.group(shard.index());
        let is_leading = group.is_some_and(|group| group.is_leading());
        let is_of_use = |peer: Arc<Peer>| !peer.is_gone() && (is_leading || !peer.is_one_way());
        let is_there = |node| node == self.id.node || self.peer(node).is_some_and(is_of_use);
        let known = group.and_then(|group| group.has_majority(|id| is_there(id.node)));
        let configured = || {
            let peers = self.options.peers.keys();
            peers.clone().filter(|&&node| is_there(node)).count() * 2 > peers.len()
        };
        !known.unwrap_or_else(configured)
    }

    pub async fn call(
        &self,
        to: MemberId,
        shard: ShardId,
        request: ShardRequest,
    ) -> Result<Response, CallError> {
        let request = Request::Shard {
            cluster_incarnation: self.cluster_incarnation().ok_or(CallError::NotSent)?,
            to,
            shard: shard.0,
            request: Box::new(request),
        };
        self.peer(to.node)
            .ok_or(CallError::NotSent)?
            .call(&request, self.is_upgraded())
            .await
    }
}
