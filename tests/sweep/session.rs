//! One server under the sweep. Faults are gathered, so that one run shows them all.

use std::collections::{BTreeSet, HashSet};
use std::fmt::Display;
use std::time::Instant;

use nudra_testkit::openapi::{self, Examples, Operation, Parameter, Schema};
use nudra_testkit::{Listener, PATIENCE, Received, Request, Response, Server, Value, encode};

pub struct Session {
    pub server: Server,
    round: u64,
    /// Every URI in what the sweep stores leads here.
    listener: Listener,
    examples_made: u64,
    succeeded: HashSet<&'static str>,
    faults: BTreeSet<String>,
}

impl Session {
    pub fn start(round: u64) -> Self {
        Self {
            server: Server::builder(env!("CARGO_BIN_EXE_nudra")).start(),
            round,
            listener: Listener::start(),
            examples_made: 0,
            succeeded: HashSet::new(),
            faults: BTreeSet::new(),
        }
    }

    pub fn is_minimal(&self) -> bool {
        self.round == 0
    }

    /// A callback URI for what `operation` stores. Each example gets another.
    pub fn callback(&self, operation: &Operation) -> String {
        self.listener.uri(&format!(
            "/{}/{}",
            encode(operation.name),
            self.examples_made
        ))
    }

    pub fn example(&mut self, operation: &Operation, schema: &Schema) -> Value {
        self.example_with(if self.is_minimal() { 0.0 } else { 0.7 }, operation, schema)
    }

    pub fn example_with(&mut self, optional: f64, operation: &Operation, schema: &Schema) -> Value {
        self.examples_made += 1;
        let examples = Examples::new(self.round << 32 | self.examples_made);
        examples
            .with_optional(optional)
            .with_uri(self.callback(operation))
            .of(schema)
    }

    pub fn request(&self, operation: &Operation, target: &str) -> Request {
        self.server.sbi().request(&operation.method, target)
    }

    /// Sends a request on the SBI, and checks the answer against its operation.
    pub fn send(&mut self, request: Request) -> Response {
        let response = request.send();
        let operation = openapi::operation(&response.method, &response.target);
        let operation = operation.expect("the sweep sends defined operations");
        let outcome = operation.check_response(&response);
        if outcome.is_ok() && response.is_success() {
            self.succeeded.insert(operation.name);
        }
        self.note(outcome);
        response
    }

    /// Likewise, and demands one of these statuses.
    pub fn expect(&mut self, statuses: &[u16], request: Request) -> Response {
        let response = self.send(request);
        self.demand(
            statuses.contains(&response.status),
            format!("not {statuses:?}"),
            &response,
        );
        response
    }

    pub fn demand(&mut self, holds: bool, fault: impl Display, response: &Response) {
        self.note(
            holds
                .then_some(())
                .ok_or_else(|| format!("{fault:.1500}: {response}")),
        );
    }

    pub fn note(&mut self, outcome: Result<(), String>) {
        self.faults.extend(outcome.err());
    }

    /// Sends the GET with a valid value for each optional parameter in turn. It may match nothing.
    pub fn try_parameters(&mut self, get: &Operation, target: &str) {
        // What `fields` leaves of a document need not fit its schema.
        let is_tried = |parameter: &&Parameter| {
            parameter.name != "fields" && !target.contains(&format!("{}=", parameter.name))
        };
        for parameter in get.query.iter().filter(is_tried) {
            let mut value = self.example_with(0.0, get, &parameter.schema);
            let mut target = target;
            match parameter.name {
                "filter" => value = crate::nudsf::filter(),
                // It excludes the search's own filter (TS 29.598 §6.1.3.2.3.1).
                "tag-count-filter" => {
                    value["tag"] = crate::nudsf::TAG.into();
                    target = target.split('?').next().unwrap();
                }
                "limit-range" | "max-payload-size" => value = 1000.into(),
                _ => {}
            }
            let request = self
                .request(get, target)
                .query(parameter.name, text(parameter, &value));
            self.expect(&[200, 204, 404], request);
        }
    }

    /// Waits until what `operation` stored has been called back.
    pub fn await_callback(&mut self, operation: &Operation) {
        let started = Instant::now();
        while !self
            .listener
            .received()
            .iter()
            .any(|call| is_caused_by(call, operation))
        {
            if started.elapsed() > PATIENCE / 3 {
                return self.note(Err(format!("{} led to no notification", operation.name)));
            }
            std::thread::sleep(std::time::Duration::from_millis(10));
        }
    }

    /// Checks the notifications, demands a success of each operation that `is_swept`, and counts
    /// those. Panics if there was any fault.
    pub fn finish(mut self, is_swept: impl Fn(&Operation) -> bool) -> usize {
        for call in self.listener.received() {
            let cause = openapi::operations()
                .iter()
                .find(|one| is_caused_by(&call, one));
            self.note(cause.map_or(Err(format!("a stray {call}")), |one| {
                one.check_callback(&call)
            }));
        }
        let swept: Vec<_> = openapi::operations()
            .iter()
            .filter(|one| is_swept(one))
            .collect();
        for Operation {
            name,
            method,
            template,
            ..
        } in &swept
        {
            if !self.succeeded.contains(name) {
                self.note(Err(format!("no valid 2xx from {method} {template}")));
            }
        }
        let faults: Vec<_> = self.faults.iter().map(String::as_str).collect();
        let count = faults.len();
        let round = self.round;
        assert!(
            count == 0,
            "{count} faults in round {round}:\n{}",
            faults.join("\n")
        );
        swept.len()
    }
}

fn is_caused_by(call: &Received, operation: &Operation) -> bool {
    call.path.split('/').nth(1) == Some(&encode(operation.name))
}

/// A parameter's value as it stands in a query.
fn text(parameter: &Parameter, value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Array(items) if !parameter.is_json => items
            .iter()
            .map(|item| text(parameter, item))
            .collect::<Vec<_>>()
            .join(","),
        other => other.to_string(),
    }
}

/// The operation on a template, if there is one.
pub fn operation(method: &str, template: &str) -> Option<&'static Operation> {
    openapi::operations()
        .iter()
        .find(|one| one.method == method && one.template == template)
}

/// The body as JSON, or null: what else it is has been noted when it came.
pub fn body(response: &Response) -> Value {
    serde_json::from_slice(&response.body).unwrap_or_default()
}
