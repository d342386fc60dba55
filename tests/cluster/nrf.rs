use nudra_testkit::{Listener, Reply, Value};

use super::*;

fn instance_id(node: u64) -> String {
    format!("00000000-0000-4000-8000-00000000000{node}")
}

/// The bodies of a node's registration and heartbeats, oldest first.
fn reports(nrf: &Listener, node: u64) -> Vec<Value> {
    let calls = nrf.received().into_iter();
    let own = calls.filter(|call| call.path.ends_with(&instance_id(node)));
    own.map(|call| call.json()).collect()
}

fn await_status(nrf: &Listener, node: u64, status: &str) {
    eventually(&format!("node {node} to be {status}"), || {
        let last = reports(nrf, node).pop().unwrap_or_default();
        last["nfStatus"] == status || last[0]["value"] == status
    });
}

#[test]
fn nodes_form_one_set_in_which_only_the_ready_are_discoverable() {
    let cluster = Cluster::new();
    let nrf = Listener::start();
    // So long that only a change of status can bring a heartbeat.
    nrf.respond_with(|_| Reply::json(200, &json!({"heartBeatTimer": 3600})));
    let start = |id| {
        let flags = ["--nrf", &nrf.uri(""), "--nf-instance-id", &instance_id(id)];
        cluster.start_as(id, cluster.member(id, THREE).args(flags));
    };
    start(1);
    await_status(&nrf, 1, "UNDISCOVERABLE");
    start(2);
    start(3);
    for &id in THREE {
        await_status(&nrf, id, "REGISTERED");
        let set = json!(["setnudra.udrset.5gc.mnc001.mcc001"]);
        assert_eq!(reports(&nrf, id)[0]["nfSetIdList"], set);
    }
    cluster.wait_until_settled(THREE);
    cluster.isolate(2);
    await_status(&nrf, 2, "UNDISCOVERABLE");
    cluster.mend();
    await_status(&nrf, 2, "REGISTERED");
}
