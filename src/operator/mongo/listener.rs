//! Who may connect, and the life of a connection.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::Args;
use ipnet::IpNet;
use nudra_net::Peer;
use nudra_net::tls::ServerTls;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use super::commands::{self, Connection, Server};
use super::wire::{self, Request};
use crate::base::node::Node;
use crate::base::settings::TlsSettings;

const CONNECTIONS_MAX: usize = 512;
/// For a TLS handshake, a first message, and each transfer that has begun. An NF's connection may
/// be idle for any time.
const TRANSFER_TIMEOUT: Duration = Duration::from_secs(30);
const DRAIN_TIMEOUT: Duration = Duration::from_secs(10);
/// Accepting fails while the process is out of descriptors.
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(100);
/// What each of a connection's two buffers keeps between messages.
const BUFFER_BYTES: usize = 16 << 10;

#[derive(Args, Clone, Debug)]
#[command(next_help_heading = "Open5GS without MongoDB")]
pub struct MongoSettings {
    /// Answer Open5GS's MongoDB clients here, such as 127.0.0.1:27017
    #[arg(long, value_name = "ADDRESS")]
    pub mongo_listen: Option<String>,
    /// The only IP addresses and CIDR blocks that may connect there
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = parse_network)]
    pub mongo_allow: Vec<IpNet>,
    /// Serve TLS there, and demand client certificates of these CAs
    #[arg(long, value_name = "PEM")]
    pub mongo_client_ca: Option<PathBuf>,
}

fn parse_network(text: &str) -> Result<IpNet, &'static str> {
    let text = text.trim();
    let network = text
        .parse()
        .or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    network.map_err(|_| "expected an IP address or a CIDR block")
}

/// Bound, but not yet answering.
pub struct Listener {
    socket: std::net::TcpListener,
    allowed: Vec<IpNet>,
    /// Not the SBI's, so that an NF cannot resume here a session that it began there.
    pub tls: Option<Arc<ServerTls>>,
}

pub struct Running {
    pub address: SocketAddr,
    runtime: Handle,
    stop: watch::Sender<bool>,
    task: JoinHandle<()>,
}

impl Listener {
    pub fn new(
        socket: std::net::TcpListener,
        settings: &MongoSettings,
        sbi: &TlsSettings,
    ) -> Result<Self> {
        let mut tls = None;
        if let Some(client_ca) = &settings.mongo_client_ca {
            let identity = sbi.tls_cert.as_deref().zip(sbi.tls_key.as_deref());
            let (cert, key) =
                identity.context("--mongo-client-ca needs --tls-cert and --tls-key")?;
            tls = Some(Arc::new(ServerTls::load(cert, key, Some(client_ca))?));
        }
        let address = socket.local_addr()?;
        if !address.ip().to_canonical().is_loopback() && tls.is_none() {
            ensure!(
                !settings.mongo_allow.is_empty(),
                "the MongoDB listener gives out every permanent key, so on {address}, which is not \
                 a loopback address, it needs --mongo-allow or client certificates (--mongo-client-ca)"
            );
            tracing::warn!(
                "the MongoDB listener has no TLS: the permanent keys cross the network in the clear"
            );
        }
        // Connections inherit it, so that one whose client has vanished ends some time.
        rustix::net::sockopt::set_socket_keepalive(&socket, true)?;
        socket.set_nonblocking(true)?;
        Ok(Self {
            socket,
            allowed: settings.mongo_allow.clone(),
            tls,
        })
    }

    pub fn start(self, node: &'static Node, runtime: &Handle) -> io::Result<Running> {
        let _entered = runtime.enter();
        let address = self.socket.local_addr()?;
        let (stop, stopping) = watch::channel(false);
        let shared = Shared {
            server: Arc::new(Server::new(node)),
            tls: self.tls,
            stopping,
        };
        let socket = TcpListener::from_std(self.socket)?;
        Ok(Running {
            address,
            runtime: runtime.clone(),
            stop,
            task: runtime.spawn(shared.accept(socket, self.allowed)),
        })
    }
}

impl Running {
    /// Finishes the commands in flight. The runtime and the shards' owners must still be running.
    pub fn stop(self) {
        self.stop.send_replace(true);
        if self.runtime.block_on(self.task).is_err() {
            tracing::error!("the MongoDB listener had panicked");
        }
    }
}

#[derive(Clone)]
struct Shared {
    server: Arc<Server>,
    tls: Option<Arc<ServerTls>>,
    stopping: watch::Receiver<bool>,
}

fn refuse(peer: SocketAddr, cause: impl std::fmt::Display) {
    tracing::info!(target: "audit", %peer, %cause, "a MongoDB connection is refused");
}

impl Shared {
    async fn accept(mut self, socket: TcpListener, allowed: Vec<IpNet>) {
        let is_allowed = |peer: SocketAddr| {
            let address = peer.ip().to_canonical();
            allowed.is_empty() || allowed.iter().any(|network| network.contains(&address))
        };
        let mut connections = JoinSet::new();
        loop {
            tokio::select! {
                biased;
                _ = self.stopping.changed() => break,
                Some(_) = connections.join_next() => {}
                accepted = socket.accept() => match accepted {
                    Ok((_, peer)) if !is_allowed(peer) => refuse(peer, "--mongo-allow lacks it"),
                    Ok((_, peer)) if connections.len() == CONNECTIONS_MAX => {
                        refuse(peer, format_args!("{CONNECTIONS_MAX} are open already"));
                    }
                    Ok((stream, peer)) => drop(connections.spawn(self.clone().connect(stream, peer))),
                    Err(_) => sleep(ACCEPT_RETRY_DELAY).await,
                },
            }
        }
        drop(socket);
        let drained = async { while connections.join_next().await.is_some() {} };
        if timeout(DRAIN_TIMEOUT, drained).await.is_err() {
            tracing::warn!("MongoDB commands that were still running are broken off");
        }
    }

    async fn connect(self, stream: TcpStream, address: SocketAddr) {
        let _ = stream.set_nodelay(true);
        let served = async {
            let Some(tls) = &self.tls else {
                return self.serve(stream, Peer::new(Some(address), None)).await;
            };
            let handshake = TlsAcceptor::from(tls.config()).accept(stream);
            let stream = timeout(TRANSFER_TIMEOUT, handshake).await??;
            let peer = Peer::new(Some(address), Some(stream.get_ref().1));
            self.serve(stream, peer).await
        };
        // Any other error means that the client has gone.
        if let Err(error) = served.await
            && error.kind() == io::ErrorKind::InvalidData
        {
            refuse(address, error);
        }
    }

    async fn serve(
        &self,
        mut stream: impl AsyncRead + AsyncWrite + Unpin,
        peer: Peer,
    ) -> io::Result<()> {
        let invalid = |cause: String| io::Error::new(io::ErrorKind::InvalidData, cause);
        let server = self.server.clone();
        let connection = Connection { server, peer };
        let mut stopping = self.stopping.clone();
        let mut stopped = pin!(stopping.wait_for(|is_stopping| *is_stopping));
        let mut input = Vec::with_capacity(BUFFER_BYTES);
        let mut output = Vec::new();
        let mut has_spoken = false;
        loop {
            let length = wire::length(&input).map_err(invalid)?;
            let Some(length) = length.filter(|length| *length <= input.len()) else {
                let may_idle = has_spoken && input.is_empty();
                let read = async {
                    match may_idle {
                        true => stream.read_buf(&mut input).await,
                        false => timeout(TRANSFER_TIMEOUT, stream.read_buf(&mut input)).await?,
                    }
                };
                let count = tokio::select! {
                    biased;
                    _ = &mut stopped => 0,
                    count = read => count?,
                };
                match count {
                    0 => return Ok(()),
                    _ => continue,
                }
            };
            has_spoken = true;
            let request = Request::parse(&input[..length]).map_err(invalid)?;
            input.drain(..length);
            input.shrink_to(BUFFER_BYTES.max(input.len()));
            let reply = match &request.command {
                Ok(command) => commands::execute(&connection, command).await,
                Err(error) => error.reply(),
            };
            if request.expects_reply {
                request.answer(&reply, &mut output);
                let send = async {
                    stream.write_all(&output).await?;
                    stream.flush().await
                };
                timeout(TRANSFER_TIMEOUT, send).await??;
                output.clear();
                output.shrink_to(BUFFER_BYTES);
            }
        }
    }
}
