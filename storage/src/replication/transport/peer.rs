//! This node's connections to another one, and what it last heard from it.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustls::pki_types::ServerName;
use tokio::io::BufReader;
use tokio::net::TcpStream;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{sleep, timeout};

use super::messages::{
    Hello, OLD_PROTOCOL_REFUSAL, OLD_PROTOCOL_VERSION, PROTOCOL_VERSION, Report, Request, Response,
    RoundTrips, ShardRequest,
};
use super::wire::{self, FRAME_BYTES_MAX, HELLO_BYTES_MAX, QUEUED_FRAMES_MAX, Stream};
use crate::replication::node::Node;
use crate::replication::options::host_of;
use crate::replication::reverted::Held;

/// A node that does not answer for this long counts as gone.
pub const SILENCE_TIMEOUT: Duration = Duration::from_millis(900);
const REPORT_INTERVAL: Duration = Duration::from_millis(100);
/// While a node stays out of reach, a new cause is logged at most this often.
pub const WARNING_INTERVAL: Duration = Duration::from_secs(10);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// The bulk connection is probed too, with time for the large messages ahead of the probe.
const BULK_PROBE_INTERVAL: Duration = Duration::from_secs(5);
const BULK_SILENCE_TIMEOUT: Duration = Duration::from_secs(30);
/// This many round trips are remembered.
const ROUND_TRIPS: usize = 7;
/// Reads go at the pace of the nearest voters. A further one is left out of them while it has this
/// many questions to answer.
const UNANSWERED_READS_MAX: usize = 256;
const OLD_RELEASE: &str = "it runs a release that speaks only protocol version 1, and this \
    cluster has moved on to version 2: upgrade that node";

#[derive(Clone, Copy, Debug, thiserror::Error)]
pub enum CallError {
    #[error("the node is not connected")]
    NotSent,
    #[error("the connection broke before the answer")]
    Lost,
}

pub struct Peer {
    pub node: u64,
    pub address: String,
    /// For small and for large messages.
    connections: Mutex<Option<[Arc<Connection>; 2]>>,
    report: Mutex<Option<Arc<Report>>>,
    /// Why there is no connection.
    problem: Mutex<Option<String>>,
    last_heard: Mutex<Instant>,
    pub held: Mutex<Held>,
    /// Those of this session, latest first.
    round_trips: Mutex<VecDeque<Duration>>,
    /// Since when its reports have said that it is not connected to this node.
    one_way_since: Mutex<Option<Instant>>,
}

struct Connection {
    protocol: u32,
    frames: mpsc::Sender<Vec<u8>>,
    next_id: AtomicU64,
    /// By request id; `None` once the connection is gone.
    waiting: Mutex<Option<HashMap<u64, oneshot::Sender<Response>>>>,
}

impl Peer {
    pub fn new(node: u64, address: String) -> Self {
        Self {
            node,
            address,
            connections: Mutex::default(),
            report: Mutex::default(),
            problem: Mutex::default(),
            last_heard: Mutex::new(Instant::now()),
            held: Mutex::default(),
            round_trips: Mutex::default(),
            one_way_since: Mutex::default(),
        }
    }

    /// Its latest report, while it is connected.
    pub fn report(&self) -> Option<Arc<Report>> {
        self.report.lock().clone()
    }

    pub fn problem(&self) -> Option<String> {
        self.problem.lock().clone()
    }

    /// Whether it has been out of reach for more than a moment.
    pub fn is_gone(&self) -> bool {
        self.report.lock().is_none() && self.last_heard.lock().elapsed() > SILENCE_TIMEOUT
    }

    /// Whether it has been unable to connect to this node for more than a moment.
    pub fn is_one_way(&self) -> bool {
        let since = *self.one_way_since.lock();
        since.is_some_and(|since| since.elapsed() > SILENCE_TIMEOUT)
    }

    /// While it is connected. Those that are yet to be measured count as quick.
    pub fn round_trips(&self) -> Option<RoundTrips> {
        let times = self.round_trips.lock();
        let quickest = times.iter().min().filter(|_| times.len() == ROUND_TRIPS);
        Some(RoundTrips {
            quickest: quickest.copied().unwrap_or_default(),
            slowest: *times.iter().max()?,
        })
    }

    pub async fn call(&self, request: &Request, is_upgraded: bool) -> Result<Response, CallError> {
        let is_bulk = matches!(request, Request::Shard { request, .. } if match &**request {
            ShardRequest::Append(append) => !append.entries.is_empty(),
            ShardRequest::Snapshot { .. } | ShardRequest::Copy { .. } | ShardRequest::Forward { .. } => true,
            _ => false,
        });
        let connection = self
            .connections
            .lock()
            .as_ref()
            .map(|pair| pair[usize::from(is_bulk)].clone());
        // An older release must get nothing that may be in a later format.
        let connection =
            connection.filter(|open| open.protocol == PROTOCOL_VERSION || !is_upgraded);
        let connection = connection.ok_or(CallError::NotSent)?;
        connection.call(request, is_upgraded).await
    }

    /// Stays connected and keeps the report fresh, until `self` is dropped from the node's peers.
    pub async fn stay_connected(self: Arc<Self>, node: Arc<Node>) {
        let mut warned = None;
        while node.is_peer(&self) {
            let ended = self.session(&node).await;
            for connection in self.connections.lock().take().into_iter().flatten() {
                connection.waiting.lock().take();
            }
            self.round_trips.lock().clear();
            self.one_way_since.lock().take();
            let was_connected = self.report.lock().take().is_some();
            let problem = ended.err().map(|error| error.to_string());
            self.problem.lock().clone_from(&problem);
            let is_news = |problem: &String| {
                let is_new_cause = |(at, cause): &(Instant, String)| {
                    cause != problem && at.elapsed() >= WARNING_INTERVAL
                };
                was_connected || warned.as_ref().is_none_or(is_new_cause)
            };
            if let Some(problem) = problem.filter(is_news) {
                warned = Some((Instant::now(), problem.clone()));
                tracing::warn!(
                    "node {} at {} is out of reach: {problem}",
                    self.node,
                    self.address
                );
            }
            sleep(REPORT_INTERVAL).await;
        }
    }

    async fn session(self: &Arc<Self>, node: &Arc<Node>) -> io::Result<()> {
        let connect = async { tokio::try_join!(self.connect(node), self.connect(node)) };
        let (control, bulk) = timeout(CONNECT_TIMEOUT, connect).await??;
        let (control, drive_control) = Connection::new(control);
        let (bulk, drive_bulk) = Connection::new(bulk);
        *self.connections.lock() = Some([control.clone(), bulk.clone()]);
        let keep_reporting = async {
            node.stop_if_reverted(&control.ask_held(node).await?);
            while node.is_peer(self) {
                let asked_at = Instant::now();
                let report = control.ask_report(SILENCE_TIMEOUT).await?;
                if report.condition.is_none() && node.is_upgraded() {
                    return Err(io::Error::other(OLD_RELEASE));
                }
                if report
                    .cluster_incarnation
                    .zip(node.cluster_incarnation())
                    .is_some_and(|(theirs, ours)| theirs != ours)
                {
                    return Err(io::Error::other(
                        "it belongs to a cluster that was founded separately",
                    ));
                }
                self.held.lock().note(&report);
                self.note_answer(asked_at, report.reaches(node.id.node));
                if self.report.lock().replace(Arc::new(report)).is_none() {
                    self.problem.lock().take();
                    tracing::info!("node {} at {} is connected", self.node, self.address);
                }
                sleep(REPORT_INTERVAL).await;
            }
            Ok(())
        };
        let keep_probing = async {
            loop {
                sleep(BULK_PROBE_INTERVAL).await;
                bulk.ask_report(BULK_SILENCE_TIMEOUT).await?;
            }
        };
        tokio::select! {
            ended = drive_control => ended,
            ended = drive_bulk => ended,
            ended = keep_reporting => ended,
            ended = keep_probing => ended,
        }
    }

    /// Asks on a connection of its own, for a node that has not started yet.
    pub async fn ask_held_once(&self, node: &Node) -> io::Result<Vec<u64>> {
        let (connection, drive) = Connection::new(self.connect(node).await?);
        tokio::select! {
            ended = drive => ended.map(|()| Vec::new()),
            held = connection.ask_held(node) => held,
        }
    }

    fn note_answer(&self, asked_at: Instant, reaches_this_node: bool) {
        let now = Instant::now();
        *self.last_heard.lock() = now;
        let mut round_trips = self.round_trips.lock();
        round_trips.truncate(ROUND_TRIPS - 1);
        round_trips.push_front(now - asked_at);
        let mut since = self.one_way_since.lock();
        *since = (!reaches_this_node).then(|| since.unwrap_or(now));
    }

    /// Returns the stream and its protocol.
    async fn connect(&self, node: &Node) -> io::Result<(Box<dyn Stream>, u32)> {
        match self.greet(node, PROTOCOL_VERSION).await {
            Err(error) if error.to_string() == OLD_PROTOCOL_REFUSAL => match node.is_upgraded() {
                true => Err(io::Error::other(OLD_RELEASE)),
                false => self.greet(node, OLD_PROTOCOL_VERSION).await,
            },
            greeted => greeted,
        }
    }

    async fn greet(&self, node: &Node, protocol: u32) -> io::Result<(Box<dyn Stream>, u32)> {
        // An address in the cluster's own list was checked by a node that may use TLS.
        node.options
            .check_address(&self.address)
            .map_err(io::Error::other)?;
        let socket = TcpStream::connect(&self.address).await?;
        socket.set_nodelay(true)?;
        let mut stream: Box<dyn Stream> = match &node.tls {
            None => Box::new(socket),
            Some(tls) => {
                let host = host_of(&self.address).unwrap_or_default().to_owned();
                let name = ServerName::try_from(host).map_err(io::Error::other)?;
                let connector = tokio_rustls::TlsConnector::from(tls.lock().client.clone());
                Box::new(connector.connect(name, socket).await?)
            }
        };
        let hello = Hello {
            protocol,
            cluster_id: node.options.cluster_id.clone(),
            shard_count: node.shards.len(),
            from: node.id,
            to_node: self.node,
        };
        wire::write_frame(&mut stream, &wire::frame(&hello)).await?;
        let answer = wire::read_frame(&mut stream, HELLO_BYTES_MAX).await?;
        wire::decode::<Result<(), String>>(&answer)?.map_err(io::Error::other)?;
        Ok((stream, protocol))
    }
}

impl Connection {
    /// Returns the connection, and the future that moves its bytes.
    fn new(
        (stream, protocol): (Box<dyn Stream>, u32),
    ) -> (Arc<Self>, impl Future<Output = io::Result<()>>) {
        let (frames, queued) = mpsc::channel(QUEUED_FRAMES_MAX);
        let connection = Arc::new(Self {
            protocol,
            frames,
            next_id: AtomicU64::new(0),
            waiting: Mutex::new(Some(HashMap::new())),
        });
        let this = connection.clone();
        let drive = async move {
            let (input, output) = tokio::io::split(stream);
            let mut input = BufReader::new(input);
            let read_responses = async {
                loop {
                    let frame = wire::read_frame(&mut input, FRAME_BYTES_MAX).await?;
                    let (id, response): (u64, Response) = wire::decode(&frame)?;
                    if let Some(caller) = this
                        .waiting
                        .lock()
                        .as_mut()
                        .and_then(|calls| calls.remove(&id))
                    {
                        let _ = caller.send(response);
                    }
                }
            };
            tokio::select! {
                ended = read_responses => ended,
                ended = wire::write_frames(output, queued) => ended,
            }
        };
        (connection, drive)
    }

    async fn call(&self, request: &Request, is_upgraded: bool) -> Result<Response, CallError> {
        let calls_max = match request {
            Request::Shard { request, .. } if matches!(**request, ShardRequest::StoredVote) => {
                UNANSWERED_READS_MAX
            }
            _ => QUEUED_FRAMES_MAX,
        };
        let id = self.next_id.fetch_add(1, Relaxed);
        let (answer, answered) = oneshot::channel();
        {
            let mut waiting = self.waiting.lock();
            let waiting = waiting.as_mut().filter(|calls| calls.len() < calls_max);
            let waiting = waiting.ok_or(CallError::NotSent)?;
            self.frames
                .try_send(wire::frame(&(id, request, is_upgraded)))
                .map_err(|_| CallError::NotSent)?;
            waiting.insert(id, answer);
        }
        answered.await.map_err(|_| CallError::Lost)
    }

    /// Empty if the peer cannot or will not say.
    async fn ask_held(&self, node: &Node) -> io::Result<Vec<u64>> {
        if self.protocol != PROTOCOL_VERSION {
            return Ok(Vec::new());
        }
        match timeout(
            SILENCE_TIMEOUT,
            self.call(&Request::Held, node.is_upgraded()),
        )
        .await
        {
            Ok(Ok(Response::Held(held))) => Ok(held),
            Ok(Ok(_)) => Ok(Vec::new()),
            _ => Err(io::Error::other("it does not answer")),
        }
    }

    async fn ask_report(&self, limit: Duration) -> io::Result<Report> {
        match timeout(limit, self.call(&Request::Report, false)).await {
            Ok(Ok(Response::Report(report))) => Ok(report),
            Ok(Ok(Response::FullReport(report, condition))) => Ok(Report {
                condition: Some(condition),
                ..report
            }),
            _ => Err(io::Error::other("it does not answer")),
        }
    }
}
