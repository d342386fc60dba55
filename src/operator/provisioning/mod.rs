//! Subscribers as an operator thinks of them: a SUPI, a card's keys, a phone number and a profile.
//!
//! [`edit`] turns those into 3GPP's documents, and [`summary`] reads them back.
//!
//! It may use `base`, `nudr` and `open5gs`.

mod activity;
pub mod bulk;
pub mod credentials;
mod documents;
pub mod edit;
pub mod generated;
pub mod identity;
mod mistakes;
pub mod notes;
pub mod own;
pub mod profile;
pub mod profiles;
pub mod request;
pub mod selection;
pub mod service;
pub mod subscribers;
pub mod summary;
pub mod suspension;
pub mod swap;
