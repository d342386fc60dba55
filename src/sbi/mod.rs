//! The service-based interface (TS 29.500): what every request goes through, whichever API it
//! is for.

mod answer;
mod call;
mod conditional;
mod dispatch;
mod features;
mod pool;
mod problem;
pub mod uri;
mod work;
mod worker;

pub use answer::{Answer, JSON, JSON_PATCH, MERGE_PATCH};
pub use call::{Call, Headers, Incoming, Origin};
pub use conditional::{Preconditions, Validators};
pub use dispatch::dispatch;
pub use features::Features;
pub use pool::Pool;
pub use problem::Problem;
pub use work::{Finish, Pending, Work, Write};
pub use worker::SbiService;
