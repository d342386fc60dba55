//! The settings that handlers read. Each is a flag of `nudra serve`.
//!
//! It may use `json`, `contract`, `dialect`, `data` and `message`.

mod cluster;
mod identity_range;
mod limits;
mod notify;
mod nrf;
mod nudr;
mod oauth;
mod overload;
mod partition;
mod tls;
mod udsf;
mod values;

use clap::{Args, Command, FromArgMatches};

pub use self::cluster::{ClusterSettings, DEFAULT_SHARDS};
pub use self::limits::LimitSettings;
pub use self::notify::{HostPattern, NotifySettings};
pub use self::nrf::{Advertised, NrfSettings};
pub use self::nudr::NudrSettings;
pub use self::oauth::{NfRule, OAuthSettings, is_in_nf_type};
pub use self::overload::OverloadSettings;
pub use self::partition::PartitionSettings;
pub use self::tls::TlsSettings;
pub use self::udsf::{StorageName, UdsfSettings};
pub use self::values::{in_range, parse_bytes};
use crate::base::dialect::Dialect;
use crate::base::json::PatchRules;
use crate::base::message::Origin;
pub use identity_range::IdentityRange;

#[derive(Args, Clone, Debug)]
pub struct Settings {
    /// Speak a core's departures from 3GPP: open5gs for Open5GS, free5gc for free5GC with a UDM from 1.3 to 1.4.5, or free5gc-array for its other UDMs
    #[arg(long, value_name = "CORE", hide_possible_values = true)]
    pub compat: Option<Dialect>,
    /// Do not count and time requests
    #[arg(long)]
    pub no_metrics: bool,
    #[command(flatten)]
    pub nudr: NudrSettings,
    #[command(flatten)]
    pub udsf: UdsfSettings,
    #[command(flatten)]
    pub notify: NotifySettings,
    #[command(flatten)]
    pub nrf: NrfSettings,
    #[command(flatten)]
    pub partition: PartitionSettings,
    #[command(flatten)]
    pub tls: TlsSettings,
    #[command(flatten)]
    pub oauth: OAuthSettings,
    #[command(flatten)]
    pub overload: OverloadSettings,
    #[command(flatten)]
    pub cluster: ClusterSettings,
    #[command(flatten)]
    pub limits: LimitSettings,
}

/// Every flag at its default, for tests.
impl Default for Settings {
    fn default() -> Self {
        let matches = Self::augment_args(Command::new("nudra")).get_matches_from(["nudra"]);
        Self::from_arg_matches(&matches).expect("every setting has a default")
    }
}

impl Settings {
    /// The dialect of a Nudr request. The admin listener and the UDSF have none.
    pub fn dialect(&self, origin: Origin) -> Option<Dialect> {
        self.compat.filter(|_| origin == Origin::Sbi)
    }

    pub fn patch_rules(&self) -> PatchRules {
        PatchRules {
            replace_adds: false,
            max_operations: self.limits.max_patch_operations,
            max_bytes: self.limits.max_body_bytes,
            max_depth: self.limits.max_json_depth,
        }
    }
}
