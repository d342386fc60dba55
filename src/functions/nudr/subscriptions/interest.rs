//! What the subscriptions with filters, to application and influence data, are interested in.

use crate::base::json::Json;
use crate::functions::nudr::model::{Attribute, Criteria, Kind, Term};

/// Each `dataInd`, its collection, and its member in ApplicationDataChangeNotif.
pub const APPLICATION_DATA: [(&str, Kind, &str); 9] = [
    ("PFD", Kind::Pfd, "pfdData"),
    ("IPTV", Kind::IptvConfiguration, "iptvConfigData"),
    ("BDT", Kind::BdtPolicy, "bdtPolicyData"),
    ("SVC_PARAM", Kind::ServiceParameters, "serParamData"),
    ("AM", Kind::AmInfluence, "amInfluData"),
    ("DNAI_EAS", Kind::DnaiEasMapping, "dnaiEasData"),
    ("REQ_QOS", Kind::AfQos, "afReqQosData"),
    ("ECS", Kind::EcsAddress, "ecsAddrData"),
    ("N3GDEV", Kind::Non3gppDevice, "n3gDevData"),
];

/// The members of DataFilter and of TrafficInfluSub, the most selective first: a subscription is
/// watched under the first one that it has.
const FILTERS: [(&str, Attribute); 18] = [
    ("supis", Attribute::Supi),
    ("ueIpv4s", Attribute::Ipv4),
    ("ipv4Addr", Attribute::Ipv4),
    ("ueIpv6s", Attribute::Ipv6),
    ("ipv6Addr", Attribute::Ipv6),
    ("ueMacs", Attribute::Mac),
    ("internalGroupIds", Attribute::InternalGroup),
    ("internalGroupIdsAdd", Attribute::InternalGroup),
    ("appIds", Attribute::AppId),
    ("dnais", Attribute::Dnai),
    ("subscriberCatList", Attribute::Category),
    ("dnnSnssaiInfos", Attribute::DnnAndSnssai),
    ("dnns", Attribute::Dnn),
    ("snssais", Attribute::Snssai),
    ("plmnId", Attribute::Plmn),
    ("roamUePlmnIds", Attribute::Plmn),
    ("roamUeNetDescs", Attribute::Plmn),
    ("anyUeInd", Attribute::AnyUe),
];

/// The documents of one kind that meet the criteria.
pub struct Interest {
    pub kind: Kind,
    pub criteria: Criteria,
}

pub fn kind_of(filter: Json<'_>) -> Option<Kind> {
    let data_ind = filter.str_at("dataInd")?;
    APPLICATION_DATA
        .iter()
        .find(|(name, ..)| *name == data_ind)
        .map(|(_, kind, _)| *kind)
}

fn criteria(filter: Json<'_>) -> Criteria {
    let mut criteria = Criteria::default();
    for (member, attribute) in FILTERS {
        criteria.applying_to(attribute, filter.get(member));
    }
    criteria
}

pub fn interests(kind: Kind, subscription: Json<'_>) -> Vec<Interest> {
    let of = |kind, filter| Interest {
        kind,
        criteria: criteria(filter),
    };
    match (kind, subscription.get("dataFilters")) {
        (Kind::InfluenceSubscription, _) => vec![of(Kind::Influence, subscription)],
        (Kind::ApplicationSubscription, Some(filters)) => filters
            .items()
            .filter_map(|filter| Some(of(kind_of(filter)?, filter)))
            .collect(),
        (Kind::ApplicationSubscription, None) => APPLICATION_DATA
            .iter()
            .map(|(_, kind, _)| of(*kind, Json::NULL))
            .collect(),
        _ => Vec::new(),
    }
}

/// The values that a filter lists, one criterion for each attribute. In a subscription's
/// DataFilter they count only within that filter's collection.
pub fn listed(filter: Json<'_>) -> Criteria {
    let data_ind = filter.str_at("dataInd");
    let mut listed = Criteria::default();
    for (member, attribute) in FILTERS {
        let terms: Vec<_> = match (attribute, filter.get(member)) {
            (_, None) => continue,
            (Attribute::AnyUe | Attribute::DnnAndSnssai | Attribute::Plmn, values) => {
                Term::spelled(attribute, values).collect()
            }
            (_, values) => Term::each(attribute, values).collect(),
        };
        let scoped = terms.into_iter().map(|term| match &data_ind {
            Some(data_ind) => term.within(data_ind),
            None => term,
        });
        listed.require(scoped);
    }
    listed.0.retain(|criterion| !criterion.is_empty());
    listed
}

/// What queries over the subscriptions of these two families find one by.
pub fn terms(kind: Kind, subscription: Json<'_>) -> Vec<Term> {
    let values = |filter| listed(filter).0.into_iter().flatten();
    match (kind, subscription.get("dataFilters")) {
        (Kind::InfluenceSubscription, _) => values(subscription).collect(),
        (Kind::ApplicationSubscription, None) => vec![Term::any(Attribute::DataInd)],
        (Kind::ApplicationSubscription, Some(filters)) => filters
            .items()
            .flat_map(|filter| {
                Term::each(Attribute::DataInd, filter.get("dataInd")).chain(values(filter))
            })
            .collect(),
        _ => Vec::new(),
    }
}
