//! Validation by `boon`, which speaks JSON Schema rather than OpenAPI's dialect of it.

use std::cell::RefCell;
use std::collections::HashMap;
use std::error::Error;

use base64::Engine;
use boon::{Compiler, Draft, Format, SchemaIndex, Schemas, UrlLoader};
use serde_json::{Value, json};

use super::files;

struct Validator {
    compiler: Compiler,
    schemas: Schemas,
    /// By their text.
    compiled: HashMap<String, SchemaIndex>,
}

pub fn check(schema: &Value, instance: &Value) -> Result<(), String> {
    thread_local! {
        static VALIDATOR: RefCell<Validator> = RefCell::new(Validator::new());
    }
    VALIDATOR.with_borrow_mut(
        |Validator {
             compiler,
             schemas,
             compiled,
         }| {
            let url = format!("{}inline-{}.json", files::BASE, compiled.len());
            let index = *compiled.entry(schema.to_string()).or_insert_with(|| {
                compiler
                    .add_resource(&url, translate(schema))
                    .expect("a well-formed URL");
                compiler
                    .compile(&url, schemas)
                    .unwrap_or_else(|error| panic!("{schema}: {error:#}"))
            });
            schemas
                .validate(instance, index)
                .map_err(|error| format!("{error:#}"))
        },
    )
}

impl Validator {
    fn new() -> Self {
        let mut compiler = Compiler::new();
        compiler.set_default_draft(Draft::V7);
        compiler.enable_format_assertions();
        compiler.use_loader(Box::new(Loader));
        for format in [
            Format {
                name: "byte",
                func: check_base64,
            },
            Format {
                name: "int32",
                func: check_bits::<32>,
            },
            Format {
                name: "int64",
                func: check_bits::<64>,
            },
        ] {
            compiler.register_format(format);
        }
        Self {
            compiler,
            schemas: Schemas::new(),
            compiled: HashMap::new(),
        }
    }
}

fn check_base64(value: &Value) -> Result<(), Box<dyn Error>> {
    base64::engine::general_purpose::STANDARD.decode(value.as_str().unwrap_or(""))?;
    Ok(())
}

fn check_bits<const BITS: i32>(value: &Value) -> Result<(), Box<dyn Error>> {
    let limit = 2f64.powi(BITS - 1);
    match value.as_f64() {
        Some(number) if !(-limit..=limit - 1.0).contains(&number) => Err("too many bits".into()),
        _ => Ok(()),
    }
}

struct Loader;

impl UrlLoader for Loader {
    fn load(&self, url: &str) -> Result<Value, Box<dyn Error>> {
        let name = url
            .strip_prefix(files::BASE)
            .ok_or("not one of the OpenAPI files")?;
        Ok(
            json!({"components": {"schemas": translate(&files::get(name)["components"]["schemas"])}}),
        )
    }
}

/// Spells `nullable` in JSON Schema, and drops the prose.
fn translate(value: &Value) -> Value {
    match value {
        Value::Array(items) => items.iter().map(translate).collect(),
        Value::Object(members) => {
            let is_kept = |(name, member): &(&String, &Value)| match name.as_str() {
                "description" => member.is_object(),
                "nullable" => !member.is_boolean(),
                _ => true,
            };
            let kept = members.iter().filter(is_kept);
            let schema: Value = kept
                .map(|(name, member)| (name.clone(), translate(member)))
                .collect();
            if value["nullable"] == true {
                json!({"if": {"type": "null"}, "else": schema})
            } else {
                schema
            }
        }
        other => other.clone(),
    }
}
