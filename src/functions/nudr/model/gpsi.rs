//! The index from GPSI to SUPI.
//!
//! An entry is `GPSI | gpsi | the key of the document that names it`, on the GPSI's shard. Its
//! value is the SUPI where that key abridges it, and otherwise empty.

use std::borrow::Cow;

use super::{Address, Kind};
use crate::base::data::{
    Assumed, Data, DataError, IndexEntry, Key, KeyParts, Placement, Reader, Space,
};
use crate::base::json::Json;

/// The patterns of TS 29.571 admit any string, so only the prefix tells a GPSI from a SUPI.
#[inline]
pub fn is_gpsi(ue_id: &str) -> bool {
    ue_id.starts_with("msisdn-") || ue_id.starts_with("extid-")
}

/// The member in which documents of this kind give their UE its GPSIs.
pub fn gpsi_list_name(kind: Kind) -> Option<&'static str> {
    match kind {
        Kind::AmData => Some("gpsis"),
        Kind::IdentityData => Some("gpsiList"),
        _ => None,
    }
}

/// The GPSIs that a document gives its UE.
pub fn gpsis_of(kind: Kind, document: Json<'_>) -> impl Iterator<Item = Cow<'_, str>> {
    let list = gpsi_list_name(kind).and_then(|name| document.get(name));
    list.into_iter()
        .flat_map(Json::items)
        .filter_map(Json::as_str)
}

pub fn gpsi_entries(
    data: &Data,
    address: &Address<'_>,
    document: Json<'_>,
) -> impl Iterator<Item = IndexEntry> {
    let supi = address.owner();
    gpsis_of(address.kind, document).map(move |gpsi| IndexEntry {
        placement: Placement::On(data.shard_of(&gpsi)),
        key: Key::of_ue(Space::GPSI, &gpsi).bytes(&address.key()),
        value: if Key::holds_whole(supi) {
            Vec::new()
        } else {
            supi.into()
        },
    })
}

/// The SUPIs that have this GPSI, lowest first.
pub fn supis_of(reader: &Reader<'_>, gpsi: &str) -> Result<Vec<String>, DataError> {
    let prefix = Key::of_ue(Space::GPSI, gpsi);
    let supi_of = |key: &[u8], value: &[u8]| {
        let after_space = key.get(prefix.len() + 1..).unwrap_or_default();
        let supi = KeyParts(after_space).identity();
        supi.unwrap_or_else(|| String::from_utf8_lossy(value).into_owned())
    };
    let mut supis = Vec::new();
    for entry in reader.shard_of(gpsi)?.prefix(&prefix) {
        let (key, value) = entry?;
        let is_assumed = |assumed: &Assumed| assumed.contains_key(&key.into());
        if !reader.assumed.is_some_and(is_assumed) {
            supis.push(supi_of(key, value));
        }
    }
    if let Some(assumed) = reader.assumed {
        let entries = assumed.range(prefix.clone()..prefix.clone().end_of_prefix());
        supis.extend(entries.filter_map(|(key, value)| Some(supi_of(key, value.as_ref()?))));
    }
    supis.sort_unstable();
    supis.dedup();
    Ok(supis)
}

/// The entries under which exactly `supis` have this GPSI.
pub fn assume_supis(
    reader: &Reader<'_>,
    gpsi: &str,
    supis: &[String],
) -> Result<Assumed, DataError> {
    let prefix = Key::of_ue(Space::GPSI, gpsi);
    let mut assumed = Assumed::new();
    for entry in reader.shard_of(gpsi)?.prefix(&prefix) {
        assumed.insert(entry?.0.into(), None);
    }
    for supi in supis {
        let document = Address::new(Kind::IdentityData, &[supi]).key();
        assumed.insert(prefix.clone().bytes(&document), Some(supi.clone().into()));
    }
    Ok(assumed)
}

/// Puts the lowest SUPI in a GPSI's place. False if `ue_id` is a GPSI that nobody has.
#[inline]
pub fn resolve_ue(reader: &Reader<'_>, ue_id: &mut Cow<'_, str>) -> Result<bool, DataError> {
    match is_gpsi(ue_id) {
        true => resolve_gpsi(reader, ue_id),
        false => Ok(true),
    }
}

fn resolve_gpsi(reader: &Reader<'_>, ue_id: &mut Cow<'_, str>) -> Result<bool, DataError> {
    let Some(supi) = supis_of(reader, ue_id)?.into_iter().next() else {
        return Ok(false);
    };
    *ue_id = supi.into();
    Ok(true)
}
