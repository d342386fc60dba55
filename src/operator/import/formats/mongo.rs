//! Reads documents as `mongoexport` writes them.

use serde_json::{Number, Value};

/// The largest whole number that a double holds exactly.
const EXACT_MAX: f64 = (1u64 << 53) as f64;

/// MongoDB's own limit on nesting.
pub const DEPTH_MAX: usize = 100;

/// The collection that a file is named after. `None` for what `mongodump` writes beside one.
pub fn collection(file: &str) -> Option<&str> {
    let name = file.rsplit('/').next()?;
    let name = name.strip_suffix(".gz").unwrap_or(name);
    let (stem, extension) = name.rsplit_once('.')?;
    match &extension.to_ascii_lowercase()[..] {
        "json" if stem == "prelude" || stem.ends_with(".metadata") => None,
        "json" | "jsonl" | "ndjson" | "bson" | "txt" => Some(stem),
        _ => Some(name),
    }
}

/// Turns relaxed or canonical Extended JSON into plain JSON, and doubles like `1.0` into integers.
pub fn make_plain(value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(make_plain),
        Value::Number(number) if number.is_f64() => {
            if let Some(whole) = number
                .as_f64()
                .filter(|n| n.fract() == 0.0 && n.abs() <= EXACT_MAX)
            {
                *value = (whole as i64).into();
            }
        }
        Value::Object(members) => {
            members.values_mut().for_each(make_plain);
            if members.len() == 1
                && let Some((kind, wrapped)) = members.iter().next()
                && let Some(plain) = unwrap(kind, wrapped)
            {
                *value = plain;
                make_plain(value);
            }
        }
        _ => {}
    }
}

fn unwrap(kind: &str, wrapped: &Value) -> Option<Value> {
    match (kind, wrapped) {
        (
            "$numberInt" | "$numberLong" | "$numberDouble" | "$numberDecimal",
            Value::String(text),
        ) => text.parse::<Number>().ok().map(Value::Number),
        ("$numberInt" | "$numberLong" | "$numberDouble", Value::Number(_))
        | ("$date", Value::String(_)) => Some(wrapped.clone()),
        ("$date", Value::Number(millis)) => Some(
            jiff::Timestamp::from_millisecond(millis.as_i64()?)
                .ok()?
                .to_string()
                .into(),
        ),
        ("$undefined", _) => Some(Value::Null),
        _ => None,
    }
}

/// A value with the way to it, so that an error can name the member without showing it.
#[derive(Clone, Copy)]
pub struct Member<'a> {
    value: &'a Value,
    step: Step<'a>,
    parent: Option<&'a Member<'a>>,
}

#[derive(Clone, Copy)]
enum Step<'a> {
    Name(&'a str),
    Index(usize),
}

impl<'a> Member<'a> {
    pub fn root(value: &'a Value) -> Self {
        Self {
            value,
            step: Step::Name(""),
            parent: None,
        }
    }

    pub fn get(&'a self, name: &'a str) -> Self {
        Self {
            value: &self.value[name],
            step: Step::Name(name),
            parent: Some(self),
        }
    }

    /// Itself, unless it is missing, null or empty.
    pub fn given(self) -> Option<Self> {
        let empty = match self.value {
            Value::Null => true,
            Value::String(text) => text.trim().is_empty(),
            Value::Array(items) => items.is_empty(),
            Value::Object(members) => members.is_empty(),
            _ => false,
        };
        (!empty).then_some(self)
    }

    /// The items of an array. A lone value counts as one item, and none as no items.
    pub fn items(&'a self) -> Vec<Self> {
        let Value::Array(items) = self.value else {
            return self.given().into_iter().collect();
        };
        let member = |(at, value)| Member {
            value,
            step: Step::Index(at),
            parent: Some(self),
        };
        items
            .iter()
            .enumerate()
            .map(member)
            .filter_map(Member::given)
            .collect()
    }

    /// Reads a string. `parse` fails with a phrase that follows the member's name.
    pub fn text<T>(&self, parse: impl FnOnce(&str) -> Result<T, String>) -> Result<T, String> {
        match self.value {
            Value::String(text) => parse(text.trim()).map_err(|cause| self.fault(&cause)),
            _ => Err(self.wrong("a string")),
        }
    }

    pub fn optional_text<T>(
        &self,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Result<Option<T>, String> {
        self.given().map(|member| member.text(parse)).transpose()
    }

    /// Reads a whole number, also one that a web form has stored as text.
    pub fn number<T: TryFrom<u64>>(&self) -> Result<T, String> {
        let number = self
            .value
            .as_u64()
            .or_else(|| self.value.as_str()?.trim().parse().ok());
        let number = number.ok_or_else(|| self.wrong("a whole number that is not negative"))?;
        T::try_from(number).map_err(|_| self.fault("is too large"))
    }

    /// Reads a number that stands for one of `choices`, the first of which is number `first`.
    pub fn choice<T: Copy>(&self, first: usize, choices: &[T]) -> Result<T, String> {
        let at = self.number::<usize>()?.checked_sub(first);
        let chosen = at.and_then(|at| choices.get(at)).copied();
        chosen.ok_or_else(|| self.wrong(&format!("{first} to {}", first + choices.len() - 1)))
    }

    /// A missing flag is false.
    pub fn flag(&self) -> Result<bool, String> {
        match self.value {
            Value::Null => Ok(false),
            Value::Bool(flag) => Ok(*flag),
            _ => Err(self.wrong("true or false")),
        }
    }

    pub fn fault(&self, cause: &str) -> String {
        format!("{} {cause}", self.name())
    }

    fn wrong(&self, expected: &str) -> String {
        match self.value {
            Value::Null => self.fault("is missing"),
            _ => self.fault(&format!("must be {expected}")),
        }
    }

    pub fn name(&self) -> String {
        let parent = self.parent.map(Self::name).unwrap_or_default();
        match self.step {
            Step::Name(name) if parent.is_empty() => name.to_owned(),
            Step::Name(name) => format!("{parent}.{name}"),
            Step::Index(at) => format!("{parent}[{at}]"),
        }
    }
}
