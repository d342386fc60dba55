//! Data types: the part of JSON Schema that 3GPP uses.

use std::ops::RangeInclusive;

use super::format::Format;
use super::pattern::Pattern;
use super::{Invalid, contract, validate};
use crate::base::json::{self, DEPTH_CEILING, Json};

/// A data type of the contract. Members that it does not know are allowed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Schema(pub(super) usize);

impl Schema {
    /// Checks normalized text.
    pub fn validate(self, text: &str) -> Result<(), Invalid> {
        json::parse(text.as_bytes(), DEPTH_CEILING, |parsed| {
            validate::value(self, parsed.tape())
        })?
    }

    /// Normalizes and checks what a client sent, in one parse.
    pub fn check(self, bytes: &[u8], max_depth: usize) -> Result<String, Invalid> {
        json::parse(bytes, max_depth, |parsed| {
            let text = parsed.normalize()?;
            validate::value(self, parsed.tape())?;
            Ok(text)
        })?
    }

    /// The type of a named member, also one of a type that this one is composed of.
    pub fn member(self, name: &str) -> Option<Schema> {
        let rules = self.rules();
        let own = rules.property(name).map(|property| property.schema);
        own.or_else(|| rules.parts().find_map(|part| part.member(name)))
    }

    /// The names for which [`Self::member`] has a type, sorted.
    pub fn member_names(self) -> Vec<&'static str> {
        let rules = self.rules();
        let own = rules.properties.iter().map(|property| property.name);
        let mut names: Vec<_> = own
            .chain(rules.parts().flat_map(Self::member_names))
            .collect();
        names.sort_unstable();
        names.dedup();
        names
    }

    /// The type of an array's items or of a map's values.
    pub fn element(self) -> Option<Schema> {
        let rules = self.rules();
        rules
            .items
            .or(rules.map_values)
            .or_else(|| rules.parts().find_map(Self::element))
    }

    pub fn is_integer(self) -> bool {
        self.kind() == Some(Kind::Integer)
    }

    #[inline]
    pub(super) fn rules(self) -> &'static Rules {
        &contract().rules[self.0]
    }

    /// The JSON type of its values, going by the first alternative if there are several.
    pub(super) fn kind(self) -> Option<Kind> {
        let rules = self.rules();
        rules.kind.or_else(|| rules.parts().find_map(Self::kind))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Null,
    Boolean,
    Integer,
    Number,
    String,
    Array,
    Object,
}

impl Kind {
    pub const NAMED: [(&str, Self); 6] = [
        ("boolean", Self::Boolean),
        ("integer", Self::Integer),
        ("number", Self::Number),
        ("string", Self::String),
        ("array", Self::Array),
        ("object", Self::Object),
    ];
}

/// The keywords of one schema. Each applies only to the JSON type that it is about.
#[derive(Debug)]
pub(super) struct Rules {
    pub kind: Option<Kind>,
    pub nullable: bool,
    pub enumeration: Vec<Json<'static>>,
    pub range: RangeInclusive<f64>,
    /// Of a string's characters, an array's items or an object's members.
    pub size: RangeInclusive<usize>,
    pub pattern: Option<Pattern>,
    pub format: Option<Format>,
    pub items: Option<Schema>,
    pub unique_items: bool,
    /// Sorted by [`Property::order`].
    pub properties: Vec<Property>,
    pub required: Vec<&'static str>,
    pub map_values: Option<Schema>,
    pub all_of: Vec<Schema>,
    pub any_of: Vec<Schema>,
    pub one_of: Vec<Schema>,
    pub not: Option<Schema>,
    /// One of the four above is in use.
    pub is_composed: bool,
    /// The members that hyphens separate when the object is written in a URI: `sst-sd`.
    pub text_form: Option<&'static str>,
}

impl Rules {
    pub const ANY_SIZE: RangeInclusive<usize> = 0..=usize::MAX;
    pub const ANYTHING: Self = Self {
        kind: None,
        nullable: false,
        enumeration: Vec::new(),
        range: f64::NEG_INFINITY..=f64::INFINITY,
        size: Self::ANY_SIZE,
        pattern: None,
        format: None,
        items: None,
        unique_items: false,
        properties: Vec::new(),
        required: Vec::new(),
        map_values: None,
        all_of: Vec::new(),
        any_of: Vec::new(),
        one_of: Vec::new(),
        not: None,
        is_composed: false,
        text_form: None,
    };

    #[inline]
    pub fn property(&self, name: &str) -> Option<&Property> {
        let first = self
            .properties
            .partition_point(|property| property.name.len() < name.len());
        self.properties[first..]
            .iter()
            .take_while(|property| property.name.len() == name.len())
            .find(|property| property.name == name)
    }

    /// Whether `text` is a valid string by its pattern alone, as most ids are.
    #[inline]
    pub fn admits_by_pattern(&self, text: &str) -> bool {
        self.kind == Some(Kind::String)
            && !self.is_composed
            && self.enumeration.is_empty()
            && self.format.is_none()
            && self.size == Self::ANY_SIZE
            && self
                .pattern
                .as_ref()
                .is_none_or(|pattern| pattern.admits(text))
    }

    pub fn parts(&self) -> impl Iterator<Item = Schema> {
        self.all_of
            .iter()
            .chain(&self.any_of)
            .chain(&self.one_of)
            .copied()
    }
}

#[derive(Debug)]
pub(super) struct Property {
    pub name: &'static str,
    pub schema: Schema,
    pub required: bool,
}

impl Property {
    /// By length, so that a look-up compares few names.
    pub fn order(&self) -> usize {
        self.name.len()
    }
}
