//! HTTP/2 load generator for a UDR or UDSF.
//!
//! A [`Plan`] says where to send, what ([`Flow`]s of [`Step`]s, for [`Keys`]) and how fast.
//! [`Plan::run`] checks every answer and gives a [`Report`].

mod driver;
mod flow;
mod http2;
mod keys;
mod plan;
mod report;
pub mod scenario;
mod target;
mod text;

pub use flow::{Flow, Header, Step};
pub use keys::Keys;
pub use plan::{Limit, Pace, Plan, parse_seconds};
pub use report::{Report, Tally};
pub use target::Target;
pub use text::{Draw, Text};
