//! Decides whether a request on the SBI is served: its token and certificate, its NF type, its
//! priority under overload, and the partition of its UE. The [`Gate`] asks all of them.
//!
//! It may use `base` and `nudr`.

mod certificate;
mod gate;
mod known_consumers;
mod nf_types;
mod oauth;
pub mod overload;
mod partition;

pub use gate::{Admission, Gate};
pub use known_consumers::known_consumers;
pub use nf_types::data_set_of;
