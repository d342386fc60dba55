//! Maps free5GC's MongoDB collections, one a file, to documents.
//!
//! The collections hold 3GPP's types with their keys added, in the spelling that Go gives unset
//! members. An `sm-data` array is spread over one document for each slice, anywhere in the file.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::io;
use std::path::Path;

use serde_json::{Map, Value, json};

use super::mongo::{self, Member};
use super::{Mark, Place, Sink, UNFIT};
use crate::base::data::Space;
use crate::base::json::DEPTH_CEILING;
use crate::functions::nudr::model::{Address, DEFAULT_PLMN, Kind};
use crate::operator::import::policy::has_pcf_member;
use crate::operator::import::spool::Spool;
use crate::operator::provisioning::credentials::{Secret, Sqn};
use crate::operator::provisioning::{identity, service};

const COLLECTIONS: [(&str, Kind); 20] = [
    (
        "subscriptionData.authenticationData.authenticationSubscription",
        Kind::AuthenticationSubscription,
    ),
    (
        "subscriptionData.authenticationData.authenticationStatus",
        Kind::AuthenticationStatus,
    ),
    ("subscriptionData.provisionedData.amData", Kind::AmData),
    (
        "subscriptionData.provisionedData.smfSelectionSubscriptionData",
        Kind::SmfSelectionData,
    ),
    ("subscriptionData.provisionedData.smData", Kind::SmData),
    ("subscriptionData.provisionedData.smsData", Kind::SmsData),
    (
        "subscriptionData.provisionedData.smsMngData",
        Kind::SmsManagementData,
    ),
    (
        "subscriptionData.provisionedData.traceData",
        Kind::TraceData,
    ),
    (
        "subscriptionData.contextData.amf3gppAccess",
        Kind::Amf3gppAccess,
    ),
    (
        "subscriptionData.contextData.amfNon3gppAccess",
        Kind::AmfNon3gppAccess,
    ),
    (
        "subscriptionData.contextData.smsf3gppAccess",
        Kind::Smsf3gppAccess,
    ),
    (
        "subscriptionData.contextData.smsfNon3gppAccess",
        Kind::SmsfNon3gppAccess,
    ),
    (
        "subscriptionData.ueUpdateConfirmationData.sorData",
        Kind::SorData,
    ),
    (
        "subscriptionData.contextData.smfRegistrations",
        Kind::SmfRegistration,
    ),
    ("subscriptionData.identityData", Kind::IdentityData),
    ("policyData.ues.amData", Kind::AmPolicyData),
    ("policyData.ues.smData", Kind::SmPolicyData),
    ("policyData.bdtData", Kind::BdtData),
    ("applicationData.influenceData", Kind::Influence),
    ("applicationData.pfds", Kind::Pfd),
];

/// The PCF and the CHF read these themselves.
const KEPT_IN_MONGODB: [&str; 3] = [
    "policyData.ues.flowRule",
    "policyData.ues.qosFlow",
    "policyData.ues.chargingData",
];

/// The collection that a file is named after. A database's name may stand in front.
pub fn collection(file: &str) -> Option<&str> {
    let name = mongo::collection(file)?;
    let families = ["subscriptionData.", "policyData.", "applicationData."];
    Some(&name[families.iter().find_map(|family| name.find(family))?..])
}

pub struct Collections {
    /// Keyed by SUPI. A value is the place, and then a [`Part`] as JSON.
    parts: Spool,
}

/// A document's path, its body or for `sm-data` one item of it, and its kind's code.
type Part = (String, Value, u8);

impl Collections {
    pub fn new(spool_directory: &Path) -> Self {
        Self {
            parts: Spool::new(spool_directory),
        }
    }

    pub fn add(
        &mut self,
        file: &str,
        place: Place,
        object: Map<String, Value>,
        sink: &mut impl Sink,
    ) -> io::Result<()> {
        let report = sink.report();
        let name = collection(file).unwrap_or(file);
        let Some(&(_, kind)) = COLLECTIONS.iter().find(|(known, _)| *known == name) else {
            // The console's own copy of the keys holds nothing more, so it needs no note.
            if KEPT_IN_MONGODB.contains(&name) {
                report.note(&format!("{name} is not imported: leave it in MongoDB"));
            } else if !name.ends_with("webAuthenticationSubscription") {
                report.note(&format!(
                    "{name} is not imported, so the core no longer sees it"
                ));
            }
            return Ok(());
        };
        self.add_document(name, kind, place, object.into(), sink)
    }

    /// `body` has the keys that the UDR adds. `name` is its collection's, for notes.
    pub fn add_document(
        &mut self,
        name: &str,
        kind: Kind,
        place: Place,
        mut body: Value,
        sink: &mut impl Sink,
    ) -> io::Result<()> {
        let report = sink.report();
        mongo::make_plain(&mut body);
        drop_unset(&mut body);
        restore_required(kind, &mut body);
        // Network functions write these, whereas the console writes the others.
        if matches!(kind.space(), Space::CONTEXT | Space::COMMON) {
            match context_path(kind, &mut body) {
                Ok(path) => sink.context(place, &path, &serde_json::to_vec(&body)?)?,
                Err(cause) => {
                    report.mend(UNFIT, format_args!("{name}, line {} ({cause})", place.line))
                }
            }
            return Ok(());
        }
        let supi = match Member::root(&body).get("ueId").text(identity::supi) {
            Ok(supi) => supi,
            Err(cause) => {
                report.fault(place, None, &cause);
                return Ok(());
            }
        };
        let part = part(kind, &supi, body).inspect_err(|cause| report.fault(place, None, cause));
        self.parts.push(
            supi.as_bytes(),
            &[&place.to_bytes()[..], &serde_json::to_vec(&part.ok())?].concat(),
        )
    }

    pub fn finish(mut self, sink: &mut impl Sink) -> io::Result<()> {
        // The UDR finds the first, and advances the SQN only there.
        const REPEATED: &str = "a document is listed twice, and the first is kept";
        let keys = |body: &Value| ["encPermanentKey", "encOpcKey"].map(|key| body[key].clone());
        let mut subscribers = self.parts.groups()?;
        while let Some(subscriber) = subscribers.next()? {
            let mut documents: BTreeMap<String, (Place, Value)> = BTreeMap::new();
            for value in &subscriber.values {
                let (place, part) = Place::split_off(value);
                let Some((path, body, kind)) = serde_json::from_slice::<Option<Part>>(part)? else {
                    sink.mark(place, subscriber.name(), Mark::Excluded)?;
                    continue;
                };
                let mut known = match documents.entry(path) {
                    Entry::Occupied(known) => known,
                    Entry::Vacant(new) => {
                        let is_item = kind == Kind::SmData as u8;
                        new.insert((place, if is_item { json!([body]) } else { body }));
                        continue;
                    }
                };
                let is_other_slice = |item: &Value| item["singleNssai"] != body["singleNssai"];
                match &mut known.get_mut().1 {
                    Value::Array(items) if items.iter().all(is_other_slice) => items.push(body),
                    // Both go on, so that the review reports the conflict.
                    first if keys(first) != keys(&body) => {
                        let (place, first) = known.insert((place, body));
                        sink.document(place, known.key(), &serde_json::to_vec(&first)?)?;
                    }
                    _ => sink.report().mend(REPEATED, known.key()),
                }
            }
            for (path, (place, body)) in documents {
                let body = body.to_string();
                if has_pcf_member(&body) {
                    sink.mark(place, subscriber.name(), Mark::StalePolicy)?;
                }
                sink.document(place, &path, body.as_bytes())?;
            }
        }
        Ok(())
    }
}

/// Takes the path out of the keys that the UDR added.
fn context_path(kind: Kind, body: &mut Value) -> Result<String, String> {
    let root = Member::root(body);
    let id = |name| root.get(name).text(|id| Ok(id.to_owned()));
    let owner = match kind {
        Kind::BdtData => id("bdtReferenceId"),
        Kind::Influence => id("influenceId"),
        Kind::Pfd => id("applicationId"),
        _ => root.get("ueId").text(identity::supi),
    }?;
    let mut address = Address::new(kind, &[&owner]);
    if kind == Kind::SmfRegistration {
        let id: u8 = root.get("pduSessionId").number()?;
        address.variables.push(id.to_string().into());
    }
    remove(body, &["_id", "ueId", "bdtReferenceId", "influenceId"]);
    Ok(address.path())
}

fn part(kind: Kind, supi: &str, mut body: Value) -> Result<Part, String> {
    let plmn = Member::root(&body)
        .get("servingPlmnId")
        .optional_text(|plmn| Ok(plmn.to_owned()))?;
    let plmn = plmn.as_deref().unwrap_or(DEFAULT_PLMN);
    remove(&mut body, &["_id", "tenantId", "ueId", "servingPlmnId"]);
    match kind {
        Kind::AuthenticationSubscription => modernize_authentication(&mut body)?,
        Kind::IdentityData => {
            if let Some(gpsi) = body.get("gpsi").cloned() {
                body["gpsiList"] = json!([gpsi]);
                remove(&mut body, &["gpsi"]);
            }
            body["supiList"] = json!([supi]);
        }
        // Once it is in the array, a fault could no longer be told by its line.
        Kind::SmData => {
            let alone = json!([body]).to_string();
            let checked = kind
                .schema()
                .map(|schema| schema.check(alone.as_bytes(), DEPTH_CEILING));
            checked.transpose().map_err(|invalid| invalid.detail)?;
        }
        Kind::SmPolicyData => restore_policy_keys(&mut body),
        _ => {}
    }
    Ok((service::address(kind, supi, plmn).path(), body, kind as u8))
}

fn remove(object: &mut Value, names: &[&str]) {
    if let Value::Object(members) = object {
        members.retain(|name, _| !names.contains(&name.as_str()));
    }
}

/// Removes what stands for "not set", which 3GPP's schemas mostly forbid.
fn drop_unset(value: &mut Value) {
    let is_set = |value: &Value| match value {
        Value::Null => false,
        Value::String(text) => !text.is_empty() && text != "msisdn-",
        Value::Array(items) => !items.is_empty(),
        Value::Object(members) => !members.is_empty(),
        _ => true,
    };
    match value {
        Value::Array(items) => {
            items.iter_mut().for_each(drop_unset);
            items.retain(is_set);
        }
        Value::Object(members) => {
            members.values_mut().for_each(drop_unset);
            members.retain(|_, value| is_set(value));
        }
        _ => {}
    }
}

/// Gives Go's zero value to the members that 3GPP requires and free5GC leaves empty or out. Their
/// types admit it, and free5GC reads it as "not set" again.
fn restore_required(kind: Kind, body: &mut Value) {
    match kind {
        Kind::Amf3gppAccess => supply(body, &["deregCallbackUri", "ratType"], ""),
        Kind::AmfNon3gppAccess => supply(body, &["deregCallbackUri", "ratType", "imsVoPs"], ""),
        Kind::AuthenticationStatus => supply(body, &["success"], false),
        Kind::BdtData => {
            supply(body, &["aspId"], "");
            if let Some(policy) = body.get_mut("transPolicy") {
                supply(policy, &["ratingGroup", "transPolicyId"], 0);
            }
        }
        Kind::Influence => {
            for route in children(body.get_mut("trafficRoutes")) {
                match route.get_mut("routeInfo") {
                    Some(info) => supply(info, &["portNumber"], 0),
                    None => supply(route, &["routeProfId"], Value::Null),
                }
            }
        }
        Kind::SmData => {
            for configuration in children(body.get_mut("dnnConfigurations")) {
                if let Some(arp) = configuration.pointer_mut("/5gQosProfile/arp") {
                    supply(arp, &["preemptCap", "preemptVuln"], "");
                }
            }
        }
        _ => {}
    }
}

fn supply(object: &mut Value, names: &[&str], zero: impl Into<Value> + Clone) {
    if let Value::Object(members) = object {
        for &name in names {
            members.entry(name).or_insert_with(|| zero.clone().into());
        }
    }
}

/// The items of an array, or the values of a map.
fn children(value: Option<&mut Value>) -> Vec<&mut Value> {
    match value {
        Some(Value::Array(items)) => items.iter_mut().collect(),
        Some(Value::Object(members)) => members.values_mut().collect(),
        _ => Vec::new(),
    }
}

/// Checks the keys, and converts the layout that the console wrote before its release 1.4.
fn modernize_authentication(body: &mut Value) -> Result<(), String> {
    let root = Member::root(body);
    let old_k = root.get("permanentKey");
    let old_opc = root.get("opc");
    let milenage = root.get("milenage");
    let old_op = milenage.get("op");
    let sequence = root.get("sequenceNumber");
    for key in [old_k, old_opc, old_op] {
        let algorithm = key.get("encryptionAlgorithm");
        if algorithm.number::<u64>().is_ok_and(|number| number != 0) {
            return Err(algorithm.fault(
                "says that the key is encrypted, but a transport key decrypts only a table of cards",
            ));
        }
    }
    let k = old_k
        .get("permanentKeyValue")
        .given()
        .unwrap_or(root.get("encPermanentKey"));
    let k: Secret = k.text(str::parse)?;
    let opc = old_opc
        .get("opcValue")
        .given()
        .unwrap_or(root.get("encOpcKey"));
    let opc = match opc.optional_text(str::parse)? {
        Some(opc) => opc,
        None => k
            .choose_opc(None, old_op.get("opValue").optional_text(str::parse)?)
            .map_err(|cause| opc.fault(&cause))?,
    };
    let nested = body["sequenceNumber"].is_object();
    let sqn = if nested {
        sequence.get("sqn")
    } else {
        sequence
    }
    .optional_text(Sqn::from_hex)?;

    remove(body, &["permanentKey", "opc", "milenage"]);
    body["encPermanentKey"] = k.to_hex().into();
    body["encOpcKey"] = opc.to_hex().into();
    if let Some(sqn) = sqn {
        if !nested {
            body["sequenceNumber"] = json!({});
        }
        body["sequenceNumber"]["sqn"] = sqn.to_string().into();
    }
    Ok(())
}

/// Gives the maps of SM policy data the keys that the PCF looks up.
fn restore_policy_keys(body: &mut Value) {
    let Some(slices) = body.get_mut("smPolicySnssaiData") else {
        return;
    };
    // The console writes the SST in decimal.
    rekey(slices, |slice| {
        let snssai = &slice["snssai"];
        Some(format!(
            "{:02x}{}",
            snssai["sst"].as_u64()?,
            snssai["sd"].as_str().unwrap_or_default()
        ))
    });
    for slice in children(Some(slices)) {
        // The console writes `_` for `.`.
        if let Some(dnns) = slice.get_mut("smPolicyDnnData") {
            rekey(dnns, |data| Some(data["dnn"].as_str()?.to_owned()));
        }
    }
}

fn rekey(map: &mut Value, key_of: impl Fn(&Value) -> Option<String>) {
    if let Value::Object(members) = map {
        let entries = std::mem::take(members).into_iter();
        *members = entries
            .map(|(key, value)| (key_of(&value).unwrap_or(key), value))
            .collect();
    }
}
