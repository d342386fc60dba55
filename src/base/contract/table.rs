//! Reads the table that `tools/contract` writes. It is part of the program, so a flaw in it is
//! a broken invariant, which any test finds.

use std::borrow::Cow;

use ahash::AHashMap;
use smallvec::SmallVec;

use super::format::Format;
use super::pattern::Pattern;
use super::router::Router;
use super::schema::{Kind, Property, Rules};
use super::{Api, Body, Contract, Method, Operation, Parameter, Resource, Schema, Variable};
use crate::base::json::Json;

type Facts = Json<'static>;

/// For each name, the files that define it, the foremost first.
#[derive(Default)]
pub(super) struct TypeNames(AHashMap<&'static str, SmallVec<[(&'static str, Schema); 1]>>);

impl TypeNames {
    pub fn find(&self, name: &str) -> Option<Schema> {
        let (wanted_file, name) = name.split_once('.').unwrap_or(("", name));
        let mut definitions = self.0.get(name)?.iter();
        definitions
            .find(|(file, _)| file.starts_with(wanted_file))
            .map(|&(_, schema)| schema)
    }
}

pub(super) fn read(table: &'static str) -> Contract {
    let (type_lines, other_lines): (Vec<_>, Vec<_>) = table
        .lines()
        .filter(|line| !line.starts_with('#'))
        .map(|line| word(line.trim_start()))
        .partition(|&(kind, _)| kind == "type");
    let mut reader = Reader::default();
    reader.read_types(type_lines.into_iter().map(|(_, rest)| word(rest)).collect());

    let mut resources: Vec<Resource> = Vec::new();
    let mut operation_count = 0;
    for (kind, rest) in other_lines {
        if let Some(method) = Method::parse(kind) {
            let resource = resources
                .last_mut()
                .expect("operations follow their resource");
            resource
                .operations
                .push(reader.operation(operation_count, method, rest));
            operation_count += 1;
        } else {
            resources.push(reader.resource(resources.len(), rest));
        }
    }
    Contract {
        router: Router::new(&resources),
        resources,
        types: reader.types,
        rules: reader.rules,
    }
}

/// The first word of `line`, and the rest.
fn word(line: &str) -> (&str, &str) {
    line.split_once(' ')
        .expect("a line of the table is cut short")
}

fn plain(text: Cow<'static, str>) -> &'static str {
    match text {
        Cow::Borrowed(text) => text,
        Cow::Owned(text) => panic!("the name {text} needs an escape"),
    }
}

fn name(value: Facts) -> &'static str {
    plain(value.as_str().expect("a name is a string"))
}

#[derive(Default)]
struct Reader {
    types: TypeNames,
    rules: Vec<Rules>,
    /// Schemas written alike share their rules.
    by_text: AHashMap<&'static str, Schema>,
}

impl Reader {
    fn read_types(&mut self, definitions: Vec<(&'static str, &'static str)>) {
        for (name, kind) in Kind::NAMED {
            let schema = self.add(Rules {
                kind: Some(kind),
                ..Rules::ANYTHING
            });
            self.types.0.entry(name).or_default().push(("", schema));
        }
        // Types refer to later ones and to themselves, so all get their places first.
        let first = self.rules.len();
        for (qualified, _) in &definitions {
            let (file, name) = qualified.split_once('.').expect("a type names its file");
            let schema = self.add(Rules::ANYTHING);
            self.types.0.entry(name).or_default().push((file, schema));
        }
        // A type that only names another one becomes that one.
        let meanings: Vec<Schema> = (first..self.rules.len())
            .map(|mut place| {
                while let Some((_, text)) = place.checked_sub(first).map(|at| definitions[at])
                    && !Json::new(text).is_object()
                {
                    place = self.named(Json::new(text)).0;
                }
                Schema(place)
            })
            .collect();
        for (_, schema) in self.types.0.values_mut().flatten() {
            *schema = schema
                .0
                .checked_sub(first)
                .map_or(*schema, |at| meanings[at]);
        }
        for (place, (_, text)) in (first..).zip(definitions) {
            self.rules[place] = self.keywords(Json::new(text));
        }
    }

    fn add(&mut self, rules: Rules) -> Schema {
        self.rules.push(rules);
        Schema(self.rules.len() - 1)
    }

    fn named(&self, reference: Facts) -> Schema {
        self.types
            .find(name(reference))
            .expect("the table defines the types that it names")
    }

    fn schema(&mut self, facts: Facts) -> Schema {
        if !facts.is_object() {
            return self.named(facts);
        }
        if let Some(&known) = self.by_text.get(facts.text()) {
            return known;
        }
        let rules = self.keywords(facts);
        let schema = self.add(rules);
        self.by_text.insert(facts.text(), schema);
        schema
    }

    fn schemas(&mut self, list: Facts) -> Vec<Schema> {
        list.items().map(|facts| self.schema(facts)).collect()
    }

    fn keywords(&mut self, facts: Facts) -> Rules {
        let mut rules = Rules::ANYTHING;
        for (keyword, value) in facts.members() {
            let number = || value.as_f64().expect("a bound is a number");
            let mut narrow = |least: f64, most: f64| {
                rules.range = rules.range.start().max(least)..=rules.range.end().min(most);
            };
            match &*keyword {
                "type" => rules.kind = self.rules[self.named(value).0].kind,
                "nullable" => rules.nullable = value.as_bool() == Some(true),
                "enum" if value.text() == "[null]" => rules.kind = Some(Kind::Null),
                "enum" => rules.enumeration = value.items().collect(),
                "minimum" => narrow(number(), f64::INFINITY),
                "maximum" => narrow(f64::NEG_INFINITY, number()),
                "minLength" | "minItems" | "minProperties" => {
                    rules.size = number() as usize..=*rules.size.end();
                }
                "maxLength" | "maxItems" | "maxProperties" => {
                    rules.size = *rules.size.start()..=number() as usize;
                }
                "pattern" => rules.pattern = value.as_str().map(|text| Pattern::new(text.into())),
                "format" => match name(value) {
                    "date-time" => rules.format = Some(Format::DateTime),
                    "uuid" => rules.format = Some(Format::Uuid),
                    "byte" => rules.format = Some(Format::Base64),
                    "int32" => narrow(i32::MIN.into(), i32::MAX.into()),
                    "int64" => narrow(i64::MIN as f64, i64::MAX as f64),
                    other => panic!("the table has the unknown format {other}"),
                },
                "items" => rules.items = Some(self.schema(value)),
                "uniqueItems" => rules.unique_items = value.as_bool() == Some(true),
                "properties" => {
                    rules
                        .properties
                        .extend(value.members().map(|(name, facts)| Property {
                            name: plain(name),
                            schema: self.schema(facts),
                            required: false,
                        }));
                }
                "required" => rules.required = value.items().map(name).collect(),
                "additionalProperties" => rules.map_values = Some(self.schema(value)),
                "allOf" => rules.all_of = self.schemas(value),
                "anyOf" => rules.any_of = self.schemas(value),
                "oneOf" => rules.one_of = self.schemas(value),
                "not" => rules.not = Some(self.schema(value)),
                "textForm" => rules.text_form = Some(name(value)),
                other => panic!("the table has the unknown keyword {other}"),
            }
        }
        rules.is_composed = rules.not.is_some() || rules.parts().next().is_some();
        rules.properties.sort_by_key(Property::order);
        for property in &mut rules.properties {
            property.required = rules.required.contains(&property.name);
        }
        rules
    }

    fn resource(&mut self, index: usize, line: &'static str) -> Resource {
        let (service, rest) = word(line);
        let (template, facts) = word(rest);
        let facts = Json::new(facts);
        let api = Api::ALL
            .into_iter()
            .find(|api| api.service_name() == service);
        let names = template
            .split('/')
            .filter_map(|s| s.strip_prefix('{')?.strip_suffix('}'));
        Resource {
            index,
            api: api.expect("the table names a known service"),
            template: template.into(),
            variables: names
                .zip(facts.items_at("variables"))
                .map(|(name, facts)| Variable {
                    name,
                    schema: self.schema(facts),
                })
                .collect(),
            operations: Vec::new(),
            document: facts.get("document").map(|facts| self.schema(facts)),
        }
    }

    fn operation(&mut self, index: usize, method: Method, line: &'static str) -> Operation {
        let (operation_id, facts) = word(line);
        let facts = Json::new(facts);
        let members_at = |key| facts.get(key).unwrap_or(Json::NULL).members();
        let [required, exploded, lenient] = ["required", "exploded", "lenient"]
            .map(|flag| facts.items_at(flag).map(name).collect::<Vec<_>>());
        Operation {
            index,
            name: operation_id.into(),
            method,
            query: members_at("query")
                .map(|(name, facts)| Parameter {
                    required: required.contains(&&*name),
                    exploded: exploded.contains(&&*name),
                    lenient: lenient.contains(&&*name),
                    schema: self.schema(facts),
                    name: plain(name),
                })
                .collect(),
            bodies: members_at("bodies")
                .map(|(media_type, facts)| Body {
                    media_type: media_type.into(),
                    schema: (!facts.is_null()).then(|| self.schema(facts)),
                })
                .collect(),
            statuses: facts
                .items_at("statuses")
                .filter_map(|s| s.text().parse().ok())
                .collect(),
            cacheable: facts.is_true("cacheable"),
            scopes: facts
                .items_at("scopes")
                .map(|scopes| name(scopes).split(' ').map(String::from).collect())
                .collect(),
        }
    }
}
