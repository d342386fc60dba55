//! What the UDMs and the PCF of free5GC need of their UDR.

use nudra_testkit::{Server, encode, json};

use crate::nudra;
use crate::stand_in::Nrf;
use crate::subscriber::*;

fn start() -> Server {
    provisioned(nudra().args(["--compat", "free5gc"]))
}

#[test]
fn writes_get_the_statuses_that_every_version_takes() {
    for version in [v1, str::to_owned] {
        let server = start();
        let udm = server.sbi();
        for _ in ["created", "replaced"] {
            udm.put(version(AMF), &amf_registration()).expect(204);
            let answer = udm.put(version(SMF), &smf_registration()).expect(201);
            assert_eq!(answer.json(), smf_registration());
            udm.get(answer.location()).expect(200);
            udm.put(version(STATUS), &auth_event()).expect(204);
        }
        let subscription = json!({
            "nfInstanceId": crate::UDM_ID,
            "callbackReference": "http://amf.invalid/changes",
            "monitoredResourceUris": [format!("http://udm.invalid/nudm-sdm/v2/{SUPI}/am-data")],
        });
        let subscriptions = version(&format!("{UE}/context-data/sdm-subscriptions"));
        let created = udm.post(subscriptions, &subscription).expect(201);
        assert!(created.json()["subscriptionId"].is_string());
        for path in [created.location(), version(SMF), version(STATUS)] {
            udm.delete(path).expect(204);
        }
    }
}

#[test]
fn sm_data_is_an_object_or_an_array_by_the_setting() {
    let mut server = start();
    let path = format!("{PROVISIONED}/sm-data");
    assert_eq!(
        server.sbi().get(&path).json(),
        json!({"individualSmSubsData": sm_data()})
    );
    server.restart_with(["--compat", "free5gc-array"]);
    assert_eq!(server.sbi().get(&path).json(), sm_data());
}

#[test]
fn parameters_that_mean_nothing_are_ignored() {
    let server = start();
    for features in ["", &encode(r#"{"mcc":"001","mnc":"01"}"#)] {
        let target = format!("{PROVISIONED}/am-data?supported-features={features}");
        assert_eq!(server.sbi().get(target).expect(200).json(), am_data());
    }
    let slices = |slice| {
        server.sbi().get(format!(
            "{PROVISIONED}/sm-data?single-nssai={slice}&dnn=internet"
        ))
    };
    for slice in [r#"{"sst":0}"#, "{}", ""] {
        assert_eq!(
            slices(slice).expect(200).json()["individualSmSubsData"],
            sm_data()
        );
    }
    slices(r#"{"sst":2}"#).expect(404);
}

#[test]
fn the_udm_alone_advances_the_sqn() {
    let server = start();
    for (value, stored) in [
        (json!({"sqn": "000000000041"}), "000000000041"),
        (json!("000000000042"), "000000000042"),
    ] {
        server
            .sbi()
            .patch(AUTHENTICATION, &replace("/sequenceNumber", value))
            .expect(204);
        server.sbi().put(STATUS, &auth_event()).expect(204);
        assert_eq!(sqn(&server), stored);
    }
}

#[test]
fn replacing_an_absent_member_adds_it() {
    let mut server = start();
    server.sbi().put(AMF, &amf_registration()).expect(204);
    for (name, value) in [
        ("pei", json!("imeisv-1234567890123456")),
        ("purgeFlag", json!(true)),
    ] {
        server
            .sbi()
            .patch(AMF, &replace(&format!("/{name}"), value.clone()))
            .expect(204);
        assert_eq!(server.sbi().get(AMF).json()[name], value);
    }
    server.restart_with([""; 0]);
    assert!(
        !server
            .sbi()
            .patch(AMF, &replace("/drFlag", json!(true)))
            .is_success()
    );
}

#[test]
fn the_pcf_finds_no_influence_data() {
    let query = format!(r#"dnns=internet&snssais=[{{"sst":1}}]&supis={SUPI}"#);
    let answer = start().sbi().get(format!(
        "/nudr-dr/v2/application-data/influenceData?{query}"
    ));
    assert_eq!(answer.expect(200).json(), json!([]));
}

#[test]
fn the_profile_has_the_array_and_the_url_as_api_prefix() {
    let nrf = Nrf::start();
    let flags = [
        "--compat",
        "free5gc",
        "--nrf",
        &nrf.url(),
        "--advertise",
        "udr.example.org:8000",
    ];
    let _server = nudra().args(flags).start();
    let profile = nrf.profile("UDR");
    let service = &profile["nfServices"][0];
    assert_eq!(service["serviceName"], "nudr-dr");
    assert_eq!(service["apiPrefix"], "http://udr.example.org:8000");
    assert_eq!((profile.get("fqdn"), service.get("fqdn")), (None, None));
}
