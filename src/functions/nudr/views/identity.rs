//! Who a UE is (TS 29.505 §5.2.23) and where it is registered.

use std::collections::{BTreeMap, BTreeSet};

use nudra_storage::Read;

use crate::base::data::{Commit, Data, DataError, Reader};
use crate::base::json::{Array, Json, Object, normalize, quote};
use crate::base::message::{Answer, Origin, Problem, Validators};
use crate::base::node::{Call, Work};
use crate::functions::nudr::change::{self, Author};
use crate::functions::nudr::features;
use crate::functions::nudr::model::{
    Address, Document, Kind, Note, StoredDocument, Variables, gpsis_of, is_gpsi, supis_of,
};
use crate::functions::nudr::patch::{Discarded, Patch};
use crate::functions::nudr::read::missing;

const SUPIS: &str = "supiList";
const GPSIS: &str = "gpsiList";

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
        let mut order = Vec::new();
        for kind in [Kind::IdentityData, Kind::AmData] {
            for source in StoredDocument::under(data, shard, &Address::new(kind, &[supi]).key())? {
                validators.cover(source.document.version);
                for gpsi in gpsis_of(kind, source.document.json()) {
                    if seen.insert(gpsi.to_string()) {
                        gpsis.push(gpsi.into_owned());
                    }
                }
                if kind == Kind::IdentityData {
                    order = source.document.note()?.gpsi_order;
                    stored = Some(source.document.text.into_owned());
                }
            }
        }
        if !order.is_empty() {
            let places: BTreeMap<_, _> = order.iter().zip(0..).collect();
            gpsis.sort_by_key(|gpsi| places.get(gpsi).copied().unwrap_or(usize::MAX));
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

/// Whether the UE's own documents list the GPSI. The index, on another shard, may lag behind them.
pub fn lists_gpsi(commit: &Commit<'_, '_>, supi: &str, gpsi: &str) -> Result<bool, DataError> {
    let identity = Identity::read(commit.data, commit.read(), supi)?;
    Ok(identity.is_some_and(|identity| identity.gpsis.iter().any(|listed| listed == gpsi)))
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
    let text = with_lists(stored, &supis, &identity.gpsis);
    Ok(Answer::json(200, text)
        .with_validators(identity.validators)
        .into())
}

fn with_lists(stored: Json<'_>, supis: &[String], gpsis: &[String]) -> String {
    with_list(Json::new(&with_list(stored, SUPIS, supis)), GPSIS, gpsis)
}

/// None of these lists may be empty.
fn with_list(document: Json<'_>, name: &str, texts: &[String]) -> String {
    match texts {
        [] => document.without(name),
        _ => document.with(
            name,
            &texts
                .iter()
                .map(|text| quote(text))
                .collect::<Array>()
                .finish(),
        ),
    }
}

/// Patches identity-data as a GET gives it. A GPSI that the patch removes leaves am-data too, and
/// one that only am-data names is not copied, so that it goes when am-data drops it.
pub fn patch(
    commit: &mut Commit<'_, '_>,
    author: &Author,
    address: &Address<'_>,
    patch: &Patch,
    discarded: &mut Vec<Discarded>,
) -> Result<(), Problem> {
    let supi = address.owner();
    let old = change::current(commit, address)?;
    let stored = old.as_ref().map_or(Json::new("{}"), Document::json);
    let identity = Identity::read(commit.data, commit.read(), supi)?;
    let old_gpsis = identity.map(|identity| identity.gpsis).unwrap_or_default();
    let view = with_lists(stored, &[supi.into()], &old_gpsis);
    let text = patch.apply(author, address.kind, Json::new(&view), discarded)?;
    let patched = Json::new(&text);

    let listed = |kind, document| gpsis_of(kind, document).map(String::from);
    let gpsis: Vec<_> = listed(address.kind, patched).collect();
    let own: BTreeSet<_> = listed(address.kind, stored).collect();
    let earlier: BTreeSet<_> = old_gpsis.iter().collect();
    let is_own =
        |gpsi: &&String| own.contains(*gpsi) || !earlier.contains(gpsi) || patch.writes(gpsi);
    let own: Vec<_> = gpsis.iter().filter(is_own).cloned().collect();
    let text = with_list(patched, GPSIS, &own);
    let text = match stored.get(SUPIS) {
        Some(supis) => Json::new(&text).with(SUPIS, supis.text()),
        None => Json::new(&text).without(SUPIS),
    };
    let note = Note {
        gpsi_order: if gpsis == own {
            Vec::new()
        } else {
            gpsis.clone()
        },
        ..Note::default()
    };
    change::store(
        commit,
        author,
        address,
        old.as_ref(),
        &text,
        &note.encode(address),
    )?;

    let kept: BTreeSet<_> = gpsis.iter().collect();
    if earlier.is_subset(&kept) {
        return Ok(());
    }
    let prefix = Address::new(Kind::AmData, &[supi]).key();
    let sources = StoredDocument::under(commit.data, commit.read(), &prefix)?;
    let sources: Vec<_> = sources
        .into_iter()
        .map(StoredDocument::into_owned)
        .collect();
    for StoredDocument { address, document } in &sources {
        let gpsis = gpsis_of(address.kind, document.json()).map(String::from);
        let (left, removed): (Vec<_>, Vec<_>) = gpsis.partition(|gpsi| kept.contains(gpsi));
        if !removed.is_empty() {
            let text = with_list(document.json(), "gpsis", &left);
            change::store(
                commit,
                author,
                address,
                Some(document),
                &text,
                &document.note,
            )?;
        }
    }
    Ok(())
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
