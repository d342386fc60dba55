//! The `pattern` keyword. Common values of common patterns pass without a regular expression,
//! which is compiled only when one is first needed.

use std::ops::RangeInclusive;
use std::sync::OnceLock;

use regex::Regex;

use super::format::has_shape;

#[derive(Debug)]
pub(super) struct Pattern {
    pub source: String,
    shortcut: Option<Shortcut>,
    regex: OnceLock<Regex>,
}

/// A quick test for part of what a pattern admits.
#[derive(Debug)]
enum Shortcut {
    /// Identities list their known forms, and then allow `.+`.
    Printable,
    Digits(RangeInclusive<usize>),
    HexDigits(RangeInclusive<usize>),
    BitRate,
    ServingNetworkName,
}

impl Pattern {
    pub fn new(source: String) -> Self {
        Self {
            shortcut: Shortcut::of(&source),
            source,
            regex: OnceLock::new(),
        }
    }

    #[inline]
    pub fn admits(&self, text: &str) -> bool {
        self.shortcut
            .as_ref()
            .is_some_and(|shortcut| shortcut.admits(text.as_bytes()))
            || self.regex().is_match(text)
    }

    fn regex(&self) -> &Regex {
        self.regex.get_or_init(|| {
            // In ECMA-262, whose syntax OpenAPI uses, a digit is an ASCII one.
            Regex::new(&self.source.replace(r"\d", "[0-9]")).expect("the table's patterns compile")
        })
    }
}

impl Shortcut {
    fn of(source: &str) -> Option<Self> {
        let body = source.strip_prefix('^')?.strip_suffix('$')?;
        if body.starts_with('(') && (body.ends_with("|.+)") || body.contains("}|.+|")) {
            return Some(Self::Printable);
        }
        match body {
            r"\d+(\.\d+)? (bps|Kbps|Mbps|Gbps|Tbps)" => Some(Self::BitRate),
            "[0-9]{5,6}(-[A-Fa-f0-9]{11})?" => Some(Self::Digits(5..=6)),
            "(5G:mnc[0-9]{3}[.]mcc[0-9]{3}[.]3gppnetwork[.]org(:[A-F0-9]{11})?)" => {
                Some(Self::ServingNetworkName)
            }
            _ => match body
                .strip_prefix("[0-9]")
                .or_else(|| body.strip_prefix(r"\d"))
            {
                Some(quantifier) => counts(quantifier).map(Self::Digits),
                None => counts(body.strip_prefix("[A-Fa-f0-9]")?).map(Self::HexDigits),
            },
        }
    }

    #[inline]
    fn admits(&self, text: &[u8]) -> bool {
        match self {
            // Without an early exit, the compiler takes many bytes at a time.
            Self::Printable => text.iter().fold(!text.is_empty(), |all, byte| {
                all & (b' '..=b'~').contains(byte)
            }),
            Self::Digits(counts) => {
                counts.contains(&text.len()) && text.iter().all(u8::is_ascii_digit)
            }
            Self::HexDigits(counts) => {
                counts.contains(&text.len()) && text.iter().all(u8::is_ascii_hexdigit)
            }
            Self::BitRate => match text {
                [number @ .., b' ', b'K' | b'M' | b'G', b'b', b'p', b's'] => {
                    !number.is_empty() && number.iter().all(u8::is_ascii_digit)
                }
                _ => false,
            },
            Self::ServingNetworkName => has_shape(text, b"5G:mnc999.mcc999.3gppnetwork.org"),
        }
    }
}

/// How many repetitions a quantifier allows, if that is all that `quantifier` is.
fn counts(quantifier: &str) -> Option<RangeInclusive<usize>> {
    match quantifier {
        "*" => Some(0..=usize::MAX),
        "+" => Some(1..=usize::MAX),
        _ => {
            let bounds = quantifier.strip_prefix('{')?.strip_suffix('}')?;
            let (least, most) = bounds.split_once(',').unwrap_or((bounds, bounds));
            Some(least.parse().ok()?..=most.parse().ok()?)
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use crate::base::contract::contract;

    #[test]
    fn all_patterns_compile_and_no_shortcut_admits_more_than_its_pattern() {
        let mut samples = vec![
            "10 Mbps".to_owned(),
            "5G:mnc001.mcc001.3gppnetwork.org".into(),
        ];
        samples.extend((0..34).map(|length| "1".repeat(length)));
        for sample in samples.clone() {
            for at in 0..=sample.len() {
                for other in ["", "f", "G", " ", "\n", "٣"] {
                    samples
                        .push([&sample[..at], other, sample.get(at + 1..).unwrap_or("")].concat());
                }
            }
        }
        let mut seen = HashSet::new();
        let patterns = contract()
            .rules
            .iter()
            .filter_map(|rules| rules.pattern.as_ref());
        for pattern in patterns.filter(|pattern| seen.insert(&pattern.source)) {
            let regex = pattern.regex();
            let Some(shortcut) = &pattern.shortcut else {
                continue;
            };
            let admitted: Vec<_> = samples
                .iter()
                .filter(|s| shortcut.admits(s.as_bytes()))
                .collect();
            assert!(!admitted.is_empty(), "no sample for {regex}");
            assert!(
                admitted.iter().all(|sample| regex.is_match(sample)),
                "{regex}"
            );
        }
    }
}
