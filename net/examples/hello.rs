//! Answers every request with one small document, for protocol checkers and profiling.
//!
//! `cargo run --release -p nudra-net --example hello -- 127.0.0.1:8080 [CERT KEY]`

use std::error::Error;
use std::net::TcpListener;
use std::sync::Arc;

use nudra_net::tls::ServerTls;
use nudra_net::{Header, Refusal, Replies, Requests, Server, ServerConfig, Service};

struct Hello {
    document: String,
}

impl Service for Hello {
    fn serve(&mut self, requests: &Requests, replies: &mut Replies<'_>) {
        let headers = [
            Header::stable("content-type", b"application/json"),
            Header::new("etag", b"\"0123456789abcdef\""),
            Header::new("last-modified", b"Thu, 01 Jan 2026 00:00:00 GMT"),
        ];
        for request in requests.iter() {
            match request.refusal() {
                None => replies.send(&request, 200, &headers, self.document.as_bytes()),
                Some(refusal) => {
                    let status = match refusal {
                        Refusal::BodyTooLarge { .. } => 413,
                        Refusal::UriTooLong { .. } => 414,
                        Refusal::HeadersTooLarge { .. } => 431,
                        Refusal::BuffersFull => 503,
                    };
                    replies.send(&request, status, &[], format!("{refusal:?}\n").as_bytes());
                }
            }
        }
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let (address, tls) = match arguments.as_slice() {
        [address] => (address, None),
        [address, cert, key] => (
            address,
            Some(Arc::new(ServerTls::load(
                cert.as_ref(),
                key.as_ref(),
                None,
            )?)),
        ),
        _ => return Err("usage: hello ADDRESS [CERT KEY]".into()),
    };
    let config = ServerConfig {
        tls,
        ..ServerConfig::default()
    };
    let make = |_| Hello {
        document: format!("{{\"greeting\":\"{}\"}}", "hello ".repeat(64)),
    };
    let _server = Server::start(TcpListener::bind(address)?, config, make)?;
    loop {
        std::thread::park();
    }
}
