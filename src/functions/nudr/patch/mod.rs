//! A PATCH body: its format, what it may touch, and its result.

mod merge;
mod sqn_step;

use std::borrow::Cow;

use ahash::AHashMap;

pub(super) use self::sqn_step::SqnStep;
use super::change::Author;
use super::draft::{Draft, INTERNAL_GROUP_ID};
use super::model::Kind;
use crate::base::contract::{Cause, Method, Schema, contract};
use crate::base::json::{
    Array, Json, Object, PatchRules, apply_patch_discarding, normalize, pointer, quote,
};
use crate::base::message::{Incoming, JSON, JSON_PATCH, MERGE_PATCH, Origin, Problem};
use crate::base::node::Node;

pub(super) enum Patch {
    /// RFC 6902.
    Operations(String),
    /// RFC 7396.
    Merge(String),
}

/// An operation that was not applied.
pub(super) struct Discarded {
    pub index: usize,
    pub pointer: String,
}

/// The PatchResult of TS 29.571 for operations that were not applied.
pub(super) fn patch_result(discarded: &[Discarded]) -> String {
    let items = discarded.iter().map(|Discarded { index, pointer }| {
        let reason = format!("the attribute is unknown (failed operation index= {index})");
        let mut item = Object::new();
        item.string("path", pointer).string("reason", &reason);
        item.finish()
    });
    let mut result = Object::new();
    result.raw("report", &items.collect::<Array>().finish());
    result.finish()
}

/// Whether a pointer leads through an attribute that its object's type does not have. The keys of
/// a map, and all within a value of any type, count as known.
fn is_unknown(mut schema: Schema, pointer: &str) -> bool {
    for token in pointer::tokens(pointer) {
        match schema.member(&token).or_else(|| schema.element()) {
            Some(inner) => schema = inner,
            None => return !schema.member_names().is_empty(),
        }
    }
    false
}

/// The type of the body that 3GPP defines for a PATCH of this kind, and its media type.
fn defined_body(kind: Kind) -> Option<(&'static str, Option<Schema>)> {
    let body = kind.resource()?.operation(Method::Patch)?.bodies.first()?;
    let is_json_patch = body.media_type == JSON_PATCH || kind == Kind::AiotDeviceProfile;
    Some((
        if is_json_patch {
            JSON_PATCH
        } else {
            MERGE_PATCH
        },
        body.schema,
    ))
}

impl Patch {
    pub fn read(
        node: &Node,
        request: &Incoming<'_>,
        body: &[u8],
        kind: Kind,
    ) -> Result<Self, Problem> {
        let max_depth = node.settings.limits.max_json_depth;
        let defined = defined_body(kind).filter(|_| request.origin == Origin::Sbi);
        // For the first three, the OpenAPI files give a media type that does not fit the body.
        let media_type = match (kind, defined) {
            (Kind::EcsAddress | Kind::Non3gppDevice, Some(_)) => request
                .media_type(&[MERGE_PATCH, JSON])
                .map(|_| MERGE_PATCH)?,
            (Kind::AiotDeviceProfile, Some(_)) => request
                .media_type(&[JSON_PATCH, MERGE_PATCH])
                .map(|_| JSON_PATCH)?,
            (_, Some((media_type, _))) => request.media_type(&[media_type])?,
            (_, None) => request.media_type(&[JSON_PATCH, MERGE_PATCH])?,
        };
        if media_type == MERGE_PATCH {
            return Self::merge(kind, normalize(body, max_depth)?, request.origin);
        }
        let mut operations = match defined.and_then(|(_, schema)| schema) {
            Some(schema) => schema.check(body, max_depth)?,
            None => normalize(body, max_depth)?,
        };
        if kind == Kind::AiotDeviceProfile && Json::new(&operations).is_object() {
            operations = format!("[{operations}]");
        }
        if kind == Kind::AuthenticationSubscription && request.origin == Origin::Sbi {
            allow_only_sequence_number(Json::new(&operations))?;
        }
        Ok(Self::Operations(operations))
    }

    fn merge(kind: Kind, mut patch: String, origin: Origin) -> Result<Self, Problem> {
        if origin == Origin::Sbi && !Json::new(&patch).is_object() {
            return Err(Problem::new(
                Cause::InvalidMsgFormat,
                "the patch must be a JSON object",
            ));
        }
        if kind == Kind::ServiceParameters {
            // The patch type spells two attributes unlike the document.
            for (written, stored) in [
                ("paramForProSeU2URelUE", "paramForProSeU2URelUe"),
                ("urspInfluence", "urspGuidance"),
            ] {
                if let Some(value) = Json::new(&patch).get(written) {
                    patch =
                        Json::new(&Json::new(&patch).without(written)).with(stored, value.text());
                }
            }
        }
        Ok(Self::Merge(patch))
    }

    /// Whether a value that it writes holds this string.
    pub fn writes(&self, string: &str) -> bool {
        let quoted = quote(string);
        match self {
            Self::Merge(patch) => patch.contains(&quoted),
            Self::Operations(patch) => Json::new(patch).items().any(|operation| {
                operation.str_at("op").is_some_and(|op| op != "test")
                    && operation
                        .get("value")
                        .is_some_and(|value| value.text().contains(&quoted))
            }),
        }
    }

    /// The patched document, which fits the schema.
    pub fn apply(
        &self,
        author: &Author,
        kind: Kind,
        old: Json<'_>,
        discarded: &mut Vec<Discarded>,
    ) -> Result<String, Problem> {
        let settings = &author.node.settings;
        let text = match self {
            Self::Operations(patch) => {
                let rules = PatchRules {
                    // The UDMs of both dialects replace members that are absent.
                    replace_adds: settings.dialect(author.origin).is_some(),
                    ..settings.patch_rules()
                };
                // TS 29.500 §5.2.7.2: a consumer may know attributes of a later release.
                apply_patch_discarding(old, Json::new(patch), &rules, |index, pointer| {
                    let is_discarded = author.origin == Origin::Sbi
                        && kind
                            .schema()
                            .is_some_and(|schema| is_unknown(schema, pointer));
                    if is_discarded {
                        let pointer = pointer.into();
                        discarded.push(Discarded { index, pointer });
                    }
                    is_discarded
                })?
            }
            Self::Merge(patch) => merge::apply(kind, old, Json::new(patch)),
        };
        check_size(author.node, &text)?;
        if author.origin == Origin::Sbi {
            self.check_protected(kind, old, Json::new(&text))?;
        }
        let checked = match kind.schema() {
            Some(schema) => schema.validate(&text).map_err(Problem::from),
            None => Draft::check_body(author.node, kind, text.as_bytes()).map(drop),
        };
        checked.map_err(|problem| problem.with_cause(Cause::UnprocessableRequest))?;
        Ok(text)
    }

    fn check_protected(&self, kind: Kind, old: Json<'_>, new: Json<'_>) -> Result<(), Problem> {
        let allocated = match kind {
            Kind::VnGroup | Kind::MbsGroup => Some(INTERNAL_GROUP_ID),
            Kind::AiotDeviceProfile => Some("aiotDevPermId"),
            Kind::IdentityData => Some("supiList"),
            _ => kind.id_attribute(),
        };
        let changed = allocated.filter(|name| differ(old.get(name), new.get(name)));
        let mut pointers: Vec<_> = changed.map(|name| format!("/{name}")).into_iter().collect();
        if let (Self::Merge(_), Some((_, Some(patch))), Some(document)) =
            (self, defined_body(kind), kind.schema())
        {
            let types = Types { document, patch };
            types.find_unpatchable("", Some(old), new, &mut pointers);
        }
        pointers.retain(|pointer| {
            !(kind == Kind::ServiceParameters && pointer == "/paramForProSeU2URelUe")
        });
        refuse(pointers)
    }
}

pub(super) fn differ(old: Option<Json<'_>>, new: Option<Json<'_>>) -> bool {
    match (old, new) {
        (Some(old), Some(new)) => !old.same_value(new),
        (old, new) => old.is_some() != new.is_some(),
    }
}

/// For many look-ups in one object, each of which would otherwise scan it.
pub(super) fn members_by_name(object: Option<Json<'_>>) -> AHashMap<Cow<'_, str>, Json<'_>> {
    object.into_iter().flat_map(Json::members).collect()
}

/// Repeated changes must not grow a document past what one request could bring.
pub(super) fn check_size(node: &Node, document: &str) -> Result<(), Problem> {
    if document.len() > node.settings.limits.max_body_bytes {
        let detail = "the changed document would be larger than the limit for a body";
        return Err(Problem::new(Cause::MaxJsonSizeExceeded, detail));
    }
    Ok(())
}

/// A document's type and its `…Patch` type, which leaves out what a consumer may not change.
struct Types {
    document: Schema,
    patch: Schema,
}

impl Types {
    fn find_unpatchable(
        &self,
        at: &str,
        old: Option<Json<'_>>,
        new: Json<'_>,
        found: &mut Vec<String>,
    ) {
        for name in self.document.member_names() {
            let old = old.and_then(|old| old.get(name));
            let new = new.get(name);
            if !differ(old, new) {
                continue;
            }
            let at = format!("{at}/{name}");
            if self.patch.member(name).is_none() {
                found.push(at);
            } else if let Some(types) = Self::of_entries(name) {
                let earlier = members_by_name(old);
                let entries = new.into_iter().flat_map(Json::members);
                for (key, entry) in entries {
                    let mut at = at.clone();
                    pointer::push(&mut at, &key);
                    types.find_unpatchable(&at, earlier.get(&key).copied(), entry, found);
                }
            }
        }
    }

    /// Policy sm-data has `…Patch` types for the entries of two of its maps as well.
    fn of_entries(map: &str) -> Option<Self> {
        let (document, patch) = match map {
            "smPolicySnssaiData" => ("SmPolicySnssaiData", "SmPolicySnssaiDataPatch"),
            "smPolicyDnnData" => ("SmPolicyDnnData", "SmPolicyDnnDataPatch"),
            _ => return None,
        };
        Some(Self {
            document: contract().schema(document)?,
            patch: contract().schema(patch)?,
        })
    }
}

/// TS 29.505 §5.2.1. `from` counts too, or a patch could move or copy a key.
fn allow_only_sequence_number(operations: Json<'_>) -> Result<(), Problem> {
    let is_allowed = |pointer: &str| {
        let below = pointer.strip_prefix("/sequenceNumber");
        below.is_some_and(|below| below.is_empty() || below.starts_with('/'))
    };
    let mut forbidden = Vec::new();
    for operation in operations.items() {
        let mut has_source = false;
        let mut path = None;
        let mut from = None;
        for (name, value) in operation.members() {
            match &*name {
                "op" => has_source = matches!(value.text(), r#""move""# | r#""copy""#),
                "path" => path = value.as_str(),
                "from" => from = value.as_str(),
                _ => {}
            }
        }
        // A `from` that the operation does not use means nothing (RFC 6902 §4).
        let pointers = path.into_iter().chain(from.filter(|_| has_source));
        forbidden.extend(
            pointers
                .filter(|pointer| !is_allowed(pointer))
                .map(String::from),
        );
    }
    refuse(forbidden)
}

/// TS 29.505 §5.2.2.3.2.
fn refuse(pointers: Vec<String>) -> Result<(), Problem> {
    const REPORTED_MAX: usize = 16;
    if pointers.is_empty() {
        return Ok(());
    }
    let detail = "the patch touches attributes that a consumer may not change";
    let problem = Problem::new(Cause::ModificationNotAllowed, detail);
    let reported = pointers.into_iter().take(REPORTED_MAX);
    Err(reported.fold(problem, |problem, pointer| {
        problem.with_param(pointer, "may not be changed")
    }))
}
