//! The two cores' data in other forms than `mongoexport`'s: dumps, the shells' output and the
//! body that free5GC's console takes.

use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;
use nudra_testkit::{Value, json};

use crate::support::*;

fn subscriber(number: u64) -> Value {
    open5gs(number, &[open5gs_session("internet")])
}

fn exported() -> Documents {
    served(imported(format!("{}\n{}", subscriber(1), subscriber(2))))
}

fn dump(documents: &[Value]) -> Vec<u8> {
    let bytes = |document| bson::serialize_to_vec(document).unwrap();
    documents.iter().flat_map(bytes).collect()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

/// As `mongosh` prints it, with `sqn` for the SQN.
fn printed(number: u64, sqn: &str) -> String {
    format!(
        "{{\n  _id: ObjectId('0123456789abcdef0123456{number}'),\n  imsi: '{}', note: \"Jo's {{\", 'a-b': 'it\\'s }}',\n  \
         seen: ISODate('2040-01-01T00:00:00Z'), gone: undefined,\n  \
         security: {{ k: '{K}', op: null, opc: \"{OPC}\", sqn: {sqn} }},\n  slice: {}\n}}",
        imsi(number),
        subscriber(number)["slice"]
            .to_string()
            .replace(":9", ": NumberInt(9)")
    )
}

#[test]
fn dump_gives_what_the_export_gives() {
    let expected = exported();
    let dump = dump(&[subscriber(1), subscriber(2)]);
    assert_eq!(served(imported(&*dump)), expected);

    let site = Site::new();
    site.file("dump/open5gs/subscribers.bson.gz", gzip(&dump));
    site.file("dump/open5gs/subscribers.metadata.json.gz", gzip(b"{}"));
    site.file("dump/open5gs/accounts.bson.gz", gzip(b""));
    site.file("dump/admin/system.version.bson", "");
    let outcome = site.offline("import").arg(site.path("dump")).run();
    assert!(
        outcome
            .expect_success()
            .stderr
            .contains("not read: accounts.bson.gz\n")
    );
    assert_eq!(served(site.export()), expected);
}

#[test]
fn dump_of_free5gc_is_read_by_its_collections() {
    let site = Site::new();
    let mut document = keys("000000000023");
    document["ueId"] = format!("imsi-{}", imsi(1)).into();
    site.file(&format!("dump/{FREE5GC_KEYS}.bson"), dump(&[document]));
    site.file(&format!("dump/{FREE5GC_KEYS}.metadata.json"), "{}");
    site.file(&format!("dump/{FREE5GC_AMF}.bson"), "");
    let outcome = site.offline("import").arg(site.path("dump")).run();
    assert_eq!(outcome.expect_success().stderr, "");
    assert_eq!(site.export()[&authentication(1)], keys("000000000023"));
}

#[test]
fn damaged_or_huge_dump_is_refused() {
    let whole = dump(&[subscriber(1), subscriber(2)]);
    let mut nested = vec![5, 0, 0, 0, 0];
    for _ in 0..5000 {
        let length = nested.len() as u32 + 8;
        nested = [&length.to_le_bytes()[..], b"\x03a\0", &nested, b"\0"].concat();
    }
    let packed = gzip(&whole);
    let site = Site::new();
    for (input, cause) in [
        (
            whole[..whole.len() - 9].to_vec(),
            "line 2: the dump is cut short",
        ),
        (b"\0\0\0\x40\x07_id\0".to_vec(), "larger than 16 MiB"),
        (nested, "nested too deeply"),
        (packed[..packed.len() - 4].to_vec(), "damaged or cut short"),
        (gzip(&vec![b'\n'; 6 << 20]), "expands more than 250 times"),
        (b"\x6d\xe2\x99\x81".to_vec(), "without --archive"),
    ] {
        site.import("", input).expect_failure(cause);
    }
    assert!(site.export().is_empty());
}

#[test]
fn output_of_each_shell_gives_what_the_export_gives() {
    let expected = exported();
    let one = printed(1, "Long('64')");
    let two = printed(2, "NumberLong(\"64\")");
    let on_one_line = printed(2, "NumberLong(64)").replace('\n', "");
    for output in [
        format!("[\n{one},\n{two}\n]\n"),
        format!("/* 1 */\n{one}\n\n/* 2 */ {on_one_line}\n"),
        format!(
            "MongoDB shell version v4.4.0\nconnecting to: here\n> db.subscribers.find()\n{one}\nType \"it\" for more\n> it\n{two}\nbye\n"
        ),
        format!(
            "open5gs> [\n{one}\n]\nType \"it\" for more\nopen5gs> [ {on_one_line} ]\nopen5gs> "
        ),
    ] {
        assert_eq!(served(imported(&*output)), expected, "{output}");
    }
}

#[test]
fn output_that_the_shell_shortened_is_refused() {
    let site = Site::new();
    let one = printed(1, "64");
    for (output, line) in [
        (printed(1, "[Object]"), 5),
        (one.replace("op: null", "list: [ 1, ... 20 more items ]"), 5),
        (format!("{one}\nType \"it\" for more\n> "), 8),
        (format!("[\n{one},\n... 5 more items\n]"), 9),
    ] {
        let cause = format!("line {line}: the shell shortened its output here; use mongoexport");
        site.import("", output).expect_failure(&cause);
    }
    site.import("", printed(1, "Long(64, 1)"))
        .expect_failure("line 5: this is neither JSON");
    assert!(site.export().is_empty());
}

fn console_body(number: u64) -> Value {
    let internet = json!({
        "pduSessionTypes": {"defaultSessionType": "IPV4"}, "sscModes": {"defaultSscMode": "SSC_MODE_1"},
        "5gQosProfile": {"5qi": 9, "arp": {"priorityLevel": 8}},
    });
    json!({
        "plmnID": "20893", "ueId": format!("imsi-{}", imsi(number)),
        "AuthenticationSubscription": {
            "authenticationMethod": "5G_AKA", "sequenceNumber": "000000000023",
            "permanentKey": {"permanentKeyValue": K, "encryptionAlgorithm": 0},
            "opc": {"opcValue": ""}, "milenage": {"op": {"opValue": OP}},
        },
        "AccessAndMobilitySubscriptionData": {"gpsis": [format!("msisdn-1555010{number}")]},
        "SessionManagementSubscriptionData": [
            {"singleNssai": {"sst": 1}, "dnnConfigurations": {"internet": internet}}, {"singleNssai": {"sst": 2}},
        ],
        "SmPolicyData": {"smPolicySnssaiData": {"01": {"snssai": {"sst": 1}, "smPolicyDnnData": {"internet": {"dnn": "internet"}}}}},
        "FlowRules": [{"filter": "any"}], "QosFlows": [],
    })
}

#[test]
fn body_of_the_console_is_taken_apart_whatever_its_file_is_called() {
    for name in ["body.json", "subscriptionData.provisionedData.amData.json"] {
        let site = Site::new();
        let file = site.file(name, json!([console_body(1), console_body(2)]).to_string());
        let notes = site
            .offline("import")
            .arg(file)
            .run()
            .expect_success()
            .stderr;
        assert_eq!(
            notes,
            "note: the console's member FlowRules is not imported\n"
        );
        let stored = site.export();
        assert_eq!(stored.len(), 2 * 4);
        assert_eq!(stored[&authentication(2)], keys("000000000023"));
        assert_eq!(
            stored[&provisioned(2, "20893", "am-data")],
            json!({"gpsis": ["msisdn-15550102"]})
        );
        assert_eq!(
            stored[&provisioned(2, "20893", "sm-data")][1],
            json!({"singleNssai": {"sst": 2}})
        );
    }
    let mut encrypted = console_body(1);
    encrypted["AuthenticationSubscription"]["permanentKey"]["encryptionAlgorithm"] = 1.into();
    Site::new()
        .import("", encrypted.to_string())
        .expect_failure("transport key");
}

#[test]
fn no_key_is_stored_outside_the_authentication_subscription() {
    let site = Site::new();
    site.collection(
        "subscriptionData.provisionedData.amData",
        &[(1, keys("000000000020"))],
    );
    let misnamed = site.offline("import").arg(site.path("dump")).run();
    let nested = line(
        &provisioned(1, "default", "am-data"),
        &json!({"security": {"K": K}}),
    );
    for outcome in [misnamed, site.import("", nested)] {
        assert_shows_no_key(
            &outcome
                .expect_failure("only the authentication subscription")
                .stderr,
        );
    }
    assert!(site.export().is_empty());
}

#[test]
fn second_import_keeps_what_the_pcf_and_the_operator_have_stored() {
    let server = serve().start();
    let import = |input: String| {
        live(&server, "import -")
            .stdin(input)
            .run()
            .expect_success()
    };
    let usage = |volume: u64| json!({"limitId": "month", "allowedUsage": {"totalVolume": volume}});
    let mut body = console_body(1);
    import(body.to_string());
    let policy = format!("/nudr-dr/v2/policy-data/ues/imsi-{}/sm-data", imsi(1));
    let cards = format!(
        "imsi,ki,opc,ambr,dnn,ip\n{},{K},{OPC},1 Mbps/2 Mbps,corp,10.45.0.1",
        imsi(1)
    );
    live(&server, "import - --profile default")
        .stdin(cards)
        .run()
        .expect_success();
    import(body.to_string());
    let mut written = server.admin().get(&policy).json();
    written["umData"] = json!({"month": usage(5)});
    let slices = written["smPolicySnssaiData"].as_object_mut().unwrap();
    let dnns = slices.values_mut().flat_map(|slice| {
        slice["smPolicyDnnData"]
            .as_object_mut()
            .unwrap()
            .values_mut()
    });
    for dnn in dnns {
        dnn["bdtRefIds"] = json!({"a": "b"});
    }
    assert_eq!(written.to_string().matches("bdtRefIds").count(), 2);
    server.admin().put(&policy, &written).expect_success();

    let before = documents(live(&server, "export"));
    import(body.to_string());
    assert_eq!(documents(live(&server, "export")), before);
    body["SmPolicyData"]["umData"] = json!({"month": usage(900)});
    import(body.to_string());
    assert_eq!(documents(live(&server, "export")), before);

    import(line(&policy, &body["SmPolicyData"]));
    assert_eq!(
        server.admin().get(&policy).json()["umData"]["month"],
        usage(900)
    );
}

#[test]
fn whole_numbers_are_stored_as_integers_where_the_schema_has_one() {
    let am_data = provisioned(1, "default", "am-data");
    let shared = "/nudr-dr/v2/subscription-data/shared-data/00101-a";
    let body = r#"{"nssai":{"defaultSingleNssais":[{"sst":1.0}]},"subsRegTimer":3.6e3,"own":2.0}"#;
    let lines = format!(
        "{{\"path\":\"{am_data}\",\"body\":{body}}}\n\
         {{\"path\":\"{shared}\",\"body\":{{\"sharedDataId\":\"00101-a\",\"sharedAmData\":{body}}}}}"
    );
    let site = Site::new();
    site.import("", lines).expect_success();
    let export = site.offline("export").run().expect_success().stdout;
    let respelled =
        r#"{"nssai":{"defaultSingleNssais":[{"sst":1}]},"subsRegTimer":3600,"own":2.0}"#;
    assert_eq!(export.matches(respelled).count(), 2, "{export}");
}

#[test]
fn policy_data_falls_back_to_the_wildcard_dnn() {
    let site = Site::new();
    let cards = format!("imsi,ki,opc,dnn\n{},{K},{OPC},ims|*\n", imsi(1));
    site.import("", cards).expect_success();
    let server = site.serve().start();
    for (asked, found) in [("IMS", "ims"), ("other", "*")] {
        let path = format!(
            "/nudr-dr/v2/policy-data/ues/imsi-{}/sm-data?dnn={asked}",
            imsi(1)
        );
        let policy = server.sbi().get(path).expect(200).json();
        assert_eq!(
            policy["smPolicySnssaiData"]["1"]["smPolicyDnnData"],
            json!({found: {"dnn": found}})
        );
    }
}
