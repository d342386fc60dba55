//! What the UDM and the PCF of Open5GS need of their UDR.

use nudra_testkit::{Server, eventually, json};

use crate::stand_in::Nrf;
use crate::subscriber::*;
use crate::{UDR_ID, nudra};

fn start() -> Server {
    provisioned(nudra().args(["--compat", "open5gs"]))
}

#[test]
fn the_udsf_registers_without_what_the_nrf_cannot_parse() {
    let nrf = Nrf::start();
    let flags = ["--compat", "open5gs", "--group-id", "east"];
    let _server = nudra().args(["--nrf", &nrf.url()]).args(flags).start();
    assert_eq!(nrf.profile("UDSF")["udsfInfo"], json!({"groupId": "east"}));
}

#[test]
fn context_puts_get_204_on_v1() {
    let server = start();
    for (path, registration) in [(AMF, amf_registration()), (SMF, smf_registration())] {
        for _ in ["created", "replaced"] {
            assert!(
                server
                    .sbi()
                    .put(v1(path), &registration)
                    .expect(204)
                    .body
                    .is_empty()
            );
        }
        assert_eq!(server.sbi().get(path).json(), registration);
    }
    for _ in ["there", "gone"] {
        server.sbi().delete(v1(SMF)).expect(204);
    }
}

#[test]
fn the_sqn_advances_by_32_with_each_status_and_resynchronisation() {
    let server = start();
    assert_eq!(sqn(&server), "000000000040");
    server.sbi().put(v1(STATUS), &auth_event()).expect(204);
    assert_eq!(sqn(&server), "000000000060");
    server.sbi().delete(v1(STATUS)).expect(204);
    assert_eq!(sqn(&server), "000000000080");
    server
        .sbi()
        .put(v1(STATUS), &json!({"success": 1}))
        .expect(400);
    assert_eq!(sqn(&server), "000000000080");
    let resynchronisation = replace("/sequenceNumber/sqn", json!("ffffffffffe1"));
    server
        .sbi()
        .patch(v1(AUTHENTICATION), &resynchronisation)
        .expect(204);
    assert_eq!(sqn(&server), "000000000001");
    server
        .admin()
        .patch(AUTHENTICATION, &resynchronisation)
        .expect_success();
    assert_eq!(sqn(&server), "ffffffffffe1");
}

#[test]
fn concurrent_statuses_each_advance_the_sqn() {
    let server = start();
    let put = |_| {
        server
            .sbi()
            .another()
            .request("PUT", v1(STATUS))
            .json(&auth_event())
            .start()
    };
    for pending in [(); 16].map(put) {
        pending.wait().expect(204);
    }
    assert_eq!(sqn(&server), "000000000240");
}

#[test]
fn an_unknown_subscriber_stays_unknown() {
    let server = start();
    let stranger = |path: &str| v1(path).replace(SUPI, "imsi-001019999999999");
    server
        .sbi()
        .put(stranger(STATUS), &auth_event())
        .expect(404);
    server
        .sbi()
        .get(stranger(&format!("{POLICY}/am-data")))
        .expect(404);
    server
        .sbi()
        .get(stranger(&format!("{PROVISIONED}/am-data")))
        .expect(404);
}

#[test]
fn odd_patches_of_the_amf_context_get_204() {
    let server = start();
    let purge = replace("PurgeFlag", json!(true));
    // The context was registered with the UDR that nudra replaces.
    server.sbi().patch(v1(AMF), &purge).expect(204);
    server.sbi().put(v1(AMF), &amf_registration()).expect(204);
    server.sbi().patch(v1(AMF), &json!([])).expect(204);
    server.sbi().patch(v1(AMF), &purge).expect(204);
    assert_eq!(server.sbi().get(AMF).json()["purgeFlag"], true);
}

#[test]
fn bare_field_names_and_encoded_lists_are_read() {
    let server = start();
    let get = |rest| {
        server
            .sbi()
            .get(v1(&format!("{PROVISIONED}{rest}")))
            .expect(200)
            .json()
    };
    assert_eq!(
        get("/am-data?fields=nssai"),
        json!({"nssai": am_data()["nssai"]})
    );
    let data_sets = get("?dataset-names=AM%2CSMF_SEL");
    assert_eq!(
        Vec::from_iter(data_sets.as_object().unwrap().keys()),
        ["amData", "smfSelData"]
    );
    let wrapped = json!({"SessionManagementSubscriptionDataList": sm_data()});
    assert_eq!(get("?dataset-names=AM%2CSM")["smData"], wrapped);
    assert_eq!(get("/sm-data"), sm_data());
}

#[test]
fn any_serving_plmn_gets_the_home_data() {
    let server = start();
    for plmn in ["000000", "99970"] {
        let get = |rest| {
            server
                .sbi()
                .get(v1(&format!("{UE}/{plmn}/provisioned-data{rest}")))
        };
        assert_eq!(get("/am-data").expect(200).json(), am_data());
        assert_eq!(get("/sm-data").expect(200).json(), sm_data());
        assert_eq!(
            get("?dataset-names=AM%2CSMF_SEL").expect(200).json()["amData"],
            am_data()
        );
    }
}

#[test]
fn a_dnn_matches_in_any_case() {
    let server = start();
    let slice = r#"single-nssai={"sst":1}"#;
    let get = |dnn| {
        server
            .sbi()
            .get(v1(&format!("{PROVISIONED}/sm-data?{slice}&dnn={dnn}")))
    };
    assert_eq!(get("INTERNET").expect(200).json(), sm_data());
    get("ims").expect(404);
}

#[test]
fn the_pcf_gets_its_policy_data() {
    let server = start();
    let get = |rest| {
        server
            .sbi()
            .get(v1(&format!("{POLICY}/{rest}")))
            .expect(200)
            .json()
    };
    assert_eq!(get("am-data"), json!({}));
    let policy = get(r#"sm-data?snssai={"sst":1}&dnn=internet"#);
    assert_eq!(
        policy["smPolicySnssaiData"]["01"]["snssai"],
        json!({"sst": 1})
    );
}

#[test]
fn the_nrf_is_offered_v1_and_not_searched() {
    let nrf = Nrf::start();
    let flags = [
        "--compat",
        "open5gs",
        "--nrf",
        &nrf.url(),
        "--nf-instance-id",
        UDR_ID,
    ];
    let _server = nudra().args(flags).start();
    let service = &nrf.profile("UDR")["nfServiceList"]["nudr-dr"];
    assert_eq!(service["versions"][1]["apiVersionInUri"], "v1");
    eventually("a heartbeat", || !nrf.calls("PATCH", UDR_ID).is_empty());
    assert!(
        nrf.listener
            .received()
            .iter()
            .all(|call| call.method != "GET")
    );
}

#[test]
fn without_the_flag_none_of_it_happens() {
    let server = provisioned(nudra());
    server.sbi().put(v1(AMF), &amf_registration()).expect(201);
    server
        .sbi()
        .patch(v1(AMF), &replace("PurgeFlag", json!(true)))
        .expect(400);
    server.sbi().put(v1(STATUS), &auth_event()).expect(204);
    assert_eq!(sqn(&server), "000000000040");
    server
        .sbi()
        .get(format!("{UE}/99970/provisioned-data/am-data"))
        .expect(404);
    server.sbi().get(format!("{POLICY}/am-data")).expect(404);
}

#[test]
fn a_slice_without_sd_selects_only_the_slice_without_one() {
    let mut server = start();
    let slice = |snssai| {
        let mut slice = sm_data()[0].take();
        slice["singleNssai"] = snssai;
        slice
    };
    let with_sd = slice(json!({"sst": 1, "sd": "000001"}));
    let without_sd = slice(json!({"sst": 1}));
    let path = format!("{PROVISIONED}/sm-data");
    let ask = |server: &Server, snssai: &str| {
        server
            .sbi()
            .get(format!("{path}?dnn=internet&single-nssai={snssai}"))
    };
    server
        .admin()
        .put(&path, &json!([with_sd]))
        .expect_success();
    ask(&server, r#"{"sst":1}"#).expect(404);
    server
        .admin()
        .put(&path, &json!([with_sd, without_sd]))
        .expect_success();
    for spelling in [
        r#"{"sst":1}"#,
        "%7B%22sst%22%3A+1%7D",
        r#"{"sst":1,"sd":"FFFFFF"}"#,
        "1",
    ] {
        assert_eq!(
            ask(&server, spelling).json(),
            json!([without_sd]),
            "{spelling}"
        );
    }
    assert_eq!(
        ask(&server, r#"{"sst":1,"sd":"000001"}"#).json(),
        json!([with_sd])
    );
    let view = format!(r#"{PROVISIONED}?dataset-names=SM&single-nssai={{"sst":1}}"#);
    let slices = &server.sbi().get(view).json()["smData"]["SessionManagementSubscriptionDataList"];
    assert_eq!(*slices, json!([without_sd]));
    server.restart_with([""; 0]);
    assert_eq!(
        ask(&server, r#"{"sst":1}"#).json(),
        json!([with_sd, without_sd])
    );
}
