//! A running UDR with one subscriber, addressed by short paths.

use nudra_testkit::{Listener, Request, Response, Server, Value, json};

use crate::documents;

pub const UE: &str = "imsi-001010000000001";
pub const OTHER_UE: &str = "imsi-001010000000002";
pub const GPSI: &str = "msisdn-15550100";
pub const AUTHENTICATION: &str = "~/UE/authentication-data/authentication-subscription";
pub const AM_DATA: &str = "~/UE/00101/provisioned-data/am-data";
pub const SM_DATA: &str = "~/UE/00101/provisioned-data/sm-data";
pub const AMF: &str = "~/UE/context-data/amf-3gpp-access";
pub const SUBSCRIPTIONS: &str = "~/subs-to-notify";

/// Spells out a path: `~` is subscription data, the segment `UE` is [`UE`], and the API root of a
/// data set may be left out.
pub fn full(path: &str) -> String {
    let (path, query) = path.split_at(path.find('?').unwrap_or(path.len()));
    let segments = path.split('/').map(|segment| match segment {
        "~" => "/subscription-data",
        "UE" => UE,
        other => other,
    });
    let path = segments.collect::<Vec<_>>().join("/");
    let data_set = path.split('/').nth(1).unwrap_or_default();
    let root = if data_set.ends_with("-data") {
        "/nudr-dr/v2"
    } else {
        ""
    };
    format!("{root}{path}{query}")
}

/// A mask of supported features.
pub fn features(numbers: &[u32]) -> String {
    let mask: u128 = numbers.iter().map(|number| 1 << (number - 1)).sum();
    format!("{mask:x}")
}

/// `document` with the members of `more`.
pub fn with(mut document: Value, more: Value) -> Value {
    for (name, value) in more.as_object().unwrap() {
        document[name] = value.clone();
    }
    document
}

/// An object's names, sorted.
#[track_caller]
pub fn names(object: &Value) -> Vec<&str> {
    let members = object.as_object().expect("an object");
    let mut names: Vec<_> = members.keys().map(String::as_str).collect();
    names.sort_unstable();
    names
}

/// The strings that an array's items have at `pointer`, sorted.
#[track_caller]
pub fn each(array: &Value, pointer: &str) -> Vec<String> {
    let items = array.as_array().expect("an array").iter();
    let mut texts: Vec<_> = items
        .map(|item| item.pointer(pointer).unwrap().as_str().unwrap().to_owned())
        .collect();
    texts.sort_unstable();
    texts
}

/// A JSON Patch of one operation.
pub fn op(op: &str, path: &str, value: Value) -> Value {
    json!([{"op": op, "path": path, "value": value}])
}

pub fn id_of(location: &str) -> &str {
    location.rsplit('/').next().unwrap()
}

/// A subscription to subscription data.
pub fn data_subscription(consumer: &Listener, paths: &[&str]) -> Value {
    let uris: Vec<_> = paths.iter().map(|path| full(path)).collect();
    json!({"callbackReference": consumer.uri("/notify"), "monitoredResourceUris": uris})
}

/// A subscription to policy or exposure data.
pub fn uri_subscription(consumer: &Listener, paths: &[&str]) -> Value {
    let uris: Vec<_> = paths.iter().map(|path| full(path)).collect();
    json!({"notificationUri": consumer.uri("/notify"), "monitoredResourceUris": uris})
}

pub struct Udr {
    pub server: Server,
}

impl Udr {
    pub fn start() -> Self {
        Self::start_with(&[])
    }

    /// With more shards than workers, so that what belongs together rarely lies together.
    pub fn start_with(arguments: &[&str]) -> Self {
        let builder = Server::builder(env!("CARGO_BIN_EXE_nudra"));
        let server = builder
            .args(["--shards", "4", "--no-pin"])
            .args(arguments)
            .start();
        let udr = Self { server };
        udr.add_user(UE);
        udr
    }

    pub fn add_user(&self, supi: &str) {
        self.provision(
            &AUTHENTICATION.replace("UE", supi),
            documents::authentication(),
        );
    }

    pub fn request(&self, method: &str, path: &str) -> Request {
        self.server.sbi().request(method, full(path))
    }

    pub fn admin(&self, method: &str, path: &str) -> Request {
        self.server.admin().request(method, full(path))
    }

    #[track_caller]
    pub fn provision(&self, path: &str, document: Value) -> Value {
        self.admin("PUT", path)
            .json(&document)
            .send()
            .expect_success();
        document
    }

    #[track_caller]
    pub fn deprovision(&self, path: &str) {
        self.admin("DELETE", path).send().expect(204);
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Response {
        self.request("GET", path).send()
    }

    #[track_caller]
    pub fn read(&self, path: &str) -> Value {
        self.get(path).expect(200).json()
    }

    #[track_caller]
    pub fn expect_missing(&self, path: &str, cause: &str) {
        self.get(path).expect_problem(404, cause);
    }

    #[track_caller]
    pub fn expect_no_data(&self, path: &str) {
        self.expect_missing(path, "DATA_NOT_FOUND");
    }

    #[track_caller]
    pub fn put(&self, path: &str, document: &Value) -> Response {
        self.request("PUT", path).json(document).send()
    }

    #[track_caller]
    pub fn post(&self, path: &str, document: &Value) -> Response {
        self.request("POST", path).json(document).send()
    }

    /// Returns the path of what a POST has made.
    #[track_caller]
    pub fn create(&self, path: &str, document: &Value) -> String {
        self.post(path, document).expect(201).location()
    }

    #[track_caller]
    pub fn patch(&self, path: &str, patch: Value) -> Response {
        self.server.sbi().patch(full(path), &patch)
    }

    #[track_caller]
    pub fn merge(&self, path: &str, patch: Value) -> Response {
        self.server.sbi().merge_patch(full(path), &patch)
    }

    #[track_caller]
    pub fn delete(&self, path: &str) -> Response {
        self.request("DELETE", path).send()
    }

    /// A new consumer that is subscribed to these paths of subscription data.
    #[track_caller]
    pub fn watch(&self, paths: &[&str]) -> Listener {
        let consumer = Listener::start();
        self.create(SUBSCRIPTIONS, &data_subscription(&consumer, paths));
        consumer
    }

    /// The value of the sample whose name and labels end with `sample`.
    #[track_caller]
    pub fn metric(&self, sample: &str) -> u64 {
        let metrics = self.server.admin().get("/metrics").expect(200);
        let text = metrics.text();
        let mut samples = text
            .lines()
            .filter(|line| !line.starts_with('#'))
            .filter_map(|line| line.rsplit_once(' '));
        let (_, value) = samples
            .find(|(name, _)| name.ends_with(sample))
            .expect("the metric exists");
        value.parse().unwrap()
    }
}
