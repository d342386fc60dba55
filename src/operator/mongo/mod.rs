//! The MongoDB listener: the part of that protocol which Open5GS's programs use, and no more.
//!
//! It runs on the admin listener's threads. [`listener`] admits connections, [`wire`] frames their
//! messages, and [`commands`] hands each to [`reads`] or [`writes`]. Those work on a
//! [`collection`], which is nudra's [`subscribers`] or one of the [`web_ui`]'s.
//!
//! It may use `base`, `nudr`, `cluster`, `provisioning`, `open5gs` and `import`.

mod collection;
mod commands;
mod cursors;
mod error;
mod fields;
mod filter;
mod listener;
mod merge;
mod reads;
mod subscribers;
mod update;
mod web_ui;
pub mod wire;
mod writes;

pub use listener::{Listener, MongoSettings};
