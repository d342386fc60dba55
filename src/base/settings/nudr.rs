//! The UDR's flags.

use clap::Args;

use super::values::in_range;
use crate::base::message::uri;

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

pub(super) fn parse_plmn(text: &str) -> Result<String, &'static str> {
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
