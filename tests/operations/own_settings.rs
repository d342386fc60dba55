//! A subscriber's own settings, over its profile.

use nudra_testkit::{Server, Value, json};

use crate::support::*;

const IOT: &str = "[[slices]]\nsst = 3\ndnns = [{ name = 'sensors' }]";

fn set(server: &Server, flags: &str) -> String {
    run(server, &format!("subscriber set {} {flags}", imsi(1)))
}

fn served(server: &Server, data_set: &str) -> Value {
    server
        .sbi()
        .get(provisioned(1, "00101", data_set))
        .expect(200)
        .json()
}

fn policy_path() -> String {
    format!("/nudr-dr/v2/policy-data/ues/imsi-{}/sm-data", imsi(1))
}

const ALL: &str = "--ambr 1mbps/2mbps --iccid 8988211000000000017F --static-ip internet=10.45.0.2 \
    --static-ip internet=2001:db8::2 --framed-route internet=192.0.2.0/24 \
    --dnn lab,slice=2-0000A1,type=ipv4,5qi=6 --static-ip lab=10.46.0.2";

#[track_caller]
fn assert_has_all(server: &Server) {
    let am_data = served(server, "am-data");
    assert_eq!(
        am_data["subscribedUeAmbr"],
        json!({"uplink": "1 Mbps", "downlink": "2 Mbps"})
    );
    assert_eq!(
        am_data["nssai"]["singleNssais"],
        json!([{"sst": 2, "sd": "0000a1"}])
    );
    let sm_data = served(server, "sm-data");
    let internet = &sm_data[0]["dnnConfigurations"]["internet"];
    assert_eq!(
        internet["staticIpAddress"],
        json!([{"ipv4Addr": "10.45.0.2"}, {"ipv6Addr": "2001:db8::2"}])
    );
    assert_eq!(
        internet["ipv4FrameRouteList"],
        json!([{"ipv4Mask": "192.0.2.0/24"}])
    );
    let lab = &sm_data[1]["dnnConfigurations"]["lab"];
    assert_eq!(lab["5gQosProfile"]["5qi"], 6);
    assert_eq!(lab["pduSessionTypes"]["defaultSessionType"], "IPV4");
    assert_eq!(lab["staticIpAddress"], json!([{"ipv4Addr": "10.46.0.2"}]));
    let selection = served(server, "smf-selection-subscription-data");
    assert_eq!(
        selection["subscribedSnssaiInfos"]["2-0000a1"]["dnnInfos"][0]["dnn"],
        "lab"
    );
    let policy = server.sbi().get(policy_path()).json();
    assert_eq!(
        policy["smPolicySnssaiData"]["2-0000a1"]["smPolicyDnnData"]["lab"]["dnn"],
        "lab"
    );
    let found = printed(live(server, "subscriber show iccid-8988211000000000017"));
    assert_eq!(found["supi"], format!("imsi-{}", imsi(1)));
}

#[test]
fn own_settings_outlive_profiles_and_leave_no_trace_when_removed() {
    let server = with_gold(1);
    let before = documents(live(&server, "export"));
    set(&server, ALL);
    assert_has_all(&server);
    assert_eq!(subscriber(&server, 1)["profile"], "default");
    set(&server, "--profile gold");
    assert_has_all(&server);
    live(&server, "profile set gold - --apply")
        .stdin(GOLD.replace("5qi = 7", "5qi = 8"))
        .run()
        .expect_success();
    assert_has_all(&server);
    assert_eq!(
        served(&server, "sm-data")[0]["dnnConfigurations"]["internet"]["5gQosProfile"]["5qi"],
        8
    );

    live(&server, "profile set iot -")
        .stdin(IOT)
        .run()
        .expect_success();
    assert!(set(&server, "--profile iot").contains("lacks a DNN"));
    assert!(!served(&server, "sm-data").to_string().contains("10.45.0.2"));
    set(&server, "--profile gold");
    assert_has_all(&server);
    set(&server, "--ambr=");
    assert_eq!(
        served(&server, "am-data")["subscribedUeAmbr"]["uplink"],
        "50 Mbps"
    );

    run(
        &server,
        &format!(
            "subscriber set {} --profile default --dnn internet,5qi=5",
            imsi(1)
        ),
    );
    assert_eq!(
        served(&server, "sm-data")[0]["dnnConfigurations"]["internet"]["5gQosProfile"]["5qi"],
        5
    );
    set(
        &server,
        "--iccid= --static-ip internet= --framed-route internet= --remove-dnn lab --remove-dnn internet",
    );
    run(&server, "profile delete iot");
    let mut after = documents(live(&server, "export"));
    after.insert("/profiles/gold".into(), before["/profiles/gold"].clone());
    assert_eq!(after, before);
    live(&server, "subscriber show iccid-8988211000000000017")
        .run()
        .expect_failure("no subscriber");
}

#[test]
fn what_the_pcf_stored_outlives_a_profile() {
    let server = with_gold(1);
    set(&server, "--dnn lab");
    let dnn = |name| format!("/smPolicySnssaiData/1/smPolicyDnnData/{name}");
    for name in ["internet", "lab"] {
        let patch = json!([
            {"op": "add", "path": dnn(name) + "/bdtRefIds", "value": {"a": "b"}},
            {"op": "add", "path": dnn(name) + "/online", "value": true},
        ]);
        server.admin().patch(policy_path(), &patch).expect(204);
    }
    set(&server, "--profile gold");
    let policy = server.sbi().get(policy_path()).json();
    for name in ["internet", "lab"] {
        assert_eq!(
            policy.pointer(&dnn(name)),
            Some(&json!({"dnn": name, "bdtRefIds": {"a": "b"}, "online": true}))
        );
    }
    assert_eq!(policy.pointer(&dnn("ims")), Some(&json!({"dnn": "ims"})));
}

#[test]
fn member_that_is_sent_back_unchanged_changes_nothing() {
    let server = with_gold(1);
    let admin = server.admin();
    set(
        &server,
        "--profile gold --dnn lab,5qi=6 --static-ip lab=10.46.0.2",
    );
    let replace = |data_set, path: &str, value: Value| {
        let patch = json!([{"op": "add", "path": path, "value": value}]);
        admin
            .patch(provisioned(1, "00101", data_set), &patch)
            .expect(204);
    };
    replace("am-data", "/subscribedUeAmbr/uplink", json!("2 Mbps"));
    replace(
        "am-data",
        "/gpsis",
        json!(["extid-a@example.org", "msisdn-123"]),
    );
    replace(
        "sm-data",
        "/0/dnnConfigurations/lab/5gQosProfile/5qi",
        json!(80),
    );
    replace(
        "sm-data",
        "/0/dnnConfigurations/lab/staticIpAddress/0/ipv4Addr",
        json!("10.46.0.3"),
    );
    let before = documents(live(&server, "export"));
    let mut read = subscriber(&server, 1);
    assert_eq!(read["staticIps"], json!({"lab": {"ipv4": "10.46.0.3"}}));
    assert_eq!(
        admin.put(subscriber_path(1), &read).expect(200).json(),
        read
    );
    assert_eq!(
        admin
            .merge_patch(subscriber_path(1), &read)
            .expect(200)
            .json(),
        read
    );
    assert_eq!(documents(live(&server, "export")), before);

    read["msisdns"] = json!(["15550177"]);
    assert_eq!(
        admin.put(subscriber_path(1), &read).expect(200).json(),
        read
    );
    set(&server, "--profile gold");
    let given_anew = subscriber(&server, 1);
    assert_eq!(given_anew["ambr"]["uplink"], "50 Mbps");
    assert_eq!(given_anew["staticIps"], read["staticIps"]);
}

#[test]
fn put_replaces_the_maps_by_dnn_and_patch_merges_into_them() {
    let server = with_gold(1);
    let admin = server.admin();
    let patch = |body: Value| {
        admin
            .merge_patch(subscriber_path(1), &body)
            .expect(200)
            .json()
    };
    patch(
        json!({"profile": "gold", "staticIps": {"internet": {"ipv4": "10.45.0.2"}, "ims": {"ipv4": "10.46.0.2"}}}),
    );
    let mut read =
        patch(json!({"staticIps": {"ims": {"ipv6": "2001:db8:1::/64"}}, "dnns": {"lab": {}}}));
    assert_eq!(
        read["staticIps"]["ims"],
        json!({"ipv4": "10.46.0.2", "ipv6": "2001:db8:1::/64"})
    );
    assert_eq!(read["staticIps"]["internet"], json!({"ipv4": "10.45.0.2"}));

    read["staticIps"] = json!({"ims": {"ipv4": "10.46.0.2"}});
    read["dnns"] = json!({});
    read["ambr"]["uplink"] = "3 Mbps".into();
    let written = admin.put(subscriber_path(1), &read).expect(200).json();
    assert_eq!(written["staticIps"], read["staticIps"]);
    assert_eq!(written["slices"][0]["dnns"], json!(["internet", "ims"]));
    assert_eq!(patch(json!({"profile": "default"}))["ambr"], read["ambr"]);
    let cleared = patch(json!({"ambr": null, "staticIps": null}));
    assert_eq!(cleared["ambr"]["uplink"], "1 Gbps");
    assert_eq!(cleared["staticIps"], json!({}));
}

#[test]
fn bad_setting_is_named_and_changes_nothing() {
    let server = with_gold(2);
    let before = documents(live(&server, "export"));
    for (flags, cause) in [
        (
            "--static-ip intranet=10.45.0.2",
            "has no DNN intranet; its DNNs are: internet",
        ),
        ("--static-ip 10.45.0.2", "needs the DNN"),
        ("--static-ip internet=10.45.0.256", "IPv4 address"),
        (
            "--static-ip internet=10.45.0.2 --static-ip internet=10.45.0.3",
            "one IPv4",
        ),
        ("--framed-route internet=192.0.2.0/33", "must be a network"),
        ("--ambr 5", "UP/DOWN"),
        ("--ambr 5/6", "bit rates"),
        ("--iccid 89x", "only digits"),
        (
            "--iccid 8988211000000000017 --count 2",
            "belongs to one subscriber",
        ),
        ("--dnn lab,qci=9", "5qi="),
        ("--dnn=", "needs a name"),
        ("--remove-dnn internet", "from its profile"),
    ] {
        live(
            &server,
            &format!("subscriber set {} --msisdn 15550100 {flags}", imsi(1)),
        )
        .run()
        .expect_failure(cause);
    }
    assert_eq!(documents(live(&server, "export")), before);
}

#[test]
fn address_or_iccid_of_another_subscriber_gets_a_note() {
    let server = with_gold(3);
    let flags = "--static-ip internet=10.45.0.255 --iccid 8988211000000000017";
    assert_eq!(set(&server, flags), "");
    assert_eq!(set(&server, flags), "");
    let notes = run(
        &server,
        &format!("subscriber add {} --k {K} --opc {OPC} {flags}", imsi(9)),
    );
    for held in ["static address: 10.45.0.255", "ICCID: 8988211000000000017"] {
        assert!(
            notes.contains(&format!("{held} (imsi-{}, imsi-{})", imsi(1), imsi(9))),
            "{notes}"
        );
    }
    run(
        &server,
        &format!(
            "subscriber set {} --count 2 --static-ip internet=10.45.1.255",
            imsi(2)
        ),
    );
    assert_eq!(
        subscriber(&server, 3)["staticIps"]["internet"]["ipv4"],
        "10.45.2.0"
    );
}

#[test]
fn import_keeps_own_settings_and_suspension() {
    let server = serve().start();
    let import = |content: Value| {
        live(&server, "import -")
            .stdin(content.to_string())
            .run()
            .expect_success()
    };
    import(open5gs(1, &[open5gs_session("internet")]));
    set(&server, ALL);
    run(&server, &format!("subscriber suspend {}", imsi(1)));
    import(open5gs(
        1,
        &[open5gs_session("internet"), open5gs_session("ims")],
    ));
    assert_eq!(
        subscriber(&server, 1)["slices"][0]["dnns"],
        json!(["internet", "ims"])
    );
    let card = format!("IMSI,Ki,OPc\n{},{K},{OPC}\n", imsi(1));
    live(&server, "import - --profile default")
        .stdin(card)
        .run()
        .expect_success();
    server.sbi().get(authentication(1)).expect(403);
    run(&server, &format!("subscriber resume {}", imsi(1)));
    assert_has_all(&server);
}

#[test]
fn export_backup_and_delete_know_the_settings_and_the_suspension() {
    let site = Site::new();
    let mut server = site.serve().args(["--demo", "3", "--shards", "2"]).start();
    set(&server, ALL);
    run(&server, &format!("subscriber suspend {}", imsi(1)));
    let all = documents(live(&server, "export"));
    assert_eq!(imported(live(&server, "export").run().stdout), all);
    let one = live(&server, "export iccid-8988211000000000017")
        .run()
        .expect_success()
        .stdout;
    assert_eq!(one.lines().count(), 8);
    server.wait_for_log("/subscribers/iccid-8988211000000000017/export");
    let backup = site.path("backup");
    live(&server, "backup").arg(&backup).run().expect_success();

    run(&server, &format!("subscriber delete {}", imsi(1)));
    assert_eq!(documents(live(&server, "export")).len(), 12);
    let from_backup = |number| {
        nudra(&format!("export {} --from-backup", imsi(number)))
            .arg(&backup)
            .run()
    };
    from_backup(4).expect_failure("no subscriber");
    assert_eq!(from_backup(1).expect_success().stdout, one);
    live(&server, "import -").stdin(one).run().expect_success();
    assert_eq!(documents(live(&server, "export")), all);
    run(&server, &format!("subscriber delete {}", imsi(1)));
    server.terminate();
    site.offline("verify").run().expect_success();

    let other = Site::new();
    other
        .offline("restore --shards 3")
        .arg(&backup)
        .run()
        .expect_success();
    other.offline("verify").run().expect_success();
    let restored = other.serve().start();
    restored.sbi().get(authentication(1)).expect(403);
    run(&restored, &format!("subscriber resume {}", imsi(1)));
    assert_has_all(&restored);
}

#[test]
fn subscriber_of_a_sealed_backup_needs_the_key() {
    let site = Site::new();
    let key = site.file("key", "ab".repeat(32));
    let add = format!("subscriber add {} --k {K} --opc {OPC}", imsi(1));
    site.offline(&add)
        .arg("--key-file")
        .arg(&key)
        .run()
        .expect_success();
    site.offline("backup")
        .arg(site.path("backup"))
        .run()
        .expect_success();
    let export = || nudra(&format!("export {} --from-backup", imsi(1))).arg(site.path("backup"));
    assert_eq!(export().run().expect_failure("--key-file").stdout, "");
    assert_eq!(
        documents(export().arg("--key-file").arg(&key))[&authentication(1)]["encPermanentKey"],
        K
    );
}

#[test]
fn further_dnn_joins_its_slice_under_the_key_that_free5gc_gave_it() {
    let server = with_gold(1);
    set(&server, "--dnn lab,slice=2-0000a1");
    let selection = provisioned(1, "00101", "smf-selection-subscription-data");
    for (path, map) in [
        (selection, "subscribedSnssaiInfos"),
        (policy_path(), "smPolicySnssaiData"),
    ] {
        let rekey = json!([{"op": "move", "from": format!("/{map}/2-0000a1"), "path": format!("/{map}/020000a1")}]);
        server.admin().patch(path, &rekey).expect(204);
    }
    let before = documents(live(&server, "export"));
    set(&server, "--dnn ims,slice=2-0000a1");
    let infos = &served(&server, "smf-selection-subscription-data")["subscribedSnssaiInfos"];
    assert_eq!(infos["020000a1"]["dnnInfos"][1]["dnn"], "ims");
    set(&server, "--remove-dnn ims");
    assert_eq!(documents(live(&server, "export")), before);
}

#[test]
fn card_whose_columns_say_what_the_built_in_profile_does_has_that_profile() {
    let site = Site::new();
    let table = format!("imsi,ki,opc,sst,dnn\n{},{K},{OPC},1,internet\n", imsi(1));
    site.import("", table).expect_success();
    assert_eq!(
        printed(site.offline("subscriber list"))[0]["profile"],
        "default"
    );
}
