//! Partitioning: each instance holds some ranges of subscribers, and redirects to the others.

mod range;

use std::borrow::Cow;
use std::str::FromStr;

use clap::Args;
use serde_json::{Map, Value};

use self::range::IdentityRange;
use super::{Answer, Call, uri};
use crate::contract::Method;
use crate::json::{Json, normalize};
use crate::nudr::model::{Kind, Note};
use crate::nudr::{collection_of, own_ue};

/// The Nudr collections of a UE's data whose paths do not name the UE.
const SUBSCRIPTIONS: [Kind; 3] = [
    Kind::DataSubscription,
    Kind::PolicySubscription,
    Kind::ExposureSubscription,
];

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
    api_root: String,
    range: IdentityRange,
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
    /// `supiRanges`, `gpsiRanges` and, under the name `group_member`, the group: those that are set.
    pub(super) fn describe(&self, group_member: &str) -> Map<String, Value> {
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

/// An instance's own ranges win, so that all instances can be given one list of peers.
pub(super) fn redirect(settings: &PartitionSettings, call: &Call<'_>) -> Option<Answer<'static>> {
    let target = str::from_utf8(call.request.target).ok()?;
    let ue_id = ue_of(call, target)?;
    let mut own = settings.supi_range.iter().chain(&settings.gpsi_range);
    if own.any(|range| range.contains(&ue_id)) {
        return None;
    }
    let peer = (settings.partition_peer.iter()).find(|peer| peer.range.contains(&ue_id))?;
    let location = format!("{}{}", peer.api_root, uri::encode_target(target));
    Some(Answer::empty(307).with_header("location", location))
}

fn ue_of<'c>(call: &'c Call<'_>, target: &'c str) -> Option<Cow<'c, str>> {
    let listed = collection_of(call.route.resource);
    let Some(kind) = listed.filter(|kind| SUBSCRIPTIONS.contains(kind)) else {
        return call.route.variable("ueId").map(Cow::Borrowed);
    };
    if call.method == Method::Post {
        let body = normalize(call.body, call.node.settings.limits.max_json_depth).ok()?;
        return own_ue(kind, Json::new(&body), &Note::default()).map(Cow::Owned);
    }
    let mut pairs = uri::split_query(target).1.split('&');
    (pairs.find_map(|pair| pair.strip_prefix("ue-id="))).map(uri::decode_segment)
}
