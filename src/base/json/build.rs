//! Writes normalized text.

use std::fmt::Write;

/// A string as normalized JSON, with its quotes.
pub fn quote(s: &str) -> String {
    let mut out = String::with_capacity(s.len() + 2);
    push_quoted(&mut out, s);
    out
}

/// Escapes only what RFC 8259 §7 demands, in the shortest way.
pub(crate) fn push_quoted(out: &mut String, s: &str) {
    out.push('"');
    let needs_escape = |byte: u8| (byte < 0x20) | (byte == b'"') | (byte == b'\\');
    // Without an early exit, this look is made with vector instructions.
    if !s.bytes().fold(false, |any, byte| any | needs_escape(byte)) {
        out.push_str(s);
        return out.push('"');
    }
    let mut copied = 0;
    for (at, byte) in s
        .bytes()
        .enumerate()
        .filter(|(_, byte)| needs_escape(*byte))
    {
        out.push_str(&s[copied..at]);
        copied = at + 1;
        match byte {
            b'"' => out.push_str("\\\""),
            b'\\' => out.push_str("\\\\"),
            0x08 => out.push_str("\\b"),
            0x0c => out.push_str("\\f"),
            b'\n' => out.push_str("\\n"),
            b'\r' => out.push_str("\\r"),
            b'\t' => out.push_str("\\t"),
            _ => write!(out, "\\u{byte:04x}").expect("a String takes any text"),
        }
    }
    out.push_str(&s[copied..]);
    out.push('"');
}

/// Starts the next item of the container that is open at the end of `out`.
pub(super) fn push_separator(out: &mut String) {
    if !matches!(out.as_bytes().last(), Some(b'{' | b'[')) {
        out.push(',');
    }
}

/// Starts the next member of the object that is open at the end of `out`.
pub(super) fn push_name(out: &mut String, name: &str) {
    push_separator(out);
    push_quoted(out, name);
    out.push(':');
}

fn opened(bracket: char, capacity_bytes: usize) -> String {
    let mut text = String::with_capacity(capacity_bytes);
    text.push(bracket);
    text
}

/// Room for most small answers without growing.
const INITIAL_BYTES: usize = 128;

/// Writes an object member by member. The caller keeps the names distinct.
#[derive(Clone, Debug)]
pub struct Object(String);

impl Object {
    pub fn new() -> Self {
        Self::with_capacity(INITIAL_BYTES)
    }

    pub fn with_capacity(bytes: usize) -> Self {
        Self(opened('{', bytes))
    }

    /// Adds a member whose value is normalized text.
    pub fn raw(&mut self, name: &str, text: &str) -> &mut Self {
        push_name(&mut self.0, name);
        self.0.push_str(text);
        self
    }

    /// Adds a member whose value is the string `s`.
    pub fn string(&mut self, name: &str, s: &str) -> &mut Self {
        push_name(&mut self.0, name);
        push_quoted(&mut self.0, s);
        self
    }

    pub fn is_empty(&self) -> bool {
        self.0.len() == 1
    }

    pub fn finish(mut self) -> String {
        self.0.push('}');
        self.0
    }
}

impl Default for Object {
    fn default() -> Self {
        Self::new()
    }
}

/// Writes an array item by item.
#[derive(Clone, Debug)]
pub struct Array(String);

impl Array {
    pub fn new() -> Self {
        Self::with_capacity(INITIAL_BYTES)
    }

    pub fn with_capacity(bytes: usize) -> Self {
        Self(opened('[', bytes))
    }

    /// Adds an item that is normalized text.
    pub fn raw(&mut self, text: &str) -> &mut Self {
        push_separator(&mut self.0);
        self.0.push_str(text);
        self
    }

    /// Adds the string `s`.
    pub fn string(&mut self, s: &str) -> &mut Self {
        push_separator(&mut self.0);
        push_quoted(&mut self.0, s);
        self
    }

    pub fn is_empty(&self) -> bool {
        self.0.len() == 1
    }

    pub fn finish(mut self) -> String {
        self.0.push(']');
        self.0
    }
}

impl Default for Array {
    fn default() -> Self {
        Self::new()
    }
}

impl<T: AsRef<str>> FromIterator<T> for Array {
    fn from_iter<I: IntoIterator<Item = T>>(texts: I) -> Self {
        let mut array = Self::new();
        for text in texts {
            array.raw(text.as_ref());
        }
        array
    }
}
