//! The `type` lines: every schema that the served files lead to, cut down to its constraints.

use std::collections::{BTreeSet, HashMap, HashSet};

use anyhow::{Context, Result, bail};
use serde_json::{Map, Value, json};

use crate::files::{COMMON, Files, SERVED, items, members};

const SCHEMAS: &str = "/components/schemas";

/// Keywords that are copied as they are. `textForm` is the overlay's.
const CONSTRAINTS: [&str; 14] = [
    "type",
    "nullable",
    "required",
    "pattern",
    "minimum",
    "maximum",
    "minLength",
    "maxLength",
    "minItems",
    "maxItems",
    "uniqueItems",
    "minProperties",
    "maxProperties",
    "textForm",
];

const ANNOTATIONS: [&str; 7] = [
    "description",
    "example",
    "default",
    "readOnly",
    "writeOnly",
    "deprecated",
    "discriminator",
];

pub struct Types<'a> {
    files: &'a Files,
    /// File and name. Of those with one name, the first goes by it alone.
    ordered: Vec<(&'a str, &'a str)>,
    first_file: HashMap<&'a str, &'a str>,
}

impl<'a> Types<'a> {
    pub fn reachable(files: &'a Files) -> Result<Self> {
        let mut found = BTreeSet::new();
        let mut followed = HashSet::new();
        let mut pending = Vec::new();
        for (file, _) in SERVED {
            pending.push(files.get(file, "/paths")?);
            for (name, schema) in members(files.get(file, SCHEMAS)?) {
                found.insert((file, name.as_str()));
                pending.push(schema);
            }
        }
        while let Some(value) = pending.pop() {
            let Some(target) = value["$ref"].as_str() else {
                let is_failure = |key: &str| key.len() == 3 && key.starts_with(['3', '4', '5']);
                let kept = members(value).filter(|(key, _)| !is_failure(key));
                pending.extend(kept.map(|(_, child)| child).chain(items(value)));
                continue;
            };
            if followed.insert(target) {
                let (file, pointer) = target.split_once('#').context("a $ref without a pointer")?;
                found.extend(component(target));
                pending.push(files.get(file, pointer)?);
            }
        }
        let mut ordered: Vec<_> = found.into_iter().collect();
        ordered.sort_by_key(|&(file, _)| {
            (
                !SERVED.iter().any(|&(served, _)| served == file),
                file != COMMON,
            )
        });
        let first_file = ordered
            .iter()
            .rev()
            .map(|&(file, name)| (name, file))
            .collect();
        Ok(Self {
            files,
            ordered,
            first_file,
        })
    }

    pub fn lines(&self) -> Result<String> {
        let line = |&(file, name): &(&str, &str)| {
            let schema = self.files.get(file, &format!("{SCHEMAS}/{name}"))?;
            let reduced = self
                .reduce(schema)
                .with_context(|| format!("{name} of {file}"))?;
            Ok(format!("type {file}.{name} {reduced}\n"))
        };
        self.ordered.iter().map(line).collect()
    }

    /// A schema's constraints, or as a string the name of a type or of a plain JSON type.
    pub fn reduce(&self, schema: &Value) -> Result<Value> {
        if let Some(target) = schema["$ref"].as_str() {
            let (file, name) = component(target).context("a $ref to something unnamed")?;
            let is_first = self.first_file.get(name) == Some(&file);
            return Ok(if is_first {
                name.into()
            } else {
                format!("{file}.{name}").into()
            });
        }
        let mut reduced = Map::new();
        for (keyword, value) in members(schema) {
            let value = match keyword.as_str() {
                "additionalProperties" if *value == true => continue,
                "items" | "additionalProperties" | "not" if value.is_object() => {
                    self.reduce(value)?
                }
                "allOf" | "anyOf" | "oneOf" => items(value)
                    .map(|branch| self.reduce(branch))
                    .collect::<Result<_>>()?,
                "properties" => members(value)
                    .map(|(name, member)| Ok((name.clone(), self.reduce(member)?)))
                    .collect::<Result<_>>()?,
                // The MDT types list bare numbers and `true` as strings.
                "enum" if schema["type"] == "string" => items(value)
                    .map(|item| item.as_str().map_or_else(|| item.to_string(), String::from))
                    .collect(),
                "enum" => value.clone(),
                "format" if *value == "float" || *value == "double" => continue,
                "format" => value.clone(),
                other if CONSTRAINTS.contains(&other) => value.clone(),
                other if ANNOTATIONS.contains(&other) => continue,
                other => bail!("nudra cannot check `{other}: {value}`"),
            };
            reduced.insert(keyword.clone(), value);
        }
        if reduced.get("anyOf").is_some_and(is_open_enumeration) {
            reduced.shift_remove("anyOf");
            reduced.insert("type".into(), json!("string"));
        }
        Ok(match reduced.get("type") {
            Some(plain) if reduced.len() == 1 => plain.clone(),
            _ => reduced.into(),
        })
    }
}

/// 3GPP lists known values and then admits any string (TS 29.501 §5.3.12).
fn is_open_enumeration(branches: &Value) -> bool {
    items(branches).any(|branch| branch == "string")
        && items(branches).all(|branch| branch == "string" || branch["type"] == "string")
}

/// The file and name of the schema that a `$ref` names.
fn component(target: &str) -> Option<(&str, &str)> {
    target
        .split_once("#/components/schemas/")
        .filter(|(_, name)| !name.contains('/'))
}
