//! The flags that say which subscribers this instance holds.

use std::str::FromStr;

use clap::Args;
use serde_json::{Map, Value};

use super::identity_range::IdentityRange;
use crate::base::message::uri;

#[derive(Args, Clone, Debug)]
#[command(next_help_heading = "Partitioning")]
pub struct PartitionSettings {
    /// SUPIs that this instance holds: FIRST-LAST in IMSI digits, or ^REGEX
    #[arg(long, value_name = "RANGE", value_delimiter = ' ', value_parser = IdentityRange::of_supis)]
    pub supi_range: Vec<IdentityRange>,
    /// GPSIs that this instance holds: FIRST-LAST in MSISDN digits, or ^REGEX
    #[arg(long, value_name = "RANGE", value_delimiter = ' ', value_parser = IdentityRange::of_gpsis)]
    pub gpsi_range: Vec<IdentityRange>,
    /// The UDR and UDSF group that this instance belongs to
    #[arg(long, value_name = "ID")]
    pub group_id: Option<String>,
    /// Redirect requests for a range of SUPIs, or of msisdn-FIRST-LAST, to the instance at URL
    #[arg(long, value_name = "URL=RANGE", value_delimiter = ' ')]
    pub partition_peer: Vec<Peer>,
}

#[derive(Clone, Debug)]
pub struct Peer {
    pub api_root: String,
    pub range: IdentityRange,
}

impl FromStr for Peer {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (url, range) = text.split_once('=').ok_or("expected URL=RANGE")?;
        Ok(Self {
            api_root: uri::parse_api_root(url)?,
            range: range.parse()?,
        })
    }
}

impl PartitionSettings {
    /// An instance's own ranges win, so that all instances can be given one list of peers.
    pub fn peer_of(&self, ue_id: &str) -> Option<&Peer> {
        let peer = self
            .partition_peer
            .iter()
            .find(|peer| peer.range.contains(ue_id))?;
        let mut own = self.supi_range.iter().chain(&self.gpsi_range);
        (!own.any(|range| range.contains(ue_id))).then_some(peer)
    }

    /// `supiRanges`, `gpsiRanges` and, under the name `group_member`, the group: those that are set.
    pub fn describe(&self, group_member: &str) -> Map<String, Value> {
        let mut members = Map::new();
        if let Some(group) = &self.group_id {
            members.insert(group_member.into(), group.as_str().into());
        }
        for (name, ranges) in [
            ("supiRanges", &self.supi_range),
            ("gpsiRanges", &self.gpsi_range),
        ] {
            if !ranges.is_empty() {
                members.insert(
                    name.into(),
                    ranges.iter().map(IdentityRange::to_json).collect(),
                );
            }
        }
        members
    }
}
