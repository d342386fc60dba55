//! The service-based interface (TS 29.500): what every request goes through, whichever API it
//! is for.

mod answer;
mod call;
mod conditional;
mod dispatch;
mod features;
mod gate;
mod http1;
mod identity;
mod nf_types;
mod nrf;
mod oauth;
mod outbound;
mod overload;
mod partition;
mod pool;
mod prefetch;
mod problem;
mod restoration;
mod tls;
pub mod uri;
mod work;
mod worker;

pub use answer::{Answer, JSON, JSON_PATCH, MERGE_PATCH, PROBLEM_JSON};
pub use call::{Call, Headers, Incoming, Origin};
pub use conditional::{Preconditions, Validators};
pub use dispatch::dispatch;
pub use features::Features;
pub use gate::Gate;
pub use http1::{dispatch_and_wait, serve_http1};
pub use identity::{Identity, NfType};
pub use nrf::{CallbackError, Consumers, Membership, Nrf, NrfSettings};
pub use oauth::OAuthSettings;
use outbound::Transport;
pub use overload::OverloadSettings;
pub use partition::PartitionSettings;
pub use pool::Pool;
pub use problem::Problem;
pub use restoration::ADMIN_PATH as RESTORATION_PATH;
pub use tls::{Tls, TlsSettings};
pub use work::{Finish, Pending, Work, Write};
pub use worker::SbiService;
