//! Resources that are assembled from stored documents when they are read.

pub mod aiot;
pub mod collections;
pub mod data_sets;
pub mod groups;
pub mod identity;
pub mod usage_monitoring;
