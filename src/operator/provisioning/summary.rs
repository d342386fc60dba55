//! A subscriber as an operator sees it: read from its documents, and without its keys.

use nudra_storage::Read;
use serde::Serialize;
use serde_json::{Map, Value, json};

use super::activity::Activity;
use super::documents::Documents;
use super::edit::{BUILT_IN, parse};
use super::own::Own;
use super::profile::{Ambr, DEFAULT_NAME};
use super::profiles;
use super::service::Service;
use super::suspension::Suspension;
use crate::base::data::{Data, DataError};
use crate::functions::nudr::model::{Kind, StoredDocument, user_exists};

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Summary {
    supi: String,
    msisdns: Vec<String>,
    iccid: Option<String>,
    suspended: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    replaced_by: Option<String>,
    /// `None` if the documents came from elsewhere.
    profile: Option<String>,
    authentication_method: Value,
    amf: Value,
    sqn: Value,
    ambr: Option<Ambr>,
    ambr_is_own: bool,
    slices: Vec<Value>,
    /// These three are by DNN.
    dnns: Map<String, Value>,
    static_ips: Map<String, Value>,
    framed_routes: Map<String, Value>,
    #[serde(flatten)]
    activity: Activity,
}

pub fn get(data: &Data, shard: &dyn Read, supi: &str) -> Result<Option<Summary>, DataError> {
    if !user_exists(shard, supi)? {
        return Ok(None);
    }
    let stored = StoredDocument::of_ue(data, shard, supi)?;
    let keys = stored
        .iter()
        .find(|stored| stored.address.kind == Kind::AuthenticationSubscription);
    let authentication = keys.map_or(Ok(Value::Null), |keys| parse(&keys.document.text))?;
    let documents = Documents::read(data, shard, supi)?;
    let mut own = Own::load(data, shard, supi)?;
    own.follow(&documents);
    let suspension = Suspension::load(data, shard, supi)?;

    let mut static_ips = Map::new();
    let mut framed_routes = Map::new();
    let waiting = own
        .waiting_addresses(&documents)
        .map(|dnn| (&*dnn.name, dnn.addresses.clone()));
    for (name, addresses) in documents.addresses().chain(waiting) {
        for ip in &addresses.static_ips {
            let version = if ip.is_ipv4() { "ipv4" } else { "ipv6" };
            let shown = &mut static_ips.entry(name).or_insert(Value::Null)[version];
            if shown.is_null() {
                *shown = json!(ip);
            }
        }
        if !addresses.framed_routes.is_empty() {
            framed_routes
                .entry(name)
                .or_insert(json!(addresses.framed_routes));
        }
    }
    let services = own
        .dnns
        .iter()
        .filter_map(|dnn| Some((dnn.name.clone(), json!(dnn.service.as_ref()?))));
    let gpsis = documents.gpsis();
    let msisdns = gpsis.iter().filter_map(|gpsi| gpsi.strip_prefix("msisdn-"));
    Ok(Some(Summary {
        supi: supi.to_owned(),
        msisdns: msisdns.map(str::to_owned).collect(),
        iccid: own.iccid.clone(),
        suspended: suspension.is_some(),
        replaced_by: suspension.and_then(|suspension| suspension.replaced_by),
        authentication_method: authentication["authenticationMethod"].clone(),
        amf: authentication["authenticationManagementField"].clone(),
        sqn: authentication["sequenceNumber"]["sqn"].clone(),
        ambr: documents.ambr(),
        ambr_is_own: own.ambr.is_some(),
        slices: slices(&documents),
        dnns: services.collect(),
        static_ips,
        framed_routes,
        activity: Activity::of(&stored)?,
        profile: match profiles::chosen_by(data, shard, supi)? {
            None => is_built_in(own, documents)?.then(|| DEFAULT_NAME.into()),
            named => named,
        },
    }))
}

/// The built-in profile is not recorded. A subscriber has it if that is what its own settings cover,
/// or what they come to, as a table's columns may.
fn is_built_in(mut own: Own, mut documents: Documents) -> Result<bool, DataError> {
    let served = own.shows_in_documents().then(|| documents.clone());
    own.lift(&mut documents);
    for documents in [Some(documents), served].into_iter().flatten() {
        if documents.are_those_of(&BUILT_IN.service)? {
            return Ok(true);
        }
    }
    Ok(false)
}

pub fn has_profile(
    data: &Data,
    shard: &dyn Read,
    supi: &str,
    name: &str,
) -> Result<bool, DataError> {
    match profiles::chosen_by(data, shard, supi)? {
        None if name == DEFAULT_NAME => is_built_in(
            Own::load(data, shard, supi)?,
            Documents::read(data, shard, supi)?,
        ),
        chosen => Ok(chosen.as_deref() == Some(name)),
    }
}

/// The members that a new subscriber with this service has.
pub fn of_service(service: &Service) -> Result<Value, DataError> {
    let mut documents = Documents::default();
    documents.give(service)?;
    Ok(
        json!({"authenticationMethod": "5G_AKA", "ambr": documents.ambr(), "slices": slices(&documents)}),
    )
}

fn slices(documents: &Documents) -> Vec<Value> {
    let slice = |(snssai, is_default, dnns): (&Value, bool, Vec<&str>)| {
        let mut slice = snssai.clone();
        slice["default"] = is_default.into();
        slice["dnns"] = dnns.into();
        slice
    };
    documents.slices().map(slice).collect()
}
