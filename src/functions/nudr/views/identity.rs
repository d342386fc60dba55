//! Who a UE is (TS 29.505 §5.2.23) and where it is registered.

use std::collections::BTreeSet;

use nudra_storage::Read;

use crate::base::data::{Commit, Data, DataError, Reader};
use crate::base::json::{Array, Json, Object, normalize, quote};
use crate::base::message::{Answer, Origin, Problem, Validators};
use crate::base::node::{Call, Work};
use crate::functions::nudr::features;
use crate::functions::nudr::model::{
    Address, Document, Kind, StoredDocument, Variables, gpsis_of, is_gpsi, supis_of,
};
use crate::functions::nudr::read::missing;

/// The stored identity-data, and the GPSIs of that and of every am-data.
struct Identity {
    stored: Option<String>,
    gpsis: Vec<String>,
    validators: Validators,
}

impl Identity {
    fn read(data: &Data, shard: &dyn Read, supi: &str) -> Result<Option<Self>, DataError> {
        let mut stored = None;
        let mut gpsis = Vec::new();
        let mut validators = Validators::COMPOSITE;
        let mut seen = BTreeSet::new();
        for kind in [Kind::IdentityData, Kind::AmData] {
            for source in StoredDocument::under(data, shard, &Address::new(kind, &[supi]).key())? {
                validators.cover(source.document.version);
                for gpsi in gpsis_of(kind, source.document.json()) {
                    if seen.insert(gpsi.to_string()) {
                        gpsis.push(gpsi.into_owned());
                    }
                }
                if kind == Kind::IdentityData {
                    stored = Some(source.document.text.into_owned());
                }
            }
        }
        Ok((stored.is_some() || !gpsis.is_empty()).then_some(Self {
            stored,
            gpsis,
            validators,
        }))
    }
}

/// The validators that a GET of the UE's identity-data gives.
pub fn validators(commit: &Commit<'_, '_>, supi: &str) -> Result<Option<Validators>, DataError> {
    Ok(Identity::read(commit.data, commit.read(), supi)?.map(|identity| identity.validators))
}

pub fn identity_data<'s>(
    call: &Call<'_>,
    variables: &Variables<'_>,
    reader: &'s Reader<'_>,
) -> Result<Work<'s>, Problem> {
    let asked = &*call.route.variables[0];
    let supi = &*variables[0];
    let shard = reader.shard_of(supi)?;
    let not_found = || missing(shard, &Address::new(Kind::IdentityData, &[supi]));
    let mut identity = Identity::read(reader.data, shard, supi)?.ok_or_else(not_found)?;
    let stored = Json::new(identity.stored.as_deref().unwrap_or("{}"));
    // The operator reads back what was written.
    let is_read_back = call.origin() == Origin::Admin && asked == supi && call.query.is_empty();
    if is_read_back && identity.stored.is_some() {
        let answer = Answer::json(200, stored.text().to_owned());
        return Ok(answer.with_validators(identity.validators).into());
    }
    if let Some((port, ports)) = call
        .query
        .get("app-port-id")
        .zip(stored.get("applicationPortIds"))
    {
        let (_, gpsi) = ports
            .members()
            .find(|(key, _)| is_port(key, port))
            .ok_or_else(not_found)?;
        identity.gpsis = gpsi.as_str().map(String::from).into_iter().collect();
    }
    let supis = if is_gpsi(asked) {
        supis_of(reader, asked)?
    } else {
        vec![supi.into()]
    };
    for other in supis.iter().filter(|other| *other != supi) {
        let other = Identity::read(reader.data, reader.shard_of(other)?, other)?;
        other
            .into_iter()
            .for_each(|other| identity.validators.cover(other.validators));
    }
    let list = |texts: &[String]| {
        texts
            .iter()
            .map(|text| quote(text))
            .collect::<Array>()
            .finish()
    };
    let mut text = stored.with("supiList", &list(&supis));
    if !identity.gpsis.is_empty() {
        text = Json::new(&text).with("gpsiList", &list(&identity.gpsis));
    }
    Ok(Answer::json(200, text)
        .with_validators(identity.validators)
        .into())
}

/// 3GPP does not say how an AppPortId is written as a key. Its JSON is taken, and so are
/// `destination-originator` and `destination`.
fn is_port(key: &str, port: Json<'_>) -> bool {
    let numbers = ["destinationPort", "originatorPort"].map(|name| port.get(name).map(Json::text));
    normalize(key.as_bytes(), 2).is_ok_and(|object| Json::new(&object).same_value(port))
        || key.split('-').eq(numbers.into_iter().flatten())
        || Some(key) == numbers[0]
}

/// One entry for each distinct AMF at which the UE is registered and not purged.
pub fn location<'s>(
    call: &Call<'_>,
    variables: &Variables<'_>,
    reader: &'s Reader<'_>,
) -> Result<Work<'s>, Problem> {
    const ACCESSES: [(Kind, &str); 2] = [
        (Kind::Amf3gppAccess, "3GPP_ACCESS"),
        (Kind::AmfNon3gppAccess, "NON_3GPP_ACCESS"),
    ];
    let asked = &*call.route.variables[0];
    let supi = &*variables[0];
    let shard = reader.shard_of(supi)?;
    let mut validators = Validators::COMPOSITE;
    let mut amfs = Vec::<(Document<'_>, Array)>::new();
    for (kind, access) in ACCESSES {
        let registration = Document::get(reader.data, shard, &Address::new(kind, &[supi]))?;
        let Some(registration) = registration.filter(|stored| !stored.json().is_true("purgeFlag"))
        else {
            continue;
        };
        validators.cover(registration.version);
        let amf = |registration: &Document<'_>| {
            registration
                .json()
                .str_at("amfInstanceId")
                .map(|id| id.to_lowercase())
        };
        if amfs
            .last()
            .is_none_or(|(earlier, _)| amf(earlier) != amf(&registration))
        {
            amfs.push((registration, Array::new()));
        }
        amfs.last_mut()
            .expect("one was just found or pushed")
            .1
            .string(access);
    }
    if amfs.is_empty() {
        return Err(missing(shard, &Address::new(Kind::Amf3gppAccess, &[supi])));
    }
    let entries = amfs.into_iter().map(|(registration, accesses)| {
        let mut entry = Object::new();
        for pointer in ["/amfInstanceId", "/guami", "/guami/plmnId", "/vgmlcAddress"] {
            let name = pointer.rsplit('/').next().unwrap_or_default();
            if let Some(value) = registration.json().pointer(pointer) {
                entry.raw(name, value.text());
            }
        }
        entry.raw("accessTypeList", &accesses.finish());
        entry.finish()
    });
    let mut location = Object::new();
    location.string("supi", supi);
    if is_gpsi(asked) {
        location.string("gpsi", asked);
    }
    location.raw(
        "registrationLocationInfoList",
        &entries.collect::<Array>().finish(),
    );
    if let Some(features) = features::of_query(&call.query) {
        location.string("supportedFeatures", &features.to_string());
    }
    Ok(Answer::json(200, location.finish())
        .with_validators(validators)
        .into())
}
