//! The operations of Nudr and Nudsf, and whether an exchange is as they say.

use std::sync::LazyLock;

use serde_json::Value;

use super::files::{self, SERVED, follow};
use super::{Schema, items, members, schema};
use crate::{Received, Response, multipart};

#[derive(Debug)]
pub struct Operation {
    /// The `operationId`.
    pub name: &'static str,
    /// In capitals.
    pub method: String,
    /// With the API's root: `/nudr-dr/v2/subscription-data/{ueId}/pp-data`.
    pub template: String,
    pub variables: Vec<Parameter>,
    pub query: Vec<Parameter>,
    /// The media type and the schema of its body.
    pub body: Option<(&'static str, Schema)>,
    definition: &'static Value,
}

#[derive(Debug)]
pub struct Parameter {
    pub name: &'static str,
    pub required: bool,
    /// Its value is JSON text, rather than a scalar or a comma list.
    pub is_json: bool,
    pub schema: Schema,
}

/// All 306, in the order of the files.
pub fn operations() -> &'static [Operation] {
    static OPERATIONS: LazyLock<Vec<Operation>> = LazyLock::new(|| {
        let mut all = Vec::new();
        for (file, root) in SERVED {
            for (path, item) in members(&files::get(file)["paths"]) {
                let defined = members(item).filter(|(_, value)| value["responses"].is_object());
                all.extend(defined.map(|(method, _)| Operation::new(root, path, item, method)));
            }
        }
        all
    });
    &OPERATIONS
}

/// The operation that a request is. Of several templates, the one with the earliest literal wins.
pub fn operation(method: &str, target: &str) -> Option<&'static Operation> {
    let path = target
        .split('?')
        .next()?
        .replacen("/nudr-dr/v1/", "/nudr-dr/v2/", 1);
    let segments: Vec<&str> = path.split('/').collect();
    let variable_places = |operation: &Operation| {
        let template = operation.template.split('/');
        let places: Vec<bool> = template.clone().map(|part| part.starts_with('{')).collect();
        let mut pairs = template.zip(&segments);
        let fits = pairs.all(|(part, &segment)| part == segment || part.starts_with('{'));
        (fits && places.len() == segments.len()).then_some(places)
    };
    let candidates = operations()
        .iter()
        .filter(|operation| operation.method == method);
    let fitting = candidates.filter_map(|operation| Some((variable_places(operation)?, operation)));
    fitting
        .min_by(|(a, _), (b, _)| a.cmp(b))
        .map(|(_, operation)| operation)
}

/// Checks the status, the required headers, the media type and the body of an answer on the SBI.
pub fn check_response(response: &Response) -> Result<(), String> {
    let operation = operation(&response.method, &response.target);
    operation
        .ok_or_else(|| format!("no such operation: {response}"))?
        .check_response(response)
}

impl Operation {
    fn new(root: &str, path: &str, item: &'static Value, method: &str) -> Self {
        let definition = &item[method];
        let declared = items(&item["parameters"])
            .iter()
            .chain(items(&definition["parameters"]));
        let parameters = |place: &str| {
            let placed = declared
                .clone()
                .filter(|parameter| parameter["in"] == place);
            let parameter = |parameter: &'static Value| Parameter {
                name: parameter["name"].as_str().expect("a parameter has a name"),
                required: parameter["required"] == true,
                is_json: parameter["content"].is_object(),
                schema: first_content(parameter)
                    .map_or_else(|| Schema(parameter["schema"].clone()), |(_, schema)| schema),
            };
            placed.map(parameter).collect()
        };
        Self {
            name: definition["operationId"]
                .as_str()
                .expect("an operation has a name"),
            method: method.to_uppercase(),
            template: format!("{root}{path}"),
            variables: parameters("path"),
            query: parameters("query"),
            body: first_content(follow(&definition["requestBody"])),
            definition,
        }
    }

    /// The schema of the answer with this status.
    pub fn answer(&self, status: u16) -> Option<Schema> {
        first_content(follow(&self.definition["responses"][status.to_string()])).map(|(_, s)| s)
    }

    pub fn check_response(&self, response: &Response) -> Result<(), String> {
        self.judge(response)
            .map_err(|fault| format!("{}: {fault}: {response}", self.name))
    }

    fn judge(&self, response: &Response) -> Result<(), String> {
        let responses = &self.definition["responses"];
        let listed = responses.get(response.status.to_string());
        let fallback = responses.get("default").filter(|_| response.status >= 400);
        let answer = follow(listed.or(fallback).ok_or("the status is not defined")?);
        for (name, header) in members(&answer["headers"]) {
            if follow(header)["required"] == true && response.header(name).is_none() {
                return Err(format!("the header {name} is missing"));
            }
        }
        match (response.media_type(), answer.get("content")) {
            // TS 29.500 §5.2.7.2 lets any error carry one.
            (Some("application/problem+json"), _) if response.status >= 400 => {
                let problem = parse(&response.body)?;
                schema("TS29571.ProblemDetails").check(&problem)?;
                let is_own = problem["status"] == response.status;
                is_own
                    .then_some(())
                    .ok_or_else(|| "the problem has another status".into())
            }
            (_, None) if response.body.is_empty() => Ok(()),
            (_, None) => Err("this status has no body".into()),
            (_, Some(_)) => check_content(answer, response.header("content-type"), &response.body),
        }
    }

    /// Checks a notification that follows from this operation. Any of its callbacks may fit.
    pub fn check_callback(&self, request: &Received) -> Result<(), String> {
        let mut faults = Vec::new();
        for (name, callback) in members(&self.definition["callbacks"]) {
            for (_, item) in members(callback) {
                let body = follow(&item[request.method.to_lowercase()]["requestBody"]);
                match check_content(body, request.header("content-type"), &request.body) {
                    Ok(()) => return Ok(()),
                    Err(fault) => faults.push(format!("{name}: {fault}")),
                }
            }
        }
        Err(format!(
            "no callback of {} fits ({}): {request}",
            self.name,
            faults.join("; ")
        ))
    }
}

fn first_content(holder: &'static Value) -> Option<(&'static str, Schema)> {
    let (media_type, content) = members(&holder["content"]).next()?;
    Some((media_type, Schema(content["schema"].clone())))
}

fn parse(body: &[u8]) -> Result<Value, String> {
    serde_json::from_slice(body).map_err(|error| format!("not JSON: {error}"))
}

fn check_content(holder: &Value, content_type: Option<&str>, body: &[u8]) -> Result<(), String> {
    let content_type = content_type.ok_or("no Content-Type")?;
    let media_type = content_type.split(';').next().unwrap_or_default().trim();
    if holder["content"].get("*/*").is_some() {
        return Ok(());
    }
    let content = holder["content"]
        .get(media_type)
        .ok_or("the media type is not defined")?;
    let schema = Schema(content["schema"].clone());
    if !media_type.starts_with("multipart/") {
        return schema.check(&parse(body)?);
    }
    // The parts are the schema's members in order. Those that are JSON come first.
    let parts = multipart::parse(content_type, body)?;
    let leading = members(&schema.keywords()["properties"]).map(|(_, member)| member);
    let mut parts = parts.iter();
    for member in leading.take_while(|member| member["type"] != "array") {
        let member = Schema(member.clone());
        let json = parse(&parts.next().ok_or("a part is missing")?.body)?;
        member
            .at("/properties/meta")
            .unwrap_or(member)
            .check(&json)?;
    }
    Ok(())
}
