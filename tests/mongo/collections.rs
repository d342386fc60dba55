//! Listings, indexes, and what is refused.

use super::*;

#[test]
fn a_listing_gives_each_subscriber_once_in_batches() {
    let server = serve().args(["--demo", "300"]).start();
    let mut mongo = Mongo::of(&server);
    // The HSS notes the device of a UE that nobody has provisioned.
    let visitor =
        doc! {"q": {"imsi": "00101000000030"}, "u": {"$set": {"imeisv": "1"}}, "upsert": true};
    let reply = mongo.run(doc! {"update": "subscribers", "updates": [visitor]});
    assert!(reply.contains_key("upserted"));
    let found = mongo.find("subscribers", doc! {});
    let imsis: Vec<_> = found
        .iter()
        .map(|found| found.get_str("imsi").unwrap())
        .collect();
    assert!(imsis.len() == 301 && imsis.is_sorted_by(|a, b| a < b));
    assert_eq!(
        mongo
            .run(doc! {"count": "subscribers"})
            .get_i32("n")
            .unwrap(),
        301
    );

    let find = doc! {"find": "subscribers", "skip": 1, "batchSize": 1, "projection": {"_id": 0, "slice.session.name": 1}};
    let mut first = mongo.run(find);
    let expected = doc! {"slice": [{"session": [{"name": "internet"}]}]};
    assert_eq!(*at(&mut first, "cursor.firstBatch"), vec![expected].into());
    let get_more = doc! {"getMore": at(&mut first, "cursor.id").clone(), "collection": "subscribers", "batchSize": 1};
    Mongo::of(&server).run(get_more.clone());
    for _ in 0..256 {
        mongo.run(doc! {"find": "subscribers", "batchSize": 0});
    }
    assert_refused(&mut mongo, get_more, 43, "cursor");

    let barring = doc! {"q": {"security": {"$exists": true}}, "u": {"$set": {"subscriber_status": 1}}, "multi": true};
    let reply = mongo.run(doc! {"update": "subscribers", "updates": [barring]});
    assert_eq!(reply.get_i32("nModified").unwrap(), 300);
    let reply = mongo.run(doc! {"delete": "subscribers", "deletes": [{"q": {}, "limit": 0}]});
    assert_eq!(reply.get_i32("n").unwrap(), 301);
    assert_eq!(nudra(&server, "export").run().stdout, "");
}

#[test]
fn imsis_and_usernames_are_unique_without_being_indexed() {
    let (_server, mut mongo) = start();
    let other = doc! {"imsi": "001010000000002"};
    for (is_ordered, count) in [(true, 0), (false, 1)] {
        let insert =
            doc! {"insert": "subscribers", "documents": [written(), &other], "ordered": is_ordered};
        let mut reply = mongo.try_run(insert).unwrap();
        assert_eq!(*at(&mut reply, "n"), count.into());
        assert_eq!(*at(&mut reply, "writeErrors.0.code"), 11000.into());
    }
    mongo.insert("accounts", &doc! {"username": "admin"});
    mongo.insert("accounts", &doc! {"username": "ops"});
    let again = doc! {"insert": "accounts", "documents": [{"username": "admin"}]};
    assert_refused(&mut mongo, again, 11000, "username");
    let rename = doc! {"findAndModify": "accounts", "query": {"username": "ops"}, "update": {"$set": {"username": "admin"}}};
    assert_refused(&mut mongo, rename, 11000, "username");
}

#[test]
fn sessions_expire_and_the_oldest_make_room() {
    let (server, mut mongo) = start();
    let now = bson::DateTime::now().timestamp_millis();
    let session = |id: i64, hours: i64| doc! {"_id": id, "expires": bson::DateTime::from_millis(now + hours * 3_600_000)};
    mongo.insert("sessions", &session(0, -1));
    assert_eq!(mongo.find("sessions", doc! {}), []);
    let later: Vec<_> = (1..1000).map(|id| session(id, id)).collect();
    mongo.run(doc! {"insert": "sessions", "documents": later, "ordered": false});
    assert_eq!(mongo.find("sessions", doc! {"_id": 1i64}), [session(1, 1)]);
    mongo.insert("sessions", &session(1000, 1000));
    assert_eq!(mongo.find("sessions", doc! {"_id": 1i64}), []);
    let export = nudra(&server, "export").run().stdout;
    assert_eq!(export.matches("/sessions/").count(), 901);
}

#[test]
fn what_open5gs_does_not_ask_is_refused_by_name_and_changes_nothing() {
    let (server, mut mongo) = start();
    let before = nudra(&server, "export").run().stdout;
    let find = |filter: Document| doc! {"find": "subscribers", "filter": filter};
    let set = |members: Document| updating(IMSI, doc! {"$set": members});
    let pipeline =
        |stage: Document| doc! {"aggregate": "subscribers", "pipeline": [stage], "cursor": {}};
    let sound = doc! {"q": {}, "u": {"$set": {"a": 1}}};
    for (command, code, cause) in [
        (doc! {"drop": "subscribers"}, 59, "drop"),
        (doc! {"saslStart": 1}, 59, "password"),
        (
            doc! {"insert": "notes", "documents": [{}]},
            73,
            "open5gs.notes",
        ),
        (
            doc! {"find": "subscribers", "$db": "admin"},
            73,
            "admin.subscribers",
        ),
        (
            doc! {"find": "subscribers", "sort": {"msisdn": 1}},
            115,
            "sort",
        ),
        (
            doc! {"find": "subscribers", "projection": {"slice": {"$slice": 1}}},
            2,
            "$slice",
        ),
        (find(doc! {"imsi": {"$in": [IMSI]}}), 2, "$in"),
        (find(doc! {"$where": "true"}), 2, "$where"),
        (
            doc! {"delete": "subscribers", "deletes": [{"q": {"imsi": {"$ne": ""}}, "limit": 0}]},
            2,
            "$ne",
        ),
        (pipeline(doc! {"$out": "copy"}), 115, "$out"),
        (pipeline(doc! {"$changeStream": {}}), 40573, "$changeStream"),
        (
            doc! {"createIndexes": "subscribers", "indexes": [{"key": {"imeisv": 1}}]},
            67,
            "imeisv",
        ),
        (
            doc! {"update": "subscribers", "updates": [sound, {"q": {}, "u": {"$rename": {"a": "b"}}}]},
            9,
            "$rename",
        ),
        (
            updating(IMSI, doc! {"$push": {"msisdn": {"$each": ["1"]}}}),
            2,
            "$each",
        ),
        (updating(IMSI, doc! {"$inc": {"imsi": 1}}), 14, "imsi"),
        (set(doc! {"slice.$.sst": 1}), 2, "slice.$.sst"),
        (set(doc! {"slice.99999999": 1}), 28, "slice"),
        (set(doc! {"ambr": {}, "ambr.uplink": {}}), 40, "ambr"),
        (set(doc! {"note": [{"$same": true}]}), 2, "$same"),
        (set(doc! {"note": "x".repeat(300_000)}), 10334, "larger"),
        (set(doc! {"imsi": "001010000000002"}), 66, "imsi"),
        (set(doc! {"_id": 1}), 66, "_id"),
        (
            set(doc! {"security.k": &K[1..], "msisdn": []}),
            121,
            "security.k",
        ),
        (
            set(doc! {"security.opc": OP, "slice": [{"sst": 999}]}),
            121,
            "sst",
        ),
        (set(doc! {"comment": K}), 121, "comment"),
        (set(doc! {"security.Ki": "ab".repeat(16)}), 121, "Ki"),
        (
            doc! {"insert": "subscribers", "documents": [{"imsi": 1_010_000_000_002i64}]},
            121,
            "imsi",
        ),
    ] {
        assert_refused(&mut mongo, command, code, cause);
    }
    assert_eq!(nudra(&server, "export").run().stdout, before);
}
