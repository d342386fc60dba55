//! The optional features of Nudr_DataRepository (TS 29.504 §6.1.8).

use super::model::{DataSet, Kind};
use crate::base::contract::Query;
use crate::base::data::Space;
use crate::base::json::{Json, quote};
use crate::base::message::Features;

pub const RESOURCE_REMOVAL_NOTIFICATION: u32 = 1;
pub const PARTIAL_NOTIFICATION: u32 = 10;
pub const ENHANCED_INFLUENCE_NOTIFICATION: u32 = 11;
pub const OPERATOR_DATA_MAP_NOTIFICATION: u32 = 13;
pub const EXCLUDE_NOTIFICATION: u32 = 18;
pub const SHARED_SM_DATA: u32 = 22;
pub const EE_SUBSCRIPTION_EXT: u32 = 29;

/// All that Release 17 defines; 14 is reserved. Those not named above only say that an attribute
/// or an operation is understood.
pub const SUPPORTED: Features = Features::of(&[
    1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 15, 16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 26, 27,
    28, 29, 30, 42, 54,
]);

/// What a request's query negotiates, if it offers any features.
pub(super) fn of_query(query: &Query) -> Option<Features> {
    let offered = query
        .text("supported-features")
        .or_else(|| query.text("supp-feat"))?;
    Some(SUPPORTED.negotiate(&offered))
}

pub(super) fn query_has(query: &Query, feature: u32) -> bool {
    of_query(query).is_some_and(|features| features.has(feature))
}

/// The attribute in which a document of this kind reports Nudr's features.
fn attribute(kind: Kind) -> Option<&'static str> {
    // What a UDM stores for other network functions holds *their* features, of Nudm.
    let is_udm_data = kind.data_set() == DataSet::Subscription
        && (kind.space() == Space::CONTEXT || kind == Kind::GroupEeSubscription);
    let schema = kind.schema().filter(|_| !is_udm_data)?;
    ["suppFeat", "supportedFeatures"]
        .into_iter()
        .find(|name| schema.member(name).is_some())
}

/// The document as it answers a peer that negotiated `features` (TS 29.500 §6.6.2), or `None` if
/// its type has no place for them.
pub(super) fn report(kind: Kind, document: Json<'_>, features: Features) -> Option<String> {
    let name = attribute(kind).filter(|_| document.is_object())?;
    Some(document.with(name, &quote(&features.to_string())))
}

/// The document as it answers the peer that wrote it, or `None` if it offers no features.
pub(super) fn answer_offer(kind: Kind, document: Json<'_>) -> Option<String> {
    let offered = document.str_at(attribute(kind)?)?;
    report(kind, document, SUPPORTED.negotiate(&offered))
}
