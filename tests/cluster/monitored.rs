//! Changes whose subscriptions are on other shards, which other nodes may lead.

use nudra_testkit::{Listener, Value, json};

use crate::nodes::{Cluster, THREE};

const ROOT: &str = "/nudr-dr/v2/subscription-data";
const GPSI: &str = "msisdn-15550100";

#[test]
fn a_subscription_follows_its_gpsi_and_shared_data_through_every_node() {
    let cluster = Cluster::of_three();
    let consumer = Listener::start();
    let provision = |id, path: &str, document: Value| {
        let admin = cluster.node(id).admin;
        admin
            .put(format!("{ROOT}/{path}"), &document)
            .expect_success();
    };
    let slice = |sst: u64| json!({"singleNssai": {"sst": sst}});
    let plan = |sst| json!({"sharedDataId": "00101-plan", "sharedSmSubsData": slice(sst)});
    let of_ue = |id, name| format!("imsi-00101000000000{id}/00101/provisioned-data/{name}");
    provision(1, "shared-data/00101-plan", plan(0));
    for &id in THREE {
        provision(
            id,
            &of_ue(id, "sm-data"),
            json!({"sharedSmSubsDataIds": ["00101-plan"]}),
        );
    }
    let uri = format!("{ROOT}/{GPSI}/00101/provisioned-data/sm-data");
    let subscription =
        json!({"callbackReference": consumer.uri("/"), "monitoredResourceUris": [uri]});
    provision(1, "subs-to-notify/a", subscription);

    let told = || consumer.next().json()["notifyItems"][0]["changes"][0]["newValue"].clone();
    for &id in THREE {
        provision(id, &of_ue(id, "am-data"), json!({"gpsis": [GPSI]}));
        assert_eq!(told(), json!([slice(id - 1)]));
        provision(id, "shared-data/00101-plan", plan(id));
        assert_eq!(told(), json!([slice(id)]));
        provision(id, &of_ue(id, "am-data"), json!({}));
        assert_eq!(told(), Value::Null);
    }
}
