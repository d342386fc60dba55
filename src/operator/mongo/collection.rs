//! A collection's documents, each by its key: a subscriber's IMSI, or else the text of its `_id`.

use std::collections::VecDeque;

use nudra_storage::{Read, ShardId};
use serde_json::Value;

use super::error::{Code, Error, Result};
use super::filter::Filter;
use super::update::Update;
use super::{subscribers, web_ui};
use crate::base::data::facts::facts_shard;
use crate::base::data::{Commit, Data};
use crate::base::json::Json;
use crate::base::node::Node;
use crate::functions::nudr::model::is_suspended;
use crate::operator::open5gs::{self, DOCUMENT_BYTES_MAX, WebUi, extended};
use crate::operator::provisioning::notes::Notes;

/// How many IMSIs a listing holds at a time.
const PAGE_KEYS: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Collection {
    Subscribers,
    WebUi(WebUi),
}

impl Collection {
    pub fn all() -> impl Iterator<Item = Self> {
        std::iter::once(Self::Subscribers).chain(WebUi::ALL.map(Self::WebUi))
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Subscribers => "subscribers",
            Self::WebUi(collection) => collection.name(),
        }
    }

    /// The member whose value is the key.
    pub fn key_member(self) -> &'static str {
        match self {
            Self::Subscribers => "imsi",
            Self::WebUi(_) => "_id",
        }
    }

    pub fn key_of(self, document: &Value) -> Result<String> {
        match self {
            Self::Subscribers => (document["imsi"].as_str())
                .filter(|imsi| subscribers::is_imsi(imsi))
                .map(String::from)
                .ok_or_else(|| {
                    Code::DocumentValidationFailure
                        .because("imsi must be a string of 5 to 15 digits")
                }),
            Self::WebUi(_) => Ok(document["_id"].to_string()),
        }
    }

    pub fn shard(self, data: &Data, key: &str) -> ShardId {
        match self {
            Self::Subscribers => data.shard_of(&subscribers::supi(key)),
            Self::WebUi(_) => facts_shard(data),
        }
    }

    pub fn get(self, data: &Data, shard: &dyn Read, key: &str) -> Result<Option<String>> {
        match self {
            Self::Subscribers => Ok(open5gs::subscriber(data, shard, key)?),
            Self::WebUi(collection) => web_ui::get(data, shard, collection, key),
        }
    }

    /// Replaces `old`, which is null if there is none, with what `update` has made of it.
    pub fn put(
        self,
        node: &'static Node,
        commit: &mut Commit<'_, '_>,
        old: &Value,
        mut new: Value,
        update: Option<&Update>,
    ) -> Result<Notes> {
        extended::respell(&mut new).map_err(|cause| Code::BadValue.because(cause))?;
        let key = self.key_of(&new)?;
        if !old.is_null() && key != self.key_of(old)? {
            let cause = format!("the member '{}' cannot be changed", self.key_member());
            return Err(Code::ImmutableField.because(cause));
        }
        let text = new.to_string();
        if text.len() > DOCUMENT_BYTES_MAX {
            return Err(Error::too_large());
        }
        match self {
            Self::Subscribers => subscribers::put(node, commit, &key, old, new, update),
            Self::WebUi(collection) => web_ui::put(commit, collection, &key, &text, old.is_null())
                .map(|()| Notes::default()),
        }
    }
}

/// Goes through the documents that match a filter, in the order of their keys. It holds no snapshot.
pub struct Selection {
    pub collection: Collection,
    filter: Filter,
    keys: VecDeque<String>,
    /// Where no index names the keys: the last one that has been listed, until all have been.
    listed: Option<String>,
    /// Whether a suspended subscriber comes without `security`.
    withholds_keys: bool,
}

impl Selection {
    pub fn new(data: &'static Data, collection: Collection, filter: Filter) -> Result<Self> {
        let candidates = filter.candidates(&|path, value| match collection {
            Collection::Subscribers => subscribers::candidates(data, path, value),
            Collection::WebUi(_) => Ok((path == "_id").then(|| vec![value.text().into()])),
        })?;
        let listed = candidates.is_none().then(String::new);
        let mut keys = candidates.unwrap_or_default();
        keys.sort_unstable();
        keys.dedup();
        Ok(Self {
            collection,
            filter,
            keys: keys.into(),
            listed,
            withholds_keys: false,
        })
    }

    /// An NF asks for `{imsi}` or an `$or`, and the HSS refuses a UE whose keys it does not get.
    /// Listings and the WebUI's `$and` keep them, since an export or an edit would lose them.
    pub fn withhold_keys_from_nfs(&mut self) {
        self.withholds_keys = self.collection == Collection::Subscribers
            && self.listed.is_none()
            && matches!(self.filter, Filter::Equals(..) | Filter::Any(_));
    }

    pub fn is_listing(&self) -> bool {
        self.listed.is_some()
    }

    /// Whether it may take long enough to hold up other connections.
    pub fn is_slow(&self) -> bool {
        self.is_listing() || self.keys.len() > 4
    }

    pub fn may_have_more(&self) -> bool {
        self.is_listing() || !self.keys.is_empty()
    }

    /// The next key whose document may match.
    fn next_candidate(&mut self, data: &'static Data) -> Result<Option<String>> {
        if let Some(after) = self.listed.take_if(|_| self.keys.is_empty()) {
            match self.collection {
                Collection::Subscribers => {
                    self.keys = subscribers::imsis_after(data, &after, PAGE_KEYS)?.into();
                    self.listed = self.keys.get(PAGE_KEYS - 1).cloned();
                }
                Collection::WebUi(collection) => {
                    let all =
                        web_ui::all(data, data.reader().shard(facts_shard(data))?, collection);
                    self.keys = all?.into_iter().map(|(id, _)| id).collect();
                }
            }
        }
        Ok(self.keys.pop_front())
    }

    /// The next key, with its document.
    pub fn next(&mut self, data: &'static Data) -> Result<Option<(String, String)>> {
        while let Some(key) = self.next_candidate(data)? {
            let reader = data.reader();
            let shard = reader.shard(self.collection.shard(data, &key))?;
            let Some(mut document) = self.collection.get(data, shard, &key)? else {
                continue;
            };
            if self.withholds_keys && is_suspended(shard, &subscribers::supi(&key))? {
                document = Json::new(&document).without("security");
            }
            if self.filter.matches(Json::new(&document)) {
                return Ok(Some((key, document)));
            }
        }
        Ok(None)
    }

    /// Up to `count` keys. A write checks the filter in its commit, so an index's are not read here.
    pub fn next_keys(&mut self, data: &'static Data, count: usize) -> Result<Vec<String>> {
        if !self.is_listing() && self.keys.len() == 1 {
            return Ok(self.keys.drain(..).collect());
        }
        let found = std::iter::from_fn(|| self.next(data).transpose()).take(count);
        found.map(|found| Ok(found?.0)).collect()
    }

    pub fn count(mut self, data: &'static Data) -> Result<u64> {
        let needs_documents = !self.filter.is_empty() || self.collection != Collection::Subscribers;
        let mut count = 0;
        while match needs_documents {
            true => self.next(data)?.is_some(),
            false => self.next_candidate(data)?.is_some(),
        } {
            count += 1;
        }
        Ok(count)
    }
}
