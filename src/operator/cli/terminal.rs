//! Text for the operator's terminal. What an NF stored or a file held must not steer it.

use std::fmt::{Display, Write as _};
use std::io::{self, Write};

/// Spells out control characters, and those that turn the direction of text, as JSON does.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        let turns_text = matches!(character, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        if character.is_control() || turns_text {
            let _ = write!(shown, "\\u{:04x}", u32::from(character));
        } else {
            shown.push(character);
        }
    }
    shown
}

/// Like [`printable`], but line ends stay.
pub fn printable_lines(text: &str) -> String {
    text.split('\n')
        .map(printable)
        .collect::<Vec<_>>()
        .join("\n")
}

/// Writes one line to standard error, whose failure must not cut a command short.
pub fn remark(line: impl Display) {
    let _ = writeln!(io::stderr(), "{}", printable(&line.to_string()));
}

pub fn note(text: impl Display) {
    remark(format_args!("note: {text}"));
}
