//! Which of the UDMs at the NRF hears of provisioning.

use nudra_testkit::{Listener, Reply, Server, Value, json};

use crate::nudra;
use crate::stand_in::Nrf;
use crate::subscriber::{AMF, PROVISIONED, SUPI, amf_registration, provisioned};

fn udm(id: &str, listener: &Listener, supi_range: Value) -> Value {
    json!({
        "nfInstanceId": id, "nfType": "UDM", "udmInfo": {"supiRanges": [supi_range]},
        "defaultNotificationSubscriptions": [
            {"notificationType": "DATA_CHANGE_NOTIFICATION", "callbackUri": listener.uri("/change")},
            {"notificationType": "DATA_REMOVAL_NOTIFICATION", "callbackUri": listener.uri("/removal")},
        ],
    })
}

fn own_range() -> Value {
    json!({"start": "001010000000000", "end": "001010000000009"})
}

fn start(nrf: &Nrf, first: &Listener) -> Server {
    let server = provisioned(nudra().args(["--nrf", &nrf.url()]));
    server.wait_for_log(&format!("{} hears of provisioning", first.uri("/change")));
    server.sbi().put(AMF, &amf_registration()).expect(201);
    server
}

fn set_index(server: &Server, index: u64) {
    let path = format!("{PROVISIONED}/am-data");
    let changed = server.admin().put(path, &json!({"rfspIndex": index}));
    changed.expect_success();
}

#[track_caller]
fn expect_index(udm: &Listener, index: u64) {
    let body = udm.next().json();
    let mut changes = body["notifyItems"][0]["changes"].as_array().unwrap().iter();
    let change = changes.find(|change| change["path"] == "/rfspIndex");
    assert_eq!(change.unwrap()["newValue"], index);
}

#[test]
fn the_udm_is_chosen_by_supi_and_hears_of_a_removal_at_the_uri_for_that() {
    let nrf = Nrf::start();
    let [other, own] = [(); 2].map(|()| Listener::start());
    nrf.register(udm("a", &other, json!({"pattern": "imsi-99970[0-9]+"})));
    nrf.register(udm("b", &own, own_range()));
    let server = start(&nrf, &own);
    set_index(&server, 7);
    assert_eq!(own.next().path, "/change");
    let subscriber = format!("/nudr-dr/v2/subscription-data/{SUPI}");
    server.admin().delete(subscriber).expect_success();
    assert_eq!(own.next().path, "/removal");
    assert!(other.received().is_empty());
}

#[test]
fn what_waits_for_a_dead_udm_reaches_the_one_that_replaces_it_in_order() {
    let nrf = Nrf::start();
    let [dead, live] = [(); 2].map(|()| Listener::start());
    dead.respond_with(|_| Reply::status(500));
    nrf.register(udm("a", &dead, own_range()));
    let server = start(&nrf, &dead);
    set_index(&server, 11);
    dead.next();
    nrf.register(udm("a", &live, own_range()));
    server.wait_for_log(&live.uri("/change"));
    set_index(&server, 12);
    expect_index(&live, 11);
    expect_index(&live, 12);
}

#[test]
fn a_udm_out_of_reach_is_passed_over_while_the_nrf_still_lists_it() {
    let nrf = Nrf::start();
    let [dead, live] = [(); 2].map(|()| Listener::start());
    dead.set_down(true);
    nrf.register(udm("a", &dead, own_range()));
    nrf.register(udm("b", &live, own_range()));
    let server = start(&nrf, &live);
    set_index(&server, 11);
    expect_index(&live, 11);
}
