//! nudra, its peers and the receiver of its notifications, all on loopback.

pub mod consumer;
pub mod etcd;
pub mod nudra;
pub mod redis;
pub mod web;

use std::io;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::time::Duration;

/// For a single request outside a measurement.
pub const CALL_TIMEOUT: Duration = Duration::from_secs(10);

fn listen_on_loopback() -> io::Result<TcpListener> {
    TcpListener::bind((Ipv4Addr::LOCALHOST, 0))
}

/// Distinct addresses that were free a moment ago, for servers that cannot take port 0.
pub fn free_addresses(count: usize) -> io::Result<Vec<SocketAddr>> {
    let listeners = (0..count)
        .map(|_| listen_on_loopback())
        .collect::<io::Result<Vec<_>>>()?;
    listeners.iter().map(TcpListener::local_addr).collect()
}
