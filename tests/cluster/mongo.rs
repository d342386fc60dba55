//! `--mongo-listen` on each node.

#[path = "../mongo/client.rs"]
mod client;

use bson::doc;

use self::client::{LISTEN, Mongo};
use super::*;

#[test]
fn each_node_takes_mongodb_writes_and_reads_those_of_the_others() {
    const IMSI: &str = "001010000000001";
    let cluster = Cluster::new();
    let mut nodes = Vec::new();
    for &id in THREE {
        let server = cluster.member(id, THREE).args(LISTEN).start();
        nodes.push((Mongo::of(&server), server));
    }
    for (_, server) in &nodes {
        eventually("a ready node", || {
            server.admin().get("/readyz").is_success()
        });
    }
    let security = doc! {"k": "11".repeat(16), "opc": "22".repeat(16), "sqn": 0i64};
    let subscriber = doc! {"imsi": IMSI, "msisdn": ["15550100001"], "security": security};
    nodes[0].0.insert("subscribers", &subscriber);
    for step in 1..=9 {
        let reader = &mut nodes[step % 3].0;
        assert_eq!(reader.sqn(IMSI), (step as i64 - 1) * 32);
        assert_eq!(
            reader
                .find("subscribers", doc! {"msisdn": "15550100001"})
                .len(),
            1
        );
        reader.update(IMSI, doc! {"$inc": {"security.sqn": 32i64}});
    }
}
