//! The listener of the service-based interface: it takes each request from its connection to its
//! handler, and the answer back.
//!
//! It may use `base`, `nudr`, `nudsf`, `features`, `cluster`, `compat`, `admission` and `nrf`.

mod checks;
mod dispatch;
mod exchange;
mod http1;
mod known_targets;
mod prefetch;
mod sender;
mod worker;

pub use dispatch::dispatch;
pub use http1::{dispatch_and_wait, serve_http1};
pub use worker::SbiService;
