//! What the four kinds of JSON document share: their checks, their tags and times, and JSON Patch.

use std::borrow::Cow;
use std::sync::LazyLock;

use super::layout::{Entry, Kind};
use super::write::Decision;
use crate::base::contract::{Cause, Schema, contract};
use crate::base::data::Timestamp;
use crate::base::json::{Array, Json, Object, PatchError, PatchErrorKind, PatchRules, apply_patch};
use crate::base::message::{Answer, Problem};
use crate::base::node::Node;

/// Each discarded operation has the patch tried again.
pub const DISCARDED_OPERATIONS_MAX: usize = 16;
const MICROSECONDS_PER_SECOND: u64 = 1_000_000;

pub fn data_type(kind: Kind) -> Schema {
    static TYPES: LazyLock<[Schema; 4]> = LazyLock::new(|| {
        [
            "MetaSchema",
            "RecordMeta",
            "Timer",
            "NotificationSubscription",
        ]
        .map(|name| contract().schema(name).expect("TS 29.598 defines the type"))
    });
    TYPES[kind as usize - Kind::ALL[0] as usize]
}

pub fn tags_member(kind: Kind) -> &'static str {
    if kind == Kind::Timer {
        "metaTags"
    } else {
        "tags"
    }
}

/// The map of tags of a record's meta or of a timer.
pub fn tags(kind: Kind, document: Json<'_>) -> Json<'_> {
    document.get(tags_member(kind)).unwrap_or(Json::NULL)
}

pub fn tag_values<'j>(
    kind: Kind,
    document: Json<'j>,
    name: &str,
) -> impl Iterator<Item = Cow<'j, str>> + use<'j> {
    tags(kind, document).items_at(name).filter_map(Json::as_str)
}

pub fn time(document: Json, name: &str) -> Option<Timestamp> {
    let text = document.str_at(name)?;
    // jiff stops a day short of the end of 9999, which is how many clients say "never".
    Timestamp::from_rfc3339(&text).or(text.starts_with("9999-12-3").then_some(Timestamp(u64::MAX)))
}

pub fn microseconds(seconds: u64) -> u64 {
    seconds.saturating_mul(MICROSECONDS_PER_SECOND)
}

pub fn seconds_after(time: Timestamp, seconds: u64) -> Timestamp {
    Timestamp(time.0.saturating_add(microseconds(seconds)))
}

pub fn past_limit(what: &str, limit: usize, flag: &str) -> Problem {
    let detail = format!("more {what} than the limit of {limit} (--{flag})");
    Problem::new(Cause::PayloadTooLarge, detail)
}

/// Normalizes a document, and checks what holds of its kind whatever else is stored.
pub fn read(node: &Node, kind: Kind, text: &[u8]) -> Result<String, Problem> {
    let settings = &node.settings.udsf;
    let bytes_max = settings.udsf_max_meta_bytes;
    if text.len() > bytes_max {
        return Err(past_limit(
            "bytes of JSON",
            bytes_max,
            "udsf-max-meta-bytes",
        ));
    }
    node.settings.limits.check_json_leaves(text)?;
    let text = data_type(kind).check(text, node.settings.limits.max_json_depth)?;
    let document = Json::new(&text);
    let values = tags(kind, document)
        .members()
        .flat_map(|(_, values)| values.items());
    let values_max = settings.udsf_max_tag_values;
    if values.count() > values_max {
        return Err(past_limit("tag values", values_max, "udsf-max-tag-values"));
    }
    let (time_member, callback_members): (_, &[_]) = match kind {
        Kind::Record => ("ttl", &["callbackReference"]),
        Kind::Timer => ("expires", &["callbackReference"]),
        Kind::Subscription => ("expiry", &["callbackReference", "expiryCallbackReference"]),
        Kind::Schema => return Ok(text),
    };
    if document.get(time_member).is_some() && time(document, time_member).is_none() {
        let reason = "must have at most nine decimals";
        return Err(Problem::invalid(
            Cause::OptionalIeIncorrect,
            &format!("/{time_member}"),
            reason,
        ));
    }
    // Go writes this for a time that was never set. As a ttl it would delete the record at once.
    if kind == Kind::Record
        && document
            .str_at("ttl")
            .is_some_and(|ttl| ttl.starts_with("0001-01-01"))
    {
        let reason = "is the zero time; leave it out for a record that does not expire";
        return Err(Problem::invalid(Cause::OptionalIeIncorrect, "/ttl", reason));
    }
    for member in callback_members {
        if let Some(uri) = document.str_at(member)
            && let Err(reason) = node.callback_policy.check_uri(&uri)
        {
            let cause = match (kind, *member) {
                (Kind::Subscription, "callbackReference") => Cause::MandatoryIeIncorrect,
                _ => Cause::OptionalIeIncorrect,
            };
            return Err(Problem::invalid(cause, &format!("/{member}"), &reason));
        }
    }
    Ok(text)
}

/// Checks the result of a patch. Removing the last tag removes the map, which may not be empty.
pub fn read_patched(node: &Node, kind: Kind, patched: Json) -> Result<String, Problem> {
    match tags(kind, patched).text() {
        "{}" => read(node, kind, patched.without(tags_member(kind)).as_bytes()),
        _ => read(node, kind, patched.text().as_bytes()),
    }
}

/// The document as a patch sees it. One that works on the tags, at `root` in its paths, finds
/// their map even if that was dropped for being empty.
pub fn patchable<'j>(kind: Kind, document: Json<'j>, root: &str, patch: Json) -> Cow<'j, str> {
    let member = tags_member(kind);
    let path = format!("{root}/{member}");
    let is_on_tags = |operation: Json| {
        let target = operation.str_at("path").unwrap_or_default();
        target
            .strip_prefix(&path)
            .is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
    };
    let has_tags = matches!(kind, Kind::Record | Kind::Timer);
    match has_tags && document.get(member).is_none() && patch.items().any(is_on_tags) {
        true => document.with(member, "{}").into(),
        false => document.text().into(),
    }
}

/// A document after a JSON Patch, and the operations that were discarded.
pub struct Patched {
    pub text: String,
    discarded: Vec<PatchError>,
    /// An operation other than `test` was applied.
    has_effect: bool,
}

impl Patched {
    /// TS 29.598 §5.2.2.4.4 has operations that cannot be applied discarded and reported. A
    /// `test` guards the others, so one that fails refuses the whole patch (RFC 6902 §5).
    pub fn new(node: &Node, kind: Kind, document: Json, patch: &str) -> Result<Self, Problem> {
        let rules = PatchRules {
            max_bytes: node.settings.udsf.udsf_max_meta_bytes,
            ..node.settings.patch_rules()
        };
        let document = patchable(kind, document, "", Json::new(patch));
        let document = Json::new(&document);
        let mut operations: Vec<_> = Json::new(patch).items().enumerate().collect();
        let mut discarded = Vec::new();
        loop {
            let patch = operations.iter().map(|(_, operation)| operation);
            let patch = patch.collect::<Array>().finish();
            let mut error = match apply_patch(document, Json::new(&patch), &rules) {
                Ok(text) => {
                    let text = read_patched(node, kind, Json::new(&text))?;
                    let has_effect = operations.iter().any(|(_, operation)| !is_test(*operation));
                    return Ok(Self {
                        text,
                        discarded,
                        has_effect,
                    });
                }
                Err(error) => error,
            };
            let (index, operation) = operations.remove(error.index);
            error.index = index;
            if error.kind != PatchErrorKind::Unprocessable
                || is_test(operation)
                || discarded.len() == DISCARDED_OPERATIONS_MAX
            {
                return Err(error.into());
            }
            discarded.push(error);
        }
    }

    /// Leaves `old` and its version alone, if nothing was applied.
    pub fn without_effect(&self, old: &Entry) -> Option<Decision> {
        (!self.has_effect).then(|| Decision::Refuse(self.answer().with_validators(old.version)))
    }

    pub fn answer(&self) -> Answer<'static> {
        match self.discarded[..] {
            [] => Answer::empty(204),
            _ => patch_result(200, &self.discarded),
        }
    }
}

pub fn is_test(operation: Json) -> bool {
    operation.str_at("op").is_some_and(|op| op == "test")
}

/// The `PatchResult` of TS 29.571.
pub fn patch_result(status: u16, failures: &[PatchError]) -> Answer<'static> {
    let items = failures.iter().map(|failure| {
        let reason = format!(
            "{} (failed operation index= {})",
            failure.reason, failure.index
        );
        let mut item = Object::new();
        item.string("path", &failure.pointer)
            .string("reason", &reason);
        item.finish()
    });
    let mut result = Object::new();
    result.raw("report", &items.collect::<Array>().finish());
    Answer::json(status, result.finish())
}
