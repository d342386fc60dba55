//! openraft's view of the transport.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use openraft::error::{Fatal, RPCError, RaftError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{Backoff, RPCOption};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, VoteRequest, VoteResponse,
};
use openraft::{EmptyNode, RaftNetwork, RaftNetworkFactory, Snapshot};
use tokio::task::JoinHandle;

use super::messages::{Response, ShardRequest};
use crate::ShardId;
use crate::replication::identity::random;
use crate::replication::node::Node;
use crate::replication::replica::{Outgoing, SnapshotData};
use crate::replication::types::{LogId, MemberId, Types, Vote, position_of};

const BACKOFF: Duration = Duration::from_millis(100);

type RpcError = RPCError<MemberId, EmptyNode, RaftError<MemberId>>;

#[derive(Clone)]
pub struct Network {
    pub node: Weak<Node>,
    pub shard: ShardId,
}

pub struct Client {
    route: Route,
    unanswered: Option<Unanswered>,
    has_warned: bool,
}

#[derive(Clone)]
struct Route {
    network: Network,
    target: MemberId,
}

/// Entries on their way. openraft waits one heartbeat for an answer and then asks again; sending
/// them anew each time would never get a large entry across a slow link.
struct Unanswered {
    vote: Vote,
    previous: Option<LogId>,
    last: LogId,
    call: JoinHandle<io::Result<Response>>,
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Client;

    async fn new_client(&mut self, target: MemberId, _: &EmptyNode) -> Client {
        let network = self.clone();
        Client {
            route: Route { network, target },
            unanswered: None,
            has_warned: false,
        }
    }
}

impl Route {
    fn node(&self) -> io::Result<Arc<Node>> {
        self.network
            .node
            .upgrade()
            .ok_or_else(|| io::Error::other("the node has stopped"))
    }

    fn has_acknowledged(&self, position: u64) -> bool {
        let node = self.network.node.upgrade();
        let group = node
            .as_ref()
            .and_then(|node| node.group(self.network.shard.index()));
        group.is_some_and(|group| group.matched_by(self.target) >= position)
    }

    async fn call(self, request: ShardRequest) -> io::Result<Response> {
        let node = self.node()?;
        if let ShardRequest::Append(append) = &request {
            let group = node.group(self.network.shard.index());
            let group = group.filter(|group| !group.has_handed_over());
            let group =
                group.ok_or_else(|| io::Error::other("this node does not act as leader"))?;
            let committed = position_of(append.leader_commit);
            group.announced_position.fetch_max(committed, Relaxed);
        }
        match node.call(self.target, self.network.shard, request).await {
            Ok(Response::Refused(cause)) => Err(io::Error::other(cause)),
            answer => answer.map_err(io::Error::other),
        }
    }

    /// Streams a view, one chunk at a time, and returns the receiver's vote.
    async fn send_snapshot(&self, vote: Vote, snapshot: Snapshot<Types>) -> io::Result<Vote> {
        let SnapshotData::Local(view) = *snapshot.snapshot else {
            return Err(io::Error::other("a received snapshot is not passed on"));
        };
        let replica = self.node()?.shards[self.network.shard.index()]
            .replica
            .clone();
        let transfer = random();
        let mut outgoing = Outgoing::new(view);
        let mut number = 0;
        loop {
            let read = move |_: &_| outgoing.next_chunk().map(|chunk| (chunk, outgoing));
            let (chunk, rest) = replica.blocking(read).await?;
            outgoing = rest;
            let request = ShardRequest::Snapshot {
                transfer,
                number,
                is_last: outgoing.is_complete(),
                vote,
                meta: snapshot.meta.clone(),
                chunk,
            };
            match self.clone().call(request).await? {
                Response::Snapshot(theirs) if theirs <= vote && !outgoing.is_complete() => {
                    number += 1
                }
                Response::Snapshot(theirs) => return Ok(theirs),
                _ => return Err(unexpected()),
            }
        }
    }
}

fn unexpected() -> io::Error {
    io::Error::other("the answer does not fit the request")
}

fn out_of_reach(error: io::Error) -> Unreachable {
    Unreachable::new(&error)
}

impl Client {
    async fn append(
        &mut self,
        request: AppendEntriesRequest<Types>,
    ) -> io::Result<AppendEntriesResponse<MemberId>> {
        let vote = request.vote;
        let previous = request.prev_log_id;
        let Some(last) = request.entries.last().map(|entry| entry.log_id) else {
            return match self
                .route
                .clone()
                .call(ShardRequest::Append(request))
                .await?
            {
                Response::Append(response) => Ok(response),
                _ => Err(unexpected()),
            };
        };
        self.unanswered
            .take_if(|sent| (sent.vote, sent.previous) != (vote, previous) || sent.last > last);
        let unanswered = self.unanswered.get_or_insert_with(|| Unanswered {
            vote,
            previous,
            last,
            call: tokio::spawn(self.route.clone().call(ShardRequest::Append(request))),
        });
        let answer = (&mut unanswered.call).await;
        let sent = unanswered.last;
        self.unanswered = None;
        match answer?? {
            Response::Append(AppendEntriesResponse::Success) if sent < last => {
                Ok(AppendEntriesResponse::PartialSuccess(Some(sent)))
            }
            Response::Append(response) => Ok(response),
            _ => Err(unexpected()),
        }
    }
}

impl RaftNetwork<Types> for Client {
    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Result<AppendEntriesResponse<MemberId>, RpcError> {
        let previous = position_of(request.prev_log_id);
        let response = self.append(request).await.map_err(out_of_reach)?;
        // openraft's behaviour is undefined for a member that has lost what it had acknowledged.
        if response.is_conflict() && self.route.has_acknowledged(previous) {
            let cause = format!(
                "node {} has lost entries of shard {} that it had acknowledged: restart it, and if this goes on, empty its directory",
                self.route.target.node, self.route.network.shard.0
            );
            if !std::mem::replace(&mut self.has_warned, true) {
                tracing::warn!("{cause}");
            }
            return Err(out_of_reach(io::Error::other(cause)).into());
        }
        Ok(response)
    }

    async fn vote(
        &mut self,
        request: VoteRequest<MemberId>,
        _: RPCOption,
    ) -> Result<VoteResponse<MemberId>, RpcError> {
        match self.route.clone().call(ShardRequest::Vote(request)).await {
            Ok(Response::Vote(response)) => Ok(response),
            other => Err(out_of_reach(other.err().unwrap_or_else(unexpected)).into()),
        }
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        snapshot: Snapshot<Types>,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<MemberId>, StreamingError<Types, Fatal<MemberId>>> {
        tokio::select! {
            closed = cancel => Err(closed.into()),
            sent = self.route.send_snapshot(vote, snapshot) => {
                Ok(SnapshotResponse::new(sent.map_err(out_of_reach)?))
            }
        }
    }

    fn backoff(&self) -> Backoff {
        Backoff::new(std::iter::repeat(BACKOFF))
    }
}
