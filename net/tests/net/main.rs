//! Tests of the crate's public surface, in one binary to keep linking short.

mod allocations;
mod client;
mod differential;
mod frames;
mod hold_back;
mod hpack;
mod limits;
mod server;
mod support;
mod tls;
mod unread_writes;
