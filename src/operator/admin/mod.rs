//! The admin listener: provisioning, bulk transfers, health and metrics, over HTTP/1.1 and HTTP/2.
//!
//! It is off the hot path, on a thread of its own. [`listener`] accepts, [`guard`] admits, and
//! [`routes`] hands each request to its handler. The monitor is a second listener that serves only
//! [`probes`].
//!
//! It may use `base`, `functions`, `interfaces`, `provisioning`, `import` and `backup`.

mod audit;
mod guard;
mod listener;
mod metrics;
mod probes;
pub mod provisioning;
mod query;
mod routes;
mod security_metrics;
pub mod stream;
mod subscribers;
mod trace;
mod transfer;

use std::path::PathBuf;

use clap::Args;

pub use guard::{Guard, Token};
pub use listener::{Listener, Running};
pub use probes::Probes;
pub use security_metrics::note_certificates;
pub use trace::TRACE_SECONDS_MAX;
pub use transfer::{OP_HEADER, TRANSPORT_KEY_HEADER};

use crate::base::contract::Cause;
use crate::base::message::Problem;

#[derive(Args, Clone, Debug)]
pub struct AdminSettings {
    /// File with the bearer token that the admin listener demands
    #[arg(long, value_name = "FILE")]
    pub admin_token_file: Option<PathBuf>,
    /// The CAs of the client certificates that the admin listener demands [default: --tls-client-ca]
    #[arg(long, value_name = "PEM")]
    pub admin_client_ca: Option<PathBuf>,
}

fn no_such_path() -> Problem {
    Problem::new(
        Cause::ResourceUriStructureNotFound,
        "there is no such path; /openapi.json lists them, but for 3GPP's own and /nf-groups",
    )
}
