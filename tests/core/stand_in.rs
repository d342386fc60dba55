//! An NRF that keeps profiles and grants a heartbeat of one second.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use nudra_testkit::{Listener, Received, Reply, Value, json, wait_for};

const INSTANCES: &str = "/nnrf-nfm/v1/nf-instances/";

type Profiles = BTreeMap<String, Value>;

pub struct Nrf {
    pub listener: Listener,
    profiles: Arc<Mutex<Profiles>>,
}

impl Nrf {
    pub fn start() -> Self {
        Self::on(Listener::start())
    }

    pub fn on(listener: Listener) -> Self {
        let profiles = Arc::new(Mutex::new(Profiles::new()));
        let shared = profiles.clone();
        listener.respond_with(move |request| answer(&mut shared.lock().unwrap(), request));
        Self { listener, profiles }
    }

    pub fn url(&self) -> String {
        self.listener.uri("")
    }

    /// Waits for the profile of this type.
    #[track_caller]
    pub fn profile(&self, nf_type: &str) -> Value {
        wait_for(&format!("the {nf_type} to register"), || {
            of_type(&self.profiles.lock().unwrap(), nf_type).pop()
        })
    }

    /// Registers another NF, with one default notification subscription.
    pub fn add(&self, nf_type: &str, id: &str, notification_type: &str, uri: &str) {
        let profile = json!({
            "nfInstanceId": id, "nfType": nf_type, "nfStatus": "REGISTERED", "fqdn": "nf.invalid",
            "defaultNotificationSubscriptions": [
                {"notificationType": "N1_MESSAGES", "callbackUri": "http://nf.invalid/n1"},
                {"notificationType": notification_type, "callbackUri": uri},
            ],
        });
        self.register(profile);
    }

    pub fn register(&self, profile: Value) {
        let id = profile["nfInstanceId"].as_str().unwrap().into();
        self.profiles.lock().unwrap().insert(id, profile);
    }

    pub fn is_empty(&self) -> bool {
        self.profiles.lock().unwrap().is_empty()
    }

    pub fn forget_all(&self) {
        self.profiles.lock().unwrap().clear();
    }

    /// The calls so far to one instance's resource.
    pub fn calls(&self, method: &str, id: &str) -> Vec<Received> {
        let mut calls = self.listener.received();
        calls.retain(|call| call.method == method && call.path == format!("{INSTANCES}{id}"));
        calls
    }
}

fn of_type(profiles: &Profiles, nf_type: &str) -> Vec<Value> {
    let profiles = profiles
        .values()
        .filter(|profile| profile["nfType"] == nf_type);
    profiles.cloned().collect()
}

fn answer(profiles: &mut Profiles, request: &Received) -> Reply {
    if let Some(query) = request.path.strip_prefix("/nnrf-disc/v1/nf-instances?") {
        let parameter = |name| query.split('&').find_map(|pair| pair.strip_prefix(name));
        return match parameter("target-nf-type=").zip(parameter("requester-nf-type=")) {
            Some((target, _)) => {
                let found = of_type(profiles, target);
                Reply::json(200, &json!({"validityPeriod": 30, "nfInstances": found}))
            }
            None => Reply::status(400),
        };
    }
    let Some(id) = request.path.strip_prefix(INSTANCES) else {
        return Reply::status(204);
    };
    match (request.method.as_str(), profiles.get(id)) {
        ("PUT", _) => {
            let profile = request.json();
            let changes = json!({
                "nfInstanceId": id, "nfType": profile["nfType"], "nfStatus": "REGISTERED",
                "heartBeatTimer": 1, "nfProfileChangesInd": true,
            });
            let status = profiles.insert(id.into(), profile).map_or(201, |_| 200);
            Reply::json(status, &changes).header("location", &request.path)
        }
        ("GET", Some(profile)) => Reply::json(200, profile),
        ("PATCH", Some(_)) => Reply::status(204),
        ("DELETE", Some(_)) => {
            profiles.remove(id);
            Reply::status(204)
        }
        _ => Reply::json(404, &json!({"status": 404, "title": "Not found"})),
    }
}
