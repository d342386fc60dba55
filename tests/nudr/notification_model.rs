//! A subscription hears exactly when a GET of its URI would change, and what it hears leads from
//! the old answer to the new, whatever is written or provisioned.
//! `NUDRA_TEST_SEEDS` sets how many seeds are run.

use std::collections::{BTreeMap, VecDeque};

use fastrand::Rng;
use nudra_testkit::{Listener, Value, json};

use crate::documents::*;
use crate::udr::*;

const STEPS: usize = 200;
const UES: [&str; 3] = [UE, OTHER_UE, "imsi-001010000000003"];
const GPSIS: [&str; 2] = [GPSI, "extid-a@example.org"];
const SHARED_IDS: [&str; 2] = ["00101-a", "00101-b"];
const GROUPS: [(&str, &str); 2] = [
    ("extgroupid-a@example.org", GROUP_A),
    ("extgroupid-b@example.org", GROUP_B),
];

/// Each monitored URI, with `ID` for a UE's SUPI or GPSI, and the subscription's features.
const MONITORED: &[(&str, &[u32])] = &[
    ("~/ID/00101/provisioned-data/am-data", &[]),
    ("~/ID/99970/provisioned-data/am-data?fields=/rfspIndex", &[]),
    ("~/ID/00101/provisioned-data/sm-data", &[]),
    ("~/ID/00101/provisioned-data/sm-data", &[22]),
    ("~/ID/99970/provisioned-data/sm-data?dnn=ims", &[]),
    ("~/ID/00101/provisioned-data/sm-data?dnn=ims", &[22]),
    ("~/ID/00101/provisioned-data", &[]),
    (
        "~/ID?dataset-names=TRACE,PP_DATA,AMF_3GPP&serving-plmn=99970",
        &[],
    ),
    ("~/ID/identity-data", &[]),
    ("~/ID/pp-data", &[]),
    ("~/ID/context-data/location", &[]),
    ("~/ID/context-data/smf-registrations", &[]),
    ("/policy-data/ues/ID/sm-data?dnn=ims", &[1]),
    ("~/shared-data?shared-data-ids=00101-a", &[]),
    ("~/group-data/5g-vn-groups?gpsis=msisdn-15550100", &[]),
    (
        "~/group-data/group-identifiers?ext-group-id=extgroupid-a@example.org&ue-id-ind=true",
        &[],
    ),
];

/// A consumer that keeps a copy of one resource by its notifications alone.
struct Copy {
    uri: String,
    features: &'static [u32],
    value: Option<Value>,
}

impl Copy {
    fn get(&self, udr: &Udr) -> Option<Value> {
        let mut uri = self.uri.clone();
        if self.features.contains(&22) {
            uri.push(if uri.contains('?') { '&' } else { '?' });
            uri.push_str(&format!("supported-features={}", features(self.features)));
        }
        let answer = udr.get(&uri);
        if answer.is_success() {
            return Some(answer.json());
        }
        answer.expect(404);
        None
    }

    fn apply(&mut self, notification: &Value) {
        if self.uri.starts_with("/policy-data") {
            self.value = notification[0].get("smPolicyData").cloned();
            return;
        }
        let [item] = &notification["notifyItems"].as_array().unwrap()[..] else {
            panic!("{} got {notification}", self.uri);
        };
        assert_eq!(item["resourceId"], full(&self.uri));
        for change in item["changes"].as_array().unwrap() {
            let path = change["path"].as_str().unwrap();
            let held = self.value.as_ref().and_then(|value| value.pointer(path));
            assert_eq!(held, change.get("origValue"), "{} got {change}", self.uri);
            let new = change.get("newValue").cloned();
            let Some((parent, name)) = path.rsplit_once('/') else {
                self.value = new;
                continue;
            };
            let parent = self.value.as_mut().unwrap().pointer_mut(parent).unwrap();
            let members = parent.as_object_mut().unwrap();
            match new {
                Some(new) => members.insert(name.into(), new),
                None => members.remove(name),
            };
        }
    }
}

fn pick<T: Clone>(random: &mut Rng, items: &[T]) -> T {
    items[random.usize(..items.len())].clone()
}

fn some_gpsis(random: &mut Rng, member: &str) -> Value {
    let gpsis: Vec<_> = GPSIS.into_iter().filter(|_| random.u8(..3) == 0).collect();
    match gpsis.is_empty() {
        true => json!({}),
        false => json!({member: gpsis}),
    }
}

fn some_slice(random: &mut Rng) -> Value {
    let dnns: [&[&str]; 3] = [&["ims"], &["internet"], &["ims", "internet"]];
    let mut slice = slice(json!({"sst": random.u8(1..3)}), pick(random, &dnns));
    if random.bool() {
        slice["sharedDnnConfigurationsId"] = json!(pick(random, &SHARED_IDS));
    }
    slice
}

/// The path of a stored document, and a new body for it.
fn some_document(random: &mut Rng) -> (String, Value) {
    let ue = pick(random, &UES);
    let plmn = pick(random, &["default", "default", "00101", "99970"]);
    let provisioned = |name| format!("~/{ue}/{plmn}/provisioned-data/{name}");
    let shared_id = pick(random, &SHARED_IDS);
    let number = random.u8(1..3);
    match random.u8(..15) {
        0..3 => (
            provisioned("am-data"),
            with(some_gpsis(random, "gpsis"), json!({"rfspIndex": number})),
        ),
        3 => (provisioned("sm-data"), json!([some_slice(random)])),
        4 => (
            provisioned("sm-data"),
            json!({"sharedSmSubsDataIds": [shared_id]}),
        ),
        5 => (
            provisioned("sm-data"),
            json!({"sharedSmSubsDataIds": [shared_id], "individualSmSubsData": [some_slice(random)]}),
        ),
        6 => (
            provisioned("trace-data"),
            pick(random, &[trace(), json!(shared_id)]),
        ),
        7 | 8 => (
            format!("~/shared-data/{shared_id}"),
            json!({
                "sharedDataId": shared_id,
                "sharedSmSubsData": some_slice(random),
                "sharedDnnConfigurations": some_slice(random)["dnnConfigurations"],
                "sharedTraceData": with(trace(), json!({"eventList": number.to_string()})),
            }),
        ),
        9 => (
            format!("~/{ue}/identity-data"),
            some_gpsis(random, "gpsiList"),
        ),
        10 => (
            format!("~/{ue}/pp-data"),
            json!({"supportedFeatures": number.to_string()}),
        ),
        11 => (
            format!("~/{ue}/context-data/amf-3gpp-access"),
            with(
                amf(pick(random, &[NF_A, NF_B])),
                json!({"pei": format!("imei-00000000000000{number}")}),
            ),
        ),
        12 => (
            format!("~/{ue}/context-data/smf-registrations/{number}"),
            smf(number),
        ),
        13 => {
            let dnns: [&[&str]; 3] = [&["ims"], &["internet"], &["ims", "internet"]];
            let slice = policy_slice(json!({"sst": number}), pick(random, &dnns));
            (
                format!("/policy-data/ues/{ue}/sm-data"),
                json!({"smPolicySnssaiData": {"a": slice}}),
            )
        }
        _ => {
            let (external, internal) = pick(random, &GROUPS);
            (
                format!("~/group-data/5g-vn-groups/{external}"),
                with(
                    some_gpsis(random, "members"),
                    json!({"internalGroupIdentifier": internal}),
                ),
            )
        }
    }
}

/// Makes one change. Says what it was, and whether it may have changed several documents.
fn write(udr: &Udr, random: &mut Rng) -> (String, bool) {
    let (path, document) = some_document(random);
    match random.u8(..12) {
        0 => {
            let path = format!("~/{}/identity-data", pick(random, &UES));
            let gpsis = json!([pick(random, &GPSIS)]);
            udr.patch(&path, op("add", "/gpsiList", gpsis.clone()))
                .expect(204);
            assert_eq!(udr.read(&path)["gpsiList"], gpsis);
            (format!("PATCH {path} {gpsis}"), true)
        }
        1..4 => {
            let answer = udr.admin("DELETE", &path).send();
            if !answer.is_success() {
                answer.expect(404);
            }
            (format!("DELETE {path}"), false)
        }
        _ if path.contains("context-data") => {
            udr.put(&path, &document).expect_success();
            (format!("PUT {path} {document}"), false)
        }
        _ => (
            format!("PUT {path} {}", udr.provision(&path, document)),
            false,
        ),
    }
}

fn subscribe_to_everything(udr: &Udr, consumer: &Listener) -> Vec<Copy> {
    let mut copies = Vec::<Copy>::new();
    for id in [OTHER_UE].into_iter().chain(GPSIS) {
        let of_id = |(uri, _): &&(&str, _)| id == OTHER_UE || uri.contains("ID");
        for (template, numbers) in MONITORED.iter().filter(of_id) {
            let uri = template.replace("ID", id);
            let callback = consumer.uri(&format!("/{}", copies.len()));
            let (collection, member) = match uri.starts_with('~') {
                true => (SUBSCRIPTIONS, "callbackReference"),
                false => ("/policy-data/subs-to-notify", "notificationUri"),
            };
            let subscription = json!({
                member: callback, "monitoredResourceUris": [full(&uri)], "supportedFeatures": features(numbers),
            });
            udr.create(collection, &subscription);
            let mut copy = Copy {
                uri,
                features: numbers,
                value: None,
            };
            copy.value = copy.get(udr);
            copies.push(copy);
        }
    }
    copies
}

fn run(seed: u64) {
    let mut udr = Udr::start();
    let consumer = Listener::start();
    UES.into_iter().for_each(|ue| udr.add_user(ue));
    udr.provision(AM_DATA, json!({"gpsis": GPSIS}));
    let mut copies = subscribe_to_everything(&udr, &consumer);
    let mut waiting = BTreeMap::<String, VecDeque<Value>>::new();
    let mut random = Rng::with_seed(seed);
    for step in 0..STEPS {
        let (request, is_several) = write(&udr, &mut random);
        println!("seed {seed}, step {step}: {request}");
        if is_several {
            udr.server.wait_for_deliveries();
        }
        for (index, copy) in copies.iter_mut().enumerate() {
            let answer = copy.get(&udr);
            let path = format!("/{index}");
            let has_waiting = |waiting: &BTreeMap<_, VecDeque<_>>| {
                waiting.get(&path).is_some_and(|queue| !queue.is_empty())
            };
            while let Some(received) = match copy.value != answer && !has_waiting(&waiting) {
                true => Some(consumer.next()),
                false => consumer.try_next(),
            } {
                waiting
                    .entry(received.path.clone())
                    .or_default()
                    .push_back(received.json());
            }
            let told = waiting.remove(&path).unwrap_or_default();
            let expected = usize::from(copy.value != answer);
            assert!(
                is_several || told.len() == expected,
                "{} got {told:?}",
                copy.uri
            );
            told.iter()
                .for_each(|notification| copy.apply(notification));
            assert_eq!(copy.value, answer, "{}", copy.uri);
        }
    }
    udr.server.wait_for_deliveries();
    consumer.expect_no_more();
    assert_eq!(waiting, BTreeMap::new());
    udr.server.terminate();
    nudra_testkit::Program::new(env!("CARGO_BIN_EXE_nudra"))
        .args(["verify", "--data"])
        .arg(udr.server.data_dir())
        .run()
        .expect_success();
}

#[test]
fn notifications_keep_a_copy_of_every_monitored_answer() {
    let seeds = std::env::var("NUDRA_TEST_SEEDS").map_or(1, |seeds| seeds.parse().unwrap());
    (0..seeds).for_each(run);
}
