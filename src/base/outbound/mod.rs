//! The calls that nudra makes: to the NRF and to consumers' callbacks, directly or through an SCP.
//!
//! It may use `contract`, `data`, `message`, `settings` and `node`.

mod consumers;
mod nrf;
mod tls;
mod tokens;
mod transport;

pub use consumers::{CallbackError, Consumers};
pub use nrf::{Guarded, Nrf, NrfError, instance_path, unreachable};
pub use tls::Tls;
