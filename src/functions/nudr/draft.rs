//! A document that has passed every check, and what the UDR adds to it as it is stored.

use std::borrow::Cow;

use super::change::{self, Author};
use super::model::{Address, Attribute, Document, Kind, Note, Search, Term};
use super::{nf_groups, recent_contexts, subscriptions};
use crate::base::contract::Cause;
use crate::base::data::{Commit, DataError, Reader, Space, Timestamp};
use crate::base::json::{Json, quote};
use crate::base::message::{Origin, Problem};
use crate::base::node::Node;

pub(super) const INTERNAL_GROUP_ID: &str = "internalGroupIdentifier";

#[derive(Clone, Debug)]
pub struct Draft {
    pub address: Address<'static>,
    /// Minified JSON that fits the schema.
    pub text: String,
    note: Vec<u8>,
}

impl Draft {
    /// Parses a body, and checks it against the schema of its kind.
    pub fn check_body(node: &Node, kind: Kind, body: &[u8]) -> Result<String, Problem> {
        let max_depth = node.settings.limits.max_json_depth;
        match kind.schema() {
            Some(schema) if kind.space() == Space::CONTEXT => {
                Ok(recent_contexts::check(kind, schema, body, max_depth)?)
            }
            Some(schema) => Ok(schema.check(body, max_depth)?),
            None => nf_groups::check(body, max_depth),
        }
    }

    /// `text` must fit the schema already. `api_root` is the one that the consumer used.
    pub fn new(
        author: &Author,
        reader: &Reader<'_>,
        address: Address<'static>,
        mut text: String,
        api_root: &str,
    ) -> Result<Self, Problem> {
        if let Some(attribute) = address.kind.id_attribute() {
            text = Json::new(&text).with(attribute, &quote(address.id()));
        }
        let mut note = Note::default();
        if address.kind.is_subscription() {
            (text, note) = subscriptions::admit(author, reader, &address, text, api_root)?;
        }
        let note = note.encode(&address);
        Ok(Self {
            address,
            text,
            note,
        })
    }

    /// Stores the draft over whatever is there.
    pub fn write(
        &self,
        commit: &mut Commit<'_, '_>,
        author: &Author,
    ) -> Result<Timestamp, Problem> {
        let old = change::current(commit, &self.address)?;
        Ok(self.replace(commit, author, old.as_ref())?.0)
    }

    /// Stores the draft in place of `old`, and returns what was stored.
    pub fn replace(
        &self,
        commit: &mut Commit<'_, '_>,
        author: &Author,
        old: Option<&Document<'_>>,
    ) -> Result<(Timestamp, Cow<'_, str>), Problem> {
        let new = Json::new(&self.text);
        let previous = old.map(Document::json);
        let completed = match self.address.kind {
            Kind::VnGroup | Kind::MbsGroup => {
                with_internal_group_id(commit, author, &self.address, new, previous)?
            }
            kind if kind.is_subscription() => {
                subscriptions::grant_expiry(author, commit.now(), new, previous)?
            }
            _ => None,
        };
        let text = completed.map_or(Cow::Borrowed(&*self.text), Cow::Owned);
        let version = change::store(commit, author, &self.address, old, &text, &self.note)?;
        Ok((version, text))
    }
}

/// The UDR allocates the id of a group (TS 29.505 §5.2.35.3.1), unless it comes with one that no
/// other group has. It has the form of TS 23.003 §19.9, and over 100 random bits make it unique.
fn with_internal_group_id(
    commit: &Commit<'_, '_>,
    author: &Author,
    address: &Address<'_>,
    group: Json<'_>,
    old: Option<Json<'_>>,
) -> Result<Option<String>, Problem> {
    let kept = old.and_then(|old| old.str_at(INTERNAL_GROUP_ID));
    if let Some(given) = group.str_at(INTERNAL_GROUP_ID) {
        if Some(&given) == kept.as_ref() || !is_taken(&commit.reader(), address, &given)? {
            return Ok(None);
        }
        if author.origin == Origin::Admin {
            let pointer = format!("/{INTERNAL_GROUP_ID}");
            return Err(Problem::invalid(
                Cause::Conflict,
                &pointer,
                "belongs to another group",
            ));
        }
    }
    let id = kept.unwrap_or_else(|| {
        let random = uuid::Uuid::new_v4().simple().to_string();
        let plmn = &author.node.settings.nudr.group_plmn;
        format!("{}-{plmn}-{}", &random[..8], &random[12..]).into()
    });
    Ok(Some(group.with(INTERNAL_GROUP_ID, &quote(&id))))
}

fn is_taken(reader: &Reader<'_>, address: &Address<'_>, id: &str) -> Result<bool, DataError> {
    for kind in [Kind::VnGroup, Kind::MbsGroup] {
        let groups = Search::having(kind, [Term::new(Attribute::InternalGroup, id)]).all(reader)?;
        if groups
            .iter()
            .any(|group| group.address.id() != address.id())
        {
            return Ok(true);
        }
    }
    Ok(false)
}
