//! How a command changes a document: by a replacement, or by `$set`, `$inc`, `$bit` and `$push`.

use serde_json::{Map, Value, json};

use super::error::{Code, Error, Result};
use super::filter::Filter;
use crate::base::json::Json;
use crate::operator::open5gs::DOCUMENT_BYTES_MAX;
use crate::operator::open5gs::extended::{self, DEPTH_MAX, is_document, long, tag};

/// How many nulls an index past an array's end may add.
const PADDING_MAX: usize = 64;
const STEPS_MAX: usize = 1000;

#[derive(Debug)]
pub enum Update {
    Replace(Value),
    /// By dotted path, in the order in which MongoDB adds members.
    Steps(Vec<(String, Step)>),
}

#[derive(Debug)]
pub enum Step {
    Set(Value),
    Push(Value),
    /// With whether the operand is an int64.
    Add(i64, bool),
    And(i64, bool),
}

pub fn tree(document: Json<'_>) -> Result<Value> {
    let parsed = document.text().parse();
    parsed.map_err(|_| Code::InternalError.because("a document is not JSON"))
}

impl Update {
    pub fn parse(update: Option<Json<'_>>) -> Result<Self> {
        let update = update.unwrap_or(Json::NULL);
        if update.text().len() > DOCUMENT_BYTES_MAX {
            return Err(Error::too_large());
        } else if update.is_array() {
            return Err(Code::FailedToParse.unsupported("an update by a pipeline"));
        } else if !is_document(update) {
            return Err(Code::FailedToParse.because("an update must be a document"));
        } else if tag(update).is_none() {
            return Ok(Self::Replace(tree(update)?));
        }
        let mut steps = Vec::new();
        for (operator, operands) in update.members() {
            if !["$set", "$push", "$inc", "$bit"].contains(&&*operator) {
                let what = format!("the update operator {operator}");
                return Err(Code::FailedToParse.unsupported(what));
            } else if !is_document(operands) {
                return Err(Code::FailedToParse.because(format!("{operator} needs a document")));
            }
            for (path, operand) in operands.members() {
                if steps.len() == STEPS_MAX {
                    let cause = format!("an update may name at most {STEPS_MAX} members");
                    return Err(Code::BadValue.because(cause));
                }
                steps.push((path.to_string(), Step::parse(&operator, &path, operand)?));
            }
        }
        steps.sort_by(|(a, _), (b, _)| a.split('.').cmp(b.split('.')));
        for [(outer, _), (inner, _)] in steps.array_windows() {
            if (inner.strip_prefix(&**outer))
                .is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
            {
                let cause = format!("updating '{inner}' would create a conflict at '{outer}'");
                return Err(Code::ConflictingUpdateOperators.because(cause));
            }
        }
        Ok(Self::Steps(steps))
    }

    pub fn step_at(&self, wanted: &str) -> Option<&Step> {
        match self {
            Self::Replace(_) => None,
            Self::Steps(steps) => Some(&steps.iter().find(|(path, _)| path == wanted)?.1),
        }
    }

    /// The step at this path, if the update has no other.
    pub fn lone_step_at(&self, path: &str) -> Option<&Step> {
        let is_lone = matches!(self, Self::Steps(steps) if steps.len() == 1);
        self.step_at(path).filter(|_| is_lone)
    }

    pub fn apply(&self, mut document: Value) -> Result<Value> {
        let id = document.get("_id").cloned();
        match self {
            Self::Replace(new) => document = new.clone(),
            Self::Steps(steps) => {
                for (path, step) in steps {
                    step.apply(&mut document, path)?;
                }
            }
        }
        if let Some(id) = id
            && *members(&mut document).entry("_id").or_insert(id.clone()) != id
        {
            return Err(Code::ImmutableField.because("the member '_id' cannot be changed"));
        }
        Ok(document)
    }

    /// The document of an upsert that has matched none.
    pub fn insertion(&self, filter: &Filter) -> Result<Value> {
        let mut document = json!({});
        for (path, value) in filter.equalities() {
            Step::Set(tree(value)?).apply(&mut document, path)?;
        }
        self.apply(document)
    }
}

fn members(document: &mut Value) -> &mut Map<String, Value> {
    (document.as_object_mut()).expect("only an object is taken for a document")
}

/// Puts `_id` first as MongoDB does, and makes one if there is none.
pub fn identify(document: &mut Value) {
    let members = members(document);
    let id = members.shift_remove("_id");
    let id = id.unwrap_or_else(|| json!({"$oid": bson::oid::ObjectId::new().to_hex()}));
    members.shift_insert(0, "_id".into(), id);
}

impl Step {
    fn parse(operator: &str, path: &str, operand: Json<'_>) -> Result<Self> {
        let integer = |operand: Json<'_>| {
            // A shell sends any number as a double.
            let whole = || extended::number(operand).filter(|number| number.fract() == 0.0);
            let number = extended::integer(operand).or_else(|| whole().map(|whole| whole as i64));
            let what = || format!("{operator} of {path} by other than an integer");
            let number = number.ok_or_else(|| Code::TypeMismatch.unsupported(what()))?;
            Ok::<_, Error>((number, operand.is_object()))
        };
        match (operator, tag(operand).filter(|_| is_document(operand))) {
            (_, Some((modifier, _))) => {
                Err(Code::BadValue.unsupported(format_args!("{modifier} in {operator}")))
            }
            ("$set", _) => Ok(Self::Set(tree(operand)?)),
            ("$push", _) => Ok(Self::Push(tree(operand)?)),
            ("$inc", _) => integer(operand).map(|(number, is_long)| Self::Add(number, is_long)),
            _ => match operand.members().find(|(name, _)| name != "and") {
                Some((name, _)) => Err(Code::BadValue.unsupported(format_args!("$bit.{name}"))),
                None => integer(operand.get("and").unwrap_or(Json::NULL))
                    .map(|(number, is_long)| Self::And(number, is_long)),
            },
        }
    }

    /// What the step makes of an integer; `None` if that is no integer.
    pub fn on_integer(&self, old: i64) -> Option<i64> {
        match self {
            Self::Set(new) => extended::integer(Json::new(&new.to_string())),
            Self::Add(number, _) => old.checked_add(*number),
            Self::And(mask, _) => Some(old & mask),
            Self::Push(_) => None,
        }
    }

    fn apply(&self, document: &mut Value, path: &str) -> Result<()> {
        let absent = match self {
            Self::Push(_) => json!([]),
            _ => json!(0),
        };
        let place = place(document, path, absent)?;
        let mismatch = |kind| Code::TypeMismatch.because(format!("{path} is not {kind}"));
        match self {
            Self::Set(value) => *place = value.clone(),
            Self::Push(item) => {
                let items = place.as_array_mut().ok_or_else(|| mismatch("an array"))?;
                items.push(item.clone());
            }
            Self::Add(_, is_long) | Self::And(_, is_long) => {
                let old = extended::integer(Json::new(&place.to_string()));
                let new = self.on_integer(old.ok_or_else(|| mismatch("an integer"))?);
                let overflow = || Code::BadValue.because(format!("{path} would overflow"));
                let new = new.ok_or_else(overflow)?;
                *place = match i32::try_from(new) {
                    Ok(small) if !is_long && place.is_number() => small.into(),
                    _ => long(new),
                };
            }
        }
        Ok(())
    }
}

/// The value at `path`. Where it is missing it becomes `absent`, below any documents that it needs.
fn place<'d>(document: &'d mut Value, path: &str, absent: Value) -> Result<&'d mut Value> {
    let count = path.split('.').count();
    if count > DEPTH_MAX {
        return Err(Code::BadValue.because(format!("a path has more than {DEPTH_MAX} parts")));
    }
    let mut place = document;
    for (at, name) in path.split('.').enumerate() {
        if name.is_empty() || name.starts_with('$') {
            return Err(Code::BadValue.unsupported(format_args!("'{name}' in the path {path}")));
        }
        let missing = || {
            if at + 1 == count {
                absent.clone()
            } else {
                json!({})
            }
        };
        let is_typed =
            |members: &Map<_, _>| members.keys().any(|name: &String| name.starts_with('$'));
        place = match (place, name.parse::<usize>()) {
            (Value::Object(members), _) if !is_typed(members) => {
                members.entry(name).or_insert_with(missing)
            }
            (Value::Array(items), Ok(index)) if index <= items.len() + PADDING_MAX => {
                if index >= items.len() {
                    items.resize(index, Value::Null);
                    items.push(missing());
                }
                &mut items[index]
            }
            _ => {
                let cause = format!("cannot create the member '{name}' of the path {path}");
                return Err(Code::PathNotViable.because(cause));
            }
        };
    }
    Ok(place)
}
