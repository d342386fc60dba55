//! Takes every resource of Nudsf through its life.

use nudra_testkit::multipart::Part;
use nudra_testkit::openapi::{self, Operation};
use nudra_testkit::{Request, Response, Value, encode, json};

use crate::bad_input;
use crate::documents::{ID, variable};
use crate::session::{Session, body};

pub const TAG: &str = "colour";

const RECORDS: &str = "/nudsf-dr/v1/default/default/records";
const RECORD: &str = "/nudsf-dr/v1/default/default/records/sweep";
const META: &str = "/nudsf-dr/v1/default/default/records/sweep/meta";
const BLOCKS: &str = "/nudsf-dr/v1/default/default/records/sweep/blocks";
const BLOCK: &str = "/nudsf-dr/v1/default/default/records/sweep/blocks/sweep";
const SUBSCRIPTIONS: &str = "/nudsf-dr/v1/default/default/subs-to-notify";
const SUBSCRIPTION: &str = "/nudsf-dr/v1/default/default/subs-to-notify/sweep";
const META_SCHEMA: &str = "/nudsf-dr/v1/default/default/meta-schemas/sweep";
const TIMERS: &str = "/nudsf-timer/v1/default/default/timers";
const TIMER: &str = "/nudsf-timer/v1/default/default/timers/sweep";

/// Finds the sweep's record and its timer.
pub fn filter() -> Value {
    json!({"op": "EQ", "tag": TAG, "value": "red"})
}

struct Sweep<'a> {
    session: &'a mut Session,
    meta: Value,
    blocks: Vec<Part>,
    subscription: Value,
    meta_schema: Value,
    timer: Value,
}

fn put_of(path: &str) -> &'static Operation {
    openapi::operation("PUT", path).unwrap()
}

/// An example whose members are replaced by `fixed`, or removed where that has null.
fn example(session: &mut Session, path: &str, name: &str, fixed: Value) -> Value {
    let mut value = session.example(put_of(path), &openapi::schema(name));
    let members = value.as_object_mut().unwrap();
    members.extend(fixed.as_object().unwrap().clone());
    members.retain(|_, member| !member.is_null());
    value
}

pub fn sweep(session: &mut Session) {
    let tags = json!({TAG: ["red"]});
    let client = json!({"nfSetId": "set1.smfset.5gc.mnc001.mcc001"});
    let subscription = json!({
        "clientId": client,
        "subFilter": null,
        "supportedFeatures": null,
        // An example's `expiryNotification` needs it.
        "expiryCallbackReference": session.callback(put_of(SUBSCRIPTION)),
    });
    let timer = json!({"metaTags": tags, "timerId": null, "schemaId": null, "periodicRepetition": null, "repetitionCount": null});
    let mut sweep = Sweep {
        meta: example(session, RECORD, "RecordMeta", json!({"tags": tags})),
        blocks: vec![Part::new(
            "first",
            "application/octet-stream",
            (0..=255).collect::<Vec<u8>>(),
        )],
        subscription: example(
            session,
            SUBSCRIPTION,
            "NotificationSubscription",
            subscription,
        ),
        meta_schema: example(session, META_SCHEMA, "MetaSchema", json!({"schemaId": ID})),
        timer: example(session, TIMER, "Timer", timer),
        session,
    };
    sweep.write();
    sweep.read_all();
    sweep.patch();
    let patched = sweep.read_all();
    for operation in openapi::operations()
        .iter()
        .filter(|one| !crate::is_nudr(one))
    {
        let target = sweep.target(operation);
        if operation.method == "GET" {
            sweep.session.try_parameters(operation, &target);
        }
        bad_input::sweep(sweep.session, operation, &target);
    }
    sweep.session.server.kill();
    sweep.session.server.restart();
    for (before, after) in patched.iter().zip(sweep.read_all()) {
        let is_same = before.header("etag") == after.header("etag");
        sweep
            .session
            .demand(is_same, "changed by bad input or a restart", &after);
    }
    sweep.delete();
    sweep.let_a_timer_expire();
    sweep.session.await_callback(put_of(SUBSCRIPTION));
}

impl Sweep<'_> {
    fn request(&self, method: &str, target: &str) -> Request {
        self.session.server.sbi().request(method, target)
    }

    fn target(&self, operation: &Operation) -> String {
        let segments =
            operation
                .template
                .split('/')
                .map(|segment| match segment.strip_prefix('{') {
                    Some(name) => variable(name.trim_end_matches('}')),
                    None => segment,
                });
        let path = segments.collect::<Vec<_>>().join("/");
        match (&*operation.method, &*path) {
            (_, RECORDS | TIMERS) => format!("{path}?filter={}", encode(filter())),
            ("DELETE", SUBSCRIPTION) => {
                format!(
                    "{path}?client-id={}",
                    encode(&self.subscription["clientId"])
                )
            }
            _ => path,
        }
    }

    fn put_json(&mut self, path: &str, value: &Value) {
        self.session
            .expect(&[201], self.request("PUT", path).json(value));
    }

    fn put_record(&mut self, statuses: &[u16]) {
        let parts = [&[Part::meta(&self.meta)], &self.blocks[..]].concat();
        self.session
            .expect(statuses, self.request("PUT", RECORD).parts(&parts));
    }

    fn write(&mut self) {
        self.put_json(SUBSCRIPTION, &self.subscription.clone());
        self.put_json(META_SCHEMA, &self.meta_schema.clone());
        self.put_json(TIMER, &self.timer.clone());
        self.put_record(&[201]);
        self.put_record(&[204]);
        self.session.expect(
            &[201],
            self.request("PUT", BLOCK).body("text/plain", "second"),
        );
        self.blocks.push(Part::new(ID, "text/plain", "second"));
    }

    fn patch(&mut self) {
        let add = |path: &str, value: &Value| json!([{"op": "add", "path": path, "value": value}]);
        for (path, document, pointer, value) in [
            (META, &mut self.meta, "/tags", json!({TAG: ["red", "blue"]})),
            (
                TIMER,
                &mut self.timer,
                "/expires",
                json!("2089-01-01T00:00:00Z"),
            ),
            (
                SUBSCRIPTION,
                &mut self.subscription,
                "/expiry",
                json!("2089-01-01T00:00:00Z"),
            ),
        ] {
            let request = self.session.server.sbi().request("PATCH", path);
            self.session
                .expect(&[200, 204], request.json_patch(&add(pointer, &value)));
            document[&pointer[1..]] = value;
        }
        self.meta["tags"]["size"] = json!(["large"]);
        let patch = add("/meta/tags/size", &self.meta["tags"]["size"]).to_string();
        let parts = [Part::new("patch", "application/json-patch+json", patch)];
        self.session
            .expect(&[204], self.request("PATCH", RECORD).parts(&parts));
    }

    fn read_all(&mut self) -> Vec<Response> {
        let gets = openapi::operations()
            .iter()
            .filter(|one| one.method == "GET");
        let read = |get: &Operation| {
            let response = self
                .session
                .expect(&[200], self.request("GET", &self.target(get)));
            let shows = response.status != 200 || self.shows_what_was_written(&response);
            self.session
                .demand(shows, "not what was written", &response);
            response
        };
        gets.filter(|get| !crate::is_nudr(get)).map(read).collect()
    }

    fn shows_what_was_written(&self, response: &Response) -> bool {
        let read = body(response);
        let has_members = |read: &Value, written: &Value| {
            written.as_object().unwrap().iter().all(|(name, value)| {
                // The UDSF may grant an earlier one.
                read[name] == *value || name == "expiry" && read[name].is_string()
            })
        };
        let are_blocks = |parts: &[Part]| {
            let is_same = |a: &Part, b: &Part| {
                (a.id(), a.header("content-type"), &a.body)
                    == (b.id(), b.header("content-type"), &b.body)
            };
            parts.len() == self.blocks.len()
                && self
                    .blocks
                    .iter()
                    .all(|block| parts.iter().any(|part| is_same(part, block)))
        };
        match response.target.split('?').next().unwrap() {
            RECORDS => read["references"][0]
                .as_str()
                .is_some_and(|uri| uri.ends_with(RECORD)),
            RECORD => {
                let parts = response.parts();
                parts[0].json() == self.meta && are_blocks(&parts[1..])
            }
            META => read == self.meta,
            BLOCKS => are_blocks(&response.parts()),
            BLOCK => response.body == b"second" && response.media_type() == Some("text/plain"),
            SUBSCRIPTIONS => has_members(&read[0], &self.subscription),
            SUBSCRIPTION => has_members(&read, &self.subscription),
            META_SCHEMA => read == self.meta_schema,
            TIMERS => read["timerIds"] == json!([ID]),
            TIMER => has_members(&read, &self.timer),
            other => panic!("the sweep does not know {other}"),
        }
    }

    fn delete_at(&mut self, path: &str, gone: &str) {
        let target = self.target(openapi::operation("DELETE", path).unwrap());
        self.session
            .expect(&[200, 204], self.request("DELETE", &target));
        self.session.expect(&[404], self.request("GET", gone));
    }

    fn delete(&mut self) {
        [BLOCK, RECORD, TIMER]
            .into_iter()
            .for_each(|path| self.delete_at(path, path));
        self.put_record(&[201]);
        self.delete_at(RECORDS, RECORD);
        self.put_json(TIMER, &self.timer.clone());
        self.delete_at(TIMERS, TIMER);
        [SUBSCRIPTION, META_SCHEMA]
            .into_iter()
            .for_each(|path| self.delete_at(path, path));
    }

    fn let_a_timer_expire(&mut self) {
        let expires = jiff::Timestamp::now() + jiff::SignedDuration::from_secs(2);
        let callback = self.session.callback(put_of(TIMER));
        self.put_json(
            TIMER,
            &json!({"expires": expires.to_string(), "callbackReference": callback}),
        );
        self.session.await_callback(put_of(TIMER));
    }
}
