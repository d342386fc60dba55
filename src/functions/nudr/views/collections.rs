//! GET of a collection: the documents directly below it that meet the query.

use std::borrow::Cow;

use nudra_storage::Read;

use crate::base::contract::{Cause, Query};
use crate::base::data::{DataError, Reader, Timestamp};
use crate::base::json::{Array, Json, Object, quote};
use crate::base::message::{Answer, Features, Origin, Problem, Validators};
use crate::base::node::{Call, Node, Work};
use crate::functions::nudr::draft::Draft;
use crate::functions::nudr::model::{
    Address, Attribute, Criteria, DataSet, Document, Kind, Note, Search, StoredDocument, terms_of,
};
use crate::functions::nudr::read::require_user;
use crate::functions::nudr::{features, subscriptions};

/// The parameters that list the ids of a collection's documents.
const ID_PARAMETERS: &[&str] = &[
    "shared-data-ids",
    "bdt-ref-ids",
    "pdtq-ref-ids",
    "influence-Ids",
    "bdt-policy-ids",
    "config-ids",
    "service-param-ids",
    "am-influence-ids",
    "data-set-ids",
];

/// The collections spell the same filter in several ways.
pub fn attribute_of(parameter: &str) -> Option<Attribute> {
    Some(match parameter {
        "supi" | "supis" => Attribute::Supi,
        "gpsis" => Attribute::Gpsi,
        "internal-Group-Id"
        | "internal-Group-Ids"
        | "internal-group-id"
        | "internal-group-ids"
        | "internal-group-ids-Add"
        | "inter-group-ids"
        | "int-group-ids" => Attribute::InternalGroup,
        "any-ue" => Attribute::AnyUe,
        "subscriber-categories" => Attribute::Category,
        "dnn" | "dnns" => Attribute::Dnn,
        "snssai" | "snssais" => Attribute::Snssai,
        "dnn-snssai-infos" => Attribute::DnnAndSnssai,
        "appId" => Attribute::AppId,
        "app-layer-ids" => Attribute::AppLayerId,
        "ue-ipv4s" => Attribute::Ipv4,
        "ue-ipv6s" => Attribute::Ipv6,
        "ue-macs" => Attribute::Mac,
        "roam-ue-net-descs" | "roam-ue-plmn-ids" => Attribute::Plmn,
        _ => return None,
    })
}

pub fn criteria_of(query: &Query) -> Criteria {
    let mut criteria = Criteria::default();
    for name in query.names() {
        if let Some(attribute) = attribute_of(name) {
            criteria.applying_to(attribute, query.get(name));
        }
    }
    criteria
}

impl Search {
    pub fn by_query(kind: Kind, query: &Query) -> Self {
        let ids = query.names().find(|name| ID_PARAMETERS.contains(name));
        Self {
            kind,
            ids: ids.map(|name| query.texts(name).into_iter().map(String::from).collect()),
            criteria: criteria_of(query),
        }
    }

    pub fn finds(&self, address: &Address<'_>, document: Json<'_>) -> bool {
        let has_id = |ids: &Vec<String>| ids.iter().any(|id| id == address.id());
        let terms = || terms_of(address, document).into_iter().collect();
        self.ids.as_ref().is_none_or(has_id) && self.criteria.are_met_by(&terms())
    }
}

/// How the documents found make up the answer. Those that may not be empty give 404.
#[derive(Clone, Copy)]
pub enum Shape {
    List,
    NonEmptyList,
    ListIn(&'static str),
    NonEmptyListIn(&'static str),
    /// By id.
    Map,
}

pub fn list<'s>(
    call: &Call<'_>,
    parent: &Address<'_>,
    reader: &'s Reader<'_>,
) -> Result<Work<'s>, Problem> {
    let kind = parent.kind;
    if !parent.variables.is_empty() {
        return Ok(list_owned(call, parent, reader)?.into());
    }
    if kind.is_subscription() {
        let search = subscriptions::search_by_query(reader, kind, &call.query)?;
        return answer_search(call, reader, search, Shape::List);
    }
    let search = Search::by_query(kind, &call.query);
    // TS 29.519 §6.2.5.3.1.
    if kind == Kind::Influence && search.ids.is_none() && search.criteria.0.is_empty() {
        let reason = "or influence-Ids, snssais, internal-Group-Ids or supis must be given";
        return Err(Problem::invalid(
            Cause::MandatoryQueryParamMissing,
            "query dnns",
            reason,
        ));
    }
    let shape = match kind {
        Kind::SharedData | Kind::EasDeployment | Kind::EcsAddress | Kind::Non3gppDevice => {
            Shape::NonEmptyList
        }
        _ => Shape::List,
    };
    answer_search(call, reader, search, shape)
}

/// How the documents of one request's answer are written.
struct Listing {
    shape: Shape,
    features: Option<Features>,
    /// Given where each document is to carry its own URI.
    api_root: Option<String>,
}

impl Listing {
    fn of(call: &Call<'_>, kind: Kind, shape: Shape) -> Self {
        // A removal is notified by `resUri` alone, so a consumer must know that of each item.
        let has_uri = call.origin() == Origin::Sbi
            && kind.data_set() == DataSet::Application
            && kind
                .schema()
                .is_some_and(|schema| schema.member("resUri").is_some());
        Self {
            shape,
            features: features::of_query(&call.query),
            api_root: has_uri.then(|| call.request.api_root()),
        }
    }

    fn item<'d>(&self, stored: &'d StoredDocument<'_>) -> Cow<'d, str> {
        let kind = stored.address.kind;
        let json = stored.document.json();
        // A subscription shows the features that were negotiated for it.
        let features = self.features.filter(|_| !kind.is_subscription());
        let reported = features.and_then(|features| features::report(kind, json, features));
        let text = reported.map_or(json.text().into(), Cow::Owned);
        match &self.api_root {
            Some(api_root) => {
                let uri = format!("{api_root}{}", stored.address.path());
                Json::new(&text).with("resUri", &quote(&uri)).into()
            }
            None => text,
        }
    }

    fn answer(&self, documents: &[StoredDocument<'_>]) -> Result<Answer<'static>, Problem> {
        let array = || {
            documents
                .iter()
                .map(|stored| self.item(stored))
                .collect::<Array>()
                .finish()
        };
        let mut object = Object::new();
        let text = match self.shape {
            Shape::NonEmptyList | Shape::NonEmptyListIn(_) if documents.is_empty() => {
                return Err(Problem::new(
                    Cause::DataNotFound,
                    "no data matches the query",
                ));
            }
            Shape::List | Shape::NonEmptyList => array(),
            Shape::ListIn(member) | Shape::NonEmptyListIn(member) => {
                object.raw(member, &array());
                object.finish()
            }
            Shape::Map => {
                for stored in documents {
                    object.raw(stored.address.id(), &self.item(stored));
                }
                object.finish()
            }
        };
        Ok(Answer::json(200, text).with_validators(validators_of(documents)))
    }
}

pub fn validators_of(documents: &[StoredDocument<'_>]) -> Validators {
    let mut validators = Validators::COMPOSITE;
    for stored in documents {
        validators.cover(stored.document.version);
    }
    validators
}

/// The validators of the collection that a POST adds `draft` to. For subscription data's
/// subscriptions, which are only listed by UE, that is the list of the draft's UE.
pub fn validators_before_post(reader: &Reader<'_>, draft: &Draft) -> Result<Validators, DataError> {
    let kind = draft.address.kind;
    if !kind.is_subscription() {
        let parent = Address::new(kind, &[draft.address.owner()]);
        let shard = reader.shard_of(parent.owner())?;
        let mut validators =
            validators_of(&StoredDocument::under(reader.data, shard, &parent.key())?);
        validators.cover(Validators::COMPOSITE);
        return Ok(validators);
    }
    let documents = match subscriptions::own_ue(kind, Json::new(&draft.text), &Note::default()) {
        Some(ue) if kind == Kind::DataSubscription => {
            Some(subscriptions::search_by_ue(reader, kind, &ue)?.all(reader)?)
        }
        _ => Search::of(kind).if_quick(reader)?,
    };
    // A collection too large to read within a commit matches no entity tag.
    let unknown = || Timestamp::now().into();
    Ok(documents.map_or_else(unknown, |documents| validators_of(&documents)))
}

/// A small search is answered on the worker; a large one starts again on the pool.
pub fn answer_search<'s>(
    call: &Call<'_>,
    reader: &Reader<'_>,
    search: Search,
    shape: Shape,
) -> Result<Work<'s>, Problem> {
    let listing = Listing::of(call, search.kind, shape);
    if let Some(documents) = search.if_quick(reader)? {
        return Ok(listing.answer(&documents)?.into());
    }
    let node = call.node;
    // A commit cannot wait for the pool, and the ids that a subscription lists are bounded.
    if reader.assumed.is_some() && search.ids.is_some() {
        let documents = search_in_full(node, reader, &search)?;
        return Ok(listing.answer(&documents)?.into());
    }
    let preconditions = call.preconditions();
    let is_cacheable = call.operation.is_some_and(|operation| operation.cacheable);
    Ok(Work::slow(move || {
        let reader = node.data.reader();
        let mut answer = listing.answer(&search_in_full(node, &reader, &search)?)?;
        answer.cache_control = is_cacheable.then_some(&node.cache_control);
        preconditions.apply_to_read(answer)
    }))
}

/// Runs a search up to the limit on an answer's size. It may take long.
pub fn search_in_full<'r>(
    node: &Node,
    reader: &'r Reader<'_>,
    search: &Search,
) -> Result<Vec<StoredDocument<'r>>, Problem> {
    let limit = node.settings.limits.max_answer_bytes;
    search
        .up_to_bytes(reader, limit)?
        .ok_or_else(|| answer_too_large(limit))
}

pub fn answer_too_large(limit: usize) -> Problem {
    let detail = format!("the answer would be over {limit} bytes; narrow the query");
    Problem::new(Cause::InvalidQueryParam, detail)
}

/// The children of one UE or group, which lie side by side on its shard.
fn list_owned(
    call: &Call<'_>,
    parent: &Address<'_>,
    reader: &Reader<'_>,
) -> Result<Answer<'static>, Problem> {
    let shard = reader.shard_of(parent.owner())?;
    let mut documents = StoredDocument::under(reader.data, shard, &parent.key())?;
    if documents.is_empty() {
        require_user(shard, parent)?;
    }
    let mut shape = Shape::List;
    let mut children = Validators::COMPOSITE;
    match parent.kind {
        Kind::EeSubscription => {
            let extended = documents
                .into_iter()
                .map(|document| ee_subscription(call, reader, shard, document, &mut children));
            documents = extended
                .filter_map(Result::transpose)
                .collect::<Result<_, _>>()?;
        }
        Kind::SmfRegistration => {
            documents.sort_by_key(|stored| stored.address.id().parse::<u8>().ok())
        }
        Kind::PpDataEntry => shape = Shape::ListIn("ppDataEntryList"),
        _ => {}
    }
    let mut answer = Listing::of(call, parent.kind, shape).answer(&documents)?;
    answer
        .validators
        .iter_mut()
        .for_each(|validators| validators.cover(children));
    Ok(answer)
}

/// Applies `event-types` and `nf-identifiers`, and with feature 29 embeds the children.
fn ee_subscription<'r>(
    call: &Call<'_>,
    reader: &Reader<'_>,
    shard: &dyn Read,
    mut stored: StoredDocument<'r>,
    children: &mut Validators,
) -> Result<Option<StoredDocument<'r>>, DataError> {
    /// Each child's member in the answer, its NF type, its list, and the id in that list's items.
    const CHILDREN: [(Kind, &str, &str, &str, &str); 3] = [
        (
            Kind::EeAmfSubscriptions,
            "amfSubscriptionInfoList",
            "AMF",
            "",
            "amfInstanceId",
        ),
        (
            Kind::EeSmfSubscriptions,
            "smfSubscriptionInfo",
            "SMF",
            "/smfSubscriptionList",
            "smfInstanceId",
        ),
        (
            Kind::EeHssSubscriptions,
            "hssSubscriptionInfo",
            "HSS",
            "/hssSubscriptionList",
            "hssInstanceId",
        ),
    ];
    let event_types = call.query.texts("event-types");
    let configurations = stored.document.json().get("monitoringConfigurations");
    let has_event = configurations
        .into_iter()
        .flat_map(Json::members)
        .any(|(_, configuration)| {
            configuration
                .str_at("eventType")
                .is_some_and(|event_type| event_types.contains(&event_type))
        });
    if !event_types.is_empty() && !has_event {
        return Ok(None);
    }
    let wanted_nfs = call.query.get("nf-identifiers");
    let mut has_nf = wanted_nfs.is_none();
    for (kind, member, nf_type, list, id) in CHILDREN {
        let Some(child) = Document::get(reader.data, shard, &stored.address.with_kind(kind))?
        else {
            continue;
        };
        let names = |wanted: Json<'_>| {
            let mut items = child.json().pointer(list).into_iter().flat_map(Json::items);
            wanted
                .str_at("nfType")
                .is_some_and(|asked| asked == nf_type)
                && wanted.str_at("nfInstanceId").is_none_or(|wanted| {
                    items.any(|item| {
                        item.str_at(id)
                            .is_some_and(|held| held.eq_ignore_ascii_case(&wanted))
                    })
                })
        };
        has_nf |= wanted_nfs.into_iter().flat_map(Json::items).any(names);
        if features::query_has(&call.query, features::EE_SUBSCRIPTION_EXT) {
            stored.document.text = stored.document.json().with(member, &child.text).into();
            children.cover(child.version);
        }
    }
    Ok(has_nf.then_some(stored))
}
