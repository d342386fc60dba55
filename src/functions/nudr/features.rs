//! The optional features of Nudr_DataRepository (TS 29.504 §6.1.8).

use super::model::{DataSet, Kind};
use crate::base::contract::{Query, Resource};
use crate::base::data::Space;
use crate::base::json::{Json, Object, quote};
use crate::base::message::Features;

pub const RESOURCE_REMOVAL_NOTIFICATION: u32 = 1;
pub const PATCH_REPORT: u32 = 7;
pub const PARTIAL_NOTIFICATION: u32 = 10;
pub const ENHANCED_INFLUENCE_NOTIFICATION: u32 = 11;
pub const OPERATOR_DATA_MAP_NOTIFICATION: u32 = 13;
pub const EXCLUDE_NOTIFICATION: u32 = 18;
pub const SHARED_SM_DATA: u32 = 22;
pub const EE_SUBSCRIPTION_EXT: u32 = 29;

/// All that Release 17 defines, and of Releases 18 and 19 those whose names show which attribute,
/// parameter or operation of the OpenAPI files they stand for. 14 and 59 are reserved. Those not
/// named above only say that something is understood.
pub const SUPPORTED: Features = Features::of(&[
    1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 15, 16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 26, 27,
    28, 29, 30, 31, 32, 34, 36, 37, 38, 39, 40, 41, 42, 44, 46, 47, 48, 49, 50, 51, 52, 53, 54, 55,
    56, 57, 58, 60, 61, 62, 63, 65, 66, 67, 68, 69, 71, 73, 75, 79, 80,
]);

/// Whether a GET of the resource has another shape with these features than without.
pub(super) fn change_answer_of(resource: &Resource, features: Features) -> bool {
    match resource.template.strip_prefix("/subscription-data/{ueId}") {
        Some("/context-data/ee-subscriptions") => features.has(EE_SUBSCRIPTION_EXT),
        Some(
            "" | "/{servingPlmnId}/provisioned-data" | "/{servingPlmnId}/provisioned-data/sm-data",
        ) => features.has(SHARED_SM_DATA),
        _ => false,
    }
}

/// What a request's query negotiates, if it offers any features.
#[inline]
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
    let mask = quote(&features.to_string());
    if has_containers(kind) {
        return Some(map_containers(document, |container| {
            Some(container.with(IN_CONTAINER, &mask))
        }));
    }
    let name = attribute(kind).filter(|_| document.is_object())?;
    Some(document.with(name, &mask))
}

const IN_CONTAINER: &str = "supportedFeatures";

/// Operator-specific data is a map of containers, each with the features (TS 29.505 §5.4.2.3).
fn has_containers(kind: Kind) -> bool {
    matches!(kind, Kind::OperatorSpecificData | Kind::OperatorPolicyData)
}

fn map_containers(map: Json<'_>, change: impl Fn(Json<'_>) -> Option<String>) -> String {
    let mut changed = Object::with_capacity(map.text().len());
    for (name, container) in map.members() {
        changed.raw(
            &name,
            change(container).as_deref().unwrap_or(container.text()),
        );
    }
    changed.finish()
}

/// The document as it answers the peer that wrote it, or `None` if it offers no features.
pub(super) fn answer_offer(kind: Kind, document: Json<'_>) -> Option<String> {
    if has_containers(kind) {
        return Some(map_containers(document, |container| {
            let features = SUPPORTED.negotiate(&container.str_at(IN_CONTAINER)?);
            Some(container.with(IN_CONTAINER, &quote(&features.to_string())))
        }));
    }
    let offered = document.str_at(attribute(kind)?)?;
    report(kind, document, SUPPORTED.negotiate(&offered))
}
