//! Partitioning: each instance holds some ranges of subscribers, and redirects to the others.

use std::borrow::Cow;

use crate::base::contract::Method;
use crate::base::json::{Json, normalize};
use crate::base::message::{Answer, uri};
use crate::base::node::Call;
use crate::base::settings::PartitionSettings;
use crate::functions::nudr::model::{Kind, Note};
use crate::functions::nudr::{collection_of, own_ue};

/// The Nudr collections of a UE's data whose paths do not name the UE.
const SUBSCRIPTIONS: [Kind; 3] = [
    Kind::DataSubscription,
    Kind::PolicySubscription,
    Kind::ExposureSubscription,
];

#[inline(never)]
pub fn redirect(settings: &PartitionSettings, call: &Call<'_>) -> Option<Answer<'static>> {
    let target = str::from_utf8(call.request.target).ok()?;
    let ue_id = ue_of(call, target)?;
    let peer = settings.peer_of(&ue_id)?;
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
    pairs
        .find_map(|pair| pair.strip_prefix("ue-id="))
        .map(uri::decode_segment)
}
