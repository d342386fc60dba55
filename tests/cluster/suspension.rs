//! A suspension holds on every node as soon as it is acknowledged.

use nudra_testkit::json;

use crate::nodes::{Cluster, THREE};

#[test]
fn suspension_holds_for_the_next_write_on_any_node() {
    const SUPI: &str = "imsi-001010000000001";
    let cluster = Cluster::of_three();
    let subscriber = format!("/subscribers/{SUPI}");
    let admin = cluster.node(1).admin;
    admin
        .put(
            &subscriber,
            &json!({"k": "1".repeat(32), "opc": "2".repeat(32)}),
        )
        .expect(201);
    let keys = format!(
        "/nudr-dr/v2/subscription-data/{SUPI}/authentication-data/authentication-subscription"
    );
    let clients = Vec::from_iter(THREE.iter().map(|&id| cluster.node(id).sbi));
    for round in 0..30 {
        let suspended = round % 2 == 0;
        admin
            .merge_patch(&subscriber, &json!({"suspended": suspended}))
            .expect(200);
        let sqn = json!([{"op": "replace", "path": "/sequenceNumber/sqn", "value": format!("{round:012}")}]);
        let sbi = &clients[round % 3];
        sbi.patch(&keys, &sqn)
            .expect(if suspended { 403 } else { 204 });
        sbi.get(&keys).expect(if suspended { 403 } else { 200 });
    }
}
