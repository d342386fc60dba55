//! Redirects to the instance that holds a subscriber.

use nudra_testkit::raw::RawClient;
use nudra_testkit::{Server, json};

use crate::nudra;
use crate::subscriber::{AUTHENTICATION, POLICY, STATUS, SUPI, UE, auth_event, provisioned};

const SUBSCRIPTIONS: &str = "/nudr-dr/v2/subscription-data/subs-to-notify";

/// An instance that holds the IMSIs from …100 to …199, and knows `peer` to hold those up to …150.
fn beside(peer: &str) -> Server {
    let ranges = [
        "001010000000001-001010000000150",
        "msisdn-15550000-15559999",
        "^nai-.+@east$",
    ];
    let peers = ranges.map(|range| format!("--partition-peer={peer}={range}"));
    let own = ["--supi-range", "001010000000100-001010000000199"];
    nudra().args(own).args(peers).start()
}

#[test]
fn a_peers_subscriber_is_redirected_to_it() {
    let holder = provisioned(nudra());
    let peer = holder.sbi().origin();
    let server = beside(&peer);
    let target = format!("{AUTHENTICATION}?supported-features=0");
    let redirect = server.sbi().get(&target).expect(307);
    assert_eq!(
        redirect.header("location"),
        Some(&*format!("{peer}{target}"))
    );
    holder.sbi().get(redirect.location()).expect(200);

    server.sbi().put(STATUS, &auth_event()).expect(307);
    server.admin().get(STATUS).expect(404);
    server
        .sbi()
        .get(format!("{SUBSCRIPTIONS}?ue-id={SUPI}"))
        .expect(307);
    let subscription =
        json!({"ueId": SUPI, "callbackReference": peer, "monitoredResourceUris": [UE]});
    server.sbi().post(SUBSCRIPTIONS, &subscription).expect(307);
    let exposure = format!("/nudr-dr/v2/exposure-data/{SUPI}/access-and-mobility-data");
    for (data_set, uri) in [
        ("subscription", UE),
        ("policy", POLICY),
        ("exposure", &exposure),
    ] {
        let subscribe = |uri: &str| {
            let body = json!({"callbackReference": peer, "notificationUri": peer, "monitoredResourceUris": [uri]});
            server
                .sbi()
                .post(format!("/nudr-dr/v2/{data_set}-data/subs-to-notify"), &body)
        };
        subscribe(uri).expect(307);
        subscribe(&uri.replace(SUPI, "imsi-001010000000100")).expect(201);
    }
    let query = format!("/nudr-dr/v2/policy-data/subs-to-notify?ue-id={SUPI}");
    server.sbi().get(query).expect(307);

    let unescaped = format!(r#"{POLICY}/sm-data?snssai={{"sst":1}}"#);
    let redirect = RawClient::connect(server.sbi_address())
        .get(&unescaped)
        .expect(307);
    assert!(
        redirect
            .header("location")
            .unwrap()
            .ends_with("?snssai=%7B%22sst%22:1%7D")
    );
}

#[test]
fn only_the_peers_ranges_are_redirected() {
    let server = beside("http://udr.invalid");
    for (ue_id, status) in [
        ("imsi-001010000000000", 404),
        ("imsi-001010000000001", 307),
        ("imsi-001010000000099", 307),
        ("imsi-001010000000100", 404),
        ("imsi-001010000000200", 404),
        ("msisdn-15559999", 307),
        ("msisdn-15560000", 404),
        ("nai-a@east", 307),
        ("nai-a@eastern", 404),
    ] {
        server.sbi().get(STATUS.replace(SUPI, ue_id)).expect(status);
    }
}
