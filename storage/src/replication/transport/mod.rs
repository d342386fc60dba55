//! Requests and responses between nodes, over TCP or mutual TLS.
//!
//! Each node keeps two connections to every other one, so that large messages never hold up
//! votes, heartbeats and reports.

mod messages;
mod network;
mod peer;
mod server;
mod wire;

pub(super) use messages::{
    Condition, Report, Request, Response, RoundTrips, ShardReport, ShardRequest,
};
pub(super) use network::Network;
pub(super) use peer::{CallError, Peer, WARNING_INTERVAL};
pub(super) use server::serve;
