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
use crate::replication::replica::{SnapshotData, read_chunk};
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
        let mut from = Vec::new();
        let mut number = 0;
        loop {
            let view = view.clone();
            let (chunk, next) = replica.blocking(move |_| read_chunk(&view, &from)).await?;
            let request = ShardRequest::Snapshot {
                transfer,
                number,
                is_last: next.is_none(),
                vote,
                meta: snapshot.meta.clone(),
                chunk,
            };
            match (self.clone().call(request).await?, next) {
                (Response::Snapshot(theirs), Some(next)) if theirs <= vote => {
                    from = next;
                    number += 1;
                }
                (Response::Snapshot(theirs), _) => return Ok(theirs),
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
        Ok(self.append(request).await.map_err(out_of_reach)?)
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
