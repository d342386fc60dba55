//! This node's connections to another one, and what it last heard from it.

use std::collections::HashMap;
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

use super::messages::{Hello, PROTOCOL_VERSION, Report, Request, Response, ShardRequest};
use super::wire::{self, FRAME_BYTES_MAX, HELLO_BYTES_MAX, QUEUED_FRAMES_MAX, Stream};
use crate::replication::node::Node;
use crate::replication::options::host_of;

/// A node that does not answer for this long counts as gone.
pub const SILENCE_TIMEOUT: Duration = Duration::from_millis(900);
const REPORT_INTERVAL: Duration = Duration::from_millis(100);
/// While a node stays out of reach, a new cause is logged at most this often.
pub const WARNING_INTERVAL: Duration = Duration::from_secs(10);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// The bulk connection is probed too, with time for the large messages ahead of the probe.
const BULK_PROBE_INTERVAL: Duration = Duration::from_secs(5);
const BULK_SILENCE_TIMEOUT: Duration = Duration::from_secs(30);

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
}

struct Connection {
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

    pub async fn call(&self, request: &Request) -> Result<Response, CallError> {
        let is_bulk = matches!(request, Request::Shard { request, .. } if match &**request {
            ShardRequest::Append(append) => !append.entries.is_empty(),
            ShardRequest::Snapshot { .. } | ShardRequest::Forward { .. } => true,
            _ => false,
        });
        let connection = self
            .connections
            .lock()
            .as_ref()
            .map(|pair| pair[usize::from(is_bulk)].clone());
        connection.ok_or(CallError::NotSent)?.call(request).await
    }

    /// Stays connected and keeps the report fresh, until `self` is dropped from the node's peers.
    pub async fn stay_connected(self: Arc<Self>, node: Arc<Node>) {
        let mut warned = None;
        while node.is_peer(&self) {
            let ended = self.session(&node).await;
            for connection in self.connections.lock().take().into_iter().flatten() {
                connection.waiting.lock().take();
            }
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

    async fn session(self: &Arc<Self>, node: &Node) -> io::Result<()> {
        let connect = async { tokio::try_join!(self.connect(node), self.connect(node)) };
        let (control, bulk) = timeout(CONNECT_TIMEOUT, connect).await??;
        let (control, drive_control) = Connection::new(control);
        let (bulk, drive_bulk) = Connection::new(bulk);
        *self.connections.lock() = Some([control.clone(), bulk.clone()]);
        let keep_reporting = async {
            while node.is_peer(self) {
                let report = control.ask_report(SILENCE_TIMEOUT).await?;
                if report
                    .cluster_incarnation
                    .zip(node.cluster_incarnation())
                    .is_some_and(|(theirs, ours)| theirs != ours)
                {
                    return Err(io::Error::other(
                        "it belongs to a cluster that was founded separately",
                    ));
                }
                *self.last_heard.lock() = Instant::now();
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

    async fn connect(&self, node: &Node) -> io::Result<Box<dyn Stream>> {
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
            protocol: PROTOCOL_VERSION,
            cluster_id: node.options.cluster_id.clone(),
            shard_count: node.shards.len(),
            from: node.id,
            to_node: self.node,
        };
        wire::write_frame(&mut stream, &wire::frame(&hello)).await?;
        let answer = wire::read_frame(&mut stream, HELLO_BYTES_MAX).await?;
        wire::decode::<Result<(), String>>(&answer)?.map_err(io::Error::other)?;
        Ok(stream)
    }
}

impl Connection {
    /// Returns the connection, and the future that moves its bytes.
    fn new(stream: Box<dyn Stream>) -> (Arc<Self>, impl Future<Output = io::Result<()>>) {
        let (frames, queued) = mpsc::channel(QUEUED_FRAMES_MAX);
        let connection = Arc::new(Self {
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

    async fn call(&self, request: &Request) -> Result<Response, CallError> {
        let id = self.next_id.fetch_add(1, Relaxed);
        let (answer, answered) = oneshot::channel();
        {
            let mut waiting = self.waiting.lock();
            let waiting = waiting
                .as_mut()
                .filter(|calls| calls.len() < QUEUED_FRAMES_MAX);
            let waiting = waiting.ok_or(CallError::NotSent)?;
            self.frames
                .try_send(wire::frame(&(id, request)))
                .map_err(|_| CallError::NotSent)?;
            waiting.insert(id, answer);
        }
        answered.await.map_err(|_| CallError::Lost)
    }

    async fn ask_report(&self, limit: Duration) -> io::Result<Report> {
        match timeout(limit, self.call(&Request::Report)).await {
            Ok(Ok(Response::Report(report))) => Ok(report),
            _ => Err(io::Error::other("it does not answer")),
        }
    }
}
