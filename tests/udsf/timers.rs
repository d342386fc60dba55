use nudra_testkit::{Listener, eventually};

use super::*;

fn timers_found(sbi: &Client, method: &str, query: &str) -> Vec<String> {
    match sbi.request(method, format!("{TIMERS}?{query}")).send() {
        response if response.status == 204 => Vec::new(),
        response => sorted(&response.expect(200).json()["timerIds"]),
    }
}

fn move_to(time: &str) -> Value {
    json!([{"op": "replace", "path": "/expires", "value": time}])
}

#[test]
fn a_timer_is_started_read_patched_and_stopped() {
    let server = start();
    let sbi = server.sbi();
    let path = timer("t");
    let past = "2001-01-01T00:00:00Z";
    sbi.put(&path, &json!({"expires": past}))
        .expect_problem(403, "EXPIRES_VALUE_NOT_ALLOWED");
    sbi.put(&path, &json!({}))
        .expect_problem(400, "MANDATORY_IE_MISSING");
    let still = json!({"expires": FAR_FUTURE, "periodicRepetition": 0});
    sbi.put(&path, &still)
        .expect(400)
        .expect_invalid_param("/periodicRepetition");
    sbi.get(&path).expect_problem(404, "TIMER_NOT_FOUND");
    sbi.patch(&path, &move_to(FAR_FUTURE))
        .expect_problem(404, "TIMER_NOT_FOUND");

    let mut body = json!({"expires": FAR_FUTURE, "metaTags": {"t": ["v"]}});
    assert_eq!(
        sbi.put(&path, &json!({"timerId": "t", "expires": FAR_FUTURE}))
            .expect(201)
            .location(),
        path
    );
    assert_eq!(sbi.get(&path).json(), json!({"expires": FAR_FUTURE}));
    sbi.put(&path, &body).expect(204);
    sbi.patch(&path, &move_to(past))
        .expect_problem(403, "EXPIRES_VALUE_NOT_ALLOWED");
    sbi.patch(&path, &json!([{"op": "remove", "path": "/expires"}]))
        .expect(400);
    sbi.patch(
        &path,
        &json!([{"op": "add", "path": "/deleteAfter", "value": 5}]),
    )
    .expect(204);
    let report = sbi
        .patch(&path, &json!([{"op": "remove", "path": "/none"}]))
        .expect(200)
        .json();
    assert_eq!(report["report"][0]["path"], "/none");
    body["deleteAfter"] = json!(5);
    assert_eq!(sbi.get(&path).expect(200).json(), body);
    sbi.delete(&path).expect(204);
    sbi.delete(&path).expect_problem(404, "TIMER_NOT_FOUND");
}

#[test]
fn a_timer_fires_once_not_early_and_is_gone() {
    let server = start();
    let consumer = Listener::start();
    let sbi = server.sbi();
    let id = "timer/".repeat(200);
    let (expires, _) = send_in_time(300, |time| {
        sbi.put(timer(&id), &json!({"expires": time, "callbackReference": consumer.uri("/t"), "metaTags": {"t": ["v"]}}))
    });
    let fired = consumer.next();
    assert!(fired.at >= time_of(&expires));
    assert_eq!(fired.header("user-agent"), Some("UDSF"));
    assert_eq!(
        fired.header("3gpp-sbi-callback"),
        Some("Nudsf_Timer_timerExpiry")
    );
    assert_eq!(fired.header("content-type"), Some("application/json"));
    assert_eq!(
        fired.json(),
        json!({"timerId": id, "expires": expires, "metaTags": {"t": ["v"]}})
    );
    sbi.get(timer(&id)).expect_problem(404, "TIMER_NOT_FOUND");

    // One timer's notifications keep their order, so a repeat would come before this one.
    let (marker, _) = send_in_time(100, |time| {
        sbi.put(
            timer(&id),
            &json!({"expires": time, "callbackReference": consumer.uri("/t")}),
        )
    });
    assert_eq!(consumer.next().json()["expires"], marker);
}

#[test]
fn stopped_and_postponed_timers_do_not_fire() {
    // Deadlines pass in order only within a shard.
    let server = Server::builder(BINARY).args(["--shards", "1"]).start();
    let consumer = Listener::start();
    let sbi = server.sbi();
    let put = |id: &str, time: &str| {
        sbi.put(
            timer(id),
            &json!({"expires": time, "callbackReference": consumer.uri("/t")}),
        )
    };
    let cancelled = ["stopped", "postponed"].map(|id| {
        let (expires, response) = send_in_time(700, |time| {
            put(id, time);
            match id {
                "stopped" => sbi.delete(timer(id)),
                _ => sbi.patch(timer(id), &move_to(FAR_FUTURE)),
            }
        });
        response.expect(204);
        json!({"timerId": id, "expires": expires})
    });

    let times = cancelled.iter().map(|timer| time_of(&timer["expires"]));
    let remaining = times.max().unwrap().duration_since(SystemTime::now());
    let after_both = remaining.unwrap_or_default().as_millis() as u64 + 100;
    let (expires, _) = send_in_time(after_both, |time| put("control", time));
    let control = json!({"timerId": "control", "expires": expires});
    eventually("the control timer to fire", || {
        consumer.next().json() == control
    });
    server.wait_for_deliveries();
    // An attempt that came too late has fired, but with another time.
    for fired in consumer.received() {
        assert!(!cancelled.contains(&fired.json()), "{fired}");
    }
}

#[test]
fn expired_timers_linger_and_are_searched_and_stopped_in_bulk() {
    let server = start();
    let consumer = Listener::start();
    let sbi = server.sbi();
    let put = |id: &str, group: &str, time: &str, linger: u64| {
        let callback = consumer.uri("/t");
        sbi.put(timer(id), &json!({"expires": time, "deleteAfter": linger, "metaTags": {"group": [group]}, "callbackReference": callback}))
    };
    put("pending", "a", FAR_FUTURE, 0).expect(201);
    put_tags(&sbi, "record", json!({"group": ["a"]}));
    send_in_time(100, |time| put("expired-a", "a", time, 3600));
    send_in_time(100, |time| put("expired-b", "b", time, 3600));
    let (expires, _) = send_in_time(100, |time| put("brief", "c", time, 1));
    consumer.wait_for(3);
    eventually("the brief timer to go", || {
        sbi.get(timer("brief")).status == 404
    });
    assert!(SystemTime::now() >= time_of(&expires) + Duration::from_secs(1));

    let group_a = format!("filter={}", compare("group", "EQ", "a"));
    assert_eq!(
        timers_found(&sbi, "GET", &group_a),
        ["expired-a", "pending"]
    );
    assert_eq!(
        timers_found(&sbi, "GET", "expired-filter=null"),
        ["expired-a", "expired-b"]
    );
    assert_eq!(
        timers_found(&sbi, "GET", &format!("{group_a}&expired-filter")),
        ["expired-a"]
    );
    sbi.get(TIMERS)
        .expect_problem(400, "MANDATORY_QUERY_PARAM_MISSING");
    sbi.delete(TIMERS)
        .expect_problem(400, "MANDATORY_QUERY_PARAM_MISSING");

    // Only a new time starts an expired timer again.
    sbi.patch(
        timer("expired-a"),
        &json!([{"op": "add", "path": "/metaTags/x", "value": ["y"]}]),
    )
    .expect(204);
    sbi.patch(timer("expired-b"), &move_to(FAR_FUTURE))
        .expect(204);
    assert_eq!(
        timers_found(&sbi, "DELETE", "expired-filter=null"),
        ["expired-a"]
    );
    assert!(timers_found(&sbi, "DELETE", "expired-filter=null").is_empty());
    assert_eq!(timers_found(&sbi, "DELETE", &group_a), ["pending"]);
    sbi.get(timer("expired-b")).expect(200);
    sbi.get(record("record")).expect(200);
    server.wait_for_deliveries();
    assert_eq!(consumer.received().len(), 3);
}

#[test]
fn a_periodic_timer_repeats_as_often_as_asked() {
    let server = start();
    let consumer = Listener::start();
    let sbi = server.sbi();
    let (first, _) = send_in_time(100, |time| {
        let body = json!({"expires": time, "periodicRepetition": 1, "repetitionCount": 2, "callbackReference": consumer.uri("/t")});
        sbi.put(timer("t"), &body)
    });
    for repetition in 0..=2 {
        let fired = consumer.next();
        assert!(fired.at >= time_of(&first) + Duration::from_secs(repetition));
        assert_eq!(
            fired.json(),
            json!({"timerId": "t", "expires": first, "periodicRepetition": 1, "repetitionCount": 2})
        );
    }
    sbi.get(timer("t")).expect(404);
}

#[test]
fn a_periodic_timer_reads_as_it_was_written_and_a_patch_keeps_its_course() {
    let server = start();
    let consumer = Listener::start();
    let sbi = server.sbi();
    let body = |time: &str, count: u8| json!({"expires": time, "periodicRepetition": 3600, "repetitionCount": count, "callbackReference": consumer.uri("/t")});
    let never_repeating = sbi.put(timer("t"), &body(FAR_FUTURE, 0));
    never_repeating
        .expect(400)
        .expect_invalid_param("/repetitionCount");
    let (first, _) = send_in_time(100, |time| sbi.put(timer("t"), &body(time, 1)));
    let first = first.as_str().unwrap();
    consumer.next();
    assert_eq!(sbi.get(timer("t")).json(), body(first, 1));
    let set_count =
        |count: u8| json!([{"op": "replace", "path": "/repetitionCount", "value": count}]);
    sbi.patch(timer("t"), &set_count(0)).expect(400);
    sbi.patch(timer("t"), &set_count(5)).expect(204);
    assert_eq!(sbi.get(timer("t")).json(), body(first, 5));

    let marker =
        |time: &str| json!({"expires": time, "callbackReference": consumer.uri("/marker")});
    send_in_time(100, |time| sbi.put(timer("marker"), &marker(time)));
    server.wait_for_deliveries();
    assert_eq!(consumer.next().json()["timerId"], "marker");
}

#[test]
fn many_timers_due_together_all_fire() {
    let server = start();
    let consumer = Listener::start();
    let sbi = server.sbi();
    let body = json!({"expires": in_milliseconds(2000), "callbackReference": consumer.uri("/t")});
    let responses = send_all(
        (0..1200).map(|number| sbi.request("PUT", timer(&number.to_string())).json(&body)),
    );
    let started = responses
        .iter()
        .filter(|response| response.status == 201)
        .count();
    assert!(
        responses
            .iter()
            .all(|response| matches!(response.status, 201 | 403))
    );
    assert!(started > 0, "every timer was refused");
    let fired = consumer.wait_for(started);
    assert!(
        fired
            .iter()
            .all(|fired| fired.at >= time_of(&body["expires"]))
    );
    let ids: std::collections::BTreeSet<_> = fired
        .iter()
        .map(|fired| fired.json()["timerId"].to_string())
        .collect();
    assert_eq!(ids.len(), started);
}
