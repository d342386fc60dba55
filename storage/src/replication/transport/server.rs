//! Accepting other nodes, and answering them.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use rustls::client::verify_server_name;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::server::ParsedCertificate;
use tokio::io::BufReader;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, mpsc};
use tokio::time::{sleep, timeout};

use super::messages::{
    Hello, OLD_PROTOCOL_VERSION, PROTOCOL_VERSION, Request, Response, ShardRequest,
};
use super::wire::{self, FRAME_BYTES_MAX, HELLO_BYTES_MAX, QUEUED_FRAMES_MAX, Stream};
use crate::ShardId;
use crate::replication::node::Node;
use crate::replication::options::host_of;
use crate::replication::types::{MemberId, position_of, size_of_entry};

const CONNECTIONS_MAX: usize = 256;
const HELLO_TIMEOUT: Duration = Duration::from_secs(3);
/// A live peer sends something far more often.
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
/// The pause after `accept` fails, which is mostly for want of descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub async fn serve(listener: TcpListener, node: Arc<Node>) {
    let connections = Arc::new(Semaphore::new(CONNECTIONS_MAX));
    while let Ok(permit) = connections.clone().acquire_owned().await {
        let Ok((socket, address)) = listener.accept().await else {
            sleep(ACCEPT_PAUSE).await;
            continue;
        };
        let node = node.clone();
        tokio::spawn(async move {
            // The other side logs why it was refused, once; here it would be at every retry.
            if let Err(error) = converse(socket, node).await {
                tracing::debug!("the connection from {address} ended: {error}");
            }
            drop(permit);
        });
    }
}

/// Who a connection says that it comes from.
struct Caller {
    member: MemberId,
    is_old_release: bool,
    /// `None` without TLS.
    certificate: Option<CertificateDer<'static>>,
}

impl Caller {
    /// Whether it is the node that it names. Others have certificates of the same CA, so its own
    /// must name that node's host. False while that host is unknown, as before `cluster add`.
    fn is_identified(&self, node: &Node) -> Result<bool, String> {
        let Some(certificate) = &self.certificate else {
            return Ok(true);
        };
        let id = self.member.node;
        let configured = node.options.peers.get(&id).cloned();
        let Some(address) = configured.or_else(|| Some(node.peer(id)?.address.clone())) else {
            return Ok(false);
        };
        let host = host_of(&address).unwrap_or_default();
        match (
            ParsedCertificate::try_from(certificate),
            ServerName::try_from(host),
        ) {
            (Ok(parsed), Ok(name)) if verify_server_name(&parsed, &name).is_ok() => Ok(true),
            _ => Err(format!(
                "it knows node {id} at {host}, which this node's certificate does not name"
            )),
        }
    }
}

async fn converse(socket: TcpStream, node: Arc<Node>) -> io::Result<()> {
    let (stream, caller) = timeout(HELLO_TIMEOUT, greet(socket, &node)).await??;
    let (input, output) = tokio::io::split(stream);
    let (frames, queued) = mpsc::channel(QUEUED_FRAMES_MAX);
    let mut input = BufReader::new(input);
    let from = caller.member;
    let read_requests = async {
        let mut is_identified = false;
        let mut has_warned = false;
        while let Ok(room) = frames.clone().reserve_owned().await {
            let frame =
                timeout(IDLE_TIMEOUT, wire::read_frame(&mut input, FRAME_BYTES_MAX)).await??;
            let (id, request, is_upgraded): (u64, Request, bool) = match caller.is_old_release {
                true if node.is_upgraded() => return Err(io::Error::other(version_refusal())),
                true => wire::decode(&frame).map(|(id, request)| (id, request, false))?,
                false => wire::decode(&frame)?,
            };
            is_identified =
                is_identified || caller.is_identified(&node).map_err(io::Error::other)?;
            // A node that waits to be added learns of the cluster from its reports.
            if matches!(request, Request::Report) {
                room.send(wire::frame(&(id, report(&node, caller.is_old_release))));
                continue;
            }
            if !is_identified {
                let reason = format!("node {} is not among the peers", from.node);
                if !std::mem::replace(&mut has_warned, true) {
                    tracing::warn!("{reason}, so it is refused; if it is a member, add it to them");
                }
                room.send(wire::frame(&(id, Response::Refused(reason))));
                continue;
            }
            let node = node.clone();
            let mut answering = Box::pin(async move {
                let response = answer(node, from, request, is_upgraded).await;
                room.send(wire::frame(&(
                    id,
                    response.unwrap_or_else(Response::Refused),
                )));
            });
            // What serves a read is answered at once, and needs no task.
            if (&mut answering).now_or_never().is_none() {
                tokio::spawn(answering);
            }
        }
        Ok(())
    };
    tokio::select! {
        ended = read_requests => ended,
        ended = wire::write_frames(output, queued) => ended,
    }
}

async fn greet(socket: TcpStream, node: &Node) -> io::Result<(Box<dyn Stream>, Caller)> {
    socket.set_nodelay(true)?;
    let mut certificate = None;
    let mut stream: Box<dyn Stream> = match &node.tls {
        None => Box::new(socket),
        Some(tls) => {
            let acceptor = tokio_rustls::TlsAcceptor::from(tls.lock().server.clone());
            let stream = acceptor.accept(socket).await?;
            let chain = stream.get_ref().1.peer_certificates();
            certificate = chain.and_then(<[_]>::first).cloned();
            if certificate.is_none() {
                return Err(io::Error::other("it showed no certificate"));
            }
            Box::new(stream)
        }
    };
    let hello = wire::read_frame(&mut stream, HELLO_BYTES_MAX).await?;
    let checked = check_hello(&hello, node).and_then(|hello| {
        let caller = Caller {
            member: hello.from,
            is_old_release: hello.protocol == OLD_PROTOCOL_VERSION,
            certificate,
        };
        caller.is_identified(node).map(|_| caller)
    });
    wire::write_frame(&mut stream, &wire::frame(&checked.as_ref().map(drop))).await?;
    Ok((stream, checked.map_err(io::Error::other)?))
}

fn version_refusal() -> String {
    format!("it speaks only protocol version {PROTOCOL_VERSION}: give this node the same release")
}

/// The errors are worded for the log of the node that called.
fn check_hello(frame: &[u8], node: &Node) -> Result<Hello, String> {
    match wire::decode(frame) {
        Ok(PROTOCOL_VERSION) => {}
        Ok(OLD_PROTOCOL_VERSION) if !node.is_upgraded() => {}
        _ => return Err(version_refusal()),
    }
    let hello: Hello = wire::decode(frame).map_err(|error| error.to_string())?;
    if hello.cluster_id != node.options.cluster_id {
        return Err("it has another cluster id".into());
    }
    if hello.to_node != node.id.node {
        return Err(format!("that address belongs to node {}", node.id.node));
    }
    if hello.shard_count != node.shards.len() {
        return Err(format!(
            "it has {} shards and this node has {}: start the new node on an empty directory with the cluster's shard count",
            node.shards.len(),
            hello.shard_count
        ));
    }
    Ok(hello)
}

fn report(node: &Node, is_for_old_release: bool) -> Response {
    let mut report = node.report();
    if !is_for_old_release && let Some(condition) = report.condition.take() {
        return Response::FullReport(report, condition);
    }
    // That is all that keeps an older release from giving this node a shard for balance.
    for shard in 0..report.shards.len() {
        report.shards[shard].is_healthy = report.impairment(ShardId(shard as u16)).is_none();
    }
    Response::Report(report)
}

async fn answer(
    node: Arc<Node>,
    from: MemberId,
    request: Request,
    is_upgraded: bool,
) -> Result<Response, String> {
    let Request::Shard {
        cluster_incarnation,
        to,
        shard,
        request,
    } = request
    else {
        return Ok(Response::Held(node.held_by(from)));
    };
    // A message for this node's lost data directory must not count as seen by the new one.
    if (Some(cluster_incarnation), to) != (node.cluster_incarnation(), node.id) {
        return Err(format!("this is not member {to}"));
    }
    let group = node.group(shard.into()).ok_or("the node is starting")?;
    let failed = |error: &dyn std::error::Error| error.to_string();
    if is_upgraded && !node.is_upgraded() {
        let recorded = node.record_upgrade().await;
        recorded.map_err(|error| failed(&error))?;
    }
    let read_position = async |vote: Option<_>| {
        group.check_member(from)?;
        let position = group.read_position(&node, vote.map(|vote| (from, vote)));
        let position = position.await.ok_or("this node does not lead")?;
        Ok::<_, String>(Response::Position(position))
    };
    Ok(match *request {
        ShardRequest::Append(append) => {
            // An older release sends such entries to a node that was put back to an older copy.
            if append
                .entries
                .first()
                .is_some_and(|first| first.log_id.index != position_of(append.prev_log_id))
            {
                return Err("the entries would leave a gap in its log".into());
            }
            // They would pile up in openraft's queue, which has no bound.
            if group.replica.disk_watch.is_hung() {
                return Err("its disk does not answer".into());
            }
            if !append.entries.is_empty() {
                let bytes = append.entries.iter().map(size_of_entry).sum();
                group
                    .replica
                    .reserve(bytes)
                    .await
                    .map_err(|error| failed(&error))?;
            }
            Response::Append(
                group
                    .raft
                    .append_entries(append)
                    .await
                    .map_err(|error| failed(&error))?,
            )
        }
        ShardRequest::Vote(vote) => Response::Vote(
            group
                .raft
                .vote(vote)
                .await
                .map_err(|error| failed(&error))?,
        ),
        ShardRequest::Snapshot {
            transfer,
            number,
            is_last,
            vote,
            meta,
            chunk,
        } => {
            let received = group.receive_snapshot((transfer, number), is_last, vote, meta, chunk);
            Response::Snapshot(received.await?)
        }
        ShardRequest::ReadPosition => read_position(None).await?,
        ShardRequest::ReadPositionWith(vote) => read_position(Some(vote)).await?,
        ShardRequest::StoredVote => Response::StoredVote(group.replica.stored_vote()),
        ShardRequest::Forward {
            applied,
            reads,
            digest,
            changes,
        } => {
            group.check_member(from)?;
            group
                .commit_forwarded(&node, from, applied, (reads, digest), changes)
                .await
        }
        ShardRequest::Copy { number } => {
            group.check_member(from)?;
            let chunk = group.give_copy(from, number).await;
            chunk.map_err(|error| failed(&error))?
        }
        ShardRequest::TakeOver => {
            if node.is_leaving() {
                return Err("this node is stopping".into());
            }
            if group.leader().is_some_and(|leader| leader != from) {
                return Err("another node leads".into());
            }
            tokio::spawn(group.clone().take_over());
            Response::Accepted
        }
    })
}
