//! One checked pass over all stored values, for `verify` and for every copy of them.

use nudra_storage::{Defect, Lost, Met, ShardId};

use super::Error;
use crate::base::data::{Data, DataError, KeyParts, Space};
use crate::base::message::Problem;
use crate::functions::nudr::model::StoredDocument;
use crate::functions::nudsf;
use crate::operator::provisioning::profiles;

/// The space in which the store keeps its own entries.
const STORE_SPACE: Space = Space(u8::MAX);

#[derive(Clone, Copy, PartialEq)]
pub enum OnDamage {
    /// Fail if any entry cannot be read.
    Stop,
    /// Show each loss of values. Index entries and the like are no loss, since they follow from those.
    Skip,
    /// Show all damage, also where it has harmed no entry.
    Show,
}

pub enum Seen<'a> {
    Entry {
        shard: ShardId,
        key: &'a [u8],
        stored: &'a [u8],
    },
    /// What is lost or damaged and why, in words for the operator.
    Damage(String),
}

/// Shows the entries of `spaces`, from one moment of each shard, and checks all others too. The
/// entries are right and complete only if this succeeds and has shown no damage.
///
/// An entry for which `visit` returns [`Error::Refused`] counts as lost.
pub fn survey(
    data: &Data,
    spaces: impl IntoIterator<Item = Space>,
    on_damage: OnDamage,
    mut visit: impl FnMut(Seen<'_>) -> Result<(), Error>,
) -> Result<(), Error> {
    let audits = data.store.shards().map(|shard| data.store.audit(shard));
    let mut audits: Vec<_> = audits.collect::<Result<_, _>>().map_err(DataError::from)?;
    for space in spaces {
        for (shard, audit) in data.store.shards().zip(&mut audits) {
            audit.space(space.0, |met| {
                let (lost, cause) = match met {
                    Met::Damage(Defect { lost, cause, .. }) => (lost, cause),
                    Met::Entry { key, value: stored } => {
                        match visit(Seen::Entry { shard, key, stored }) {
                            Err(Error::Refused(cause)) => {
                                (Lost::Key(key.into()), cause.to_string())
                            }
                            outcome => return outcome,
                        }
                    }
                };
                on_damage.handle(shard, &lost, &cause, &mut visit)
            })?;
        }
    }
    for (shard, audit) in data.store.shards().zip(audits) {
        for Defect { lost, cause, .. } in audit.finish() {
            on_damage.handle(shard, &lost, &cause, &mut visit)?;
        }
    }
    Ok(())
}

impl OnDamage {
    pub fn skip_if(skips_errors: bool) -> Self {
        if skips_errors { Self::Skip } else { Self::Stop }
    }

    fn handle(
        self,
        ShardId(shard): ShardId,
        lost: &Lost,
        cause: &str,
        visit: &mut impl FnMut(Seen<'_>) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let what = match (self, lost) {
            (Self::Show, Lost::Nothing) => {
                return visit(Seen::Damage(format!("shard {shard}: {cause}")));
            }
            (_, Lost::Nothing) => return Ok(()),
            (Self::Stop, _) => {
                let detail = format!(
                    "shard {shard} is damaged: {cause}; `backup --skip-errors` saves all that can be read"
                );
                return Err(Problem::system_failure(detail).into());
            }
            (Self::Skip, Lost::Key(key) | Lost::Range { from: key, .. }) if !is_value(key) => {
                return Ok(());
            }
            (_, Lost::Key(key)) => describe(key),
            (_, Lost::Range { from, to }) => describe_range(from, to),
            (_, Lost::Unknown) => {
                "some values, which cannot be named, may be wrong or missing".into()
            }
        };
        visit(Seen::Damage(format!("{what} (shard {shard}: {cause})")))
    }
}

/// Whether `key` is that of an index entry, which follows from a value.
pub fn is_derived(key: &[u8]) -> bool {
    Space::of(key).is_index() || nudsf::is_derived(key)
}

/// A copy of the data holds each value with its shape, and shares the shapes anew.
pub fn is_shape(key: &[u8]) -> bool {
    Space::SHAPES.contains(&Space::of(key))
}

/// Whether a backup holds the entry under `key`.
pub fn is_value(key: &[u8]) -> bool {
    !is_derived(key) && !is_shape(key) && !nudsf::is_transient(key) && Space::of(key) != STORE_SPACE
}

fn describe_range(from: &[u8], to: &[u8]) -> String {
    let contents = contents(Space::of(from));
    let is_bound = |key: &[u8]| key.len() > 1 && is_value(key) && key[0] == from[0];
    match (is_bound(from), is_bound(to)) {
        (true, true) => format!(
            "{contents} from {} to before {}",
            describe(from),
            describe(to)
        ),
        (true, false) => format!("{contents} from {} on", describe(from)),
        (false, true) => format!("{contents} before {}", describe(to)),
        (false, false) => contents.into(),
    }
}

/// A document's path, or else what the key says of its owner.
fn describe(key: &[u8]) -> String {
    let space = Space::of(key);
    let mut parts = KeyParts(key.get(1..).unwrap_or_default());
    let owner = match space {
        _ if !is_value(key) => None,
        _ if space.is_nudr_document() => match StoredDocument::address(key, &[]) {
            Ok(address) => return address.path(),
            Err(_) => None,
        },
        Space::PROFILE => parts.text(),
        _ if profiles::SPACES.contains(&space) => parts.identity(),
        _ if space.is_udsf() => Some(Vec::from_iter(std::iter::from_fn(|| parts.text())).join("/")),
        _ => None,
    };
    let owner = owner.unwrap_or_else(|| format!("key {}", hex::encode(key)));
    format!("{owner} among {}", contents(space))
}

fn contents(space: Space) -> &'static str {
    match space {
        Space::AUTHENTICATION => "authentication subscriptions",
        Space::PROVISIONED => "provisioned and policy data",
        Space::CONTEXT => "context data",
        Space::EXPOSURE => "exposure data",
        Space::COMMON => "documents of no subscriber",
        Space::SUBSCRIPTION => "subscriptions",
        Space::PROFILE => "profiles",
        Space::OUTBOX => "undelivered notifications",
        _ if profiles::SPACES.contains(&space) => "subscribers' profiles and settings",
        _ if is_derived(&[space.0]) => "index entries",
        _ if is_shape(&[space.0]) => "the shapes that documents share",
        _ if space.is_udsf() => "the UDSF's data",
        _ => "nudra's own entries",
    }
}
