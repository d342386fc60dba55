//! 3GPP's OpenAPI files as a second opinion. Nothing here uses nudra's table or validator: the
//! YAML is read as published, with only its plain defects mended, and checked by the `boon` crate.
//!
//! A test that uses this is `#[ignore = "needs 3GPP's OpenAPI files"]`.
//!
//! ```no_run
//! # use nudra_testkit::{openapi, Client};
//! # fn test(client: Client, path: &str) {
//! let registration = openapi::schema("Amf3GppAccessRegistration").example();
//! let answer = client.put(path, &registration);
//! openapi::check_response(&answer).unwrap();
//! openapi::schema("Amf3GppAccessRegistration").check(&answer.json()).unwrap();
//! # }
//! ```

mod examples;
mod files;
mod operations;
mod validator;

use serde_json::{Value, json};

pub use examples::Examples;
pub use operations::{Operation, Parameter, check_response, operation, operations};

/// A schema in the files.
#[derive(Clone, Debug)]
pub struct Schema(Value);

/// A component by its name. Where files share one, it means that of Nudr or Nudsf, else that of
/// TS 29.571; the start of a file's name picks another: `TS29510.NFProfile`.
#[track_caller]
pub fn schema(name: &str) -> Schema {
    let (start, bare) = name.split_once('.').unwrap_or(("", name));
    let mut candidates = files::names().filter(|file| file.starts_with(start));
    let file = candidates.find(|file| files::get(file)["components"]["schemas"][bare].is_object());
    let Some(file) = file else {
        panic!("the OpenAPI files have no schema {name}")
    };
    Schema(json!({"$ref": format!("{}{file}#/components/schemas/{bare}", files::BASE)}))
}

impl Schema {
    /// The error says where and why.
    pub fn check(&self, instance: &Value) -> Result<(), String> {
        validator::check(&self.0, instance)
    }

    /// A valid instance with the required members only, the same each time.
    pub fn example(&self) -> Value {
        Examples::new(0).of(self)
    }

    /// Its keywords, after following `$ref`.
    pub fn keywords(&self) -> &Value {
        files::follow(&self.0)
    }

    /// The schema below it at a JSON Pointer, such as `/properties/dnn` or `/items`.
    pub fn at(&self, pointer: &str) -> Option<Schema> {
        self.keywords().pointer(pointer).cloned().map(Schema)
    }

    /// The component that it refers to, if it is a reference.
    pub fn name(&self) -> Option<&str> {
        self.0["$ref"].as_str()?.rsplit('/').next()
    }
}

fn members(value: &Value) -> impl Iterator<Item = (&String, &Value)> {
    value.as_object().into_iter().flatten()
}

fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}
