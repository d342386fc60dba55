//! Suspending and resuming subscribers.

use nudra_testkit::{Listener, Server, Value, json};

use crate::support::*;

fn turn(server: &Server, verb: &str) {
    run(server, &format!("subscriber {verb} {}", imsi(1)));
}

/// The operation and the last segment of the resource, for each item of a notification.
fn told(notification: &Value) -> Vec<String> {
    let items = notification["notifyItems"].as_array().unwrap().iter();
    let item = |item: &Value| {
        let resource = item["resourceId"].as_str().unwrap().rsplit('/').next();
        format!(
            "{} {}",
            item["changes"][0]["op"].as_str().unwrap(),
            resource.unwrap()
        )
    };
    items.map(item).collect()
}

#[test]
fn suspended_subscriber_is_refused_on_the_sbi_and_keeps_everything() {
    let mut server = with_gold(2);
    let before = documents(live(&server, "export"));
    turn(&server, "suspend");
    turn(&server, "suspend");
    server.restart();
    let sbi = server.sbi();
    let sqn = json!([{"op": "replace", "path": "/sequenceNumber/sqn", "value": "000000000400"}]);
    for refused in [
        sbi.get(authentication(1)),
        sbi.patch(authentication(1), &sqn),
        sbi.get(provisioned(1, "00101", "am-data")),
        sbi.get(provisioned(1, "00101", "sm-data")),
        sbi.get(format!("{}/00101/provisioned-data", ue(1))),
        sbi.get(format!("{}?serving-plmn=00101", ue(1))),
        sbi.get(
            "/nudr-dr/v1/subscription-data/msisdn-15550000000001/00101/provisioned-data/am-data",
        ),
    ] {
        refused.expect_problem(403, "SUBSCRIBER_SUSPENDED");
    }
    sbi.get(authentication(2)).expect(200);
    sbi.get(format!("{}/identity-data", ue(1))).expect(200);
    sbi.get(format!(
        "/nudr-dr/v2/policy-data/ues/imsi-{}/sm-data",
        imsi(1)
    ))
    .expect(200);
    server.admin().get(authentication(1)).expect(200);
    let listed = live(&server, "subscriber list --suspended")
        .run()
        .expect_success()
        .stdout;
    assert!(
        listed.lines().count() == 2 && listed.contains("suspended"),
        "{listed}"
    );

    server
        .admin()
        .merge_patch(subscriber_path(1), &json!({"suspended": false}))
        .expect(200);
    assert_eq!(documents(live(&server, "export")), before);
    sbi.patch(authentication(1), &sqn).expect(204);
}

#[test]
fn subscriptions_hear_of_the_suspension_and_of_nothing_until_it_ends() {
    let server = with_gold(1);
    let consumer = Listener::start();
    let monitored = [provisioned(1, "00101", "am-data"), authentication(1)];
    let subscription =
        json!({"callbackReference": consumer.uri("/changed"), "monitoredResourceUris": monitored});
    let subscriptions = "/nudr-dr/v2/subscription-data/subs-to-notify";
    server.sbi().post(subscriptions, &subscription).expect(201);
    turn(&server, "suspend");
    assert_eq!(
        told(&consumer.next().json()),
        ["REMOVE am-data", "REMOVE authentication-subscription"]
    );

    run(
        &server,
        &format!("subscriber set {} --ambr 7mbps/7mbps --sqn 0x400", imsi(1)),
    );
    let asking = json!({"callbackReference": consumer.uri("/other"), "monitoredResourceUris": [provisioned(1, "00101", "sm-data")], "immediateReport": true});
    let created = server.sbi().post(subscriptions, &asking).expect(201);
    assert_eq!(created.json().get("report"), None);
    server.sbi().delete(created.location()).expect(204);
    turn(&server, "resume");
    let resumed = consumer.next().json();
    assert_eq!(
        told(&resumed),
        ["ADD am-data", "ADD authentication-subscription"]
    );
    assert!(resumed.to_string().contains("7 Mbps"));
    assert!(server.sbi().post(subscriptions, &asking).json()["report"].is_object());
}

#[test]
fn implicit_udm_hears_that_the_subscription_is_withdrawn() {
    let udm = Listener::start();
    let server = serve()
        .args(["--demo", "1", "--implicit-udm", &udm.uri("/udm")])
        .start();
    let registration = format!("{}/context-data/amf-3gpp-access", ue(1));
    server
        .sbi()
        .put(&registration, &amf_registration(&udm.uri("/amf")))
        .expect(201);
    turn(&server, "suspend");
    let heard: Vec<_> = udm
        .wait_for(2)
        .iter()
        .flat_map(|request| told(&request.json()))
        .collect();
    for item in ["REMOVE am-data", "REMOVE amf-3gpp-access"] {
        assert!(heard.iter().any(|known| known == item), "{heard:?}");
    }
    let purge = json!([{"op": "add", "path": "/purgeFlag", "value": true}]);
    server.sbi().patch(&registration, &purge).expect(204);
}
