//! A record or timer that the index has turned up. It is read only if a question about it cannot
//! be answered from the index entry.

use std::borrow::Cow;
use std::cell::{Cell, OnceCell};

use super::expression::{Field, Interval, Subject};
use super::scan::{Halt, Scan};
use crate::base::data::{DataError, KeyParts};
use crate::base::json::Json;
use crate::functions::nudsf::document::tag_values;
use crate::functions::nudsf::index::Section;
use crate::functions::nudsf::layout::{Entry, Kind};

/// The index entry by which a candidate was found.
#[derive(Clone, Copy)]
pub struct Clue<'c> {
    pub field: Field<'c>,
    pub section: Section,
    pub value: &'c str,
}

pub struct Candidate<'c> {
    scan: &'c Scan<'c>,
    /// The id, as keys hold it.
    id_key: &'c [u8],
    clue: Option<Clue<'c>>,
    id: OnceCell<String>,
    stored: OnceCell<Option<(Entry<'c>, &'c str)>>,
    /// Why reading failed. Answers given after that mean nothing.
    failure: Cell<Option<Halt>>,
}

impl<'c> Candidate<'c> {
    pub fn new(scan: &'c Scan<'c>, id_key: &'c [u8], clue: Option<Clue<'c>>) -> Self {
        Self {
            scan,
            id_key,
            clue,
            id: OnceCell::new(),
            stored: OnceCell::new(),
            failure: Cell::new(None),
        }
    }

    /// Call it after the last question.
    pub fn finish(self) -> Result<(), Halt> {
        self.failure.take().map_or(Ok(()), Err)
    }

    fn stored(&self) -> Option<&(Entry<'c>, &'c str)> {
        let load = || {
            self.scan
                .load(self.id_key)
                .map_err(|halt| self.failure.set(Some(halt)))
                .ok()
        };
        self.stored.get_or_init(load).as_ref()
    }

    fn subject(&self) -> Option<StoredCandidate<'_>> {
        let (entry, _) = self.stored()?;
        let subject = StoredCandidate::new(self.scan.search.kind, "", entry);
        subject
            .map_err(|error| self.failure.set(Some(error.into())))
            .ok()
    }

    /// The distinct values of a tag, in order.
    pub fn values(&self, tag: &str) -> Vec<Cow<'_, str>> {
        if let Some(clue) = self.clue
            && (clue.field, clue.section) == (Field::Tag(tag), Section::OnlyValue)
        {
            return vec![clue.value.into()];
        }
        let Some(stored) = self.subject() else {
            return Vec::new();
        };
        let mut values: Vec<_> = tag_values(stored.kind, stored.document, tag).collect();
        values.sort_unstable();
        values.dedup();
        values
    }
}

impl Subject for Candidate<'_> {
    fn id(&self) -> &str {
        self.id.get_or_init(|| {
            let long_id = || self.stored().map(|(_, id)| (*id).to_owned());
            KeyParts(self.id_key)
                .text()
                .or_else(long_id)
                .unwrap_or_default()
        })
    }

    fn has_value(&self, field: Field, interval: Interval) -> bool {
        match self.clue.filter(|clue| clue.field == field) {
            Some(clue) if interval.contains(clue.value) => true,
            Some(clue) if clue.section == Section::OnlyValue => false,
            _ => self
                .subject()
                .is_some_and(|stored| stored.has_value(field, interval)),
        }
    }
}

/// A record or timer that has been read.
pub struct StoredCandidate<'e> {
    kind: Kind,
    id: &'e str,
    document: Json<'e>,
    fired: bool,
}

impl<'e> StoredCandidate<'e> {
    pub fn new(kind: Kind, id: &'e str, entry: &'e Entry) -> Result<Self, DataError> {
        Ok(Self {
            kind,
            id,
            document: entry.document(kind)?,
            fired: entry.fired,
        })
    }
}

impl Subject for StoredCandidate<'_> {
    fn id(&self) -> &str {
        self.id
    }

    fn has_value(&self, field: Field, interval: Interval) -> bool {
        let is_within = |value: Cow<str>| interval.contains(&value);
        match field {
            Field::Tag(name) => tag_values(self.kind, self.document, name).any(is_within),
            Field::SchemaId => self.document.str_at("schemaId").is_some_and(is_within),
            Field::Expired => self.fired,
        }
    }
}
