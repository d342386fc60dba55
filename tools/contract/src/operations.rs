//! The `resource` lines, each followed by the lines of its operations.

use std::collections::HashSet;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use crate::files::{Files, SERVED, items, members};
use crate::types::Types;

const METHODS: [&str; 5] = ["get", "put", "post", "patch", "delete"];

pub fn lines(files: &Files, types: &Types) -> Result<String> {
    let mut out = String::new();
    let mut names = HashSet::new();
    for (file, service) in SERVED {
        for (template, item) in members(files.get(file, "/paths")?) {
            let path = PathItem {
                files,
                types,
                service,
                item,
            };
            out += &format!(
                "resource {service} {template} {}\n",
                path.resource(template)?
            );
            for method in METHODS
                .into_iter()
                .filter(|method| item[method].is_object())
            {
                let name = item[method]["operationId"].as_str();
                let name = name.with_context(|| format!("{method} {template} has no name"))?;
                let name = name.replace(' ', "");
                let facts = path.operation(method).with_context(|| name.clone())?;
                out += &format!("  {} {name} {facts}\n", method.to_uppercase());
                ensure!(names.insert(name), "{method} {template} repeats a name");
            }
        }
    }
    Ok(out)
}

struct PathItem<'a> {
    files: &'a Files,
    types: &'a Types<'a>,
    service: &'a str,
    item: &'a Value,
}

impl PathItem<'_> {
    fn parameters(&self, method: &str, place: &str) -> impl Iterator<Item = &Value> {
        items(&self.item["parameters"])
            .chain(items(&self.item[method]["parameters"]))
            .filter(move |parameter| parameter["in"] == place)
    }

    fn parameter_type(&self, parameter: &Value) -> Result<Value> {
        let schema = parameter.get("schema");
        let schema = schema.or_else(|| json_schema(parameter));
        self.types
            .reduce(schema.context("a parameter without a type")?)
    }

    fn resource(&self, template: &str) -> Result<Value> {
        let mut variables = Vec::new();
        for name in template
            .split('/')
            .filter_map(|s| s.strip_prefix('{')?.strip_suffix('}'))
        {
            // By name, which passes over the `externalGroupId` that some operations declare for
            // the `{ueGroupId}` of a group's HSS subscriptions.
            let mut declared = METHODS
                .iter()
                .flat_map(|method| self.parameters(method, "path"));
            let parameter = declared.find(|parameter| parameter["name"] == name);
            let parameter = parameter.with_context(|| format!("{template} lacks {name}"))?;
            variables.push(self.parameter_type(parameter)?);
        }
        let mut facts = json!({"variables": variables});
        let written = self.files.follow(&self.item["put"]["requestBody"])?;
        let read = self.files.follow(&self.item["get"]["responses"]["200"])?;
        if let Some(schema) = json_schema(written).or_else(|| json_schema(read)) {
            facts["document"] = self.types.reduce(schema)?;
        }
        Ok(facts)
    }

    fn operation(&self, method: &str) -> Result<Value> {
        let operation = &self.item[method];
        let statuses = members(&operation["responses"]).filter_map(|(code, _)| code.parse().ok());
        let mut statuses: Vec<u16> = statuses.filter(|code| (200..300).contains(code)).collect();
        statuses.sort_unstable();
        let mut facts = json!({"statuses": statuses});
        for parameter in self.parameters(method, "query") {
            let name = parameter["name"]
                .as_str()
                .context("a parameter without a name")?;
            facts["query"][name] = self.parameter_type(parameter)?;
            // The last two are the overlay's.
            for flag in ["required", "exploded", "lenient"] {
                if parameter[flag] == true {
                    facts[flag] = items(&facts[flag]).cloned().chain([name.into()]).collect();
                }
            }
        }
        let body = self.files.follow(&operation["requestBody"])?;
        for (media_type, content) in members(&body["content"]) {
            facts["bodies"][media_type] = match media_type.ends_with("json") {
                true => self.types.reduce(&content["schema"])?,
                false => Value::Null,
            };
        }
        let answer = self.files.follow(&operation["responses"]["200"])?;
        if answer["headers"].get("Cache-Control").is_some() {
            facts["cacheable"] = true.into();
        }
        let mut scopes: Vec<String> = items(&operation["security"])
            .map(|alternative| items(&alternative["oAuth2ClientCredentials"]))
            .map(|scopes| {
                scopes
                    .filter_map(Value::as_str)
                    .collect::<Vec<_>>()
                    .join(" ")
            })
            .filter(|scopes| !scopes.is_empty())
            .collect();
        if scopes.is_empty() {
            // Each API as a whole asks for the scope that is its name.
            scopes.push(self.service.into());
        }
        facts["scopes"] = scopes.into();
        Ok(facts)
    }
}

fn json_schema(holder: &Value) -> Option<&Value> {
    holder["content"]["application/json"].get("schema")
}
