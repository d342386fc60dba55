//! Replays what Open5GS's programs exchanged with MongoDB.

use std::io::Write;

use nudra_testkit::shared_dir;

use super::client::{OP_MSG, body, message};
use super::*;

const OP_QUERY: i32 = 2004;
const MORE_TO_COME: i32 = 2;
/// About when it was recorded. Its dates move to the present, or its sessions would have expired.
const RECORDED_MILLIS: i64 = 1_798_121_350_000;

fn document(value: &Value, shift_millis: i64) -> Document {
    fn shift(value: &mut Bson, millis: i64) {
        match value {
            Bson::DateTime(date) => {
                *date = bson::DateTime::from_millis(date.timestamp_millis() + millis)
            }
            Bson::Array(items) => items.iter_mut().for_each(|item| shift(item, millis)),
            Bson::Document(members) => members
                .iter_mut()
                .for_each(|(_, value)| shift(value, millis)),
            _ => {}
        }
    }
    let mut value = Bson::try_from(value.clone()).unwrap();
    shift(&mut value, shift_millis);
    value.as_document().cloned().unwrap_or_default()
}

fn frame(exchange: &Value, mut request: Document) -> Vec<u8> {
    if exchange["opcode"] == "OP_QUERY" {
        request.remove("$db");
        let head = [b"admin.$cmd\0", &[0; 4][..], &(-1i32).to_le_bytes()].concat();
        return message(OP_QUERY, 0, &[head, request.to_vec().unwrap()].concat());
    }
    let mut sequence = Vec::new();
    if let Some(name) = exchange["sequence"].as_str() {
        let items = request.remove(name).unwrap();
        let items = items
            .as_array()
            .unwrap()
            .iter()
            .filter_map(Bson::as_document);
        let mut rest = [name.as_bytes(), b"\0"].concat();
        rest.extend(items.flat_map(|item| item.to_vec().unwrap()));
        sequence = [&[1], &(4 + rest.len() as i32).to_le_bytes()[..], &rest].concat();
    }
    let flags = match exchange["flags"][0].as_str() {
        Some("moreToCome") => MORE_TO_COME,
        Some(_) => 1 << 16,
        None => 0,
    };
    message(OP_MSG, flags, &[body(&request), sequence].concat())
}

/// Leaves out what differs between any two servers.
fn comparable(command: &str, mut reply: Document) -> Value {
    let kept: &[&str] = match command.to_lowercase().as_str() {
        "hello" | "ismaster" => &["ok", "ismaster", "isWritablePrimary", "minWireVersion"],
        "buildinfo" => &["ok"],
        _ => &[],
    };
    if !kept.is_empty() {
        reply = kept
            .iter()
            .filter_map(|name| Some((name.to_string(), reply.remove(name)?)))
            .collect();
    }
    let mut reply = Bson::from(reply).into_canonical_extjson();
    for (pointer, any) in [
        ("/errmsg", true),
        ("/writeErrors/0/errmsg", true),
        ("/cursorsKilled/0", true),
        ("/cursor/id", reply["cursor"]["id"]["$numberLong"] != "0"),
        ("/cursor/firstBatch/0/info", command == "listCollections"),
    ] {
        if let Some(value) = reply.pointer_mut(pointer).filter(|_| any) {
            *value = "any".into();
        }
    }
    reply
}

/// Changes MongoDB's reply on the lines where nudra rightly differs.
fn amend(line: usize, theirs: &mut Value, ours: &Value) {
    match line {
        // The indexes always exist.
        3 | 4 => {
            assert_eq!(ours["cursor"]["firstBatch"][1]["unique"], true);
            *theirs = ours.clone();
        }
        7..=9 => {
            theirs["numIndexesBefore"] = theirs["numIndexesAfter"].clone();
            theirs
                .as_object_mut()
                .unwrap()
                .remove("createdCollectionAutomatically");
        }
        // mongosh does without `getParameter`.
        43 | 45 => {
            assert_eq!(ours["codeName"], "CommandNotFound");
            *theirs = ours.clone();
        }
        63 => drop(
            theirs["cursor"]["firstBatch"][0]
                .as_object_mut()
                .unwrap()
                .remove("idIndex"),
        ),
        // Subscribers come in the order of their IMSIs, not of their insertion.
        120 | 122 => {
            let batch = theirs["cursor"]["firstBatch"].as_array_mut().unwrap();
            batch.sort_by_key(|subscriber| subscriber["imsi"].to_string());
        }
        _ => {}
    }
}

#[test]
#[ignore = "needs ../shared"]
fn the_programs_of_open5gs_get_what_mongodb_gave_them() {
    let server = serve().start();
    let mut mongo = Mongo::of(&server);
    let shift = bson::DateTime::now().timestamp_millis() - RECORDED_MILLIS;
    let mut cursor = Bson::Null;
    let recording =
        std::fs::read_to_string(shared_dir().join("interop/open5gs-mongo.jsonl")).unwrap();
    assert_eq!(recording.lines().count(), 123);
    for (line, text) in (1..).zip(recording.lines()) {
        let exchange: Value = text.parse().unwrap();
        let mut request = document(&exchange["request"], shift);
        let command = request.keys().next().unwrap().clone();
        match &*command {
            "getMore" => *at(&mut request, "getMore") = cursor.clone(),
            "killCursors" => *at(&mut request, "cursors.0") = cursor.clone(),
            _ => {}
        }
        let message = frame(&exchange, request);
        if exchange["reply"].is_null() {
            mongo.0.write_all(&message).unwrap();
            continue;
        }
        let mut reply = mongo.exchange(&message).unwrap();
        if reply.contains_key("cursor") {
            cursor = at(&mut reply, "cursor.id").clone();
        }
        let ours = comparable(&command, reply);
        let mut theirs = comparable(&command, document(&exchange["reply"], shift));
        amend(line, &mut theirs, &ours);
        assert_eq!(ours, theirs, "line {line}");
        for documents in ["/cursor/firstBatch", "/value"] {
            let text = |reply: &Value| reply.pointer(documents).map(Value::to_string);
            assert_eq!(
                text(&ours),
                text(&theirs),
                "the order of members on line {line}"
            );
        }
    }
}
