//! Named profiles in the store, and which subscriber has which.
//!
//! A profile is `PROFILE | name`, on its name's shard. A subscriber's choice is
//! `SUBSCRIBER_PROFILE | SUPI`, on the subscriber's shard; there is none for the built-in profile.

use std::collections::BTreeMap;
use std::sync::Arc;

use nudra_storage::Read;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::edit::{self, Edit, Rules};
use super::own::Own;
use super::profile::{self, DEFAULT_NAME, Profile};
use super::service::Service;
use super::suspension::{self, Suspension};
use super::{bulk, identity};
use crate::base::contract::Cause;
use crate::base::data::facts;
use crate::base::data::{Commit, Data, DataError, IndexEntry, Key, KeyParts, Space, Value};
use crate::base::message::Problem;
use crate::base::message::uri::{decode_segment, encode_segment};
use crate::base::node::Node;
use crate::functions::nudr::model::subscriber_entries;
use crate::operator::open5gs::{WebUiEntry, remainder};

pub const SPACES: [Space; 6] = [
    Space::PROFILE,
    Space::SUBSCRIBER_PROFILE,
    Space::SUBSCRIBER_SETTINGS,
    Space::SUSPENDED,
    Space::OPEN5GS_REMAINDER,
    Space::OPEN5GS_WEB_UI,
];

/// A profile that is about to be given to subscribers.
pub struct Chosen {
    /// `None` for the built-in profile, and for one that was read from a file.
    pub name: Option<String>,
    pub is_built_in: bool,
    pub service: Service,
}

impl Chosen {
    pub fn unnamed(profile: &Profile) -> Arc<Self> {
        Arc::new(Self {
            name: None,
            is_built_in: false,
            service: Service::of(profile),
        })
    }

    pub fn built_in() -> Arc<Self> {
        Arc::new(Self {
            name: None,
            is_built_in: true,
            service: Service::of(&Profile::default()),
        })
    }

    pub fn named(data: &'static Data, name: &str) -> Result<Arc<Self>, Problem> {
        let profile = get(data, name)?.ok_or_else(|| {
            Problem::invalid(Cause::OptionalIeIncorrect, "profile", &missing(name))
        })?;
        let name = (name != DEFAULT_NAME).then(|| name.to_owned());
        Ok(Arc::new(Self {
            is_built_in: name.is_none(),
            name,
            service: Service::of(&profile),
        }))
    }
}

/// What is stored besides documents. `export` and `import` know each by a path.
pub enum ProfileEntry {
    Profile {
        name: String,
    },
    /// `space` is one of [`subscriber_entries::SPACES`].
    OfSubscriber {
        space: Space,
        supi: String,
    },
    WebUi(WebUiEntry),
}

/// The last segment of each path of a subscriber's entry.
const SEGMENTS: [(Space, &str); 4] = [
    (Space::SUBSCRIBER_PROFILE, "profile"),
    (Space::SUBSCRIBER_SETTINGS, "settings"),
    (Space::SUSPENDED, "suspension"),
    (Space::OPEN5GS_REMAINDER, "open5gs"),
];

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Choice {
    name: String,
}

impl ProfileEntry {
    pub fn at(path: &str) -> Option<Self> {
        if let Some(name) = path.strip_prefix("/profiles/") {
            return Some(Self::Profile {
                name: name.to_owned(),
            });
        }
        if let Some(entry) = WebUiEntry::at(path) {
            return Some(Self::WebUi(entry));
        }
        let (supi, last) = path.strip_prefix("/subscribers/")?.rsplit_once('/')?;
        Some(Self::OfSubscriber {
            space: SEGMENTS.iter().find(|(_, segment)| *segment == last)?.0,
            supi: identity::supi(&decode_segment(supi)).ok()?,
        })
    }

    pub fn decode<'a>(
        data: &Data,
        key: &[u8],
        stored: &'a [u8],
    ) -> Result<(Self, Value<'a>), DataError> {
        let value = Value::decode(data, key, stored)?;
        let entry = match Space::of(key) {
            Space::PROFILE => KeyParts(&key[1..])
                .text()
                .map(|name| Self::Profile { name }),
            Space::OPEN5GS_WEB_UI => WebUiEntry::of_key(key).map(Self::WebUi),
            space => subscriber_entries::supi_of(key, &value)
                .map(|supi| Self::OfSubscriber { space, supi }),
        };
        Ok((entry.ok_or(DataError::Damaged("profile's key"))?, value))
    }

    pub fn path(&self) -> String {
        match self {
            Self::Profile { name } => format!("/profiles/{name}"),
            Self::WebUi(entry) => entry.path(),
            Self::OfSubscriber { space, supi } => {
                let last = SEGMENTS.iter().find(|(known, _)| known == space);
                let last = last.map_or("", |(_, segment)| segment);
                format!("/subscribers/{}/{last}", encode_segment(supi))
            }
        }
    }

    pub fn owner(&self) -> &str {
        match self {
            Self::Profile { name: owner } | Self::OfSubscriber { supi: owner, .. } => owner,
            Self::WebUi(_) => facts::OWNER,
        }
    }

    /// Gives the body as it is stored.
    pub fn check(&self, body: &[u8]) -> Result<String, Problem> {
        let invalid = |cause: String| Problem::new(Cause::InvalidMsgFormat, cause);
        let malformed = |error: serde_json::Error| invalid(error.to_string());
        let text = str::from_utf8(body).map_err(|_| invalid("the profile is not UTF-8".into()))?;
        let checked = match self {
            Self::Profile { name } => {
                check_changeable(name)?;
                json!(Profile::parse(text).map_err(invalid)?)
            }
            Self::WebUi(entry) => entry
                .check(text.parse().map_err(malformed)?)
                .map_err(invalid)?,
            Self::OfSubscriber { space, .. } => match *space {
                Space::OPEN5GS_REMAINDER => {
                    remainder::check(text.parse().map_err(malformed)?).map_err(invalid)?
                }
                Space::SUBSCRIBER_SETTINGS => json!(Own::parse(text).map_err(invalid)?),
                Space::SUSPENDED => {
                    json!(serde_json::from_str::<Suspension>(text).map_err(malformed)?)
                }
                _ => {
                    let choice: Choice = serde_json::from_str(text).map_err(malformed)?;
                    check_changeable(&choice.name)?;
                    json!(choice)
                }
            },
        };
        Ok(checked.to_string())
    }

    pub fn put(
        &self,
        node: &'static Node,
        commit: &mut Commit<'_, '_>,
        checked: &str,
    ) -> Result<(), Problem> {
        match self {
            Self::Profile { name } => {
                let value = Value::new(commit.next_version(None), checked.as_bytes());
                commit.put(&profile_key(name), &value.encode());
            }
            Self::WebUi(entry) => entry.put(commit, checked),
            Self::OfSubscriber { space, supi } if *space == Space::SUSPENDED => {
                suspension::write(node, commit, supi, Some(checked))?;
            }
            Self::OfSubscriber { space, supi } => {
                subscriber_entries::write(commit, *space, supi, Some(checked))?;
            }
        }
        Ok(())
    }

    /// The index entries that follow from it.
    pub fn index_entries(&self, value: &Value<'_>) -> Vec<IndexEntry> {
        match self {
            Self::Profile { .. } | Self::WebUi(_) => Vec::new(),
            Self::OfSubscriber { space, supi } => {
                subscriber_entries::index_entries(*space, supi, &value.body)
            }
        }
    }
}

fn profile_key(name: &str) -> Key {
    Key::new(Space::PROFILE).text(name)
}

fn check_changeable(name: &str) -> Result<(), Problem> {
    profile::check_name(name).map_err(|cause| Problem::new(Cause::MandatoryIeIncorrect, cause))?;
    if name == DEFAULT_NAME {
        let detail = "the profile `default` is built in; store yours under another name";
        return Err(Problem::new(Cause::ModificationNotAllowed, detail));
    }
    Ok(())
}

fn missing(name: &str) -> String {
    format!("there is no profile named {name}")
}

pub fn not_found(name: &str) -> Problem {
    Problem::new(Cause::DataNotFound, missing(name))
}

fn parse<T: serde::de::DeserializeOwned>(value: &Value<'_>) -> Result<T, DataError> {
    serde_json::from_slice(&value.body).map_err(|_| DataError::Damaged("profile"))
}

pub(super) fn load<T: serde::de::DeserializeOwned>(
    data: &Data,
    shard: &dyn Read,
    key: &[u8],
) -> Result<Option<T>, DataError> {
    shard
        .get(key)?
        .map(|stored| parse(&Value::decode(data, key, stored)?))
        .transpose()
}

pub fn get(data: &'static Data, name: &str) -> Result<Option<Profile>, DataError> {
    match name {
        DEFAULT_NAME => Ok(Some(Profile::default())),
        _ => load(data, data.reader().shard_of(name)?, &profile_key(name)),
    }
}

pub fn list(data: &'static Data) -> Result<BTreeMap<String, Profile>, DataError> {
    let mut profiles = BTreeMap::from([(DEFAULT_NAME.to_owned(), Profile::default())]);
    each(data, Space::PROFILE, |name, value| {
        profiles.insert(name.to_owned(), parse(value)?);
        Ok::<_, DataError>(())
    })?;
    Ok(profiles)
}

/// Returns whether the profile is new.
pub fn put(node: &'static Node, name: &str, body: &[u8]) -> Result<bool, Problem> {
    let entry = ProfileEntry::Profile {
        name: name.to_owned(),
    };
    let checked = entry.check(body)?;
    node.data.write(node.data.shard_of(name), move |commit| {
        let is_new = commit.read().get(&profile_key(entry.owner()))?.is_none();
        entry.put(node, commit, &checked).map(|()| is_new)
    })
}

pub fn delete(node: &'static Node, name: &str) -> Result<(), Problem> {
    check_changeable(name)?;
    each_holder(&node.data, name, |supi| {
        let detail = format!("{supi} has the profile {name}; give its subscribers another first");
        Err(Problem::new(Cause::Conflict, detail))
    })?;
    let name = name.to_owned();
    node.data.write(node.data.shard_of(&name), move |commit| {
        commit
            .read()
            .get(&profile_key(&name))?
            .ok_or_else(|| not_found(&name))?;
        commit.delete(&profile_key(&name));
        Ok(())
    })
}

/// Rewrites the subscribers that have a profile from what it is now, and counts them.
pub fn reapply(node: &'static Node, name: &str) -> Result<u64, Problem> {
    let rules = Rules {
        profile: Some(Chosen::named(&node.data, name)?),
        lower_sqn: false,
    };
    let owned_name = name.to_owned();
    let apply = move |commit: &mut Commit<'_, '_>, supi: &String| {
        // It may have been deleted or given another profile since the scan began.
        if chosen_by(commit.data, commit.read(), supi)?.as_ref() != Some(&owned_name) {
            return Ok(0);
        }
        edit::apply(node, commit, supi, &Edit::default(), &rules).map(|_| 1)
    };
    bulk::write(&node.data, apply, |bulk| {
        each_holder(&node.data, name, |supi| {
            bulk.push(node.data.shard_of(supi), supi.to_owned(), edit::BYTES)
        })
    })
}

pub fn chosen_by(data: &Data, shard: &dyn Read, supi: &str) -> Result<Option<String>, DataError> {
    let key = subscriber_entries::key(Space::SUBSCRIBER_PROFILE, supi);
    Ok(load::<Choice>(data, shard, &key)?.map(|choice| choice.name))
}

/// Records which named profile a subscriber has, or that it has none.
pub fn choose(
    commit: &mut Commit<'_, '_>,
    supi: &str,
    name: Option<&str>,
) -> Result<(), DataError> {
    let choice = name.map(|name| json!({"name": name}).to_string());
    subscriber_entries::write(commit, Space::SUBSCRIBER_PROFILE, supi, choice.as_deref())
}

fn each_holder(
    data: &'static Data,
    name: &str,
    mut visit: impl FnMut(&str) -> Result<(), Problem>,
) -> Result<(), Problem> {
    each(data, Space::SUBSCRIBER_PROFILE, |supi, value| {
        match parse::<Choice>(value)?.name == name {
            true => visit(supi),
            false => Ok(()),
        }
    })
}

/// Visits the owner and the value of every entry of one space.
fn each<E: From<DataError>>(
    data: &'static Data,
    space: Space,
    mut visit: impl FnMut(&str, &Value<'_>) -> Result<(), E>,
) -> Result<(), E> {
    for shard in data.store.shards() {
        for found in data.reader().shard(shard)?.prefix(&Key::new(space)) {
            let (key, stored) = found.map_err(DataError::from)?;
            let (entry, value) = ProfileEntry::decode(data, key, stored)?;
            visit(entry.owner(), &value)?;
        }
    }
    Ok(())
}
