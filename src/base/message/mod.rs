//! Requests and answers as every API has them (TS 29.500), whichever listener they came to.
//!
//! It may use `json`, `contract` and `data`.

mod answer;
mod conditional;
mod features;
mod incoming;
mod problem;
mod secrets;
pub mod uri;

pub use answer::{Answer, JSON, JSON_PATCH, MERGE_PATCH, PROBLEM_JSON};
pub use conditional::{Preconditions, Validators};
pub use features::Features;
pub use incoming::{Headers, Incoming, Origin};
pub use problem::Problem;
pub use secrets::{hide_secrets, without_keys};
