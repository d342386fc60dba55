//! What a consumer's answers do to its other notifications and to its subscriptions.

use std::time::{Duration, SystemTime};

use nudra_testkit::{Listener, Received, Reply, Value, eventually, json};

use crate::delivery::{COUNTER, count, outcomes, value_in, values_until};
use crate::udr::*;

const OTHER: &str = "~/UE/operator-specific-data";

fn change_other(udr: &Udr, value: u64) {
    udr.provision(OTHER, json!({"a": {"dataType": "integer", "value": value}}));
}

fn is_about_counter(call: &Received) -> bool {
    call.json()["notifyItems"][0]["resourceId"] == *full(COUNTER)
}

fn split(consumer: &Listener) -> (Vec<Received>, Vec<Received>) {
    consumer.received().into_iter().partition(is_about_counter)
}

#[test]
fn a_failing_or_hung_call_holds_back_only_its_own_resource() {
    for trouble in [Reply::status(500), Reply::status(503), Reply::stall()] {
        let udr = Udr::start_with(&["--notify-timeout", "3600"]);
        let consumer = udr.watch(&[COUNTER, OTHER]);
        consumer.respond_with(move |call| match is_about_counter(call) {
            true => trouble.clone(),
            false => Reply::status(204),
        });
        count(&udr, 1..=40);
        (1..=20).for_each(|value| change_other(&udr, value));
        eventually("the other resource", || split(&consumer).1.len() == 20);
        assert!(split(&consumer).0.iter().all(|call| value_in(call) == 1));

        consumer.respond_with(|_| Reply::status(204));
        eventually("what was held back", || {
            consumer.release();
            outcomes(&udr, "delivered") == 60
        });
        let mut values: Vec<_> = split(&consumer).0.iter().map(value_in).collect();
        values.dedup();
        assert_eq!(values, Vec::from_iter(1..=40));
    }
}

fn gap(earlier: &Received, later: &Received) -> Duration {
    later.at.duration_since(earlier.at).unwrap()
}

#[test]
fn retry_after_pauses_all_of_a_consumers_subscriptions() {
    let udr = Udr::start();
    let consumer = udr.watch(&[COUNTER]);
    udr.create(SUBSCRIPTIONS, &data_subscription(&consumer, &[OTHER]));
    consumer.script([Reply::status(503).header("retry-after", 2)]);
    count(&udr, 1..=1);
    eventually("the failure", || outcomes(&udr, "retried") == 1);
    change_other(&udr, 1);
    let calls = consumer.wait_for(3);
    assert!(gap(&calls[0], &calls[1]) >= Duration::from_secs(2));
}

#[test]
fn an_overloaded_consumer_is_probed_as_a_whole() {
    let udr = Udr::start();
    let consumer = Listener::start();
    for _ in 0..50 {
        udr.create(SUBSCRIPTIONS, &data_subscription(&consumer, &[COUNTER]));
    }
    consumer.respond_with(|_| Reply::status(503));
    count(&udr, 1..=1);
    // Each backing off alone, they would make these calls within a tenth of a second.
    let calls = consumer.wait_for(56);
    assert!(gap(&calls[0], &calls[55]) >= Duration::from_millis(400));
    consumer.respond_with(|_| Reply::status(204));
    eventually("all to be delivered", || outcomes(&udr, "delivered") == 50);
}

fn overload_report(age_seconds: u64, validity_seconds: u64, percent: u8, scope: &str) -> String {
    let made = httpdate::fmt_http_date(SystemTime::now() - Duration::from_secs(age_seconds));
    format!(
        r#"Timestamp: "{made}"; Period-of-Validity: {validity_seconds}s; Overload-Reduction-Metric: {percent}%; {scope}"#
    )
}

#[test]
fn an_overload_report_holds_back_the_callbacks_in_its_scope_until_a_newer_one_comes() {
    let udr = Udr::start();
    let consumer = udr.watch(&[COUNTER]);
    let spared = json!({"callbackReference": consumer.uri("/notify-too")});
    let spared = with(data_subscription(&consumer, &[OTHER]), spared);
    udr.create(SUBSCRIPTIONS, &spared);
    let scope = format!(r#"Callback-Uri: "{}""#, consumer.uri("/notify"));
    let report = overload_report(10, 600, 100, &scope);
    consumer.script([Reply::status(204).header("3gpp-sbi-oci", report)]);
    count(&udr, 1..=20);
    assert_eq!(value_in(&consumer.next()), 1);

    let send_all_clear = |age_seconds| {
        let report = overload_report(age_seconds, 600, 0, &scope);
        let request = udr.request("GET", COUNTER).header("3gpp-sbi-oci", report);
        request.send().expect(200);
    };
    send_all_clear(20);
    change_other(&udr, 1);
    assert_eq!(consumer.next().path, "/notify-too");
    send_all_clear(0);
    assert_eq!(values_until(&consumer, 20), Vec::from_iter(2..=20));
}

#[test]
fn an_overload_report_slows_a_consumer_down_for_as_long_as_it_is_valid() {
    for (percent, validity_seconds) in [(100, 1), (90, 600)] {
        let udr = Udr::start();
        let consumer = udr.watch(&[COUNTER]);
        let scope = "NF-Instance: 0b000000-0000-4000-8000-00000000000b";
        let report = overload_report(0, validity_seconds, percent, scope);
        consumer.script([Reply::status(204).header("3gpp-sbi-oci", report)]);
        count(&udr, 1..=5);
        let calls = consumer.wait_for(5);
        assert!(gap(&calls[0], &calls[4]) >= Duration::from_secs(1));
    }
}

fn move_callback(udr: &Udr, subscription: &str, to: &Listener) {
    let patch = op("replace", "/callbackReference", json!(to.uri("/new")));
    udr.patch(subscription, patch).expect_success();
}

#[test]
fn what_waits_follows_a_changed_callback_in_order() {
    for restarts in [false, true] {
        let mut udr = Udr::start();
        let [old, new] = [(); 2].map(|()| Listener::start());
        let subscription = udr.create(SUBSCRIPTIONS, &data_subscription(&old, &[COUNTER]));
        old.respond_with(|_| Reply::status(503).header("retry-after", 3600));
        count(&udr, 1..=10);
        old.next();
        new.set_down(restarts);
        move_callback(&udr, &subscription, &new);
        count(&udr, 11..=20);
        if restarts {
            udr.server.kill();
            new.set_down(false);
            udr.server.restart();
        }
        assert_eq!(values_until(&new, 20), Vec::from_iter(1..=20));
    }
}

fn problem(status: u16, cause: &str) -> Reply {
    let body: Value = json!({"status": status, "cause": cause});
    Reply::status(status).body("application/problem+json", body.to_string())
}

#[test]
fn a_subscription_that_its_consumer_disowns_ends() {
    let udr = Udr::start();
    let from_scp = Reply::status(404).header("server", "SCP-scp.invalid");
    let no_retry = Reply::status(503).header("3gpp-sbi-response-info", "no-retry=true");
    let answers = [
        (problem(404, "SUBSCRIPTION_NOT_FOUND"), 404),
        (problem(400, "RESOURCE_CONTEXT_NOT_FOUND"), 404),
        (Reply::status(404), 404),
        (problem(400, "MANDATORY_IE_MISSING"), 200),
        (from_scp, 200),
        (no_retry, 200),
    ];
    for (round, (answer, status_after)) in (1..).zip(answers) {
        let consumer = Listener::start();
        consumer.script([answer]);
        let subscription = udr.create(SUBSCRIPTIONS, &data_subscription(&consumer, &[COUNTER]));
        count(&udr, round..=round);
        eventually("the refusal", || outcomes(&udr, "refused") == round);
        udr.get(&subscription).expect(status_after);
        udr.delete(&subscription);
    }
}

#[test]
fn a_former_callback_cannot_disown_a_subscription() {
    let udr = Udr::start();
    let [old, new] = [(); 2].map(|()| Listener::start());
    let (answer, may_answer) = std::sync::mpsc::channel::<()>();
    let may_answer = std::sync::Mutex::new(may_answer);
    old.respond_with(move |_| {
        may_answer.lock().unwrap().recv().ok();
        problem(404, "SUBSCRIPTION_NOT_FOUND")
    });
    let subscription = udr.create(SUBSCRIPTIONS, &data_subscription(&old, &[COUNTER]));
    count(&udr, 1..=1);
    old.next();
    move_callback(&udr, &subscription, &new);
    drop(answer);
    assert_eq!(value_in(&new.next()), 1);
    udr.get(&subscription).expect(200);
}

#[test]
fn calls_take_turns_on_several_connections() {
    let udr = Udr::start_with(&["--connections-per-peer", "2"]);
    let consumer = udr.watch(&[COUNTER]);
    count(&udr, 1..=6);
    assert_eq!(values_until(&consumer, 6), Vec::from_iter(1..=6));
    assert_eq!(consumer.connections(), 2);
}
