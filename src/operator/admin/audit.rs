//! The audit line of a change, a read of keys or a refusal of access. It names fields, and never
//! shows their values.

use http::header::LOCATION;
use http::request::Parts;
use http::{Method, Response};
use nudra_net::Peer;
use serde_json::{Map, Value};

use super::provisioning;
use super::routes::{Body, target};
use crate::base::message::{Answer, Headers, Incoming, JSON_PATCH, hide_secrets};
use crate::base::node::Node;
use crate::interfaces::sbi;
use crate::operator::provisioning::request::REMOVABLE;

/// A longer list of fields is cut short.
const FIELDS_BYTES_MAX: usize = 1024;

/// What the handling of a request finds out for its line.
#[derive(Default)]
pub struct Entry {
    pub has_token: bool,
    /// It has a line even though it changes nothing.
    pub is_sensitive: bool,
    fields: Vec<String>,
}

impl Entry {
    /// Call it before a subscriber or a profile is changed. Keys cannot be read back here, and
    /// a range is not read, so of those every field that is given counts.
    pub fn note_provisioning(&mut self, node: &'static Node, request: &Parts, body: &[u8]) {
        let Some(mut new) = parse_change(request.method.as_str(), body) else {
            return;
        };
        let path = request.uri.path();
        let is_profile = path.starts_with("/profiles");
        // Most of a subscriber's null members are not given, and `supi` only says who is meant.
        if !is_profile && let Value::Object(members) = &mut new {
            members.retain(|name, value| {
                name != "supi" && (!value.is_null() || REMOVABLE.contains(&&**name))
            });
        }
        let is_one = request.method != Method::POST
            && path.trim_end_matches('/') != "/subscribers"
            && !target(request).contains("count=");
        let old = is_one.then(|| provisioning::serve(node, "GET", path, &[]).ok());
        let old = old.flatten().map(json_of).unwrap_or_default();
        self.compare("", &old, &new, is_profile);
        // Where nothing was read, a removal does not show as a difference.
        let removed = REMOVABLE
            .iter()
            .filter(|name| !is_one && new.get(name) == Some(&Value::Null));
        self.fields.extend(removed.map(|name| name.to_string()));
    }

    /// Call it before a document is changed.
    pub async fn note_document(&mut self, node: &'static Node, request: &Incoming<'_>) {
        let Some(new) = parse_change(request.method, request.body) else {
            return;
        };
        if request.media_type(&[JSON_PATCH]).is_ok() {
            return self.list_operations(&new);
        }
        let read = Incoming {
            method: "GET",
            headers: Headers::default(),
            body: &[],
            ..*request
        };
        let old = match request.method {
            "POST" => Value::Null,
            _ => json_of(sbi::dispatch_and_wait(node, &read).await.1),
        };
        self.compare("", &old, &new, request.method == "PUT");
    }

    fn list_operations(&mut self, patch: &Value) {
        for operation in patch.as_array().into_iter().flatten() {
            let members: &[_] = match operation["op"].as_str() {
                Some("test") => &[],
                Some("move") => &["from", "path"],
                _ => &["path"],
            };
            let pointers = members.iter().filter_map(|name| operation[name].as_str());
            pointers.for_each(|pointer| self.add(pointer));
        }
    }

    /// With `is_whole`, what `new` leaves out is removed; otherwise it stays.
    fn compare(&mut self, pointer: &str, old: &Value, new: &Value, is_whole: bool) {
        match (old, new) {
            _ if old == new => {}
            (Value::Object(old), Value::Object(new)) => {
                for (name, value) in new {
                    let before = old.get(name).unwrap_or(&Value::Null);
                    self.compare(&format!("{pointer}/{name}"), before, value, is_whole);
                }
                for name in old
                    .keys()
                    .filter(|name| is_whole && !new.contains_key(*name))
                {
                    self.add(&format!("{pointer}/{name}"));
                }
            }
            (Value::Array(old), Value::Array(new))
                if old.len() == new.len() && new[0].is_object() =>
            {
                for (index, (old, new)) in old.iter().zip(new).enumerate() {
                    self.compare(&format!("{pointer}/{index}"), old, new, true);
                }
            }
            (_, Value::Object(_)) if pointer.is_empty() => {
                self.compare(pointer, &Map::new().into(), new, is_whole);
            }
            _ => self.add(pointer),
        }
    }

    /// The whole document is `*`.
    fn add(&mut self, pointer: &str) {
        if self.fields.len() < FIELDS_BYTES_MAX {
            self.fields
                .push(hide_secrets(pointer.strip_prefix('/').unwrap_or("*")));
        }
    }

    pub fn log(&self, peer: &Peer, request: &Parts, response: &Response<Body>) {
        let status = response.status();
        if request.method.is_safe() && !self.is_sensitive && !matches!(status.as_u16(), 401 | 403) {
            return;
        }
        let unnamed = if self.has_token {
            "admin token"
        } else {
            "anonymous"
        };
        let location = response.headers().get(LOCATION);
        let mut fields = self.fields.join(",");
        if fields.len() > FIELDS_BYTES_MAX {
            fields.replace_range(fields.floor_char_boundary(FIELDS_BYTES_MAX).., "...");
        }
        tracing::info!(
            target: "audit",
            %peer,
            who = peer.name().unwrap_or(unnamed),
            method = request.method.as_str(),
            path = hide_secrets(target(request)),
            status = status.as_u16(),
            created = location.and_then(|location| location.to_str().ok()),
            fields = (status.is_success() && !fields.is_empty()).then_some(fields),
            "admin request"
        );
    }
}

fn parse_change(method: &str, body: &[u8]) -> Option<Value> {
    let is_change = matches!(method, "PUT" | "PATCH" | "POST");
    is_change
        .then(|| serde_json::from_slice(body).ok())
        .flatten()
}

/// Null unless the answer has what was asked for.
fn json_of(answer: Answer<'_>) -> Value {
    let found = serde_json::from_slice(&answer.body).ok();
    found.filter(|_| answer.status == 200).unwrap_or_default()
}
