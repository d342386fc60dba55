//! How the functions meet a core: the SBI with its guards and dialects, the NRF, and other nodes.
//!
//! It may use `base` and `functions`. Within it, a module uses only those declared above it.

pub mod cluster;

pub mod compat;

pub mod admission;

pub mod nrf;

pub mod sbi;
