//! An NRF that behaves as free5GC's does with OAuth2 on, and the test that holds it to a recording.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};

use nudra_testkit::{Client, Listener, Received, Reply, Value, json, shared_dir};

use crate::jwt::{claims_of, now, signed_with_rsa};

const INSTANCES: &str = "/nnrf-nfm/v1/nf-instances/";

#[derive(Default)]
pub struct State {
    pub profiles: BTreeMap<String, Value>,
    pub token_seconds: u64,
    /// The real NRF grants no interval, and nudra's own would make the tests slow.
    pub heartbeat_seconds: u64,
    /// The tokens that are accepted until they expire.
    pub issued: Vec<String>,
    /// The method, path and status of each call so far.
    pub calls: Vec<(String, String, u16)>,
}

pub struct Free5gcNrf {
    pub listener: Listener,
    state: Arc<Mutex<State>>,
}

impl Free5gcNrf {
    pub fn start() -> Self {
        let listener = Listener::start();
        let state = Arc::new(Mutex::new(State {
            token_seconds: 1000,
            heartbeat_seconds: 1,
            ..State::default()
        }));
        let shared = state.clone();
        listener.respond_with(move |call| {
            let mut state = shared.lock().unwrap();
            let (status, body) = state.answer(call);
            state
                .calls
                .push((call.method.clone(), call.path.clone(), status));
            match body {
                Value::Null => Reply::status(status),
                body => Reply::json(status, &body),
            }
        });
        Self { listener, state }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    /// The statuses of the calls with this method whose path holds `part`.
    pub fn statuses(&self, method: &str, part: &str) -> Vec<u16> {
        let state = self.state();
        let calls = state.calls.iter();
        let matching = calls.filter(|(used, path, _)| used == method && path.contains(part));
        matching.map(|(.., status)| *status).collect()
    }

    /// The forms of the token requests so far.
    pub fn token_requests(&self) -> Vec<BTreeMap<String, String>> {
        let calls = self.listener.received().into_iter();
        let requests = calls.filter(|call| call.path == "/oauth2/token");
        requests.map(|call| form(&call.body)).collect()
    }
}

fn form(body: &[u8]) -> BTreeMap<String, String> {
    let text = String::from_utf8_lossy(body).replace('+', " ");
    let pairs = text.split('&').filter_map(|pair| pair.split_once('='));
    let decode = |value| percent_encoding::percent_decode_str(value).decode_utf8_lossy();
    pairs
        .map(|(name, value)| (name.into(), decode(value).into()))
        .collect()
}

/// Go leaves these out of a profile that it has parsed.
fn without_zeros(mut profile: Value) -> Value {
    profile
        .as_object_mut()
        .unwrap()
        .retain(|_, value| *value != 0);
    profile
}

pub fn bearer(call: &Received) -> Option<&str> {
    call.header("authorization")?.strip_prefix("Bearer ")
}

impl State {
    pub fn accepts(&self, call: &Received, scope: &str) -> bool {
        let token = bearer(call).filter(|token| self.issued.iter().any(|issued| issued == token));
        token.and_then(claims_of).is_some_and(|claims| {
            let mut scopes = claims["scope"].as_str().unwrap().split(' ');
            claims["exp"].as_u64() > Some(now()) && scopes.any(|held| held == scope)
        })
    }

    fn answer(&mut self, call: &Received) -> (u16, Value) {
        let id = call.path.strip_prefix(INSTANCES);
        let service = call.path.split('/').nth(1).unwrap();
        match (call.method.as_str(), id) {
            ("POST", _) if call.path == "/oauth2/token" => self.issue(&form(&call.body)),
            ("PUT", Some(id)) => self.register(id, call.json()),
            _ if !self.accepts(call, service) => (
                401,
                json!({"error": "verify OAuth Authorization header invalid"}),
            ),
            ("PATCH", Some(id)) => self.update(id, &call.json()),
            ("DELETE", Some(id)) => {
                self.profiles.remove(id);
                (204, Value::Null)
            }
            _ => {
                let query = form(call.path.split_once('?').unwrap().1.as_bytes());
                let profiles = self.profiles.values();
                let found = profiles.filter(|profile| profile["nfType"] == query["target-nf-type"]);
                let found: Vec<_> = found.cloned().map(without_zeros).collect();
                (200, json!({"validityPeriod": 100, "nfInstances": found}))
            }
        }
    }

    fn issue(&mut self, form: &BTreeMap<String, String>) -> (u16, Value) {
        let id = &form["nfInstanceId"];
        let scope = &form["scope"];
        if self
            .profiles
            .get(id)
            .is_none_or(|profile| profile["nfType"] != form["nfType"])
        {
            return (400, json!({"error": "invalid_client"}));
        }
        assert_eq!(form["grant_type"], "client_credentials");
        let service_prefix = format!("n{}-", form["targetNfType"].to_lowercase());
        if !scope
            .split(' ')
            .all(|service| service.starts_with(&service_prefix))
        {
            return (400, json!({"error": "invalid_scope"}));
        }
        // The serial number tells apart two tokens of the same second.
        let claims = json!({
            "iss": "", "sub": id, "aud": "", "scope": scope,
            "exp": now() + self.token_seconds, "iat": now(), "jti": self.calls.len(),
        });
        let token = signed_with_rsa("RS512", &claims);
        self.issued.push(token.clone());
        let answer = json!({
            "access_token": token, "token_type": "Bearer",
            "expires_in": self.token_seconds, "scope": scope,
        });
        (200, answer)
    }

    fn register(&mut self, id: &str, mut profile: Value) -> (u16, Value) {
        profile["customInfo"] = json!({"oauth2": true});
        profile["plmnList"] = json!([{"mcc": "001", "mnc": "01"}]);
        profile["heartBeatTimer"] = self.heartbeat_seconds.into();
        let profile = without_zeros(profile);
        let earlier = self.profiles.insert(id.into(), profile.clone());
        (earlier.map_or(201, |_| 200), profile)
    }

    fn update(&mut self, id: &str, patch: &Value) -> (u16, Value) {
        let Some(profile) = self.profiles.get_mut(id) else {
            let detail = format!("NFProfile[{id}] not found");
            let cause = "RESOURCE_URI_STRUCTURE_NOT_FOUND";
            return (
                404,
                json!({"status": 404, "detail": detail, "cause": cause}),
            );
        };
        let mut patched = profile.clone();
        for operation in patch.as_array().unwrap() {
            let path = operation["path"].as_str().unwrap();
            if operation["op"] == "replace" && patched.pointer(path).is_none() {
                let detail = format!(
                    "replace operation does not apply: doc is missing key: {path}: missing value"
                );
                let title = "Malformed request syntax";
                return (
                    400,
                    json!({"title": title, "status": 400, "detail": detail}),
                );
            }
            patched[&path[1..]] = operation["value"].clone();
        }
        *profile = patched.clone();
        (200, patched)
    }
}

#[test]
#[ignore = "needs ../shared"]
fn the_stand_in_answers_as_the_recorded_nrf_did() {
    let recording =
        std::fs::read_to_string(shared_dir().join("interop/free5gc-nrf.jsonl")).unwrap();
    let mut exchanges: Vec<Value> = recording
        .lines()
        .map(|line| line.parse().unwrap())
        .collect();
    exchanges.retain(|exchange| !exchange["path"].as_str().unwrap().starts_with("/nudr-dr/"));
    assert!(exchanges.len() > 15);
    let nrf = Free5gcNrf::start();
    nrf.state().heartbeat_seconds = 0;
    let client = Client::new(nrf.listener.address());
    let mut tokens = BTreeMap::new();
    for exchange in &exchanges {
        let text = |name: &str| exchange[name].as_str().unwrap();
        let mut request = client.request(text("method"), text("path"));
        if let Some(recorded) = exchange["headers"]["authorization"].as_str() {
            request = request.header("authorization", &tokens[recorded]);
        }
        request = match &exchange["body"] {
            Value::Null => request,
            Value::String(body) => {
                // The UDM had registered before the recording began.
                let form = form(body.as_bytes());
                if form["nfType"] == "UDM" {
                    let id = form["nfInstanceId"].clone();
                    nrf.state().profiles.insert(id, json!({"nfType": "UDM"}));
                }
                request.bytes(body.clone())
            }
            body => request.json(body),
        };
        let response = request.send();
        assert_eq!(response.status, exchange["status"], "{}", text("step"));
        let mut recorded = exchange["response_body"].clone();
        let answer = serde_json::from_slice(&response.body).unwrap_or(Value::Null);
        if let Some(token) = answer["access_token"].as_str() {
            let original = recorded["access_token"].as_str().unwrap();
            let [ours, theirs] = [token, original].map(|token| claims_of(token).unwrap());
            for claim in ["iss", "sub", "aud", "scope"] {
                assert_eq!(ours[claim], theirs[claim]);
            }
            assert_eq!(token.split('.').next(), original.split('.').next());
            tokens.insert(format!("Bearer {original}"), format!("Bearer {token}"));
            recorded["access_token"] = token.into();
        }
        assert_eq!(answer, recorded, "{}", text("step"));
    }
}
