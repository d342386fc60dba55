//! SupiRange and IdentityRange of TS 29.510.

use std::ops::RangeInclusive;
use std::str::FromStr;

use regex::Regex;
use serde_json::{Value, json};

#[derive(Clone, Debug)]
pub enum IdentityRange {
    Numeric {
        /// `imsi-` or `msisdn-`.
        prefix: &'static str,
        numbers: RangeInclusive<u64>,
        /// As given, with their leading zeros.
        start: String,
        end: String,
    },
    Pattern {
        given: String,
        whole: Regex,
    },
}

impl FromStr for IdentityRange {
    type Err = String;

    /// Digits without a prefix are IMSIs.
    fn from_str(text: &str) -> Result<Self, String> {
        let is_msisdn = text.starts_with("msisdn-");
        Self::parse(text, if is_msisdn { "msisdn-" } else { "imsi-" })
    }
}

impl IdentityRange {
    pub fn of_supis(text: &str) -> Result<Self, String> {
        Self::parse(text, "imsi-")
    }

    pub fn of_gpsis(text: &str) -> Result<Self, String> {
        Self::parse(text, "msisdn-")
    }

    fn parse(text: &str, prefix: &'static str) -> Result<Self, String> {
        if text.starts_with('^') {
            let whole = Regex::new(&format!("^(?:{text})$")).map_err(|error| error.to_string())?;
            let given = text.into();
            return Ok(Self::Pattern { given, whole });
        }
        let digits = text.replace(prefix, "");
        let (start, end) = digits.split_once('-').unwrap_or_default();
        let (first, last) = number(start)
            .zip(number(end))
            .ok_or("expected FIRST-LAST in digits, or a regular expression that starts with ^")?;
        if first > last {
            return Err("the range ends before it starts".into());
        }
        Ok(Self::Numeric {
            prefix,
            numbers: first..=last,
            start: start.into(),
            end: end.into(),
        })
    }

    /// Reads a SupiRange of an NF profile, whose pattern need not start with `^`.
    pub fn of_supi_json(range: &Value) -> Option<Self> {
        let text = match range["pattern"].as_str() {
            Some(pattern) => format!("^(?:{pattern})"),
            None => format!("{}-{}", range["start"].as_str()?, range["end"].as_str()?),
        };
        Self::of_supis(&text).ok()
    }

    pub fn contains(&self, identity: &str) -> bool {
        match self {
            Self::Numeric {
                prefix, numbers, ..
            } => identity
                .strip_prefix(prefix)
                .and_then(number)
                .is_some_and(|number| numbers.contains(&number)),
            Self::Pattern { whole, .. } => whole.is_match(identity),
        }
    }

    pub fn to_json(&self) -> Value {
        match self {
            Self::Numeric { start, end, .. } => json!({"start": start, "end": end}),
            Self::Pattern { given, .. } => json!({"pattern": given}),
        }
    }
}

fn number(digits: &str) -> Option<u64> {
    digits.parse().ok().filter(|_| !digits.starts_with('+'))
}
