//! The operator's side: provisioning, files, backups, the admin listener and the command line.
//!
//! It may use all other layers. Within it, a module uses only those declared above it.

pub mod provisioning;

pub mod import;

pub mod backup;

pub mod admin;

pub mod cli;
