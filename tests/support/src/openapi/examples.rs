//! Seeded, valid instances of any schema.

use base64::Engine;
use fastrand::Rng;
use regex_syntax::hir::{Class, Hir, HirKind};
use serde_json::{Map, Value, json};

use super::{Schema, files, items, members, validator};

/// A guess at a schema with `oneOf` or `not` may be wrong. So many are made before giving up.
const ATTEMPTS_MAX: usize = 500;

/// Deeper down, objects get their required members only. This also ends recursive types.
const OPTIONAL_DEPTH_MAX: i32 = 7;

pub struct Examples {
    rng: Rng,
    optional_share: f64,
    uri: String,
}

impl Examples {
    pub fn new(seed: u64) -> Self {
        // A URI without a host, so that no example leads to a call by accident.
        Self {
            rng: Rng::with_seed(seed),
            optional_share: 0.0,
            uri: "urn:example:unset".into(),
        }
    }

    /// Includes this share of the optional members at the top, and fewer further down.
    pub fn with_optional(self, optional_share: f64) -> Self {
        Self {
            optional_share,
            ..self
        }
    }

    /// Uses this wherever a URI is wanted.
    pub fn with_uri(self, uri: impl Into<String>) -> Self {
        Self {
            uri: uri.into(),
            ..self
        }
    }

    /// Times lie years ahead, so that nothing made from an example expires.
    pub fn of(&mut self, schema: &Schema) -> Value {
        self.value(&schema.0, 0)
    }

    fn value(&mut self, schema: &Value, depth: i32) -> Value {
        if schema["$ref"]
            .as_str()
            .is_some_and(|name| name.ends_with("/Uri"))
        {
            return self.uri.as_str().into();
        }
        let keywords = files::follow(schema);
        let is_tricky = ["allOf", "oneOf", "not", "uniqueItems", "maxLength"];
        let is_tricky = is_tricky
            .iter()
            .any(|keyword| keywords.get(keyword).is_some())
            || keywords.get("anyOf").is_some() && keywords.get("type").is_some();
        for _ in 0..ATTEMPTS_MAX {
            let mut plan = Plan::default();
            self.plan(&mut plan, keywords);
            let guess = self.guess(&plan, depth);
            if !is_tricky || validator::check(schema, &guess).is_ok() {
                return guess;
            }
        }
        panic!("found no example of {schema}")
    }

    /// Gathers the schemas that the value must fit, choosing among alternatives.
    fn plan<'a>(&mut self, plan: &mut Plan<'a>, schema: &'a Value) {
        let schema = files::follow(schema);
        plan.parts.push(schema);
        plan.avoided
            .extend(self.rng.choice(items(&schema["not"]["required"])));
        for part in items(&schema["allOf"]) {
            self.plan(plan, part);
        }
        for alternatives in [items(&schema["anyOf"]), items(&schema["oneOf"])] {
            // The known values of an open enumeration, and anything rather than null.
            let is_first_best = alternatives
                .first()
                .is_some_and(|one| one["enum"].is_array());
            let is_null = |one: &&Value| files::follow(one)["enum"] == json!([null]);
            let eligible = alternatives
                .iter()
                .take(if is_first_best { 1 } else { usize::MAX });
            let eligible: Vec<&Value> = eligible.filter(|one| !is_null(one)).collect();
            if let Some(chosen) = self.rng.choice(eligible) {
                self.plan(plan, chosen);
            }
        }
        for rival in items(&schema["oneOf"]) {
            let rivals = items(&rival["anyOf"]).iter().chain([rival]);
            plan.avoided
                .extend(rivals.flat_map(|rival| items(&rival["required"])));
        }
    }

    fn guess(&mut self, plan: &Plan, depth: i32) -> Value {
        if let Some(constant) = self.rng.choice(items(plan.get("enum"))) {
            return constant.clone();
        }
        let least = |keyword| plan.get(keyword).as_u64().unwrap_or(1).max(1);
        match plan.get("type").as_str() {
            Some("boolean") => self.rng.bool().into(),
            Some("integer" | "number") => {
                let low = plan.get("minimum").as_f64().unwrap_or(0.0).ceil() as i64;
                let high = plan
                    .get("maximum")
                    .as_f64()
                    .map_or(i64::MAX, |high| high as i64);
                self.rng.i64(low.min(high)..=high.min(low + 1000)).into()
            }
            Some("array") => (0..least("minItems"))
                .map(|_| self.value(plan.get("items"), depth + 1))
                .collect(),
            Some("object") => self.object(plan, least("minProperties"), depth).into(),
            None if plan.get("properties").is_object() => self.object(plan, 0, depth).into(),
            _ => self.string(plan).into(),
        }
    }

    fn object(&mut self, plan: &Plan, map_size: u64, depth: i32) -> Map<String, Value> {
        let required: Vec<_> = plan
            .parts
            .iter()
            .flat_map(|part| items(&part["required"]))
            .collect();
        let share = if depth < OPTIONAL_DEPTH_MAX {
            self.optional_share * 0.7f64.powi(depth)
        } else {
            0.0
        };
        let mut object = Map::new();
        for (name, member) in plan
            .parts
            .iter()
            .flat_map(|part| members(&part["properties"]))
        {
            let is_in = |names: &[&Value]| names.iter().any(|listed| *listed == name);
            if is_in(&required) || !is_in(&plan.avoided) && self.rng.f64() < share {
                object.insert(name.clone(), self.value(member, depth + 1));
            }
        }
        let values = plan.get("additionalProperties");
        for _ in (0..map_size).filter(|_| values.is_object()) {
            object.insert(self.rng.u32(1..).to_string(), self.value(values, depth + 1));
        }
        object
    }

    fn string(&mut self, plan: &Plan) -> String {
        let rng = &mut self.rng;
        match (plan.get("pattern").as_str(), plan.get("format").as_str()) {
            (Some(pattern), _) => {
                // An identity lists its usual form first, and then admits anything.
                let usual = pattern.split_once('|').filter(|_| pattern.contains("|.+"));
                let pattern = usual.map_or(pattern.into(), |(first, _)| format!("{first})"));
                spell(
                    rng,
                    &regex_syntax::parse(&pattern).expect("3GPP's patterns parse"),
                )
            }
            (_, Some("date-time")) => format!("2090-01-{:02}T12:00:00Z", rng.u8(1..=31)),
            (_, Some("uuid")) => format!("{:08x}-0000-4000-8000-00000000cafe", rng.u32(..)),
            (_, Some("byte")) => base64::engine::general_purpose::STANDARD
                .encode(rng.u32(100_000..1_000_000).to_string()),
            _ => (0..plan.get("maxLength").as_u64().unwrap_or(8).min(8))
                .map(|_| rng.lowercase())
                .collect(),
        }
    }
}

#[derive(Default)]
struct Plan<'a> {
    parts: Vec<&'a Value>,
    /// Members to leave out unless they are required.
    avoided: Vec<&'a Value>,
}

impl Plan<'_> {
    fn get(&self, keyword: &str) -> &Value {
        self.parts
            .iter()
            .find_map(|part| part.get(keyword))
            .unwrap_or(&Value::Null)
    }
}

/// A string that the expression matches.
fn spell(rng: &mut Rng, expression: &Hir) -> String {
    match expression.kind() {
        HirKind::Empty | HirKind::Look(_) => String::new(),
        HirKind::Literal(literal) => String::from_utf8_lossy(&literal.0).into(),
        HirKind::Class(Class::Unicode(class)) => {
            let is_in = |c: &char| {
                class
                    .iter()
                    .any(|range| (range.start()..=range.end()).contains(c))
            };
            let plain: Vec<char> = ('0'..='9').chain('a'..='z').filter(is_in).collect();
            rng.choice(plain)
                .unwrap_or(class.ranges()[0].start())
                .into()
        }
        HirKind::Class(Class::Bytes(class)) => char::from(class.ranges()[0].start()).into(),
        HirKind::Repetition(repetition) => {
            let most = repetition.max.unwrap_or(u32::MAX).min(repetition.min + 4);
            (0..rng.u32(repetition.min..=most))
                .map(|_| spell(rng, &repetition.sub))
                .collect()
        }
        HirKind::Capture(group) => spell(rng, &group.sub),
        HirKind::Concat(parts) => parts.iter().map(|part| spell(rng, part)).collect(),
        HirKind::Alternation(alternatives) => {
            let chosen = &alternatives[rng.usize(..alternatives.len())];
            spell(rng, chosen)
        }
    }
}
