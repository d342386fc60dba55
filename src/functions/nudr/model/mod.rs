//! The documents that the UDR stores: their kinds, addresses and index entries.

mod address;
mod document;
mod gpsi;
mod kind;
mod search;
pub mod slice;
pub mod subscriber_entries;
mod terms;
mod variables;

pub use address::{Address, DEFAULT_PLMN};
pub use document::{
    Document, Note, StoredDocument, USER_SPACES, is_suspended, respell, user_exists,
};
pub use gpsi::{
    assume_supis, gpsi_entries, gpsi_list_name, gpsis_of, is_gpsi, resolve_ue, supis_of,
};
pub use kind::{DataSet, Kind};
pub use search::Search;
pub use terms::{Attribute, Criteria, Term, terms_of};
pub use variables::Variables;
