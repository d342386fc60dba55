//! The operator's side: provisioning, files, backups, the admin and MongoDB listeners,
//! and the command line.
//!
//! It may use all other layers. Within it, a module uses only those declared above it.

pub mod open5gs;

pub mod provisioning;

pub mod import;

pub mod backup;

pub mod mongo;

pub mod admin;

pub mod cli;
