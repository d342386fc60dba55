//! Where a document is: as a path, as a key and as a shard.

use std::borrow::Cow;

use nudra_storage::ShardId;
use smallvec::SmallVec;

use super::{Kind, Variables, slice};
use crate::base::contract::Route;
use crate::base::data::{Data, Key, KeyParts, Space};
use crate::base::json::Json;
use crate::base::message::uri::encode_segment;

/// The serving PLMN whose documents answer for every PLMN that has none of its own.
pub const DEFAULT_PLMN: &str = "default";

/// With fewer variables than its kind has, it stands for all the documents that share them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address<'a> {
    pub kind: Kind,
    /// Decoded, in the template's order. A `ueId` is a SUPI wherever one is known.
    pub variables: Variables<'a>,
}

impl<'a> Address<'a> {
    pub fn new(kind: Kind, variables: &[&'a str]) -> Self {
        let variables = variables
            .iter()
            .map(|variable| Cow::Borrowed(*variable))
            .collect();
        Self { kind, variables }
    }

    /// Takes variables as a client wrote them, and spells each the one way that keys do.
    #[inline]
    pub fn canonical(kind: Kind, mut variables: Variables<'a>) -> Self {
        match (kind, &mut variables[..]) {
            (Kind::SmfRegistration | Kind::SessionExposure, [_, id]) => {
                if id.starts_with(['0', '+'])
                    && let Ok(number) = id.parse::<u8>()
                {
                    *id = number.to_string().into();
                }
            }
            (Kind::SlicePolicyData | Kind::MbsSessionPolicyData, [id]) => respell_object(kind, id),
            _ => {}
        }
        Self { kind, variables }
    }

    pub fn into_owned(self) -> Address<'static> {
        Address {
            kind: self.kind,
            variables: self.variables.into_owned(),
        }
    }

    /// The address of another kind that has the same variables, such as a child.
    pub fn with_kind(&self, kind: Kind) -> Address<'_> {
        let variables = self
            .variables
            .iter()
            .map(|variable| Cow::Borrowed(&**variable));
        Address {
            kind,
            variables: variables.collect(),
        }
    }

    /// The same per-PLMN document under another serving PLMN.
    pub fn with_plmn<'s>(&'s self, plmn: &'s str) -> Address<'s> {
        Address::new(self.kind, &[self.owner(), plmn])
    }

    /// The same document of another UE.
    pub fn with_owner<'s>(&'s self, owner: &'s str) -> Address<'s> {
        let mut address = self.with_kind(self.kind);
        address.variables[0] = owner.into();
        address
    }

    /// What places the document on a shard: its UE, its group or its own id.
    pub fn owner(&self) -> &str {
        match self.kind {
            // One shard holds them all, so that a bulk PATCH applies wholly or not at all.
            Kind::AiotDeviceProfile => "",
            _ => self.variables.first().map_or("", |owner| owner),
        }
    }

    /// The last variable.
    pub fn id(&self) -> &str {
        self.variables.last().map_or("", |id| id)
    }

    pub fn shard(&self, data: &Data) -> ShardId {
        data.shard_of(self.owner())
    }

    /// `space | ueId | kind | variables` for a UE's documents, which thus lie together, and
    /// `space | kind | variables` for the others, whose collections thus do.
    pub fn key(&self) -> Key {
        let mut variables = self.variables.iter();
        let space = self.kind.space();
        let mut key = match self.kind.belongs_to_ue().then(|| variables.next()) {
            Some(Some(ue)) => Key::of_ue(space, ue),
            Some(None) => return Key::new(space),
            None => Key::new(space),
        };
        // The only kind in its space: without the number, its keys are nine bytes long.
        if self.kind != Kind::AuthenticationSubscription {
            key.push_byte(self.kind as u8);
        }
        variables.for_each(|variable| key.push_text(variable));
        key
    }

    /// The kind in a key, and its variables unless one of them is abridged there.
    pub(super) fn parse_key(key: &[u8]) -> Option<(Kind, Option<Variables<'static>>)> {
        let mut parts = KeyParts(key);
        let space = Space(parts.byte()?);
        let mut variables = SmallVec::<[Option<String>; 3]>::new();
        if !matches!(space, Space::COMMON | Space::SUBSCRIPTION) {
            variables.push(parts.identity());
        }
        let kind = match space {
            Space::AUTHENTICATION => Kind::AuthenticationSubscription,
            _ => Kind::from_code(parts.byte()?)?,
        };
        while variables.len() < kind.variable_count() {
            variables.push(parts.text());
        }
        Some((
            kind,
            variables
                .into_iter()
                .map(|text| text.map(Cow::Owned))
                .collect(),
        ))
    }

    /// The template's segments with the variables put in, decoded.
    pub fn segments(&self) -> impl Iterator<Item = &str> {
        let mut variables = self.variables.iter();
        self.kind
            .segments()
            .iter()
            .map_while(move |segment| match segment.starts_with('{') {
                true => variables.next().map(|variable| &**variable),
                false => Some(segment),
            })
    }

    /// The path with its API root, as `export` prints it.
    pub fn path(&self) -> String {
        let mut path = String::from(self.kind.api().map_or("", |api| api.root()));
        for segment in self.segments() {
            path.push('/');
            path.push_str(&encode_segment(segment));
        }
        path
    }
}

#[inline(never)]
fn respell_object(kind: Kind, variable: &mut Cow<'_, str>) {
    let canonical = as_object(kind, variable).and_then(|text| match kind {
        Kind::SlicePolicyData => slice::key(Json::new(&text)),
        _ => {
            let mut object = text.parse::<serde_json::Value>().ok()?;
            object.sort_all_objects();
            Some(object.to_string())
        }
    });
    if let Some(canonical) = canonical {
        *variable = canonical.into();
    }
}

/// The JSON for a path's only variable, in whichever of its spellings it came.
fn as_object(kind: Kind, variable: &str) -> Option<String> {
    let route = Route {
        resource: kind.resource()?,
        variables: [variable.into()].into_iter().collect(),
    };
    route.variable_json(0).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_spelling_of_a_slice_names_one_document() {
        let key = |text: &str| {
            Address::canonical(Kind::SlicePolicyData, [text.into()].into_iter().collect()).key()
        };
        assert_eq!(key("1-00000A"), key(r#"{"sd":"00000a","sst":1}"#));
        assert_eq!(key("1-00000A"), key("sst,1,sd,00000a"));
        assert_eq!(key("1-FFFFFF"), key("1"));
        assert_ne!(key("1-00000A"), key("1"));
    }

    #[test]
    fn every_kind_reads_back_from_its_key() {
        for kind in Kind::ALL {
            let variables = &["imsi-001010000000001", "a/ü"][..kind.variable_count()];
            let address = Address::new(*kind, variables);
            assert_eq!(
                Address::parse_key(&address.key()),
                Some((*kind, Some(address.variables)))
            );
        }
    }
}
