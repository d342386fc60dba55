use nudra_testkit::{Listener, Received, eventually};

use super::*;

const NF: &str = "6f1c2a50-0001-41f0-8a11-5d0c3e7b9a01";
const OTHER_NF: &str = "6f1c2a50-0002-41f0-8a11-5d0c3e7b9a01";
const SET: &str = "set1.amfset.5gc.mnc001.mcc001";

fn body(consumer: &Listener, members: Value) -> Value {
    let mut body = json!({"clientId": {"nfId": NF}, "callbackReference": consumer.uri("/changed")});
    body.as_object_mut()
        .unwrap()
        .extend(members.as_object().unwrap().clone());
    body
}

fn unsubscribe(sbi: &Client, id: &str, client: Value) -> Request {
    sbi.request("DELETE", subscription(id))
        .query("client-id", client)
}

/// `subscription OPERATION record`.
fn summary(notification: &Received) -> String {
    assert_eq!(notification.header("user-agent"), Some("UDSF"));
    let description = notification.parts()[0].json();
    let text = |name: &str| {
        description[name]
            .as_str()
            .unwrap()
            .rsplit('/')
            .next()
            .unwrap()
            .to_owned()
    };
    ["subscriptionId", "operationType", "recordRef"]
        .map(text)
        .join(" ")
}

#[track_caller]
fn expect_next(consumer: &Listener, expected: &[&str]) {
    let mut summaries: Vec<_> = expected.iter().map(|_| summary(&consumer.next())).collect();
    summaries.sort();
    assert_eq!(summaries, expected);
}

#[test]
fn a_subscription_belongs_to_its_client() {
    let server = start();
    let consumer = Listener::start();
    let sbi = server.sbi();
    let path = subscription("s");
    let list = format!("{STORAGE}/subs-to-notify");
    assert_eq!(sbi.get(&list).expect(200).json(), json!([]));
    sbi.get(&path).expect_problem(404, "SUBSCRIPTION_NOT_FOUND");
    for (members, param) in [
        (json!({"clientId": {}}), "/clientId"),
        (
            json!({"callbackReference": "ftp://host"}),
            "/callbackReference",
        ),
        (json!({"expiryNotification": 1}), "/expiryCallbackReference"),
        (json!({"expiry": "2001-01-01T00:00:00Z"}), "/expiry"),
    ] {
        sbi.put(&path, &body(&consumer, members))
            .expect(400)
            .expect_invalid_param(param);
    }

    let mut own = body(
        &consumer,
        json!({"clientId": {"nfId": NF, "nfSetId": SET}, "supportedFeatures": "FF"}),
    );
    let created = sbi.put(&path, &own).expect(201);
    own["supportedFeatures"] = json!("7F");
    assert_eq!(
        (created.location(), created.json()),
        (path.clone(), own.clone())
    );
    sbi.request("GET", &path)
        .header("if-none-match", created.etag())
        .send()
        .expect(304);
    sbi.request("PUT", &path)
        .json(&own)
        .header("if-none-match", "*")
        .send()
        .expect(412);
    assert_eq!(sbi.put(&path, &own).expect(200).json(), own);
    sbi.put(subscription("second"), &own).expect(201);
    assert_eq!(sbi.get(&list).json(), json!([own, own]));
    assert_eq!(
        sbi.get(format!("{list}?limit-range=1")).json(),
        json!([own])
    );

    let stranger = json!({"nfId": OTHER_NF});
    let takeover = json!([{"op": "replace", "path": "/clientId", "value": stranger}]);
    sbi.patch(&path, &takeover)
        .expect_problem(403, "SUBSCRIPTION_EXISTS");
    sbi.put(&path, &body(&consumer, json!({"clientId": stranger})))
        .expect_problem(403, "SUBSCRIPTION_EXISTS");
    unsubscribe(&sbi, "s", stranger)
        .send()
        .expect_problem(403, "SUBSCRIPTION_EXISTS");
    sbi.delete(&path)
        .expect_problem(400, "MANDATORY_QUERY_PARAM_MISSING");

    let by_set = unsubscribe(&sbi, "s", json!({"nfId": OTHER_NF, "nfSetId": SET}))
        .query("get-previous", true);
    assert_eq!(
        by_set
            .clone()
            .header("if-match", created.etag())
            .send()
            .expect(412)
            .json(),
        own
    );
    assert_eq!(by_set.clone().send().expect(200).json(), json!([own]));
    by_set.send().expect_problem(404, "SUBSCRIPTION_NOT_FOUND");
    sbi.patch(&path, &takeover)
        .expect_problem(404, "SUBSCRIPTION_NOT_FOUND");
    sbi.delete(format!("{}?nfId={NF}", subscription("second")))
        .expect(204);
}

#[test]
fn every_change_of_a_record_is_notified_with_the_record() {
    let server = start();
    let consumer = Listener::start();
    let sbi = server.sbi();
    sbi.put(subscription("all"), &body(&consumer, json!({})))
        .expect(201);
    let meta = json!({"tags": {"t": ["v"]}});
    let block = text_block("b", "first");
    record_put(&sbi, "r", &meta, std::slice::from_ref(&block))
        .send()
        .expect(201);
    let parts = consumer.next().parts();
    let description = json!({"recordRef": sbi.origin() + &record("r"), "operationType": "CREATED", "subscriptionId": "all"});
    assert_eq!(
        (parts[0].json(), parts[1].json(), &parts[2..]),
        (description, meta.clone(), &[block][..])
    );

    sbi.request("PUT", record("r") + "/blocks/b")
        .body("text/plain", "second")
        .send()
        .expect(204);
    sbi.request("DELETE", record("r"))
        .header("if-match", "\"0\"")
        .send()
        .expect(412);
    sbi.request("DELETE", RECORDS)
        .query("filter", compare("t", "EQ", "v"))
        .send()
        .expect(200);
    for expected in ["all UPDATED r", "all DELETED r"] {
        let notification = consumer.next();
        assert_eq!(
            (&*summary(&notification), &notification.parts()[2]),
            (expected, &text_block("b", "second"))
        );
    }

    for id in (0..8).map(|number| format!("expired{number}")) {
        put_meta(&sbi, &id, json!({"ttl": in_milliseconds(0)})).expect(201);
        expect_next(
            &consumer,
            &[&format!("all CREATED {id}"), &format!("all DELETED {id}")],
        );
    }
    unsubscribe(&sbi, "all", json!({"nfId": NF}))
        .send()
        .expect(204);
    put_meta(&sbi, "r", meta).expect(201);
    server.wait_for_deliveries();
    consumer.expect_no_more();
}

#[test]
fn filters_choose_records_and_operations() {
    let server = start_with(&["--udsf-max-watchers", "1"]);
    let consumer = Listener::start();
    let sbi = server.sbi();
    let filtered = |filter| body(&consumer, json!({"subFilter": filter}));
    let put = |id| put_meta(&sbi, id, json!({})).expect_success();
    for id in ["a", "b", "c"] {
        put(id);
    }
    let through_proxy = format!("https://scp.example/prefix{}", record("a"));
    let absent = json!([
        record("absent"),
        "/nudsf-dr/v1/default/other/records/a",
        "nonsense"
    ]);
    let uris = [vec![through_proxy.clone()], strings(&absent)].concat();
    let refused = sbi.put(
        subscription("some"),
        &filtered(json!({"monitoredResourceUris": uris})),
    );
    assert_eq!(refused.expect(409).json(), absent);
    sbi.get(subscription("some")).expect(404);

    let some = filtered(json!({"monitoredResourceUris": [through_proxy, record("b")]}));
    let ends = filtered(json!({"operations": ["DELETED"]}));
    for (id, subscribed) in [("some", some), ("ends", ends)] {
        sbi.put(subscription(id), &subscribed).expect(201);
        sbi.put(subscription(id), &subscribed).expect(200);
        expect_detail(
            sbi.put(subscription("crowd"), &subscribed),
            403,
            "udsf-max-watchers",
        );
    }
    put("c");
    put("a");
    sbi.delete(record("b")).expect(204);
    put("b");
    expect_next(
        &consumer,
        &["ends DELETED b", "some DELETED b", "some UPDATED a"],
    );

    let watch = |id| json!({"op": "replace", "path": "/subFilter/monitoredResourceUris/0", "value": record(id)});
    assert_eq!(
        sbi.patch(subscription("some"), &json!([watch("absent")]))
            .expect(409)
            .json(),
        json!([record("absent")])
    );
    sbi.patch(subscription("some"), &json!([watch("c")]))
        .expect(204);
    let report = sbi
        .patch(
            subscription("some"),
            &json!([{"op": "remove", "path": "/expiry"}]),
        )
        .expect(200);
    assert_eq!(report.json()["report"][0]["path"], "/expiry");
    put("a");
    put("c");
    expect_next(&consumer, &["some UPDATED c"]);
    // It would hear of the marker's deletion. What is already stored for it is still sent.
    unsubscribe(&sbi, "ends", json!({"nfId": NF}))
        .send()
        .expect(204);
    server.wait_for_deliveries();
    consumer.expect_no_more();
}

#[test]
fn the_notice_of_expiry_comes_ahead_once_and_the_subscription_lasts() {
    let server = start();
    let consumer = Listener::start();
    let sbi = server.sbi();
    let path = subscription("s");
    let expiring = |expiry: &str, ahead: u64| {
        let callback = consumer.uri("/expiring");
        body(
            &consumer,
            json!({"expiry": expiry, "expiryNotification": ahead, "expiryCallbackReference": callback}),
        )
    };
    let too_early = sbi
        .put(&path, &expiring(&in_milliseconds(3_600_000), 3700))
        .expect(201);
    assert_eq!(too_early.json()["expiryNotification"], 0);

    // On a loaded machine the notice can have passed before the request arrives.
    let granted = (0..6)
        .map(|doublings| {
            sbi.put(
                &path,
                &expiring(&in_milliseconds(3_600_000 + (400 << doublings)), 3600),
            )
            .json()
        })
        .find(|granted| granted["expiryNotification"] == 3600)
        .unwrap();
    let notice = consumer.next();
    assert_eq!(
        (&*notice.path, notice.json()),
        ("/expiring", json!({"expiredSubscriptions": [granted]}))
    );
    assert!(notice.at + Duration::from_secs(3600) >= time_of(&granted["expiry"]));
    assert_eq!(sbi.put(&path, &granted).expect(200).json(), granted);
    put_meta(&sbi, "r", json!({})).expect(201);
    expect_next(&consumer, &["s CREATED r"]);

    let (expiry, _) = send_in_time(300, |time| {
        sbi.patch(
            &path,
            &json!([{"op": "replace", "path": "/expiry", "value": time}]),
        )
    });
    let notice = consumer.next();
    assert!(notice.at >= time_of(&expiry));
    assert_eq!(
        notice.json()["expiredSubscriptions"][0]["expiryNotification"],
        0
    );
    sbi.get(&path).expect_problem(404, "SUBSCRIPTION_NOT_FOUND");
}

#[test]
fn a_subscription_ends_at_its_expiry_after_its_notice() {
    let server = start();
    let consumer = Listener::start();
    let sbi = server.sbi();
    let path = subscription("s");
    let (expiry, _) = send_in_time(1400, |time| {
        let members = json!({"expiry": time, "expiryNotification": 1, "expiryCallbackReference": consumer.uri("/e")});
        sbi.put(&path, &body(&consumer, members))
    });
    assert_eq!(consumer.next().path, "/e");
    eventually("the subscription to end", || sbi.get(&path).status == 404);
    assert!(SystemTime::now() >= time_of(&expiry));
    server.wait_for_deliveries();
    consumer.expect_no_more();
}
