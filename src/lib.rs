//! The data layer of a 5G core: UDR (TS 29.504, 29.505, 29.519) and UDSF (TS 29.598).
//!
//! Its four layers are in alphabetical order, and each may use only those before it.
//!
//! This library is the inside of the `nudra` binary. Its modules are public for the project's
//! own fuzz targets and tests, and are no interface for other programs.
#![doc(hidden)]
// Its documentation is for contributors, who build it with the private items.
#![allow(rustdoc::private_intra_doc_links)]

pub mod base;
pub mod functions;
pub mod interfaces;
pub mod operator;
