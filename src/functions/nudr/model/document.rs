//! Reading stored documents.

use std::borrow::Cow;
use std::collections::BTreeMap;

use bumpalo::Bump;
use nudra_storage::Read;
use serde::{Deserialize, Serialize};

use super::{Address, DEFAULT_PLMN, Kind};
use crate::base::data::{Data, DataError, Key, Reader, Space, Timestamp, Value};
use crate::base::json::Json;

#[derive(Clone, Debug)]
pub struct Document<'a> {
    pub version: Timestamp,
    /// Minified JSON that fits the kind's schema.
    pub text: Cow<'a, str>,
    /// An encoded [`Note`], or empty.
    pub note: Cow<'a, [u8]>,
}

/// What is kept about a document besides its body.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Note {
    /// The address's variables, where the key abridges one.
    #[serde(rename = "v", default, skip_serializing_if = "Vec::is_empty")]
    pub variables: Vec<String>,
    /// For a subscription: the SUPI that each GPSI in it stands for.
    #[serde(rename = "s", default, skip_serializing_if = "BTreeMap::is_empty")]
    pub supis: BTreeMap<String, String>,
    /// For a subscription that monitors no URI: the `{apiRoot}` that its consumer used.
    #[serde(rename = "r", default, skip_serializing_if = "String::is_empty")]
    pub api_root: String,
    /// For identity-data: the order in which a patch left the GPSIs of all sources.
    #[serde(rename = "g", default, skip_serializing_if = "Vec::is_empty")]
    pub gpsi_order: Vec<String>,
}

impl Note {
    fn decode(bytes: &[u8]) -> Result<Self, DataError> {
        if bytes.is_empty() {
            return Ok(Self::default());
        }
        serde_json::from_slice(bytes).map_err(|_| DataError::Damaged("document's note"))
    }

    pub fn encode(mut self, address: &Address<'_>) -> Vec<u8> {
        if !address
            .variables
            .iter()
            .all(|variable| Key::holds_whole(variable))
        {
            self.variables = address
                .variables
                .iter()
                .map(|text| text.to_string())
                .collect();
        }
        if self == Self::default() {
            return Vec::new();
        }
        serde_json::to_vec(&self).expect("a note holds only strings")
    }

    /// The SUPI that a subscription means by `ue_id`.
    pub fn supi<'n>(&'n self, ue_id: &'n str) -> &'n str {
        self.supis.get(ue_id).map_or(ue_id, |supi| supi)
    }
}

impl<'a> Document<'a> {
    pub fn decode(data: &Data, key: &[u8], stored: &'a [u8]) -> Result<Self, DataError> {
        Self::of(Value::decode(data, key, stored)?)
    }

    #[inline]
    fn of(value: Value<'a>) -> Result<Self, DataError> {
        let text = match value.body {
            Cow::Borrowed(bytes) => simdutf8::basic::from_utf8(bytes).ok().map(Cow::Borrowed),
            Cow::Owned(bytes) => String::from_utf8(bytes).ok().map(Cow::Owned),
        };
        Ok(Self {
            version: value.version,
            text: text.ok_or(DataError::Damaged("document"))?,
            note: value.note.into(),
        })
    }

    pub fn json(&self) -> Json<'_> {
        Json::new(&self.text)
    }

    pub fn note(&self) -> Result<Note, DataError> {
        Note::decode(&self.note)
    }

    pub fn into_owned(self) -> Document<'static> {
        Document {
            version: self.version,
            text: self.text.into_owned().into(),
            note: self.note.into_owned().into(),
        }
    }

    pub fn get(
        data: &Data,
        shard: &'a dyn Read,
        address: &Address<'_>,
    ) -> Result<Option<Self>, DataError> {
        let key = address.key();
        let stored = shard.get(&key)?;
        stored
            .map(|stored| Self::decode(data, &key, stored))
            .transpose()
    }

    /// Like [`Self::get`], but a serving PLMN without the document gets the default PLMN's.
    pub fn get_served(
        data: &Data,
        shard: &'a dyn Read,
        address: &Address<'_>,
    ) -> Result<Option<Self>, DataError> {
        Self::get_served_into(data, shard, address, None)
    }

    /// With an `arena`, nothing is allocated.
    #[inline]
    pub fn get_served_into(
        data: &Data,
        shard: &'a dyn Read,
        address: &Address<'_>,
        arena: Option<&'a Bump>,
    ) -> Result<Option<Self>, DataError> {
        let mut key = address.key();
        let mut stored = shard.get(&key)?;
        if stored.is_none() && address.kind.is_per_plmn() {
            let spelling = stored_plmn(shard, address)?;
            key = address
                .with_plmn(spelling.as_deref().unwrap_or(DEFAULT_PLMN))
                .key();
            stored = shard.get(&key)?;
        }
        let decode = |stored| Self::of(Value::decode_into(data, &key, stored, arena)?);
        stored.map(decode).transpose()
    }
}

/// The serving PLMN of a per-PLMN document as its key spells it, if that has a NID. A NID is in
/// hex of either case, and keys keep the case in which a document was first written.
pub fn stored_plmn(shard: &dyn Read, address: &Address<'_>) -> Result<Option<String>, DataError> {
    if !address.id().contains('-') {
        return Ok(None);
    }
    for entry in shard.prefix(&Address::new(address.kind, &[address.owner()]).key()) {
        let (key, stored) = entry?;
        let stored = StoredDocument::address(key, stored)?;
        if stored.id().eq_ignore_ascii_case(address.id()) {
            return Ok(Some(stored.id().into()));
        }
    }
    Ok(None)
}

/// Spells the hex digits in an address as the document that is stored there does, if one is.
pub fn respell(reader: &Reader<'_>, address: &mut Address<'_>) -> Result<(), DataError> {
    use Kind::{GroupPolicyData, PlmnUePolicySet};
    let kind = address.kind;
    let has_nid = kind.is_per_plmn() && address.id().contains('-');
    if !has_nid && !matches!(kind, PlmnUePolicySet | GroupPolicyData) {
        return Ok(());
    }
    let id = address.id();
    for spelling in [id.into(), id.to_lowercase(), id.to_uppercase()] {
        let mut other = address.clone();
        let last = other.variables.len() - 1;
        other.variables[last] = spelling.into();
        let shard = reader.shard_of(other.owner())?;
        if shard.get(&other.key())?.is_some() {
            *address = other;
            return Ok(());
        }
    }
    if has_nid && let Some(plmn) = stored_plmn(reader.shard_of(address.owner())?, address)? {
        address.variables[1] = plmn.into();
    }
    Ok(())
}

/// A document found by a scan, with its address.
#[derive(Clone, Debug)]
pub struct StoredDocument<'a> {
    pub address: Address<'static>,
    pub document: Document<'a>,
}

impl<'a> StoredDocument<'a> {
    pub fn decode(data: &Data, key: &[u8], stored: &'a [u8]) -> Result<Self, DataError> {
        Ok(Self {
            address: Self::address(key, stored)?,
            document: Document::decode(data, key, stored)?,
        })
    }

    /// Needs no sealing key.
    pub fn address(key: &[u8], stored: &[u8]) -> Result<Address<'static>, DataError> {
        let (kind, variables) = Address::parse_key(key).ok_or(DataError::Damaged("key"))?;
        let variables = match variables {
            Some(variables) => variables,
            None => Note::decode(Value::note_of(stored)?)?
                .variables
                .into_iter()
                .map(Cow::Owned)
                .collect(),
        };
        Ok(Address { kind, variables })
    }

    /// The documents whose keys start with `prefix`, in key order.
    pub fn under(data: &Data, shard: &'a dyn Read, prefix: &[u8]) -> Result<Vec<Self>, DataError> {
        let entries = shard.prefix(prefix);
        entries
            .map(|entry| entry.map(|(key, stored)| Self::decode(data, key, stored))?)
            .collect()
    }

    /// All the documents of one UE, from its shard.
    pub fn of_ue(data: &Data, shard: &'a dyn Read, supi: &str) -> Result<Vec<Self>, DataError> {
        let mut documents = Vec::new();
        for space in USER_SPACES.into_iter().chain([Space::EXPOSURE]) {
            documents.extend(Self::under(data, shard, &Key::of_ue(space, supi))?);
        }
        Ok(documents)
    }

    pub fn into_owned(self) -> StoredDocument<'static> {
        StoredDocument {
            address: self.address,
            document: self.document.into_owned(),
        }
    }
}

/// Exposure data is written for any UE, and does not make it a user.
pub const USER_SPACES: [Space; 3] = [Space::AUTHENTICATION, Space::PROVISIONED, Space::CONTEXT];

/// A user exists once anything is provisioned for it.
pub fn user_exists(shard: &dyn Read, supi: &str) -> Result<bool, DataError> {
    let [authentication, others @ ..] = USER_SPACES.map(|space| Key::of_ue(space, supi));
    if shard.get(&authentication)?.is_some() {
        return Ok(true);
    }
    for prefix in others {
        if shard.prefix(&prefix).next().transpose()?.is_some() {
            return Ok(true);
        }
    }
    Ok(false)
}

#[inline]
pub fn is_suspended(shard: &dyn Read, supi: &str) -> Result<bool, DataError> {
    let space = Space::SUSPENDED;
    Ok(shard.may_hold(space.0) && shard.get(&Key::of_ue(space, supi))?.is_some())
}
