//! The OpenAPI files, and the references between them.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result};
use serde_json::Value;

pub const SUBSCRIPTION: &str = "TS29505_Subscription_Data";
pub const POLICY: &str = "TS29519_Policy_Data";
pub const APPLICATION: &str = "TS29519_Application_Data";
pub const AIOT: &str = "TS29506_Aiot_Data";
pub const RECORDS: &str = "TS29598_Nudsf_DataRepository";
pub const COMMON: &str = "TS29571_CommonData";

/// The files that define operations, each with its service. `TS29504_Nudr_DR` is not among them:
/// it only points at the data sets' paths, and misses some.
pub const SERVED: [(&str, &str); 8] = [
    (SUBSCRIPTION, "nudr-dr"),
    (POLICY, "nudr-dr"),
    (APPLICATION, "nudr-dr"),
    ("TS29519_Exposure_Data", "nudr-dr"),
    (AIOT, "nudr-dr"),
    ("TS29504_Nudr_GroupIDmap", "nudr-group-id-map"),
    (RECORDS, "nudsf-dr"),
    ("TS29598_Nudsf_Timer", "nudsf-timer"),
];

/// Files by their names without `.yaml`. Every `$ref` in them is spelled `FILE#POINTER`.
pub struct Files(BTreeMap<String, Value>);

impl Files {
    pub fn read(directory: &Path) -> Result<Self> {
        let mut files = BTreeMap::new();
        let entries = directory.read_dir();
        for entry in entries.with_context(|| format!("reading {}", directory.display()))? {
            let path = entry?.path();
            let name = path
                .file_name()
                .and_then(|name| name.to_str()?.strip_suffix(".yaml"));
            let Some(name) = name else { continue };
            // Some files hold tabs, which YAML forbids.
            let text = std::fs::read_to_string(&path)?.replace('\t', " ");
            let mut document = serde_yaml_ng::from_str(&text).with_context(|| name.to_owned())?;
            edit_references(&mut document, &|target| {
                if target.starts_with('#') {
                    target.insert_str(0, name);
                }
                *target = target.replace(".yaml#", "#");
            });
            files.insert(name.to_owned(), document);
        }
        Ok(Self(files))
    }

    pub fn get(&self, file: &str, pointer: &str) -> Result<&Value> {
        let found = self
            .0
            .get(file)
            .and_then(|document| document.pointer(pointer));
        found.with_context(|| format!("{file}.yaml has no {pointer}"))
    }

    pub fn get_mut(&mut self, file: &str, pointer: &str) -> Result<&mut Value> {
        let found = self
            .0
            .get_mut(file)
            .and_then(|document| document.pointer_mut(pointer));
        found.with_context(|| format!("{file}.yaml has no {pointer}"))
    }

    /// What `value` refers to, or itself.
    pub fn follow<'a>(&'a self, value: &'a Value) -> Result<&'a Value> {
        match value["$ref"]
            .as_str()
            .and_then(|target| target.split_once('#'))
        {
            Some((file, pointer)) => self.follow(self.get(file, pointer)?),
            None => Ok(value),
        }
    }
}

pub fn edit_references(value: &mut Value, edit: &impl Fn(&mut String)) {
    if let Some(Value::String(target)) = value.get_mut("$ref") {
        return edit(target);
    }
    match value {
        Value::Object(members) => members.values_mut().for_each(|v| edit_references(v, edit)),
        Value::Array(items) => items.iter_mut().for_each(|v| edit_references(v, edit)),
        _ => {}
    }
}

/// An object's members; none for anything else.
pub fn members(value: &Value) -> impl Iterator<Item = (&String, &Value)> {
    value.as_object().into_iter().flatten()
}

/// An array's items; none for anything else.
pub fn items(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}
