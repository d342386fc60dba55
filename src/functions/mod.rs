//! The network functions themselves, and the threads that work for them.
//!
//! It may use `base`. Within it, a module uses only those declared above it.

pub mod nudr;

pub mod nudsf;

pub mod features;

pub mod notify;

pub mod deadlines;
