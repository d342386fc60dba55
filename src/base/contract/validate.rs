//! Checks a parsed value against a schema.
//!
//! No branch is tried twice, and a fault is put into words only once it is final. So recursive
//! types take linear time, and a valid value allocates nothing.

use std::ops::RangeInclusive;

use ahash::AHashSet;
use simd_json::{Node, StaticNode};

use super::schema::{Kind, Rules};
use super::{Cause, Invalid, Schema};
use crate::base::json::{Json, Tape, pointer};

/// A fault repeats this much of a pointer at most: map keys are the client's.
const REPORTED_POINTER_BYTES_MAX: usize = 512;

/// Up to this many items, comparing them in pairs beats hashing them.
const PAIRWISE_ITEMS_MAX: usize = 16;

#[inline]
pub(super) fn value(schema: Schema, value: Tape) -> Result<(), Invalid> {
    check(schema.rules(), value).map_err(|fault| fault.explain(value))
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Keyword {
    Type,
    Enum,
    Range,
    Size,
    Pattern,
    Format,
    UniqueItems,
    Required,
    /// An `anyOf` or `oneOf` that only says which members must be present.
    NoMemberChosen,
    SeveralAlternatives,
    Not,
}

#[derive(Clone, Copy)]
struct Fault<'a> {
    value: Tape<'a>,
    rules: &'static Rules,
    keyword: Keyword,
    /// Whether the innermost named member on the way to the value is required.
    mandatory: Option<bool>,
}

fn check<'a>(rules: &'static Rules, value: Tape<'a>) -> Result<(), Fault<'a>> {
    let fault = |keyword| Fault {
        value,
        rules,
        keyword,
        mandatory: None,
    };
    let demand = |holds: bool, keyword| if holds { Ok(()) } else { Err(fault(keyword)) };
    let node = value.node();
    if rules.nullable && matches!(node, Node::Static(StaticNode::Null)) {
        return Ok(());
    }
    demand(
        rules.kind.is_none_or(|kind| is_of_kind(node, kind)),
        Keyword::Type,
    )?;
    let listed = &rules.enumeration;
    demand(
        listed.is_empty() || listed.iter().any(|&one| is_constant(node, one)),
        Keyword::Enum,
    )?;
    match node {
        Node::String(text) => {
            let is_unbounded = rules.size == Rules::ANY_SIZE;
            demand(
                is_unbounded || rules.size.contains(&text.chars().count()),
                Keyword::Size,
            )?;
            demand(
                rules.pattern.as_ref().is_none_or(|p| p.admits(text)),
                Keyword::Pattern,
            )?;
            demand(
                rules.format.is_none_or(|format| format.admits(text)),
                Keyword::Format,
            )?;
        }
        Node::Static(_) => {
            demand(
                number(node).is_none_or(|n| rules.range.contains(&n)),
                Keyword::Range,
            )?;
        }
        Node::Array { len, .. } => {
            demand(rules.size.contains(&len), Keyword::Size)?;
            if let Some(items) = rules.items.map(Schema::rules) {
                value.items().try_for_each(|item| check(items, item))?;
            }
            demand(
                !rules.unique_items || has_unique_items(value, len),
                Keyword::UniqueItems,
            )?;
        }
        Node::Object { len, .. } => {
            demand(rules.size.contains(&len), Keyword::Size)?;
            let required_present = check_members(rules, value)?;
            demand(required_present >= rules.required.len(), Keyword::Required)?;
        }
    }
    if rules.is_composed {
        check_composition(rules, value)
    } else {
        Ok(())
    }
}

#[inline(never)]
fn check_composition<'a>(rules: &'static Rules, value: Tape<'a>) -> Result<(), Fault<'a>> {
    let fault = |keyword| {
        Err(Fault {
            value,
            rules,
            keyword,
            mandatory: None,
        })
    };
    rules
        .all_of
        .iter()
        .try_for_each(|part| check(part.rules(), value))?;
    for (alternatives, is_exclusive) in [(&rules.any_of, false), (&rules.one_of, true)] {
        if alternatives.is_empty() {
            continue;
        }
        match count_fitting(alternatives, value, if is_exclusive { 2 } else { 1 }) {
            Ok(1) => {}
            Ok(_) => return fault(Keyword::SeveralAlternatives),
            Err(_) if alternatives.iter().all(|one| only_requires(one.rules())) => {
                return fault(Keyword::NoMemberChosen);
            }
            Err(closest) => return Err(closest),
        }
    }
    match rules.not {
        Some(not) if check(not.rules(), value).is_ok() => fault(Keyword::Not),
        _ => Ok(()),
    }
}

/// Checks each member, and counts the required ones.
fn check_members<'a>(rules: &'static Rules, object: Tape<'a>) -> Result<usize, Fault<'a>> {
    let mut required_present = 0;
    for (name, member) in object.members() {
        if let Some(property) = rules.property(name) {
            required_present += usize::from(property.required);
            check(property.schema.rules(), member).map_err(|fault| Fault {
                mandatory: fault.mandatory.or(Some(property.required)),
                ..fault
            })?;
            continue;
        }
        required_present += usize::from(rules.required.contains(&name));
        if let Some(values) = rules.map_values {
            check(values.rules(), member)?;
        }
    }
    Ok(required_present)
}

/// How many alternatives fit, up to `enough`. If none does, the fault of the likeliest one.
fn count_fitting<'a>(
    alternatives: &[Schema],
    value: Tape<'a>,
    enough: usize,
) -> Result<usize, Fault<'a>> {
    let mut fitting = 0;
    let mut closest: Option<Fault> = None;
    for alternative in alternatives {
        match check(alternative.rules(), value) {
            Ok(()) if fitting + 1 == enough => return Ok(enough),
            Ok(()) => fitting += 1,
            Err(fault) if closest.is_none_or(|old| fault.progress(value) > old.progress(value)) => {
                closest = Some(fault);
            }
            Err(_) => {}
        }
    }
    closest.filter(|_| fitting == 0).map_or(Ok(fitting), Err)
}

fn only_requires(rules: &Rules) -> bool {
    rules.kind.is_none() && rules.properties.is_empty() && !rules.required.is_empty()
}

fn number(node: Node) -> Option<f64> {
    match node {
        Node::Static(StaticNode::I64(number)) => Some(number as f64),
        Node::Static(StaticNode::U64(number)) => Some(number as f64),
        Node::Static(StaticNode::F64(number)) => Some(number),
        _ => None,
    }
}

fn is_of_kind(node: Node, kind: Kind) -> bool {
    match kind {
        Kind::Null => matches!(node, Node::Static(StaticNode::Null)),
        Kind::Boolean => matches!(node, Node::Static(StaticNode::Bool(_))),
        // MongoDB's exports spell every number as a double.
        Kind::Integer => match node {
            Node::Static(StaticNode::F64(number)) => number.fract() == 0.0,
            _ => number(node).is_some(),
        },
        Kind::Number => number(node).is_some(),
        Kind::String => matches!(node, Node::String(_)),
        Kind::Array => matches!(node, Node::Array { .. }),
        Kind::Object => matches!(node, Node::Object { .. }),
    }
}

fn is_constant(node: Node, constant: Json) -> bool {
    match node {
        Node::String(text) => constant.as_str().is_some_and(|constant| constant == text),
        Node::Static(StaticNode::Bool(flag)) => constant.as_bool() == Some(flag),
        _ => number(node).is_some_and(|number| constant.as_f64() == Some(number)),
    }
}

fn has_unique_items(array: Tape, len: usize) -> bool {
    let mut items = array.items().map(Identity::of);
    if len > PAIRWISE_ITEMS_MAX {
        let mut seen = AHashSet::with_capacity(len);
        return items.all(|item| seen.insert(item));
    }
    items
        .enumerate()
        .all(|(at, item)| array.items().take(at).all(|old| Identity::of(old) != item))
}

/// Equal for equal values, however their members are ordered and their numbers spelled.
#[derive(PartialEq, Eq, Hash)]
enum Identity<'a> {
    Null,
    Boolean(bool),
    Integer(i128),
    Float { bits: u64 },
    String(&'a str),
    Array(Vec<Self>),
    Object(Vec<(&'a str, Self)>),
}

impl<'a> Identity<'a> {
    fn of(value: Tape<'a>) -> Self {
        match value.node() {
            Node::String(text) => Self::String(text),
            Node::Static(StaticNode::Null) => Self::Null,
            Node::Static(StaticNode::Bool(flag)) => Self::Boolean(flag),
            Node::Static(StaticNode::I64(number)) => Self::Integer(number.into()),
            Node::Static(StaticNode::U64(number)) => Self::Integer(number.into()),
            Node::Static(StaticNode::F64(number)) if number as i128 as f64 == number => {
                Self::Integer(number as i128)
            }
            Node::Static(StaticNode::F64(number)) => Self::Float {
                bits: number.to_bits(),
            },
            Node::Array { .. } => Self::Array(value.items().map(Self::of).collect()),
            Node::Object { .. } => {
                let mut members: Vec<_> = value.members().map(|(k, v)| (k, Self::of(v))).collect();
                members.sort_unstable_by_key(|&(name, _)| name);
                Self::Object(members)
            }
        }
    }
}

impl Fault<'_> {
    /// Greater for the alternative that `root` was more likely meant to be: it got further in,
    /// had the right type, or had more of the required members.
    fn progress(&self, root: Tape) -> (usize, bool, usize) {
        let present = self
            .rules
            .required
            .iter()
            .filter(|name| self.has_member(name))
            .count();
        (
            root.distance_to(self.value),
            self.keyword != Keyword::Type,
            present,
        )
    }

    fn has_member(&self, name: &str) -> bool {
        self.value.members().any(|(present, _)| present == name)
    }

    #[cold]
    fn explain(self, root: Tape) -> Invalid {
        let mut path = root.pointer_to(self.value);
        path.truncate(path.floor_char_boundary(REPORTED_POINTER_BYTES_MAX));
        if self.keyword == Keyword::Required {
            let absent = self
                .rules
                .required
                .iter()
                .filter(|name| !self.has_member(name));
            let params: Vec<_> = absent
                .map(|name| {
                    let mut member = path.clone();
                    pointer::push(&mut member, name);
                    (member, "is missing".to_owned())
                })
                .collect();
            let names: Vec<_> = params.iter().map(|(name, _)| name.as_str()).collect();
            let verb = if names.len() == 1 { "is" } else { "are" };
            let detail = format!("{} {verb} missing", names.join(", "));
            return Invalid {
                cause: Cause::MandatoryIeMissing,
                detail,
                params,
            };
        }
        let cause = match (self.keyword, self.mandatory) {
            (Keyword::NoMemberChosen, _) => Cause::MandatoryIeMissing,
            (_, Some(false)) => Cause::OptionalIeIncorrect,
            _ => Cause::MandatoryIeIncorrect,
        };
        match self.keyword {
            _ if !path.is_empty() => Invalid::param(cause, path, self.reason()),
            Keyword::Type => Invalid::whole(&self.reason()),
            _ => Invalid {
                cause,
                ..Invalid::whole(&self.reason())
            },
        }
    }

    fn reason(&self) -> String {
        let rules = self.rules;
        let choices = |alternatives: &[Schema]| {
            let members = alternatives
                .iter()
                .map(|one| one.rules().required.join(" with "));
            members.collect::<Vec<_>>().join(", ")
        };
        match self.keyword {
            Keyword::Type => {
                let name = Kind::NAMED
                    .iter()
                    .find(|&&(_, kind)| Some(kind) == rules.kind);
                format!("must be of type {}", name.map_or("null", |&(name, _)| name))
            }
            Keyword::Enum => {
                let values: Vec<_> = rules.enumeration.iter().map(|value| value.text()).collect();
                format!("must be one of {}", values.join(", "))
            }
            Keyword::Range => format!("must be {}", bounds(&rules.range, &Rules::ANYTHING.range)),
            Keyword::Size => {
                format!(
                    "must have a length of {}",
                    bounds(&rules.size, &Rules::ANY_SIZE)
                )
            }
            Keyword::Pattern => {
                format!(
                    "must match {}",
                    rules.pattern.as_ref().map_or("", |p| &p.source)
                )
            }
            Keyword::Format => format!("must be {}", rules.format.map_or("", |f| f.description())),
            Keyword::UniqueItems => "must not repeat an item".into(),
            Keyword::Required => "lacks a member".into(),
            Keyword::NoMemberChosen => {
                let alternatives = if rules.one_of.is_empty() {
                    &rules.any_of
                } else {
                    &rules.one_of
                };
                format!("must have one of {}", choices(alternatives))
            }
            Keyword::SeveralAlternatives
                if rules.one_of.iter().all(|s| only_requires(s.rules())) =>
            {
                format!("must have only one of {}", choices(&rules.one_of))
            }
            Keyword::SeveralAlternatives => "mixes members of forms that exclude each other".into(),
            Keyword::Not => format!("must not have {} here", choices(rules.not.as_slice())),
        }
    }
}

fn bounds<T: PartialEq + std::fmt::Display>(
    range: &RangeInclusive<T>,
    widest: &RangeInclusive<T>,
) -> String {
    match (range.start(), range.end()) {
        (least, most) if most == widest.end() => format!("at least {least}"),
        (least, most) if least == widest.start() => format!("at most {most}"),
        (least, most) => format!("{least} to {most}"),
    }
}
