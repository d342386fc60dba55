//! Clusters of nodes in this process, on loopback.

mod failures;
mod membership;
mod nodes;
mod requests;
mod strangers;
