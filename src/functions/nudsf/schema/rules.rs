//! What a meta schema asks of the records and timers that name it.

use std::borrow::Cow;

use ahash::{AHashMap, AHashSet};

use super::freeze::is_frozen;
use super::unique::{self, Claim, Uniqueness};
use crate::base::contract::Cause;
use crate::base::data::{Commit, Data, IndexEntry, Key, Placement, Value};
use crate::base::json::{Json, pointer};
use crate::base::message::Problem;
use crate::functions::nudsf::document::{tags, tags_member};
use crate::functions::nudsf::layout::{Address, Entry, Kind, SCHEMA_COPIES};
use crate::functions::nudsf::write::Edit;

pub const KEY_TYPES: [&str; 5] = [
    "UNIQUE_KEY",
    "SEARCH_KEY",
    "COUNT_KEY",
    "SEARCH_AND_COUNT_KEY",
    "OTHER_TAG",
];

/// One `TagType` of a schema (§6.1.6.2.16).
pub struct TagRule<'j> {
    pub name: Cow<'j, str>,
    pub key_type: Cow<'j, str>,
    pub is_mandatory: bool,
    pub sorts: bool,
}

impl TagRule<'_> {
    pub fn is_unique(&self) -> bool {
        self.key_type == "UNIQUE_KEY"
    }

    pub fn is_searchable(&self) -> bool {
        self.key_type != "OTHER_TAG"
    }
}

pub fn tag_rules(schema: Json<'_>) -> impl Iterator<Item = TagRule<'_>> {
    schema.items_at("metaTags").map(|tag| TagRule {
        name: tag.str_at("tagName").unwrap_or_default(),
        key_type: tag.str_at("keyType").unwrap_or_default(),
        is_mandatory: tag.is_true("presence"),
        sorts: tag.is_true("sort"),
    })
}

fn copy_key(schema: &Address) -> Key {
    schema.storage.prefix(SCHEMA_COPIES).text(&schema.id)
}

/// Every shard has a copy of a schema, so that a write can check it within its own commit.
pub fn copies(data: &Data, schema: &Address, entry: &Entry) -> Vec<IndexEntry> {
    let value = Value::new(entry.version, &entry.body).encode();
    let copy = |shard| IndexEntry {
        placement: Placement::On(shard),
        key: copy_key(schema),
        value: value.clone(),
    };
    data.store.shards().map(copy).collect()
}

/// Checks an entry that is about to be written against the schema that it names, if any.
pub fn enforce(
    commit: &mut Commit<'_, '_>,
    edit: &Edit,
    new: &Entry,
    held: Option<&Claim>,
) -> Result<Uniqueness, Problem> {
    let kind = edit.address.kind;
    let document = new.document(kind)?;
    let (Kind::Record | Kind::Timer, Some(schema_id)) = (kind, document.str_at("schemaId")) else {
        return Ok(Uniqueness::Allowed);
    };
    let address = edit.address.storage.address(Kind::Schema, &*schema_id);
    let key = copy_key(&address);
    let copy = commit
        .read()
        .get(&key)?
        .ok_or_else(|| Kind::Schema.not_found())?;
    let (schema, _) = Entry::decode(commit.data, &key, copy)?;
    if is_frozen(commit.read(), &address, schema.version, commit.now())? {
        return Err(Problem::congestion("the meta schema is being changed"));
    }
    let old = edit.old.map(|old| old.document(kind)).transpose()?;
    let old = old.filter(|old| old.str_at("schemaId").as_ref() == Some(&schema_id));
    // Maps keep a long schema and a long meta from multiplying.
    let [old_tags, new_tags] = [old.unwrap_or(Json::NULL), document]
        .map(|document| tags(kind, document).members().collect::<AHashMap<_, _>>());
    let mut gained = Vec::new();
    for rule in tag_rules(schema.document(Kind::Schema)?) {
        if rule.is_mandatory && !new_tags.contains_key(&rule.name) {
            let detail = format!("the meta schema requires the tag {:?}", rule.name);
            let mut param = format!("/{}", tags_member(kind));
            pointer::push(&mut param, &rule.name);
            return Err(
                Problem::new(Cause::MandatoryIeMissing, detail).with_param(param, "is missing")
            );
        }
        if rule.is_unique() {
            let [kept, values] = [&old_tags, &new_tags].map(|tags| {
                let values = tags.get(&rule.name).unwrap_or(&Json::NULL);
                values.items().filter_map(Json::as_str)
            });
            let kept: AHashSet<_> = kept.collect();
            let values = values.filter(|value| !kept.contains(value));
            gained.extend(values.map(|value| (rule.name.to_string(), value.into_owned())));
        }
    }
    if gained.is_empty() {
        return Ok(Uniqueness::Allowed);
    }
    Ok(unique::judge(
        commit,
        edit.address,
        &schema_id,
        gained,
        held,
    )?)
}
