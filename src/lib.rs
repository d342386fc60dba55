//! The data layer of a 5G core: UDR (TS 29.504, 29.505, 29.519) and UDSF (TS 29.598).
//!
//! This library is the inside of the `nudra` binary. Its modules are public for the project's
//! own fuzz targets and tests, and are no interface for other programs.
#![doc(hidden)]
// Its documentation is for contributors, who build it with the private items.
#![allow(rustdoc::private_intra_doc_links)]

pub mod admin;
pub mod backup;
pub mod cli;
pub mod cluster;
pub mod compat;
pub mod contract;
pub mod data;
pub mod deadlines;
pub mod import;
pub mod json;
pub mod metrics;
pub mod node;
pub mod notify;
pub mod nudr;
pub mod nudsf;
pub mod provisioning;
pub mod sbi;
pub mod settings;
