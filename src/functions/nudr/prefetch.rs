//! Guesses, from a request's route alone, the keys that it will read. A wrong guess costs only time.

use std::borrow::Cow;

use nudra_storage::ShardId;

use super::model::{Address, Kind, is_gpsi, resolve_ue};
use super::routes::{collection_of, kind_of};
use super::subscriptions::{has_watches, owner_topic};
use crate::base::contract::Route;
use crate::base::data::{Data, Key, Reader, Space};

/// No literal segment of a path starts like an identity (TS 29.571 §5.3.2).
const IDENTITY_PREFIXES: [&str; 6] = ["imsi-", "msisdn-", "nai-", "extid-", "gci-", "gli-"];

/// A request's target below one UE, whose identity needs no decoding.
pub struct UePath<'p> {
    pub before: &'p str,
    pub ue: &'p str,
    /// With the query.
    pub after: &'p str,
}

impl<'p> UePath<'p> {
    #[inline]
    pub fn of(target: &'p [u8]) -> Option<Self> {
        let data_set = target.strip_prefix(b"/nudr-dr/v")?.get(2..)?;
        let below = data_set
            .strip_prefix(b"subscription-data/")
            .or_else(|| data_set.strip_prefix(b"policy-data/ues/"))?;
        let ue_bytes =
            memchr::memchr3(b'/', b'%', b'?', below).filter(|&end| below[end] == b'/')?;
        let text = simdutf8::basic::from_utf8(target).ok()?;
        let (before, rest) = text.split_at(target.len() - below.len());
        let (ue, after) = rest.split_at(ue_bytes);
        let is_identity = IDENTITY_PREFIXES
            .iter()
            .any(|prefix| ue.starts_with(prefix));
        is_identity.then_some(Self { before, ue, after })
    }

    pub fn imsi(&self) -> Option<&'p str> {
        self.ue.starts_with("imsi-").then_some(self.ue)
    }
}

/// What a route reads, whichever UE it names.
pub struct LikelyKeys {
    space: Space,
    after_ue: Key,
}

impl LikelyKeys {
    /// The route's first variable is the UE.
    pub fn of(route: &Route<'_>) -> Self {
        let resource = route.resource;
        let kind = kind_of(resource).or_else(|| collection_of(resource));
        // A view reads several documents, of which the others lie beside this one.
        let kind = kind.unwrap_or(Kind::AmData);
        let variables = route.variables.iter().map(|text| Cow::Borrowed(&**text));
        let address = Address::canonical(kind, variables.collect());
        let space = kind.space();
        let ue_bytes = Key::of_ue(space, address.owner()).len();
        Self {
            space,
            after_ue: address.key().get(ue_bytes..).unwrap_or_default().into(),
        }
    }

    /// Where the SUPI is found, if `ue` is a GPSI.
    #[inline]
    pub fn of_gpsi(data: &Data, ue: &str) -> Option<(ShardId, Key)> {
        is_gpsi(ue).then(|| (data.shard_of(ue), Key::of_ue(Space::GPSI, ue)))
    }

    /// The key of the document comes last. Returns the SUPI if `ue` is a GPSI that has one.
    #[inline]
    pub fn for_each(
        &self,
        reader: &Reader<'_>,
        ue: &str,
        is_write: bool,
        mut add: impl FnMut(ShardId, Key),
    ) -> Option<String> {
        let mut supi = Cow::Borrowed(ue);
        if !resolve_ue(reader, &mut supi).is_ok_and(|is_known| is_known) {
            return None;
        }
        let shard = reader.data.shard_of(&supi);
        if is_write && reader.shard(shard).is_ok_and(has_watches) {
            add(shard, owner_topic(&supi));
        }
        let mut key = Key::of_ue(self.space, &supi);
        key.push_bytes(&self.after_ue);
        add(shard, key);
        is_gpsi(ue).then(|| supi.into_owned())
    }
}
