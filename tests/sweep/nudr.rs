//! Takes every resource of Nudr through its life: written, read, patched, read again after a
//! crash, and deleted.

use std::collections::BTreeMap;

use nudra_testkit::openapi::{self, Operation, Schema};
use nudra_testkit::{Response, Value, encode, json};

use crate::bad_input;
use crate::documents::{self, DEVICE, EXTERNAL_GROUP, ID, SHARED_DATA, SUPI};
use crate::session::{Session, body, operation};

const KEYS: &str =
    "/nudr-dr/v2/subscription-data/{ueId}/authentication-data/authentication-subscription";

/// Resources that are assembled on reading, other than lists of their children. Each is given by
/// the end of its template, with the end of that of a document which it must show.
const VIEWS: [(&str, &str); 8] = [
    ("/subscription-data/{ueId}", "/context-data/amf-3gpp-access"),
    ("/provisioned-data", "/provisioned-data/am-data"),
    ("/context-data", "/context-data/amf-3gpp-access"),
    ("/ue-update-confirmation-data", "/sor-data"),
    ("/5g-vn-groups/internal", "/5g-vn-groups/{externalGroupId}"),
    (
        "/mbs-group-membership/internal",
        "/mbs-group-membership/{externalGroupId}",
    ),
    ("/policy-data/ues/{ueId}", "/policy-data/ues/{ueId}/am-data"),
    ("/aiot-device-profile-data", "/{aiotDevPermId}"),
];

/// Resources that are worked out from other data, and show no document whole.
const DERIVED: [&str; 3] = ["/context-data/location", "/nf-group-ids", "/routing-ids"];

struct Document {
    /// The operation that stored it, or its GET if it was provisioned.
    creator: &'static Operation,
    schema: Schema,
    path: String,
    value: Value,
}

struct Sweep<'a> {
    session: &'a mut Session,
    /// By template.
    documents: BTreeMap<&'static str, Document>,
}

fn operations(method: &str) -> impl DoubleEndedIterator<Item = &'static Operation> {
    openapi::operations()
        .iter()
        .filter(move |one| crate::is_nudr(one) && one.method == method)
}

/// The template of a collection's items.
fn item_of(collection: &str) -> Option<&'static str> {
    let mut templates = openapi::operations()
        .iter()
        .map(|one| one.template.as_str());
    templates.find(|template| {
        template
            .rsplit_once("/{")
            .is_some_and(|(parent, id)| parent == collection && !id.contains('/'))
    })
}

pub fn sweep(session: &mut Session) {
    let mut sweep = Sweep {
        session,
        documents: BTreeMap::new(),
    };
    sweep.provision(operation("GET", KEYS).unwrap());
    // Subscriptions come first, so that they hear of the rest.
    operations("POST").for_each(|post| sweep.post(post));
    for get in operations("GET").filter(|get| is_provisioned(&get.template)) {
        sweep.provision(get);
    }
    sweep.provision_nf_group();
    operations("PUT").for_each(|put| sweep.put(put));
    sweep.read_all();
    for get in operations("GET") {
        let target = sweep.target(get);
        sweep.session.try_parameters(get, &target);
    }
    if sweep.session.is_minimal() {
        let notified = |post: &&Operation| !post.template.contains("/{");
        operations("POST")
            .filter(notified)
            .for_each(|post| sweep.session.await_callback(post));
    }

    operations("PATCH").for_each(|patch| sweep.patch(patch));
    let patched = sweep.read_all();
    for operation in openapi::operations()
        .iter()
        .filter(|one| crate::is_nudr(one))
    {
        let target = sweep.target(operation);
        bad_input::sweep(sweep.session, operation, &target);
    }
    // A listed item's `resUri` has the port, which the restart changes.
    let old_origin = sweep.session.server.sbi().origin();
    sweep.session.server.kill();
    sweep.session.server.restart();
    let new_origin = sweep.session.server.sbi().origin();
    for (before, after) in patched.iter().zip(sweep.read_all()) {
        let is_same = before.text().replace(&old_origin, &new_origin) == after.text()
            && before.header("etag") == after.header("etag");
        sweep
            .session
            .demand(is_same, "changed by bad input or a restart", &after);
    }

    // Children go before their parents, which would take them along.
    let mut deletes: Vec<_> = operations("DELETE").collect();
    deletes.sort_by_key(|delete| std::cmp::Reverse(delete.template.len()));
    deletes.into_iter().for_each(|delete| sweep.delete(delete));
}

/// Whether this is a document that the SBI cannot create.
fn is_provisioned(template: &str) -> bool {
    let is_item = template.ends_with('}');
    let parent = template.rsplit_once('/').map_or("", |(parent, _)| parent);
    let is_written =
        operation("PUT", template).is_some() || is_item && operation("POST", parent).is_some();
    let is_collection = item_of(template).is_some() && !template.ends_with("/sm-data");
    let mut assembled = VIEWS.iter().map(|(view, _)| view).chain(&DERIVED);
    !is_written && !is_collection && !assembled.any(|end| template.ends_with(end))
}

/// The value of a parameter without which a request would be refused or would find nothing.
fn needed(operation: &Operation, name: &str) -> Option<&'static str> {
    let is_required = operation
        .query
        .iter()
        .any(|one| one.name == name && one.required);
    match name {
        "ext-group-id" => Some(EXTERNAL_GROUP),
        "ue-id-ind" | "delete-all-nfs" => Some("true"),
        "supis" | "supi" if operation.template.contains("/influenceData") => Some(SUPI),
        _ if !is_required => None,
        "ue-id" | "subscriberId" => Some(SUPI),
        "shared-data-ids" => Some(SHARED_DATA),
        "context-dataset-names" => Some("AMF_3GPP,SMF_REG"),
        "single-nssai" => Some(r#"{"sst":1}"#),
        "internal-group-ids" => Some("0000abcd-001-01-01,0000abcd-001-01-02"),
        "requester-aiot-devices-id" => Some(DEVICE),
        "supported-features" => Some("0"),
        "nf-type" => Some("UDM"),
        _ => Some(ID),
    }
}

impl Sweep<'_> {
    fn path(&self, template: &str) -> String {
        if let Some(document) = self.documents.get(template) {
            return document.path.clone();
        }
        let Some((parent, last)) = template.rsplit_once('/') else {
            return String::new();
        };
        let name = last
            .strip_prefix('{')
            .and_then(|rest| rest.strip_suffix('}'));
        let segment = name.map_or(last.into(), |name| encode(documents::variable(name)));
        format!("{}/{segment}", self.path(parent))
    }

    fn target(&self, operation: &Operation) -> String {
        let pair = |name| Some(format!("{name}={}", encode(needed(operation, name)?)));
        let query: Vec<_> = operation
            .query
            .iter()
            .filter_map(|one| pair(one.name))
            .collect();
        let separator = if query.is_empty() { "" } else { "?" };
        format!(
            "{}{separator}{}",
            self.path(&operation.template),
            query.join("&")
        )
    }

    fn provision(&mut self, get: &'static Operation) {
        let schema = get.answer(200).unwrap();
        let value = documents::make(self.session, get, &schema);
        let path = self.path(&get.template);
        let response = self.session.server.admin().put(&path, &value);
        self.session
            .demand(response.is_success(), "provisioning failed", &response);
        self.documents.insert(
            &get.template,
            Document {
                creator: get,
                schema,
                path,
                value,
            },
        );
    }

    fn provision_nf_group(&mut self) {
        let range = json!({"start": "001010000000000", "end": "001010000000009"});
        let group = json!({"supiRanges": [range], "routingIndicators": ["12"]});
        let response = self
            .session
            .server
            .admin()
            .put(format!("/nf-groups/UDM/{ID}"), &group);
        self.session
            .demand(response.is_success(), "provisioning failed", &response);
    }

    fn post(&mut self, post: &'static Operation) {
        let schema = post.body.clone().unwrap().1;
        let value = documents::make(self.session, post, &schema);
        let request = self.session.request(post, &self.target(post)).json(&value);
        let response = self.session.expect(&[201], request);
        if response.status == 201 && response.header("location").is_some() {
            self.check_document(&response, &value);
            let document = Document {
                creator: post,
                schema,
                path: response.location(),
                value,
            };
            self.documents
                .insert(item_of(&post.template).unwrap(), document);
        }
    }

    fn put(&mut self, put: &'static Operation) {
        let earlier = self.documents.get(&*put.template);
        let creator = earlier.map_or(put, |document| document.creator);
        let statuses: &[u16] = match earlier {
            Some(_) => &[200, 204],
            None if put.answer(201).is_some() => &[201],
            None => &[204],
        };
        let schema = put.body.clone().unwrap().1;
        let value = documents::make(self.session, creator, &schema);
        let path = self.path(&put.template);
        let response = self
            .session
            .expect(statuses, self.session.request(put, &path).json(&value));
        if matches!(response.status, 200 | 201) {
            self.check_document(&response, &value);
        }
        if response.status == 201 {
            let has_location = response.header("location").is_some();
            self.session.demand(has_location, "no Location", &response);
        }
        self.documents.insert(
            &put.template,
            Document {
                creator,
                schema,
                path,
                value,
            },
        );
    }

    fn patch(&mut self, patch: &'static Operation) {
        let target = self.target(patch);
        let is_bulk = !self.documents.contains_key(&*patch.template);
        let template = if is_bulk {
            item_of(&patch.template)
        } else {
            Some(&*patch.template)
        };
        let Some(document) = template.and_then(|template| self.documents.get_mut(template)) else {
            return;
        };
        let Document {
            creator,
            schema,
            value,
            ..
        } = &*document;
        let (mut changes, result) = documents::change(self.session, creator, patch, schema, value);
        let (media_type, patch_schema) = patch.body.as_ref().unwrap();
        if is_bulk {
            changes[0]["path"] =
                format!("/{DEVICE}{}", changes[0]["path"].as_str().unwrap()).into();
        } else if patch_schema.name() == Some("PatchItem") {
            changes = changes[0].take();
        }
        let request = self
            .session
            .request(patch, &target)
            .body(media_type, changes.to_string());
        if self.session.expect(&[200, 204], request).is_success() {
            document.value = result;
        }
    }

    fn delete(&mut self, delete: &'static Operation) {
        let mut template = delete.template.as_str();
        if let Some(post) = operation("POST", template) {
            self.post(post);
            template = item_of(template).unwrap();
        }
        self.session
            .expect(&[204], self.session.request(delete, &self.target(delete)));
        let response = self.session.server.admin().get(self.path(template));
        self.session
            .demand(response.status == 404, "not deleted", &response);
    }

    /// Reads every resource, and checks that it shows what was written.
    fn read_all(&mut self) -> Vec<Response> {
        let mut responses = Vec::new();
        for get in operations("GET") {
            let response = self
                .session
                .expect(&[200], self.session.request(get, &self.target(get)));
            if response.status == 200 {
                let shows = self.shows_what_was_written(&get.template, &body(&response));
                self.session
                    .demand(shows, "not what was written", &response);
            }
            responses.push(response);
        }
        for (template, document) in &self.documents {
            if operation("GET", template).is_none() {
                let response = self.session.server.admin().get(&document.path);
                let is_same = documents::is_same(&body(&response), &document.value);
                self.session
                    .demand(is_same, "not what was written", &response);
                responses.push(response);
            }
        }
        responses
    }

    fn shows_what_was_written(&self, template: &str, read: &Value) -> bool {
        let written = |end: &str| {
            let found = self
                .documents
                .iter()
                .find(|(template, _)| template.ends_with(end));
            found.map_or(&Value::Null, |(_, document)| &document.value)
        };
        match DERIVED.iter().position(|end| template.ends_with(end)) {
            _ if self.documents.contains_key(template) => {
                documents::is_same(read, written(template))
            }
            Some(0) => documents::holds(read, &written("/amf-3gpp-access")["amfInstanceId"]),
            Some(1) => *read == json!({"UDM": ID}),
            Some(_) => *read == json!({"routingIndicators": ["12"]}),
            None => {
                let view = VIEWS.iter().find(|(view, _)| template.ends_with(view));
                let source = view
                    .map(|&(_, source)| source)
                    .or_else(|| item_of(template));
                documents::holds(read, written(source.expect("every resource is known")))
            }
        }
    }

    fn check_document(&mut self, response: &Response, written: &Value) {
        let is_same = documents::is_same(&body(response), written);
        self.session
            .demand(is_same, format!("not the body {written}"), response);
    }
}
