//! HTTP/2 server engine, thread-per-core workers, TLS and the outbound client.
//!
//! An application implements [`Service`] and hands it to [`Server::start`]. A request goes
//! socket (`server`) → frames (`engine`, `hpack`) → [`Service::serve`] → frames → socket.

mod certificate;
pub mod client;
#[doc(hidden)]
pub mod engine;
#[doc(hidden)]
pub mod hpack;
mod limits;
mod mailbox;
mod peer;
mod request;
mod server;
mod service;
pub mod tls;

pub use certificate::Certificate;
pub use limits::{Limits, Stats};
pub use mailbox::{Cancellation, Ticket, Worker};
pub use peer::Peer;
pub use request::{Refusal, Request, Requests, Resumption};
pub use server::{Http1Request, Http1Room, Server, ServerConfig, unpin_current_thread};
pub use service::{Header, Replies, Response, Service};
