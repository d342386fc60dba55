//! The public API, on real files.

mod backup;
mod cluster;
mod concurrency;
mod damage;
mod directory;
mod flips;
mod jobs;
mod model;
mod support;
