//! The public API, on real files.

mod model;
mod support;
