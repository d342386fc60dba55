//! Opening a connection: name resolution, admission, TCP, TLS and the HTTP/2 preface.

use std::fmt::Display;
use std::net::SocketAddr;

use http::Uri;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite, BufWriter};
use tokio::net::{TcpStream, lookup_host};
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use super::gathering::Gathering;
use super::pool::{Channel, Pool};
use super::{ClientConfig, ClientError};
use crate::tls::{ALPN_H2, ClientTls};

const HEADER_LIST_BYTES: u32 = 64 * 1024;
const STREAM_WINDOW: u32 = 1 << 20;
const CONNECTION_WINDOW: u32 = 4 << 20;

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Origin {
    is_tls: bool,
    /// Lower case; an IPv6 address has no brackets.
    host: String,
    port: u16,
}

impl Origin {
    pub fn of(uri: &Uri) -> Result<Self, ClientError> {
        let (host, port) = host_and_port(uri).map_err(|cause| ClientError::InvalidUri {
            uri: uri.to_string(),
            cause,
        })?;
        Ok(Self {
            is_tls: uri.scheme_str() == Some("https"),
            host: host.to_ascii_lowercase(),
            port,
        })
    }

    fn error(&self, cause: impl Display) -> ClientError {
        let Self { host, port, .. } = self;
        let authority = if host.contains(':') {
            format!("[{host}]:{port}")
        } else {
            format!("{host}:{port}")
        };
        ClientError::Connect {
            authority,
            cause: cause.to_string(),
        }
    }
}

/// Where the client would connect for `uri`, or why it cannot. An IPv6 address has no brackets.
pub fn host_and_port(uri: &Uri) -> Result<(&str, u16), &'static str> {
    let default_port = match uri.scheme_str() {
        Some("http") => 80,
        Some("https") => 443,
        _ => return Err("the scheme must be http or https"),
    };
    let written = uri.host().unwrap_or_default();
    let host = written.trim_matches(['[', ']']);
    if host.is_empty() {
        return Err("it has no host");
    }
    // `Uri::port_u16` does not tell a wrong port from none.
    let authority = uri.authority().map_or("", |authority| authority.as_str());
    let host_at = authority.rfind('@').map_or(0, |at| at + 1);
    let port = match authority[host_at + written.len()..].trim_start_matches(':') {
        "" => default_port,
        digits => digits.parse().map_err(|_| "its port is out of range")?,
    };
    Ok((host, port))
}

pub(super) async fn connect(origin: &Origin, pool: &Pool) -> Result<Channel, ClientError> {
    let config = &pool.config;
    let steps = async {
        let tcp = connect_tcp(origin, config).await?;
        if origin.is_tls {
            start_http2(origin, pool, start_tls(origin, config, tcp).await?).await
        } else {
            start_http2(origin, pool, tcp).await
        }
    };
    let limit = config.connect_timeout;
    timeout(limit, steps)
        .await
        .map_err(|_| origin.error(format_args!("timed out after {limit:?}")))?
}

async fn connect_tcp(origin: &Origin, config: &ClientConfig) -> Result<TcpStream, ClientError> {
    let resolved = lookup_host((origin.host.as_str(), origin.port))
        .await
        .map_err(|error| origin.error(error))?;
    let mut failure = origin.error("the name has no address");
    let mut admitted: Vec<SocketAddr> = Vec::new();
    for address in resolved {
        match config
            .admit
            .as_ref()
            .map_or(Ok(()), |admit| admit(&origin.host, address))
        {
            Ok(()) => admitted.push(address),
            Err(reason) => failure = ClientError::Refused(reason),
        }
    }
    for &address in &admitted {
        // An address that stays silent must leave time for the others.
        let share = config.connect_timeout / admitted.len() as u32;
        match timeout(share, TcpStream::connect(address)).await {
            Ok(Ok(tcp)) => {
                return tcp
                    .set_nodelay(true)
                    .map(|()| tcp)
                    .map_err(|error| origin.error(error));
            }
            Ok(Err(error)) => failure = origin.error(error),
            Err(_) => failure = origin.error(format_args!("timed out after {share:?}")),
        }
    }
    Err(failure)
}

async fn start_tls(
    origin: &Origin,
    config: &ClientConfig,
    tcp: TcpStream,
) -> Result<tokio_rustls::client::TlsStream<TcpStream>, ClientError> {
    let settings = match &config.tls {
        Some(tls) => tls.config(),
        None => ClientTls::load(None, None)
            .map_err(|error| origin.error(error))?
            .config(),
    };
    let name = ServerName::try_from(origin.host.clone()).map_err(|error| origin.error(error))?;
    let handshake = TlsConnector::from(settings).connect(name, tcp).await;
    let stream = handshake.map_err(|error| origin.error(format_args!("TLS: {error}")))?;
    if stream.get_ref().1.alpn_protocol() != Some(ALPN_H2) {
        return Err(origin.error("TLS: the peer does not offer HTTP/2"));
    }
    Ok(stream)
}

async fn start_http2(
    origin: &Origin,
    pool: &Pool,
    transport: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
) -> Result<Channel, ClientError> {
    // The buffer holds the preface back until the first request. free5GC's servers close a
    // connection that is idle for a millisecond after its preface.
    let transport = Gathering(BufWriter::new(transport));
    let (sender, mut connection) = h2::client::Builder::new()
        .enable_push(false)
        // Until the peer's SETTINGS give its limit.
        .initial_max_send_streams(1)
        .max_header_list_size(HEADER_LIST_BYTES)
        .initial_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .handshake(transport)
        .await
        .map_err(|error| origin.error(error))?;
    let pings = connection.ping_pong();
    Ok(Channel::spawn(pool, sender, pings, connection))
}
