//! Reads what `mongo`, `mongosh` and database browsers print: JavaScript's notation for objects,
//! with calls such as `NumberLong(97)` for BSON's types, between the lines of a session.

use std::sync::LazyLock;

use regex::bytes::Regex;
use serde_json::{Map, Value, json};

use super::mongo::DEPTH_MAX;

pub const SHORTENED: &str = "the shell shortened its output here; use mongoexport instead";

/// A line of a shell's session that is no part of a document.
#[derive(Clone, Copy, PartialEq)]
pub enum Line {
    /// Free text follows, up to the first document.
    Greeting,
    /// A prompt, with or without a command, or the answer to one that prints no documents.
    Dialogue,
    /// The shell has more documents, which it prints when asked.
    More,
    Shortened,
}

impl Line {
    pub fn of(line: &[u8]) -> Option<Self> {
        const PATTERNS: [(Line, &str); 4] = [
            (
                Line::Greeting,
                r"Current Mongosh Log ID|MongoDB shell version|\S*[$#] .*(dbctl|mongo)",
            ),
            (
                Line::Dialogue,
                r"[\w\[\]: -]{0,60}> *($|db\b|use |show |it$|exit|quit|print|[\[{])|bye$|(switched to|already on) db ",
            ),
            (Line::More, r#"Type "it" for more|has more$"#),
            (Line::Shortened, r"\.\.\. \d+ more item"),
        ];
        static LINES: LazyLock<[(Line, Regex); 4]> = LazyLock::new(|| {
            PATTERNS.map(|(kind, pattern)| {
                let pattern = Regex::new(&format!("(?-u)^({pattern})"));
                (kind, pattern.expect("the pattern is valid"))
            })
        });
        let found = LINES
            .iter()
            .find(|(_, pattern)| pattern.is_match(line.trim_ascii()));
        found.map(|(kind, _)| *kind)
    }
}

/// Why a document cannot be read, and how many lines below its first.
pub struct Unreadable {
    pub lines: u64,
    pub is_shortened: bool,
}

pub fn parse(text: &[u8]) -> Result<Map<String, Value>, Unreadable> {
    let mut parser = Parser {
        rest: str::from_utf8(text).unwrap_or_default(),
    };
    let whole = parser.rest;
    match parser.value(0) {
        Some(Value::Object(object)) if parser.rest.is_empty() => Ok(object),
        _ => Err(Unreadable {
            lines: whole[..whole.len() - parser.rest.len()]
                .matches('\n')
                .count() as u64,
            is_shortened: ["Object]", "Array]", "..."]
                .iter()
                .any(|mark| parser.rest.starts_with(mark)),
        }),
    }
}

/// After a failure, `rest` begins with what could not be read.
struct Parser<'a> {
    rest: &'a str,
}

impl<'a> Parser<'a> {
    fn value(&mut self, depth: usize) -> Option<Value> {
        if depth > DEPTH_MAX {
            return None;
        }
        if self.skip('{') {
            let members = self.list('}', |parser| {
                let name = parser
                    .string()
                    .or_else(|| Some(parser.word()?.to_owned()))?;
                parser.skip(':').then_some(())?;
                Some((name, parser.value(depth + 1)?))
            });
            return members.map(|members| Map::from_iter(members).into());
        }
        if self.skip('[') {
            let items = self.list(']', |parser| parser.value(depth + 1));
            return items.map(Value::Array);
        }
        if self.rest.starts_with(['"', '\'', '`']) {
            return self.string().map(Value::String);
        }
        let start = self.rest;
        let word = match self.word()? {
            "new" => self.word()?,
            word => word,
        };
        let value = match word {
            "true" | "false" => Some((word == "true").into()),
            "null" | "undefined" | "NaN" => Some(Value::Null),
            _ if self.skip('(') => call(word, self.list(')', |parser| parser.value(depth + 1))?),
            _ => word.parse().ok().map(Value::Number),
        };
        if value.is_none() {
            self.rest = start;
        }
        value
    }

    fn list<T>(&mut self, end: char, item: impl Fn(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        let mut items = Vec::new();
        while !self.skip(end) {
            items.push(item(self)?);
            if !self.skip(',') && !self.rest.starts_with(end) {
                return None;
            }
        }
        Some(items)
    }

    /// Skips white space, and then `wanted` if that comes next.
    fn skip(&mut self, wanted: char) -> bool {
        self.rest = self.rest.trim_start();
        let after = self.rest.strip_prefix(wanted);
        self.rest = after.unwrap_or(self.rest);
        after.is_some()
    }

    fn word(&mut self) -> Option<&'a str> {
        let text = self.rest.trim_start();
        let end = text.find(|c: char| !c.is_ascii_alphanumeric() && !"_$.+-".contains(c))?;
        self.rest = &text[end..];
        Some(&text[..end]).filter(|word| !word.is_empty())
    }

    fn string(&mut self) -> Option<String> {
        let mut characters = self.rest.chars();
        let quote = characters.next().filter(|c| "\"'`".contains(*c))?;
        // It is spelled as JSON, whose parser then reads the escapes.
        let mut json = String::from('"');
        loop {
            match characters.next()? {
                end if end == quote => break,
                '"' => json.push_str("\\\""),
                '\\' => match characters.next()? {
                    other_quote @ ('\'' | '`') => json.push(other_quote),
                    'x' => json.push_str("\\u00"),
                    escaped => json.extend(['\\', escaped]),
                },
                plain => json.push(plain),
            }
        }
        json.push('"');
        let text = serde_json::from_str(&json).ok()?;
        self.rest = characters.as_str();
        Some(text)
    }
}

/// The Extended JSON for a call such as `Long('97')` or `ISODate("…")`.
fn call(name: &str, arguments: Vec<Value>) -> Option<Value> {
    let wrapper = match name {
        "NumberInt" | "Int32" => "$numberInt",
        "NumberLong" | "Long" | "Long.fromString" | "Long.fromNumber" => "$numberLong",
        "Double" => "$numberDouble",
        "NumberDecimal" | "Decimal128" => "$numberDecimal",
        "ObjectId" | "ObjectID" => "$oid",
        "ISODate" | "Date" => "$date",
        // No reader takes this for a string or a number.
        _ => return Some(json!({name: arguments})),
    };
    match &arguments[..] {
        // The flag says that a `Long` has no sign.
        [Value::String(text)] | [Value::String(text), Value::Bool(_)] => {
            Some(json!({wrapper: text}))
        }
        [Value::Number(number)] => Some(json!({wrapper: number.to_string()})),
        _ => None,
    }
}
