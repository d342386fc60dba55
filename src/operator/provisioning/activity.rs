//! What network functions have stored about a subscriber: where it is, and what it does.

use nudra_storage::Read;
use serde::Serialize;
use serde_json::{Value, json};

use super::edit::parse;
use crate::base::data::{Data, DataError};
use crate::functions::nudr::model::{Address, Document, Kind, StoredDocument};

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Activity {
    registration: Value,
    /// The device, as the last registration named it.
    pei: Value,
    sessions: Vec<Value>,
    last_authentication: Value,
}

const AMF_REGISTRATIONS: [Kind; 2] = [Kind::Amf3gppAccess, Kind::AmfNon3gppAccess];

/// A UDM keeps the registration of a UE that has left, and marks it (TS 29.503 §5.3.2.4.2).
fn is_purged(registration: &Document<'_>) -> bool {
    let flag = registration.json().get("purgeFlag");
    flag.and_then(|flag| flag.as_bool()) == Some(true)
}

pub fn is_registered(data: &Data, shard: &dyn Read, supi: &str) -> Result<bool, DataError> {
    for kind in AMF_REGISTRATIONS {
        let registration = Document::get(data, shard, &Address::new(kind, &[supi]))?;
        if registration.is_some_and(|registration| !is_purged(&registration)) {
            return Ok(true);
        }
    }
    Ok(false)
}

impl Activity {
    pub fn of(stored: &[StoredDocument<'_>]) -> Result<Self, DataError> {
        let of_kinds = |kinds: &'static [Kind]| {
            let found = stored
                .iter()
                .filter(|stored| kinds.contains(&stored.address.kind));
            found.map(|stored| &stored.document)
        };
        let with_pei = of_kinds(&[Kind::Amf3gppAccess, Kind::AmfNon3gppAccess, Kind::PeiInfo])
            .filter(|document| document.json().get("pei").is_some())
            .max_by_key(|document| document.version);
        let authentication = of_kinds(&[
            Kind::AuthenticationStatus,
            Kind::NetworkAuthenticationStatus,
        ])
        .max_by_key(|document| document.version);
        let session = [
            "pduSessionId",
            "dnn",
            "singleNssai",
            "smfInstanceId",
            "registrationTime",
        ];
        let sessions =
            of_kinds(&[Kind::SmfRegistration]).map(|document| pick(Some(document), &session));
        let mut sessions = sessions.collect::<Result<Vec<_>, _>>()?;
        sessions.sort_by_key(|session| session["pduSessionId"].as_u64());
        Ok(Self {
            registration: pick(
                of_kinds(&AMF_REGISTRATIONS).find(|document| !is_purged(document)),
                &["amfInstanceId", "ratType", "registrationTime"],
            )?,
            pei: pick(with_pei, &["pei"])?["pei"].clone(),
            sessions,
            last_authentication: pick(
                authentication,
                &["success", "timeStamp", "authType", "servingNetworkName"],
            )?,
        })
    }
}

/// These members of a document; null without one.
fn pick(document: Option<&Document<'_>>, members: &[&str]) -> Result<Value, DataError> {
    let Some(document) = document else {
        return Ok(Value::Null);
    };
    let mut picked = json!({});
    super::documents::take(&mut picked, &parse(&document.text)?, members);
    Ok(picked)
}
