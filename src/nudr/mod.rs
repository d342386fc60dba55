//! The UDR: Nudr_DataRepository (TS 29.504, 29.505, 29.519) and Nudr_GroupIDmap.
//!
//! Most resources are one stored document, served by [`read`] and [`write`]. The rest are
//! [`views`] that are assembled from documents.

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
mod recent_queries;
mod routes;
mod subscriptions;
mod views;
mod write;

use clap::Args;

pub use change::{Author, place, remove, store};
pub use draft::Draft;
pub use nf_groups::{is_nf_group_path, serve_nf_groups};
pub use prefetch::UePath;
pub use read::missing;
pub use routes::{admin_may, check_variables, collection_of, kind_of, parse_query, serve};
pub use subscriptions::{expire_subscription, own_ue};

use crate::sbi::uri;
use crate::settings::in_range;

#[derive(Args, Clone, Debug)]
#[command(next_help_heading = "UDR")]
pub struct NudrSettings {
    /// The max-age in Cache-Control of cacheable subscription data
    #[arg(long, value_name = "SECONDS", default_value_t = 60)]
    pub cache_max_age: u32,
    /// Longest life granted to a subscription [default: as long as it asks, or for ever]
    #[arg(long, value_name = "SECONDS", value_parser = in_range(1, 1 << 32))]
    pub subscription_max_lifetime: Option<usize>,
    /// Callback URI of a UDM that hears of all provisioning without subscribing
    #[arg(long, value_name = "URI", value_parser = uri::parse_absolute)]
    pub implicit_udm: Option<String>,
    /// The PLMN in the internal group identifiers that the UDR allocates
    #[arg(long, value_name = "MCC-MNC", default_value = "001-01", value_parser = parse_plmn)]
    pub group_plmn: String,
}

fn parse_plmn(text: &str) -> Result<String, &'static str> {
    let is_plmn = text.split_once('-').is_some_and(|(mcc, mnc)| {
        mcc.len() == 3
            && matches!(mnc.len(), 2 | 3)
            && mcc
                .bytes()
                .chain(mnc.bytes())
                .all(|byte| byte.is_ascii_digit())
    });
    is_plmn
        .then(|| text.into())
        .ok_or("expected MCC-MNC, such as 001-01")
}
