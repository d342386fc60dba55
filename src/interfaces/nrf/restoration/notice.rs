//! The body of a DataRestorationNotification (TS 29.504 §6.1.5a.2.2).

use serde_json::{Map, Value};

use crate::base::contract::{Cause, contract};
use crate::base::data::Timestamp;
use crate::base::message::Problem;
use crate::base::settings::PartitionSettings;

const BYTES_MAX: usize = 64 << 10;
/// The members that say which UEs are affected.
const SELECTORS: [&str; 7] = [
    "supiRanges",
    "gpsiRanges",
    "resetIds",
    "sNssaiList",
    "dnnList",
    "udrGroupId",
    "anyUeInd",
];

/// The members that the operator has given.
#[derive(Default)]
pub struct Notice(Map<String, Value>);

impl Notice {
    pub fn parse(body: &[u8]) -> Result<Self, Problem> {
        if body.is_empty() {
            return Ok(Self::default());
        }
        if body.len() > BYTES_MAX {
            let detail = format!("the body is longer than the limit of {BYTES_MAX} bytes");
            return Err(Problem::new(Cause::PayloadTooLarge, detail));
        }
        let members: Map<String, Value> = serde_json::from_slice(body)
            .map_err(|_| Problem::new(Cause::InvalidMsgFormat, "the body is no JSON object"))?;
        for (name, value) in &members {
            check_member(name, value).map_err(|reason| {
                Problem::invalid(Cause::OptionalIeIncorrect, &format!("/{name}"), reason)
            })?;
        }
        Ok(Self(members))
    }

    /// Unless the operator has said which UEs are affected, all of this instance's are.
    pub fn complete(self, partition: &PartitionSettings) -> Value {
        let mut members = self.0;
        if !SELECTORS.iter().any(|name| members.contains_key(*name)) {
            let own = partition.describe("udrGroupId");
            if own.is_empty() {
                members.insert("anyUeInd".into(), true.into());
            }
            members.extend(own);
        }
        let now = Timestamp::now().to_rfc3339();
        members.entry("recoveryTime").or_insert(now.into());
        members.into()
    }
}

/// An unknown member is refused: a misspelt selector would have every UE resynchronised.
fn check_member(name: &str, value: &Value) -> Result<(), &'static str> {
    let is_list_of = |fits: fn(&Value) -> bool| {
        value
            .as_array()
            .is_some_and(|items| !items.is_empty() && items.iter().all(fits))
    };
    let (fits, reason) = match name {
        "supiRanges" | "gpsiRanges" => (is_list_of(is_range), "must list ranges"),
        "sNssaiList" => (is_list_of(is_slice), "must list S-NSSAIs"),
        "resetIds" | "dnnList" | "udmDataToResync" => {
            (is_list_of(Value::is_string), "must list strings")
        }
        "udrGroupId" => (value.is_string(), "must be a string"),
        "anyUeInd" | "udrRediscoveryInd" | "noResynchronizationRequired" => {
            (value.is_boolean(), "must be true or false")
        }
        "lastReplicationTime" | "recoveryTime" => {
            let time = value.as_str().and_then(Timestamp::from_rfc3339);
            (time.is_some(), "must be an RFC 3339 time")
        }
        _ => (false, "is no member of DataRestorationNotification"),
    };
    fits.then_some(()).ok_or(reason)
}

fn is_range(range: &Value) -> bool {
    let is_number = |name| {
        let digits = range[name].as_str().unwrap_or_default();
        !digits.is_empty() && digits.bytes().all(|digit| digit.is_ascii_digit())
    };
    range["pattern"].is_string() != (is_number("start") && is_number("end"))
}

fn is_slice(slice: &Value) -> bool {
    let schema = contract().schema("Snssai");
    schema.is_some_and(|schema| schema.validate(&slice.to_string()).is_ok())
}
