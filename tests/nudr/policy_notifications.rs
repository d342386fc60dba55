//! What subscriptions to policy data are told, with each optional feature and without.

use nudra_testkit::{Listener, Value, json};

use crate::documents::*;
use crate::udr::*;

const POLICY_SET: &str = "/policy-data/ues/UE/ue-policy-set";

fn subscribe(udr: &Udr, path: &str, offered: &[u32], more: Value) -> Listener {
    let consumer = Listener::start();
    let subscription = with(
        uri_subscription(&consumer, &[path]),
        json!({"supportedFeatures": features(offered)}),
    );
    udr.create("/policy-data/subs-to-notify", &with(subscription, more));
    consumer
}

#[test]
fn each_resource_is_told_whole_with_its_key() {
    let udr = Udr::start();
    for (path, document, member, key) in policy_data_sets() {
        let consumer = subscribe(&udr, path, &[], json!({"notifId": "n"}));
        let document = udr.provision(path, document);
        assert_eq!(
            consumer.next().json(),
            json!([with(key, json!({member: document, "notifId": "n"}))])
        );
    }
}

#[test]
fn a_removal_is_told_only_with_feature_1() {
    let udr = Udr::start();
    udr.provision(POLICY_SET, json!({}));
    let without = subscribe(&udr, POLICY_SET, &[], json!({}));
    let with_feature = subscribe(&udr, POLICY_SET, &[1], json!({}));
    udr.deprovision(POLICY_SET);
    let again = udr.provision(POLICY_SET, json!({"andspInd": true}));
    assert_eq!(
        with_feature.next().json(),
        json!([{"ueId": UE, "delResources": [full(POLICY_SET)]}])
    );
    assert_eq!(without.next().json()[0]["uePolicySet"], again);
}

#[test]
fn monitored_items_narrow_to_fragments_and_excluded_ones_are_muted() {
    let udr = Udr::start();
    udr.provision(POLICY_SET, json!({}));
    let items = |pointer| json!([{"monResourceUri": full(POLICY_SET), "items": [pointer]}]);
    let narrowed = subscribe(
        &udr,
        POLICY_SET,
        &[10],
        json!({"monResItems": items("/epsUrspInd")}),
    );
    let muted = subscribe(
        &udr,
        POLICY_SET,
        &[10, 18],
        json!({"excludedResItems": items("/andspInd")}),
    );
    let without_features = subscribe(
        &udr,
        POLICY_SET,
        &[],
        json!({"monResItems": items("/epsUrspInd")}),
    );
    udr.merge(POLICY_SET, json!({"andspInd": true})).expect(204);
    udr.merge(POLICY_SET, json!({"epsUrspInd": true}))
        .expect(204);
    let fragments = json!([{"resourceId": full(POLICY_SET), "notifItems": [{"item": "/epsUrspInd", "value": true}]}]);
    assert_eq!(
        narrowed.next().json(),
        json!([{"ueId": UE, "reportedFragments": fragments}])
    );
    assert_eq!(
        muted.next().json()[0]["uePolicySet"],
        json!({"andspInd": true, "epsUrspInd": true})
    );
    assert_eq!(
        without_features.next().json()[0]["uePolicySet"],
        json!({"andspInd": true})
    );
}

#[test]
fn operator_data_is_told_as_a_map_only_with_feature_13() {
    let udr = Udr::start();
    let path = "/policy-data/ues/UE/operator-specific-data";
    udr.provision(path, json!({"a": container(1)}));
    let single = subscribe(&udr, path, &[], json!({}));
    let map = subscribe(&udr, path, &[13], json!({}));
    udr.patch(path, op("add", "/b", container(2))).expect(204);
    assert_eq!(
        single.next().json(),
        json!([{"ueId": UE, "opSpecData": container(2)}])
    );
    assert_eq!(
        map.next().json(),
        json!([{"ueId": UE, "opSpecDataMap": {"a": container(1), "b": container(2)}}])
    );
}

#[test]
fn usage_data_is_told_under_both_paths_whichever_wrote_it() {
    let udr = Udr::start();
    let sm_data = "/policy-data/ues/UE/sm-data";
    let entry = "/policy-data/ues/UE/sm-data/m";
    udr.provision(sm_data, sm_policy());
    let [of_document, of_entry] =
        [sm_data, entry].map(|path| subscribe(&udr, path, &[], json!({})));
    let first = json!({"limitId": "first"});
    let second = json!({"limitId": "second"});
    udr.put(entry, &first).expect(201);
    udr.merge(sm_data, json!({"umData": {"m": second}}))
        .expect(204);
    for usage in [first, second] {
        assert_eq!(
            of_document.next().json()[0]["smPolicyData"]["umData"]["m"],
            usage
        );
        assert_eq!(
            of_entry.next().json(),
            json!([{"ueId": UE, "usageMonId": "m", "usageMonData": usage}])
        );
    }
    udr.put(&format!("{sm_data}/other"), &json!({"limitId": "other"}))
        .expect(201);
    // A notification of the other entry would come before this one.
    let marker = json!({"limitId": "marker"});
    udr.put(entry, &marker).expect_success();
    assert_eq!(of_entry.next().json()[0]["usageMonData"], marker);
}
