//! A server on loopback, and a scripted client for it.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::time::{Duration, Instant};

use bytes::Bytes;
use nudra_net::client::{Client, ClientConfig, ClientError};
use nudra_net::engine::frame::{HEAD_BYTES, Head};
use nudra_net::{Limits, Server, ServerConfig, Ticket};

use super::peer::{self, Frame, FrameReader};
use super::service::{Held, Scripted};

/// How long to wait for what must happen. Only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(60);

pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let began = Instant::now();
    while !holds() {
        assert!(began.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(2));
    }
}

/// Unpinned, because many tests run at once.
pub fn one_worker() -> ServerConfig {
    ServerConfig {
        workers: 1,
        pin: false,
        ..ServerConfig::default()
    }
}

pub struct TestServer {
    pub server: Server,
    pub address: SocketAddr,
    pub held: Held,
}

impl TestServer {
    pub fn start(config: ServerConfig) -> Self {
        Self::on(TcpListener::bind("127.0.0.1:0").unwrap(), config)
    }

    pub fn with(limits: Limits) -> Self {
        Self::start(ServerConfig {
            limits,
            ..one_worker()
        })
    }

    pub fn on(listener: TcpListener, config: ServerConfig) -> Self {
        let address = listener.local_addr().unwrap();
        let held = Held::default();
        let shared = held.clone();
        let server = Server::start(listener, config, move |worker| {
            Scripted::new(worker, shared.clone())
        })
        .unwrap();
        Self {
            server,
            address,
            held,
        }
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.address)
    }

    pub fn await_tickets(&self, count: usize) -> Vec<Ticket> {
        wait_until("the requests are deferred", || {
            self.held.lock().unwrap().len() >= count
        });
        std::mem::take(&mut self.held.lock().unwrap())
    }

    pub fn await_connections(&self, count: usize) {
        wait_until("the connection count is right", || {
            self.server.stats().connections() == count
        });
    }
}

pub struct Wire {
    pub stream: TcpStream,
    reader: FrameReader,
}

impl Wire {
    pub fn silent(address: SocketAddr) -> Self {
        let stream = TcpStream::connect(address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_nodelay(true).unwrap();
        Self {
            stream,
            reader: FrameReader::default(),
        }
    }

    pub fn connect(address: SocketAddr) -> Self {
        let mut wire = Self::silent(address);
        wire.send(&[peer::preface()]);
        wire.expect(&[Frame::SettingsAck]);
        wire
    }

    pub fn send(&mut self, pieces: &[Vec<u8>]) {
        self.stream.write_all(&pieces.concat()).unwrap();
    }

    /// `None` once the server has closed.
    pub fn next_frame(&mut self) -> Option<Frame> {
        loop {
            let mut head = [0; HEAD_BYTES];
            if let Err(error) = self.stream.read_exact(&mut head) {
                assert_ne!(
                    error.kind(),
                    std::io::ErrorKind::WouldBlock,
                    "the server is silent"
                );
                return None;
            }
            let head = Head::parse(&head).unwrap();
            let mut payload = vec![0; head.len];
            self.stream.read_exact(&mut payload).unwrap();
            if let Some(frame) = self.reader.parse(head, &payload) {
                return Some(frame);
            }
        }
    }

    #[track_caller]
    pub fn expect(&mut self, frames: &[Frame]) {
        for frame in frames {
            assert_eq!(self.next_frame().as_ref(), Some(frame));
        }
    }

    /// The body of a short answer.
    pub fn get(&mut self, stream: u32, path: &str) -> String {
        self.send(&[peer::get(stream, path)]);
        self.expect(&[Frame::Headers {
            stream,
            status: 200,
            end: false,
        }]);
        match self.next_frame() {
            Some(Frame::Data {
                bytes, end: true, ..
            }) => String::from_utf8(bytes).unwrap(),
            other => panic!("expected the body, got {other:?}"),
        }
    }
}

pub fn patient() -> ClientConfig {
    ClientConfig {
        connect_timeout: PATIENCE,
        request_timeout: PATIENCE,
        ..ClientConfig::default()
    }
}

/// A GET, or a PUT if there is a body.
pub async fn call(client: &Client, url: &str, body: &[u8]) -> Result<(u16, Bytes), ClientError> {
    let request = http::Request::builder()
        .method(if body.is_empty() { "GET" } else { "PUT" })
        .uri(url);
    let response = client
        .send(request.body(Bytes::copy_from_slice(body)).unwrap())
        .await?;
    Ok((response.status().as_u16(), response.into_body()))
}
