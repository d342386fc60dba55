//! The calls that nudra makes: to the NRF and to consumers' callbacks, directly or through an SCP.
//!
//! It may use `contract`, `data`, `message`, `settings` and `node`.

mod consumers;
mod nrf;
mod observed;
mod retry_after;
mod target;
mod tls;
mod tokens;
mod transport;

pub use consumers::{CallbackError, Consumers};
pub use nrf::{Evidence, Guarded, Nrf, NrfError, instance_path, unreachable};
pub use retry_after::retry_after;
pub use target::Target;
pub use tls::Tls;
