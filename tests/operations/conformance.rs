//! What nudra makes by itself fits 3GPP's files, without the leniency that it shows to others.

use nudra_testkit::{json, openapi, shared_dir};

use crate::support::*;

#[track_caller]
fn assert_conforms(documents: &Documents, subscribers: usize) {
    let mut checked = 0;
    for (path, body) in documents
        .iter()
        .filter(|(path, _)| path.starts_with("/nudr-dr/"))
    {
        let schema = openapi::operation("GET", path).and_then(|get| get.answer(200));
        let outcome = schema.expect(path).check(body);
        outcome.unwrap_or_else(|fault| panic!("{path}: {fault}"));
        checked += 1;
    }
    assert_eq!(checked, 6 * subscribers);
}

#[test]
#[ignore = "needs ../shared"]
fn generated_and_converted_subscribers_fit_the_published_schemas() {
    assert_conforms(&documents(nudra("generate 2")), 2);
    assert_conforms(
        &imported(format!(
            "IMSI,Ki,OP,MSISDN\n{},{K},{OP},15550101\n",
            imsi(1)
        )),
        1,
    );
    assert_conforms(&imported(open5gs_with_addresses(1).to_string()), 1);
    let recorded = std::fs::read(shared_dir().join("interop/open5gs-subscribers.json"));
    assert_conforms(&imported(recorded.unwrap()), 2);
}

#[test]
#[ignore = "needs 3GPP's OpenAPI files"]
fn provisioned_subscribers_fit_the_published_schemas() {
    let server = serve().args(["--demo", "2"]).start();
    let dnns = ["IPV4", "IPV6", "IPV4V6", "UNSTRUCTURED", "ETHERNET"].map(
        |kind| json!({"name": kind, "sessionType": kind, "5qi": 255, "lboRoamingAllowed": true}),
    );
    let arp =
        json!({"priorityLevel": 15, "preemptCap": "MAY_PREEMPT", "preemptVuln": "PREEMPTABLE"});
    let profile = json!({"ambr": {"uplink": "1.5mbps", "downlink": "0 bps"}, "slices": [
        {"sst": 1, "dnns": [{"name": "internet", "ambr": null, "arp": arp}, {"name": "*"}]},
        {"sst": 255, "sd": "ABCDEF", "default": true, "dnns": dnns},
    ]});
    let admin = server.admin();
    admin.put("/profiles/wide", &profile).expect(201);
    let subscriber =
        json!({"supi": imsi(3), "k": K, "op": OP, "profile": "wide", "msisdns": ["15550103"]});
    admin.post("/subscribers", &subscriber).expect(201);
    let run =
        |words: &str, input: String| drop(live(&server, words).stdin(input).run().expect_success());
    run(
        "import - --profile wide",
        format!("IMSI,Ki,OPc\n{},{K},{OPC}\n", imsi(4)),
    );
    run("import -", open5gs_with_addresses(5).to_string());
    for words in [
        format!("add {} --k {K} --opc {OPC}", imsi(6)),
        format!("set {} --profile wide --msisdn 15550105", imsi(5)),
        format!("set {} --msisdn= --sqn 0x100 --amf 9001", imsi(2)),
    ] {
        run(&format!("subscriber {words}"), String::new());
    }
    assert_conforms(&documents(live(&server, "export")), 6);
}
