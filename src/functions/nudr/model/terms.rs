//! The terms by which documents are found.
//!
//! A document has a set of terms, and a filter is a list of criteria, each met by any one of its
//! terms. Queries, the index and the matching of subscriptions all rest on this one rule.

use std::collections::BTreeSet;
use std::net::Ipv6Addr;

use super::{Address, DataSet, Kind, slice};
use crate::base::data::Key;
use crate::base::json::Json;

/// The numbers are part of the stored format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(u8)]
pub enum Attribute {
    Supi = 1,
    Gpsi = 2,
    InternalGroup = 3,
    ExternalGroup = 4,
    AnyUe = 5,
    Category = 6,
    Dnn = 7,
    Snssai = 8,
    DnnAndSnssai = 9,
    AppId = 10,
    AppLayerId = 11,
    Ipv4 = 12,
    Ipv6 = 13,
    Mac = 14,
    Dnai = 15,
    Plmn = 16,
    /// The MCC of any PLMN that the document names.
    Country = 17,
    MonitoredPath = 18,
    DataInd = 19,
    /// A block of numbers within one of an NF group's ranges.
    SupiBlock = 20,
    GpsiBlock = 21,
    NfInstance = 22,
}

/// What influence data has as its group when it is for every UE (TS 29.519 §6.4.2.2).
const ANY_UE: &str = "AnyUE";

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Term {
    attribute: Attribute,
    /// `None` is the term of a document that applies whatever the value.
    value: Option<String>,
}

impl Term {
    pub fn new(attribute: Attribute, value: &str) -> Self {
        let value = match attribute {
            Attribute::Dnn | Attribute::Mac | Attribute::InternalGroup | Attribute::NfInstance => {
                value.to_ascii_lowercase()
            }
            Attribute::Ipv6 => value
                .parse::<Ipv6Addr>()
                .map_or(value.into(), |ip| ip.to_string()),
            _ => value.into(),
        };
        Self {
            attribute,
            value: Some(value),
        }
    }

    pub fn any(attribute: Attribute) -> Self {
        Self {
            attribute,
            value: None,
        }
    }

    /// The term for a string, an S-NSSAI or a PLMN id.
    pub fn of(attribute: Attribute, value: Json<'_>) -> Option<Self> {
        let text = match attribute {
            Attribute::Snssai => slice::key(value)?.into(),
            Attribute::Plmn => slice::plmn_key(value)?.into(),
            _ => value.as_str()?,
        };
        Some(Self::new(attribute, &text))
    }

    /// The terms for a value that is one of these or an array of them.
    pub fn each(attribute: Attribute, values: Option<Json<'_>>) -> impl Iterator<Item = Self> {
        one_or_many(values).filter_map(move |value| Self::of(attribute, value))
    }

    /// The terms for values that match only where they are written alike.
    pub fn spelled(attribute: Attribute, values: Option<Json<'_>>) -> impl Iterator<Item = Self> {
        let given = one_or_many(values).filter(|value| value.as_bool() != Some(false));
        given.map(move |value| {
            let mut value: serde_json::Value = value.text().parse().unwrap_or_default();
            value.sort_all_objects();
            Self::new(attribute, &value.to_string().to_lowercase())
        })
    }

    /// The same term, kept apart from those of other scopes.
    pub fn within(mut self, scope: &str) -> Self {
        self.value = self.value.map(|value| format!("{scope} {value}"));
        self
    }

    /// Appends the term, within the documents of one kind, to an index key.
    pub fn append_to(&self, key: Key, kind: Kind) -> Key {
        let key = key.byte(kind as u8).byte(self.attribute as u8);
        match &self.value {
            Some(value) => key.byte(1).text(value),
            None => key.byte(0),
        }
    }

    fn pair(dnn: &Self, snssai: &Self) -> Self {
        let [dnn, snssai] = [dnn, snssai].map(|term| term.value.as_deref().unwrap_or_default());
        Self::new(Attribute::DnnAndSnssai, &format!("{snssai} {dnn}"))
    }
}

fn one_or_many(values: Option<Json<'_>>) -> impl Iterator<Item = Json<'_>> {
    let one = values.filter(|value| !value.is_array());
    one.into_iter()
        .chain(values.into_iter().flat_map(Json::items))
}

/// The DNN and the S-NSSAI of an object; one that is absent applies to any.
fn dnn_and_snssai(object: Json<'_>) -> [Term; 2] {
    let snssai = object.get("snssai").or_else(|| object.get("sliceInfo"));
    [
        (Attribute::Dnn, object.get("dnn")),
        (Attribute::Snssai, snssai),
    ]
    .map(|(attribute, value)| {
        Term::each(attribute, value)
            .next()
            .unwrap_or(Term::any(attribute))
    })
}

/// The terms of application data and of groups. Subscriptions and NF groups have their own.
pub fn terms_of(address: &Address<'_>, document: Json<'_>) -> Vec<Term> {
    use Attribute::*;
    let members: &[(&str, Attribute)] = match address.kind {
        Kind::GroupIdentifiers => &[
            ("/extGroupId", ExternalGroup),
            ("/intGroupId", InternalGroup),
        ],
        Kind::VnGroup => &[
            ("/members", Gpsi),
            ("/internalGroupIdentifier", InternalGroup),
        ],
        Kind::MbsGroup => &[
            ("/multicastGroupMemb", Gpsi),
            ("/internalGroupIdentifier", InternalGroup),
        ],
        Kind::UeIdMapping => &[
            ("/rsUeIdMappingInfo/gpsi", Gpsi),
            ("/rsUeIdMappingInfo/appLayerId", AppLayerId),
        ],
        kind if kind.data_set() == DataSet::Application => {
            return application_terms(address, document);
        }
        _ => &[],
    };
    let terms = members
        .iter()
        .map(|(member, attribute)| (*attribute, document.pointer(member)));
    terms
        .flat_map(|(attribute, values)| Term::each(attribute, values))
        .collect()
}

/// The collections name the same things by different attributes.
fn application_terms(address: &Address<'_>, document: Json<'_>) -> Vec<Term> {
    use Attribute::*;
    let mut terms = Vec::new();
    let mut scopes = Vec::new();
    for (name, value) in document.members() {
        let attribute = match &*name {
            "interGroupId" if value.as_str().is_some_and(|group| group == ANY_UE) => {
                terms.extend([Supi, InternalGroup, AnyUe].map(Term::any));
                continue;
            }
            "anyUeInd" if value.as_bool() == Some(true) => {
                terms.push(Term::any(AnyUe));
                continue;
            }
            "roamUeNetDescs" | "roamUePlmnIds" => {
                value
                    .items()
                    .for_each(|network| network_terms(network, &mut terms));
                continue;
            }
            "dnnSnssaiInfos" | "dnaiEasInfos" | "non3gppDevInfos" => {
                for item in value.items() {
                    terms.extend(Term::each(Dnai, item.get("dnais")));
                    scopes.push(item.get("dnnSnssaiInfo").unwrap_or(item));
                }
                continue;
            }
            "supi" => Supi,
            "interGroupId" | "interGroupIdList" | "internalGroupId" => InternalGroup,
            "subscriberCatList" => Category,
            "appId" | "afAppId" | "appIds" => AppId,
            "ueIpv4" | "ipv4Addr" => Ipv4,
            "ueIpv6" | "ipv6Addr" => Ipv6,
            "ueMac" => Mac,
            "plmnId" => Plmn,
            _ => continue,
        };
        terms.extend(Term::each(attribute, Some(value)));
    }
    match address.kind {
        Kind::Pfd => terms.push(Term::new(AppId, address.id())),
        Kind::DnaiEasMapping => terms.push(Term::new(Dnai, address.id())),
        _ => {}
    }
    if scopes.is_empty() {
        scopes.push(document);
    }
    for [dnn, snssai] in scopes.into_iter().map(dnn_and_snssai) {
        terms.extend([Term::pair(&dnn, &snssai), dnn, snssai]);
    }
    terms
}

/// A PLMN id, or a NetworkDescription: one PLMN, some or all of a country's, or any (TS 29.522).
struct Networks {
    /// `None` for any PLMN.
    country: Option<String>,
    /// As map keys; empty for all of the country's.
    plmns: Vec<String>,
}

impl Networks {
    fn of(description: Json<'_>) -> Self {
        let description = description.get("plmnId").unwrap_or(description);
        let country = description.str_at("mcc").map(String::from);
        let mncs = one_or_many(description.get("mncs").or_else(|| description.get("mnc")));
        let mcc = country.as_deref().unwrap_or_default();
        let plmns = mncs
            .filter_map(Json::as_str)
            .map(|mnc| format!("{mcc}-{mnc}"))
            .collect();
        Self { country, plmns }
    }
}

fn network_terms(description: Json<'_>, terms: &mut Vec<Term>) {
    let networks = Networks::of(description);
    terms.push(Term::any(Attribute::Country));
    let Some(country) = networks.country else {
        return terms.push(Term::any(Attribute::Plmn));
    };
    terms.push(Term::new(Attribute::Country, &country));
    if networks.plmns.is_empty() {
        terms.push(Term::new(Attribute::Plmn, &country));
    }
    terms.extend(
        networks
            .plmns
            .iter()
            .map(|plmn| Term::new(Attribute::Plmn, plmn)),
    );
}

/// Different parameters are ANDed, and the values of one are ORed (TS 29.504 §5.2.2.1).
#[derive(Clone, Debug, Default)]
pub struct Criteria(pub Vec<Vec<Term>>);

impl Criteria {
    /// Demands one of `terms`.
    pub fn require(&mut self, terms: impl IntoIterator<Item = Term>) {
        self.0.push(terms.into_iter().collect());
    }

    /// Demands, if the parameter is given, a document that applies to one of its values.
    pub fn applying_to(&mut self, attribute: Attribute, values: Option<Json<'_>>) {
        let Some(given) = values else { return };
        let mut terms = Vec::new();
        match attribute {
            Attribute::AnyUe if given.as_bool() != Some(true) => return,
            Attribute::AnyUe => terms.push(Term::any(attribute)),
            Attribute::DnnAndSnssai => given
                .items()
                .for_each(|pair| pairs_meeting(pair, &mut terms)),
            Attribute::Plmn => {
                one_or_many(values).for_each(|net| networks_meeting(net, &mut terms))
            }
            _ => terms.extend(Term::each(attribute, values).chain([Term::any(attribute)])),
        }
        self.require(terms);
    }

    pub fn are_met_by(&self, terms: &BTreeSet<Term>) -> bool {
        self.0
            .iter()
            .all(|criterion| criterion.iter().any(|term| terms.contains(term)))
    }
}

fn pairs_meeting(pair: Json<'_>, terms: &mut Vec<Term>) {
    let [dnn, snssai] = dnn_and_snssai(pair);
    let [any_dnn, any_snssai] = [Attribute::Dnn, Attribute::Snssai].map(Term::any);
    if snssai == any_snssai {
        terms.extend([dnn, any_dnn]);
    } else if dnn == any_dnn {
        terms.extend([snssai, any_snssai]);
    } else {
        for dnn in [&dnn, &any_dnn] {
            terms.extend([&snssai, &any_snssai].map(|snssai| Term::pair(dnn, snssai)));
        }
    }
}

fn networks_meeting(description: Json<'_>, terms: &mut Vec<Term>) {
    let networks = Networks::of(description);
    let Some(country) = networks.country else {
        return terms.push(Term::any(Attribute::Country));
    };
    terms.push(Term::any(Attribute::Plmn));
    if networks.plmns.is_empty() {
        return terms.push(Term::new(Attribute::Country, &country));
    }
    let plmns = networks.plmns.iter().chain([&country]);
    terms.extend(plmns.map(|plmn| Term::new(Attribute::Plmn, plmn)));
}
