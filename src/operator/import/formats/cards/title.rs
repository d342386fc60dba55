//! What a line outside the table says about its cards.

use std::io;
use std::sync::LazyLock;

use regex::Regex;

use super::heading::speaks_of_encryption;

pub enum Title {
    /// The number of the transport key, or an empty text if it says that there is none.
    TransportKey(String),
    /// It speaks of encryption, but not so plainly that the file is refused.
    Encryption,
    /// It names an authentication algorithm other than MILENAGE.
    OtherAlgorithm(String),
    Quantity(u64),
}

impl Title {
    /// The cells of `line` are joined by a colon, unless they are words.
    pub fn of(line: &str) -> Option<Self> {
        static PATTERNS: LazyLock<[Regex; 3]> = LazyLock::new(|| {
            [
                r"(?:transport[ _-]?key|\bk4\b)(?:[^:=]{0,30}[:=][:= ]*([^ :*]*)| +([0-9]+)\b)",
                r"algo[a-z_ .]{0,12}[:=][:= ]*(tuak|comp128|xor)",
                r"^[* ]*quantity *[:=][:= ]*([0-9]{1,12})\b",
            ]
            .map(|text| Regex::new(text).expect("the pattern is valid"))
        });
        let line = line.to_lowercase();
        let value = |pattern: &Regex| {
            let found = pattern.captures(&line)?;
            Some(found.get(1).or(found.get(2))?.as_str())
        };
        let [transport_key, algorithm, quantity] = &*PATTERNS;
        if let Some(number) = value(transport_key) {
            Some(Self::TransportKey(key_number(number)))
        } else if let Some(name) = value(algorithm) {
            Some(Self::OtherAlgorithm(name.into()))
        } else if let Some(count) = value(quantity) {
            count.parse().ok().map(Self::Quantity)
        } else {
            let speaks = line.contains("transport") || speaks_of_encryption(&line);
            speaks.then_some(Self::Encryption)
        }
    }
}

/// Vendors number their transport keys from 1. The result is empty for none.
pub fn key_number(text: &str) -> String {
    let text = text.to_lowercase();
    let digits = text.strip_prefix("0x").unwrap_or(&text);
    match digits {
        "-" | "n/a" | "no" | "none" => String::new(),
        _ => digits.trim_start_matches('0').into(),
    }
}

/// It refuses the whole file, since `--skip-errors` must not make that pass.
pub fn needs_transport_key(place: &str) -> io::Error {
    refusal(format!(
        "{place} says that the keys are encrypted under a transport key; ask the vendor for it, \
         and give it with --transport-key-file and --transport-cipher"
    ))
}

pub fn refusal(cause: String) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause)
}
