//! Each file of the reference material's `samples/field` gives the result that is stated there.

use std::collections::BTreeSet;
use std::fs;

use nudra_testkit::{Value, json, shared_dir};

use crate::support::*;

/// A file with its flags, what its notes or its error say, and its subscribers' values.
type Case = (&'static str, Result<&'static str, &'static str>, Value);

#[rustfmt::skip]
fn cases() -> Vec<Case> {
    let keys = |number: &str, k: &str, opc: &str| json!({number: {"k": k, "opc": opc}});
    let open5gs = |number: &str, address: Value| json!({number: {
        "sqn": "000000000061", "dnns": ["internet"], "type": "IPV4", "downlink": "80000 Kbps", "address": address,
    }});
    let none = || json!({});
    vec![
        ("srsran-op-heading.csv", Ok(""), json!({
            "1011": {"opc": "5b7926239a57aa6aa845a8b4065f2fe5", "amf": "9001", "sqn": "000000001234", "5qi": 7, "address": null},
            "1012": {"opc": "e72033a50df3aceac97c25a7c7241b65", "sqn": "0000000016fa", "5qi": 9, "address": "10.45.0.12"},
        })),
        ("op-type.csv", Ok(""), json!({
            "1051": {"opc": "27ccd01c737a31141d658e2716077524"}, "1052": {"opc": "64e6634e3ba3c1aeb8bb14653daac8a0"},
        })),
        ("with-service.csv", Ok(""), json!({
            "1061": {
                "slices": [{"sst": 2, "sd": "0000a1"}], "dnns": ["sensors"], "type": "IPV4", "address": "10.45.0.61",
                "routes": [{"ipv4Mask": "192.0.2.0/25"}, {"ipv4Mask": "192.0.2.128/26"}], "gpsi": "msisdn-15550101061",
            },
            "1062": {"slices": [{"sst": 1}], "dnns": ["internet"], "type": "IPV4V6", "address": null},
        })),
        ("open5gs-same-address.json", Ok("10.45.0.18"), json!({"1181": {}, "1182": {}})),
        ("whole-numbers.jsonl", Ok(""), json!({"1261": {"defaults": [{"sst": 1}]}})),
        ("free5gc-attached", Ok("authentication-status"), json!({
            "1231": {"sqn": "000000000023", "slices": [{"sst": 1, "sd": "010203"}], "dnns": ["internet"]},
        })),
        ("free5gc-console.json", Ok(""), json!({"1221": {
            "plmn": "00101", "opc": "5778f549d7e52777a8dfc83f90df013d", "sqn": "000000000023", "gpsi": "msisdn-1555010221",
            "slices": [{"sst": 1, "sd": "010203"}], "dnns": ["internet"], "type": "IPV4", "downlink": "80 Mbps",
        }})),
        ("open5gs-visitor.json", Ok("imsi-999700000000169"), json!({"1161": {"sqn": "000000000061"}})),
        ("open5gs-short-number.json", Ok("(1001)"), json!({"1171": {"gpsi": "msisdn-1001"}})),
        ("srsran-4g.csv", Ok(""), json!({"1021": {"opc": "6a85f3441e463089e3a4b32cfea25768", "5qi": 7, "address": "10.45.0.21"}})),
        ("srsran-5g.csv --op-file op.hex", Ok(""), json!({
            "1031": {"opc": "ef2753e2fc10b3696401a5de21ee6292", "amf": "9001", "5qi": 8, "address": "10.45.0.31"},
        })),
        ("srsran-xor.csv", Err("line 2, column 2: the algorithm is xor"), none()),
        ("srsran-xor.csv --skip-errors", Ok("xor"), json!({"1042": {}})),
        ("heading-breaks.csv", Ok(""), json!({"1081": {"gpsi": "msisdn-15550101081", "opc": "05c46a781a463d850832dee72d501842"}})),
        ("spaces.txt", Ok(""), json!({"1091": {"opc": "bfcc48b7e96d25ea37d3815cc6847423"}})),
        ("vendor.out", Ok("Shop Code"), json!({
            "1111": {"k": "bcef228cc5c339e58eea368f74c975d8", "opc": "f18a791bc6d42ea5c7d92b41705ed95f"}, "1112": {},
        })),
        ("magma.csv", Ok("INACTIVE"), json!({"1071": {"slices": [{"sst": 1}], "dnns": ["corp", "ims"]}})),
        ("oai.sql", Err("SQL dumps are not read"), none()),
        ("open5gs-shell.txt", Ok(""), open5gs("1191", json!("10.45.0.19"))),
        ("open5gs-mongosh.txt", Ok(""), open5gs("1193", Value::Null)),
        ("open5gs-shell-cut.txt", Err("mongoexport"), none()),
        ("subscribers.bson", Ok(""), open5gs("1211", json!("10.45.0.21"))),
        ("cards.xlsx", Ok(""), json!({"1101": {"gpsi": "msisdn-15550101101"}})),
        ("ue.yaml", Err("YAML is not read"), none()),
        ("vendor-eki.out", Err("transport key"), none()),
        ("encrypted.csv", Err("transport key"), none()),
        ("vendor-transport-key.out", Err("transport key"), none()),
        ("eki.csv", Err("transport key"), none()),
        ("vendor-eki.out --op-file op.hex --transport-cipher aes-ecb --transport-key-file transport-aes-ecb.hex", Ok(""),
            keys("1121", "6d9af65bb806bbd6680b5d2dee798915", "da88517f1a8ab4ca5902269ffb19354e")),
        ("encrypted.csv --transport-cipher aes-cbc --transport-key-file transport-aes-cbc.hex", Ok(""),
            keys("1141", "45666a80406c2f358da288778449862c", "fc9f447bdcf74927fcda08e52fdf2b82")),
        ("vendor-transport-key.out --transport-cipher 3des-ecb --transport-key-file transport-3des-ecb.hex", Ok(""),
            keys("1131", "202914599962175ef19c172a6bbc3edb", "3f6ceb77bc99c3fd12483a634b8a79fe")),
        ("eki.csv --transport-cipher 3des-cbc --transport-key-file transport-3des-cbc.hex", Ok(""),
            keys("1151", "dfec33b5901075471bdee2112f6cbe1a", "6f179689f739aa4c2961333360d535a7")),
    ]
}

/// A subscriber's values under the names that the cases use.
fn values(stored: &Documents, number: u64) -> Value {
    let keys = &stored[&authentication(number)];
    let has_data = |plmn: &&str| stored.contains_key(&provisioned(number, plmn, "am-data"));
    let plmn = ["default", "00101"].into_iter().find(has_data).unwrap();
    let data = |name| {
        stored
            .get(&provisioned(number, plmn, name))
            .unwrap_or(&Value::Null)
    };
    let slices = data("sm-data").as_array().into_iter().flatten();
    let dnns = slices
        .clone()
        .flat_map(|slice| slice["dnnConfigurations"].as_object().unwrap());
    let first = dnns.clone().next().map_or(&Value::Null, |(_, dnn)| dnn);
    json!({
        "k": keys["encPermanentKey"], "opc": keys["encOpcKey"], "sqn": keys["sequenceNumber"]["sqn"],
        "amf": keys["authenticationManagementField"], "plmn": plmn, "gpsi": data("am-data")["gpsis"][0],
        "defaults": data("am-data")["nssai"]["defaultSingleNssais"],
        "slices": Vec::from_iter(slices.map(|slice| &slice["singleNssai"])),
        "dnns": Vec::from_iter(dnns.map(|(name, _)| name)),
        "type": first["pduSessionTypes"]["defaultSessionType"], "5qi": first["5gQosProfile"]["5qi"],
        "downlink": first["sessionAmbr"]["downlink"], "address": first["staticIpAddress"][0]["ipv4Addr"],
        "routes": first["ipv4FrameRouteList"],
    })
}

#[test]
#[ignore = "needs ../shared"]
fn each_file_from_the_field_gives_its_stated_result() {
    let folder = shared_dir().join("samples/field");
    let entries = fs::read_dir(&folder).unwrap();
    let mut untried = BTreeSet::from_iter(entries.map(|entry| entry.unwrap().path()));
    untried.remove(&folder.join("README.md"));
    for (words, result, subscribers) in cases() {
        let arguments = words.split(' ').map(|word| match folder.join(word) {
            file if file.exists() => {
                untried.remove(&file);
                file
            }
            _ => word.into(),
        });
        let site = Site::new();
        let outcome = site.offline("import --shards 1").args(arguments).run();
        match result {
            Ok(note) => assert!(outcome.expect_success().stderr.contains(note), "{words}"),
            Err(cause) => drop(outcome.expect_failure(cause)),
        }
        let stored = site.export();
        let subscribers = subscribers.as_object().unwrap();
        let with_keys = stored
            .values()
            .filter(|body| body.get("encPermanentKey").is_some());
        assert_eq!(with_keys.count(), subscribers.len(), "{words}");
        for (number, expected) in subscribers {
            let found = values(&stored, number.parse().unwrap());
            for (name, value) in expected.as_object().unwrap() {
                assert_eq!(&found[name], value, "{words}: {name} of {number}");
            }
            let everything = json!(stored).to_string().to_lowercase();
            assert_eq!(
                everything.matches(found["k"].as_str().unwrap()).count(),
                1,
                "{words}"
            );
        }
    }
    assert!(untried.is_empty(), "{untried:?}");
}
