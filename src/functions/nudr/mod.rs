//! The UDR: Nudr_DataRepository (TS 29.504, 29.505, 29.519) and Nudr_GroupIDmap.
//!
//! Most resources are one stored document, served by [`read`] and [`write`]. The rest are
//! [`views`] that are assembled from documents.
//!
//! It may use `base`.

mod change;
mod draft;
pub mod features;
mod filters;
pub mod model;
mod nf_groups;
mod patch;
mod prefetch;
pub mod provision;
mod read;
mod recent_contexts;
mod routes;
mod subscriptions;
pub mod suspension;
mod views;
mod write;

pub use change::{Author, place, remove, store};
pub use draft::Draft;
pub use nf_groups::{is_nf_group_path, serve_nf_groups};
pub use prefetch::{LikelyKeys, UePath};
pub use read::missing;
pub use routes::{admin_may, check_variables, collection_of, kind_of, parse_query, serve};
pub use subscriptions::{callback_of, expire_subscription, follow_up, is_follow_up, own_ue};
