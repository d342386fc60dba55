//! The body that free5GC's web console takes for a subscriber, whose members are its documents.

use std::io;

use serde_json::{Map, Value};

use super::free5gc::Collections;
use super::mongo::Member;
use super::{Mark, Place, Sink};
use crate::functions::nudr::model::Kind;
use crate::operator::provisioning::identity;

const KEYS: &str = "AuthenticationSubscription";
const DOCUMENTS: [(&str, Kind); 6] = [
    (KEYS, Kind::AuthenticationSubscription),
    ("AccessAndMobilitySubscriptionData", Kind::AmData),
    ("SessionManagementSubscriptionData", Kind::SmData),
    ("SmfSelectionSubscriptionData", Kind::SmfSelectionData),
    ("AmPolicyData", Kind::AmPolicyData),
    ("SmPolicyData", Kind::SmPolicyData),
];

/// The console reads names in any letter case, as Go does.
fn kind_of(name: &str) -> Option<Kind> {
    let found = DOCUMENTS
        .iter()
        .find(|(known, _)| known.eq_ignore_ascii_case(name));
    found.map(|(_, kind)| *kind)
}

pub fn is_body(object: &Map<String, Value>) -> bool {
    object.keys().any(|name| kind_of(name).is_some())
}

pub fn add(
    place: Place,
    mut object: Map<String, Value>,
    collections: &mut Collections,
    sink: &mut impl Sink,
) -> io::Result<()> {
    let mut take = |wanted: &str| {
        let name = object.keys().find(|name| name.eq_ignore_ascii_case(wanted));
        name.cloned()
            .and_then(|name| object.shift_remove(&name))
            .unwrap_or_default()
    };
    let ids = serde_json::json!({"ueId": take("ueId"), "servingPlmnId": take("plmnID")});
    let supi = match Member::root(&ids).get("ueId").text(identity::supi) {
        Ok(supi) => supi,
        Err(cause) => {
            sink.report().fault(place, None, &cause);
            return Ok(());
        }
    };
    let mut has_keys = false;
    for (name, value) in object {
        let Some(kind) = kind_of(&name) else {
            // The console adds `userNumber` subscribers, counting up from this one.
            if Member::root(&value).given().is_some() && !(name == "userNumber" && value == 1) {
                sink.report()
                    .note(&format!("the console's member {name} is not imported"));
            }
            continue;
        };
        let documents = match value {
            Value::Null => continue,
            Value::Array(slices) if kind == Kind::SmData => slices,
            one => vec![one],
        };
        has_keys |= kind == Kind::AuthenticationSubscription;
        for mut document in documents {
            if !document.is_object() {
                let cause = format!("{name} must hold an object");
                sink.report().fault(place, None, &cause);
                return sink.mark(place, &supi, Mark::Excluded);
            }
            for id in ["ueId", "servingPlmnId"] {
                document[id] = ids[id].clone();
            }
            collections.add_document(&name, kind, place, document, sink)?;
        }
    }
    if !has_keys {
        sink.report()
            .fault(place, None, &format!("{KEYS} is missing"));
        return sink.mark(place, &supi, Mark::Excluded);
    }
    Ok(())
}
