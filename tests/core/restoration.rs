//! DataRestorationNotification, and `resetIds`.

use nudra_testkit::{Listener, Program, Reply, Server, json, openapi};

use crate::stand_in::Nrf;
use crate::subscriber::{
    AMF, AUTHENTICATION, STATUS, amf_registration, auth_event, provisioned, replace,
};
use crate::{BINARY, UDM_ID, UDR_ID, nudra};

const ANNOUNCE: &str = "/data-restoration";
const NOTIFICATION: &str = "DATA_RESTORATION_NOTIFICATION";
const PCF_ID: &str = "0e000000-0000-4000-8000-00000000000e";

/// A write follows, so that the consumer is on disk when this returns.
fn use_as(server: &Server, id: &str) {
    let peer_info = format!("dstinst={UDR_ID}; srcinst={id}");
    let client = server.sbi().with_header("3gpp-sbi-nf-peer-info", peer_info);
    client.get(AUTHENTICATION).expect(200);
    client.put(STATUS, &auth_event()).expect(204);
}

#[test]
fn the_admin_call_reaches_the_consumers_despite_a_crash_and_an_absent_nrf() {
    let nrf = Nrf::start();
    let consumers = Listener::start();
    let hss_id = "0f000000-0000-4000-8000-00000000000f";
    nrf.add("UDM", UDM_ID, NOTIFICATION, &consumers.uri("/udm"));
    nrf.add("HSS", hss_id, NOTIFICATION, &consumers.uri("/hss"));
    nrf.add("PCF", PCF_ID, NOTIFICATION, &consumers.uri("/silent-pcf"));
    nrf.listener.set_down(true);
    let mut server = provisioned(nudra().args(["--workers", "1", "--nrf", &nrf.url()]));
    use_as(&server, UDM_ID);
    use_as(&server, hss_id);
    server
        .admin()
        .post(ANNOUNCE, &json!({"resetIds": ["disk-2"]}))
        .expect(202);
    server.kill();
    server.restart();
    nrf.listener.set_down(false);

    let mut calls = consumers.wait_for(3);
    calls.sort_by_key(|call| call.path.clone());
    for (call, path) in calls.iter().zip(["/hss", "/silent-pcf", "/udm"]) {
        assert_eq!((call.method.as_str(), call.path.as_str()), ("POST", path));
        assert_eq!(call.json()["resetIds"], json!(["disk-2"]));
        assert_eq!(call.json().get("anyUeInd"), None);
    }

    // Events are announced in order, so a repeat of the first would come before this one.
    server
        .admin()
        .post(ANNOUNCE, &json!({"resetIds": ["marker"]}))
        .expect(202);
    for call in &consumers.wait_for(6)[3..] {
        assert_eq!(call.json()["resetIds"], json!(["marker"]), "{call}");
    }
    server.wait_for_deliveries();
    assert_eq!(consumers.received().len(), 6);
}

#[test]
fn a_start_from_a_backup_tells_every_possible_consumer_once() {
    let nrf = Nrf::start();
    let consumers = Listener::start();
    nrf.add(
        "PCF",
        PCF_ID,
        NOTIFICATION,
        &consumers.uri("/came-after-the-backup"),
    );
    let mut original = provisioned(nudra());
    use_as(&original, UDM_ID);
    original.terminate();
    let backup = original.scratch_file("backup");
    let restored = original.scratch_file("restored");
    for (command, data) in [("backup", original.data_dir()), ("restore", &restored)] {
        let program = Program::new(BINARY)
            .arg(command)
            .arg(&backup)
            .arg("--data")
            .arg(data);
        program.run().expect_success();
    }
    let flags = [
        "--nrf",
        &nrf.url(),
        "--supi-range",
        "00101-00102",
        "--group-id",
        "east",
    ];
    // At first the NRF refuses whatever comes, a search as well as a registration.
    nrf.listener.script([403; 4].map(Reply::status));
    let mut server = nudra().data_dir(&restored).args(flags).start();
    let notification = consumers.next().json();
    assert_eq!(
        notification["supiRanges"],
        json!([{"start": "00101", "end": "00102"}])
    );
    assert_eq!(notification["udrGroupId"], "east");
    assert!(notification["recoveryTime"].is_string());

    server.restart();
    server
        .admin()
        .post(ANNOUNCE, &json!({"dnnList": ["ims"]}))
        .expect(202);
    // The one known consumer has left the NRF, so the others are told.
    let next = consumers.next().json();
    assert_eq!(next["dnnList"], json!(["ims"]));
    assert_eq!(consumers.received().len(), 2);
}

#[test]
fn an_event_waits_for_a_consumer_to_return_to_the_nrf() {
    let nrf = Nrf::start();
    let consumers = Listener::start();
    let server = nudra().args(["--nrf", &nrf.url()]).start();
    server.admin().post(ANNOUNCE, &json!({})).expect(202);
    server.wait_for_log("the NRF has no URI for it");
    nrf.add("UDM", UDM_ID, NOTIFICATION, &consumers.uri("/late"));
    assert_eq!(consumers.next().path, "/late");
}

#[test]
fn a_configured_callback_needs_no_nrf_and_is_retried() {
    let consumer = Listener::start();
    consumer.script([Reply::status(503)]);
    let server = nudra()
        .args(["--restoration-callback", &consumer.uri("/r")])
        .start();
    server.admin().request("POST", ANNOUNCE).send().expect(202);
    let repeated = consumer.wait_for(2).remove(1);
    assert_eq!(repeated.json()["anyUeInd"], true);
    assert_eq!(repeated.header("user-agent"), Some("UDR"));

    for (name, value) in [
        ("resetId", json!(["a"])),
        ("supiRanges", json!([{"start": "1"}])),
    ] {
        let answer = server.admin().post(ANNOUNCE, &json!({name: value}));
        answer.expect(400).expect_invalid_param(&format!("/{name}"));
    }
    server.admin().get(ANNOUNCE).expect(405);
    server.sbi().post(ANNOUNCE, &json!({})).expect(400);
}

#[test]
fn the_admin_call_fails_if_nobody_could_be_told() {
    nudra()
        .start()
        .admin()
        .post(ANNOUNCE, &json!({}))
        .expect(409);
}

#[test]
fn reset_ids_stay_with_their_document() {
    let server = provisioned(nudra());
    let mut registration = amf_registration();
    registration["resetIds"] = json!(["disk-2"]);
    assert_eq!(
        server.sbi().put(AMF, &registration).expect(201).json(),
        registration
    );
    server
        .sbi()
        .patch(AMF, &replace("/ratType", json!("EUTRA")))
        .expect(204);
    assert_eq!(server.sbi().get(AMF).json()["resetIds"], json!(["disk-2"]));
}

#[test]
#[ignore = "needs 3GPP's OpenAPI files"]
fn the_notification_fits_ts_29504() {
    let consumer = Listener::start();
    let flags = [
        "--supi-range",
        "1-2",
        "--gpsi-range",
        "^extid-.+",
        "--group-id",
        "east",
    ];
    let server = nudra()
        .args(flags)
        .args(["--restoration-callback", &consumer.uri("/r")])
        .start();
    server.admin().post(ANNOUNCE, &json!({})).expect(202);
    openapi::schema("TS29504.DataRestorationNotification")
        .check(&consumer.next().json())
        .unwrap();
}
