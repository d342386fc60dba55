//! `--mongo-listen`, through the built binary. `benches/tests` drives it with MongoDB's own driver.

mod client;
mod collections;
mod recording;
mod safety;
mod views;

use bson::oid::ObjectId;
use bson::{Bson, Document, doc};
use client::{LISTEN, Mongo, updating};
use nudra_testkit::{Program, Server, ServerBuilder, Value, json};

const BINARY: &str = env!("CARGO_BIN_EXE_nudra");
const IMSI: &str = "001010000000001";
// Test set 1 of TS 35.207.
const K: &str = "465b5ce8b199b49faa5f0a2ee238a6bc";
const OP: &str = "cdc202d5123e20f62b6d676ac72cb318";
const OPC: &str = "cd63cb71954a9f4e48a5994e37a02baf";

const KEYS: &str = "authentication-data/authentication-subscription";
const AM_DATA: &str = "00101/provisioned-data/am-data";
const SM_DATA: &str = "00101/provisioned-data/sm-data";

fn serve() -> ServerBuilder {
    Server::builder(BINARY).args(LISTEN)
}

fn nudra(server: &Server, words: &str) -> Program {
    let program = Program::new(BINARY).args(words.split_whitespace());
    program.args(["--admin", &server.admin().origin()])
}

fn path(resource: &str) -> String {
    format!("/nudr-dr/v2/subscription-data/imsi-{IMSI}/{resource}")
}

#[track_caller]
fn served(server: &Server, resource: &str) -> Value {
    server.sbi().get(path(resource)).expect(200).json()
}

fn id(last: u8) -> ObjectId {
    ObjectId::from_bytes([0x6b, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, last])
}

fn ambr(value: i32, unit: i32) -> Document {
    doc! {"downlink": {"value": value, "unit": unit}, "uplink": {"value": value, "unit": unit}}
}

fn session(name: &str) -> Document {
    let arp =
        doc! {"priority_level": 8, "pre_emption_capability": 1, "pre_emption_vulnerability": 1};
    doc! {"name": name, "type": 3, "qos": {"index": 9, "arp": arp}, "ambr": ambr(1, 3)}
}

/// With spellings, types and members that Nudr has no place for.
fn written() -> Document {
    let mut ims = session("ims");
    ims.extend(doc! {
        "_id": id(3),
        "ambr": ambr(1500, 0),
        "ue": {"ipv4": "10.45.0.7", "ipv6": ""},
        "smf": {"ipv4": "127.0.0.4"},
        "pcc_rule": [{"_id": id(200), "qos": {"index": 1, "mbr": ambr(128, 1)}, "flow": []}],
        "lbo_roaming_allowed": false,
    });
    doc! {
        "_id": id(9),
        "ambr": ambr(1_000_000_000, 0),
        "msisdn": ["15550100001"],
        "imsi": IMSI,
        "security": {
            "k": "465B5CE8 B199B49F AA5F0A2E E238A6BC", "amf": "8000", "op": null, "opc": OPC,
            "sqn": 64i64,
        },
        "slice": [
            {"sst": 2, "sd": "00A0B1", "session": []},
            {"_id": id(10), "sst": 1.0, "default_indicator": true,
             "session": [session("internet"), ims, {"name": "lte-only", "type": 1}]},
        ],
        "ifc": [{"priority": 1, "application_server": {"server_name": "sip:as.example"}}],
        "mme_timestamp": 5i64,
        "seen": bson::DateTime::from_millis(1_700_000_000_123),
        "weight": 0.1,
        "__v": 0,
    }
}

/// The member at a dotted path.
#[track_caller]
fn at<'d>(document: &'d mut Document, path: &str) -> &'d mut Bson {
    let mut names = path.split('.');
    let first = document.get_mut(names.next().unwrap()).unwrap();
    names.fold(first, |value, name| match value {
        Bson::Array(items) => &mut items[name.parse::<usize>().unwrap()],
        _ => value.as_document_mut().unwrap().get_mut(name).unwrap(),
    })
}

/// Unlike `==`, it heeds the order of members.
#[track_caller]
fn assert_same(found: &Document, expected: &Document) {
    let text = |document: &Document| Bson::from(document).into_canonical_extjson().to_string();
    assert_eq!(text(found), text(expected));
}

/// The command, or its one write, must fail with this code and name `cause`.
#[track_caller]
fn assert_refused(mongo: &mut Mongo, command: Document, code: i32, cause: &str) {
    let mut reply = mongo.try_run(command).unwrap();
    if reply.contains_key("writeErrors") {
        reply = at(&mut reply, "writeErrors.0")
            .as_document()
            .unwrap()
            .clone();
    }
    assert_eq!(reply.get_i32("code").ok(), Some(code), "{reply}");
    let message = reply.get_str("errmsg").unwrap();
    assert!(message.contains(cause) && !message.contains(K), "{reply}");
}

/// A server that has [`written`], and a connection to it.
fn start() -> (Server, Mongo) {
    let server = serve().start();
    let mut mongo = Mongo::of(&server);
    mongo.insert("subscribers", &written());
    (server, mongo)
}
