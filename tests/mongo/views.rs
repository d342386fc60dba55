//! One subscriber, as Open5GS's document and as Nudr's.

use nudra_testkit::{Listener, temp_dir};

use super::*;

#[test]
fn a_document_reads_back_as_written_and_is_served_on_the_sbi() {
    let (mut server, mut mongo) = start();
    assert_same(&mongo.subscriber(IMSI), &written());
    server.kill();
    server.restart();
    assert_same(&Mongo::of(&server).subscriber(IMSI), &written());

    let keys = served(&server, KEYS);
    assert_eq!([&keys["encPermanentKey"], &keys["encOpcKey"]], [K, OPC]);
    assert_eq!(keys["sequenceNumber"]["sqn"], "000000000040");
    let am_data = served(&server, AM_DATA);
    assert_eq!(am_data["gpsis"], json!(["msisdn-15550100001"]));
    assert_eq!(
        am_data["nssai"]["singleNssais"],
        json!([{"sst": 2, "sd": "00a0b1"}])
    );
    let ims = &served(&server, SM_DATA)[0]["dnnConfigurations"]["ims"];
    assert_eq!(ims["staticIpAddress"], json!([{"ipv4Addr": "10.45.0.7"}]));
    let policy = format!("/nudr-dr/v2/policy-data/ues/imsi-{IMSI}/sm-data");
    server.sbi().get(policy).expect(200);
}

#[test]
fn a_card_from_a_table_has_the_types_that_open5gs_reads() {
    let server = serve().start();
    let table = format!("imsi,k,opc,msisdn\n{IMSI},{K},{OPC},15550100001\n");
    nudra(&server, "import -")
        .stdin(table)
        .run()
        .expect_success();
    let mut mongo = Mongo::of(&server);
    let mut found = mongo.subscriber(IMSI);
    assert_eq!(
        mongo.find("subscribers", doc! {"msisdn": "15550100001"}),
        [found.clone()]
    );
    let by_id = doc! {"_id": found.get_object_id("_id").unwrap()};
    assert_eq!(mongo.find("subscribers", by_id), [found.clone()]);
    found.remove("_id");
    let expected = doc! {
        "imsi": IMSI, "msisdn": ["15550100001"], "ambr": ambr(1, 3),
        "security": {"k": K, "opc": OPC, "amf": "8000", "sqn": 32i64},
        "slice": [{"sst": 1, "default_indicator": true, "session": [session("internet")]}],
        "access_restriction_data": 32, "subscriber_status": 0, "operator_determined_barring": 0,
        "network_access_mode": 0, "subscribed_rau_tau_timer": 12, "schema_version": 1, "__v": 0,
    };
    assert_eq!(found, expected);

    // What the HSS writes leaves the Nudr documents alone, and the SQN needs no remainder.
    let before = nudra(&server, "export").run().stdout;
    mongo.update(IMSI, doc! {"$inc": {"security.sqn": 32i64}});
    assert!(!nudra(&server, "export").run().stdout.contains("/open5gs"));
    mongo.update(IMSI, doc! {"$set": {"security.sqn": 32i64}});
    mongo.update(IMSI, doc! {"$set": {"imeisv": "4370816125816151"}});
    let after = nudra(&server, "export").run().stdout;
    assert!(after.starts_with(&before) && after.contains("4370816125816151"));
}

#[test]
fn only_the_members_that_have_changed_in_nudr_differ_from_those_written() {
    let (server, mut mongo) = start();
    let patch = |resource: &str, patch| {
        let target = path(&resource.replace("00101/", "default/"));
        server.admin().patch(target, &patch).expect_success();
    };
    let ims = "/0/dnnConfigurations/ims";
    patch(
        SM_DATA,
        json!([
            {"op": "replace", "path": format!("{ims}/sessionAmbr/uplink"), "value": "1.5 Mbps"},
            {"op": "replace", "path": format!("{ims}/5gQosProfile/5qi"), "value": 5},
            {"op": "replace", "path": format!("{ims}/staticIpAddress/0/ipv4Addr"), "value": "10.45.0.8"},
            {"op": "move", "from": "/0/dnnConfigurations/internet", "path": "/0/dnnConfigurations/iot"},
        ]),
    );
    patch(
        AM_DATA,
        json!([
            {"op": "replace", "path": "/subscribedUeAmbr/uplink", "value": "5 Gbps"},
            {"op": "replace", "path": "/gpsis", "value": ["msisdn-15550100002"]},
            {"op": "remove", "path": "/nssai/singleNssais"},
        ]),
    );
    patch(
        KEYS,
        json!([{"op": "replace", "path": "/encPermanentKey", "value": OP}]),
    );

    let mut expected = written();
    *at(&mut expected, "ambr.uplink") = doc! {"value": 5, "unit": 3}.into();
    *at(&mut expected, "msisdn.0") = "15550100002".into();
    *at(&mut expected, "security.k") = "CDC202D5 123E20F6 2B6D676A C72CB318".into();
    at(&mut expected, "slice").as_array_mut().unwrap().remove(0);
    let sessions = at(&mut expected, "slice.0.session").as_array_mut().unwrap();
    sessions.swap(0, 1);
    sessions[1] = session("iot").into();
    *at(&mut expected, "slice.0.session.0.ambr.uplink") = doc! {"value": 1500, "unit": 1}.into();
    *at(&mut expected, "slice.0.session.0.qos.index") = 5.into();
    *at(&mut expected, "slice.0.session.0.ue.ipv4") = "10.45.0.8".into();
    assert_same(&mongo.subscriber(IMSI), &expected);
}

#[test]
fn a_write_notifies_and_keeps_what_open5gs_has_no_member_for() {
    let (server, mut mongo) = start();
    let patch = |resource: &str, patch| {
        let target = path(&resource.replace("00101/", "default/"));
        server.admin().patch(target, &patch).expect_success();
    };
    patch(
        AM_DATA,
        json!([
            {"op": "add", "path": "/rfspIndex", "value": 7},
            {"op": "add", "path": "/gpsis/-", "value": "extid-meter@example.org"},
        ]),
    );
    let is_allowed = "/0/dnnConfigurations/internet/atsssAllowed";
    patch(
        SM_DATA,
        json!([{"op": "add", "path": is_allowed, "value": true}]),
    );
    let consumer = Listener::start();
    let subscription = json!({
        "callbackReference": consumer.uri("/changes"),
        "monitoredResourceUris": [format!("{}{}", server.sbi().origin(), path(AM_DATA))],
    });
    let subscriptions = "/nudr-dr/v2/subscription-data/subs-to-notify";
    server.sbi().post(subscriptions, &subscription).expect(201);

    let set =
        doc! {"msisdn": [], "ambr.uplink": {"value": 20, "unit": 2}, "slice.1.session.0.type": 1};
    assert_eq!(mongo.update(IMSI, doc! {"$set": &set}), 1);
    assert_eq!(mongo.update(IMSI, doc! {"$set": set}), 0);
    assert!(consumer.next().json().to_string().contains("20000 Kbps"));
    mongo.update(
        IMSI,
        doc! {"$push": {"slice.0.session": session("sensors")}},
    );

    let am_data = served(&server, AM_DATA);
    assert_eq!(am_data["rfspIndex"], 7);
    assert_eq!(am_data["gpsis"], json!(["extid-meter@example.org"]));
    let sm_data = served(&server, SM_DATA);
    assert!(sm_data[0]["dnnConfigurations"]["sensors"].is_object());
    let internet = &sm_data[1]["dnnConfigurations"]["internet"];
    assert_eq!(internet["atsssAllowed"], true);
    assert_eq!(
        internet["pduSessionTypes"]["allowedSessionTypes"],
        json!(["IPV4"])
    );
    assert_eq!(
        mongo.find("subscribers", doc! {"msisdn": "15550100001"}),
        []
    );
}

#[test]
fn an_op_becomes_its_opc() {
    let (server, mut mongo) = start();
    let security = doc! {"k": K, "op": OP, "opc": null, "amf": "8000", "sqn": 64i64};
    mongo.update(IMSI, doc! {"$set": {"security.opc": K}});
    for set in [doc! {"security.op": OP}, doc! {"security": security}] {
        mongo.update(IMSI, doc! {"$set": set});
        let mut found = mongo.subscriber(IMSI);
        assert_eq!(*at(&mut found, "security.opc"), OPC.into());
        assert_eq!(*at(&mut found, "security.op"), Bson::Null);
        assert!(!nudra(&server, "export").run().stdout.contains(OP));
    }
}

#[test]
fn the_hss_and_the_udm_share_one_sqn_which_an_edit_never_lowers() {
    const MASK: i64 = (1 << 48) - 1;
    let (server, mut mongo) = start();
    let sqn = || served(&server, KEYS)["sequenceNumber"]["sqn"].clone();
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                let mut hss = Mongo::of(&server);
                for _ in 0..8 {
                    hss.update(IMSI, doc! {"$inc": {"security.sqn": 32i64}});
                    assert_eq!(
                        hss.update(IMSI, doc! {"$bit": {"security.sqn": {"and": MASK}}}),
                        0
                    );
                }
            });
        }
    });
    assert_eq!(sqn(), "000000000440");

    let patch = json!([{"op": "replace", "path": "/sequenceNumber/sqn", "value": "000000001000"}]);
    server.sbi().patch(path(KEYS), &patch).expect(204);
    let mut without_sqn = written();
    at(&mut without_sqn, "security")
        .as_document_mut()
        .unwrap()
        .remove("sqn");
    for stale in [
        doc! {"$set": {"security.sqn": 64i64, "__v": 1}},
        written(),
        without_sqn,
    ] {
        mongo.update(IMSI, stale);
        assert_eq!((mongo.sqn(IMSI), sqn()), (0x1000, "000000001000".into()));
    }
    mongo.update(IMSI, doc! {"$set": {"security.sqn": MASK - 1, "__v": 2}});
    mongo.update(IMSI, doc! {"$inc": {"security.sqn": 32i64}});
    assert_eq!(mongo.sqn(IMSI), 30);
    mongo.update(IMSI, doc! {"$set": {"security.sqn": 5i64}});
    assert_eq!(sqn(), "000000000005");
    let negative = updating(IMSI, doc! {"$set": {"security.sqn": -1}});
    assert_refused(&mut mongo, negative, 121, "security.sqn");
}

#[test]
fn the_hss_gets_no_keys_of_a_suspended_subscriber_and_none_are_lost() {
    let (server, mut mongo) = start();
    nudra(&server, &format!("subscriber suspend {IMSI}"))
        .run()
        .expect_success();
    let mut found = mongo.subscriber(IMSI);
    assert!(!found.contains_key("security"));
    let by_number = doc! {"$or": [{"imsi": "15550100001"}, {"msisdn": "15550100001"}]};
    assert_eq!(mongo.find("subscribers", by_number), [found.clone()]);
    assert_eq!(mongo.find("subscribers", doc! {}), [written()]);

    found.insert("__v", 1);
    mongo.update(IMSI, found);
    server.sbi().get(path(KEYS)).expect(403);
    nudra(&server, &format!("subscriber resume {IMSI}"))
        .run()
        .expect_success();
    let security = mongo.subscriber(IMSI).remove("security");
    assert_eq!(security, written().remove("security"));
}

#[test]
fn an_address_from_open5gs_outlives_a_change_of_profile() {
    let server = serve().start();
    let add = format!("subscriber add {IMSI} --k {K} --opc {OPC} --static-ip internet=10.45.0.2");
    nudra(&server, &add).run().expect_success();
    let mut mongo = Mongo::of(&server);
    let address = "slice.0.session.0.ue.ipv4";
    assert_eq!(
        *at(&mut mongo.subscriber(IMSI), address),
        "10.45.0.2".into()
    );
    mongo.update(IMSI, doc! {"$set": {address: "10.45.0.3"}});

    let profile = json!({"slices": [{"sst": 1, "dnns": [{"name": "internet", "5qi": 7}]}]});
    server
        .admin()
        .put("/profiles/gold", &profile)
        .expect_success();
    nudra(&server, &format!("subscriber set {IMSI} --profile gold"))
        .run()
        .expect_success();
    let mut found = mongo.subscriber(IMSI);
    assert_eq!(*at(&mut found, "slice.0.session.0.qos.index"), 7.into());
    assert_eq!(*at(&mut found, address), "10.45.0.3".into());
}

#[test]
fn an_import_keeps_the_document_and_a_delete_takes_all_of_it() {
    let server = serve().start();
    let mut exported = Bson::from(written()).into_relaxed_extjson();
    exported["mme_timestamp"] = json!({"$numberLong": "5"});
    exported["security"]["sqn"] = json!({"$numberInt": "64"});
    exported["old_key"] = K.into();
    let import = nudra(&server, "import -").stdin(exported.to_string());
    let report = import.run().expect_success();
    assert!((report.stdout + &report.stderr).contains("old_key"));
    let mut mongo = Mongo::of(&server);
    assert_same(&mongo.subscriber(IMSI), &written());

    nudra(&server, &format!("subscriber delete {IMSI}"))
        .run()
        .expect_success();
    assert_eq!(nudra(&server, "export").run().stdout, "");
    mongo.insert("subscribers", &written());
    mongo.run(doc! {"delete": "subscribers", "deletes": [{"q": {"imsi": IMSI}, "limit": 1}]});
    server.sbi().get(path(KEYS)).expect(404);
    assert_eq!(nudra(&server, "export").run().stdout, "");
}

#[test]
fn exports_and_sealed_backups_carry_everything_and_no_key_is_in_the_clear() {
    let files = temp_dir();
    let file = |name: &str| files.path().join(name);
    std::fs::write(file("key"), "5a".repeat(32)).unwrap();
    let key_file = ["--key-file".into(), file("key")];
    let mut server = serve().args(&key_file).start();
    let mut mongo = Mongo::of(&server);
    let contents = [
        (
            "subscribers",
            vec![written(), doc! {"_id": 1, "imsi": "001019", "imeisv": "1"}],
        ),
        (
            "profiles",
            vec![doc! {"_id": id(1), "title": "lab", "security": {"k": K, "op": OP}}],
        ),
        ("accounts", vec![doc! {"_id": id(2), "username": "admin"}]),
    ];
    for (collection, documents) in &contents {
        documents
            .iter()
            .for_each(|document| mongo.insert(collection, document));
    }
    let export = nudra(&server, "export").run().expect_success().stdout;
    nudra(&server, "backup")
        .arg(file("backup"))
        .run()
        .expect_success();
    assert!(server.terminate().success());
    let offline = |command| {
        Program::new(BINARY)
            .args([command, "--data"])
            .arg(file("restored"))
    };
    offline("restore")
        .arg(file("backup"))
        .args(&key_file)
        .args(["--shards", "3"])
        .run()
        .expect_success();
    offline("verify").run().expect_success();

    let mut places = vec![file("backup"), file("restored"), server.data_dir().into()];
    while let Some(place) = places.pop() {
        if let Ok(entries) = std::fs::read_dir(&place) {
            places.extend(entries.map(|entry| entry.unwrap().path()));
            continue;
        }
        let bytes = std::fs::read(&place).unwrap();
        let spellings = [K, OP, OPC].map(|key| [key.into(), hex::decode(key).unwrap()]);
        for key in spellings.as_flattened().iter().chain([&b"465B5CE8".into()]) {
            assert_eq!(
                memchr::memmem::find(&bytes, key),
                None,
                "{}",
                place.display()
            );
        }
    }

    let imported = serve().start();
    nudra(&imported, "import -")
        .stdin(export)
        .run()
        .expect_success();
    for copy in [
        imported,
        serve().data_dir(file("restored")).args(&key_file).start(),
    ] {
        for (collection, documents) in &contents {
            assert_eq!(Mongo::of(&copy).find(collection, doc! {}), *documents);
        }
    }
}
