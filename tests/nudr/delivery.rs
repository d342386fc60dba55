//! How notifications reach consumers that fail, redirect, stall or are gone.

use std::ops::RangeInclusive;
use std::time::Duration;

use nudra_testkit::{Listener, Received, Reply, eventually, json};

use crate::udr::*;

pub const COUNTER: &str = "~/UE/pp-data";

/// Sets the counter to each value in turn.
pub fn count(udr: &Udr, values: RangeInclusive<u64>) {
    for value in values {
        udr.patch(COUNTER, op("add", "/count", json!(value)))
            .expect(204);
    }
}

pub fn value_in(notification: &Received) -> u64 {
    let value = &notification.json()["notifyItems"][0]["changes"][0]["newValue"];
    value.as_u64().or(value["count"].as_u64()).unwrap()
}

/// The values received up to `last`, with their repeats.
pub fn values_until(consumer: &Listener, last: u64) -> Vec<u64> {
    let mut values = Vec::new();
    while values.last() != Some(&last) {
        values.push(value_in(&consumer.next()));
    }
    values
}

pub fn outcomes(udr: &Udr, outcome: &str) -> u64 {
    udr.metric(&format!(r#"notifications_total{{outcome="{outcome}"}}"#))
}

#[test]
fn changes_arrive_in_order_over_one_connection() {
    let udr = Udr::start();
    let consumer = udr.watch(&[COUNTER]);
    count(&udr, 1..=100);
    assert_eq!(values_until(&consumer, 100), Vec::from_iter(1..=100));
    assert_eq!(consumer.connections(), 1);
    eventually("the deliveries to be counted", || {
        outcomes(&udr, "delivered") == 100
    });
}

#[test]
fn a_failed_notification_is_retried_with_growing_pauses_before_any_later_one() {
    let udr = Udr::start();
    let consumer = udr.watch(&[COUNTER]);
    consumer.script([
        Reply::status(503),
        Reply::reset(),
        Reply::status(429),
        Reply::status(500),
    ]);
    count(&udr, 1..=3);
    assert_eq!(values_until(&consumer, 3), [1, 1, 1, 1, 1, 2, 3]);
    let attempts = consumer.received();
    assert!(attempts[4].at.duration_since(attempts[3].at).unwrap() >= Duration::from_millis(400));
    assert_eq!(outcomes(&udr, "retried"), 4);
}

#[test]
fn a_refused_stream_is_repeated_without_a_pause_but_not_without_end() {
    let udr = Udr::start();
    let consumer = udr.watch(&[COUNTER]);
    consumer.script(vec![Reply::refuse_stream(); 4]);
    count(&udr, 1..=1);
    eventually("the delivery", || outcomes(&udr, "delivered") == 1);
    assert_eq!(consumer.received().len(), 5);
    assert!((1..4).contains(&outcomes(&udr, "retried")));
}

#[test]
fn a_notification_that_the_consumer_rejects_is_dropped_logged_and_counted() {
    let udr = Udr::start();
    let consumer = udr.watch(&[COUNTER]);
    consumer.script([Reply::status(400)]);
    count(&udr, 1..=2);
    assert_eq!(values_until(&consumer, 2), [1, 2]);
    assert_eq!(outcomes(&udr, "refused"), 1);
    udr.server.wait_for_log("a notification is dropped");
}

#[test]
fn redirects_are_followed_but_not_without_end() {
    let udr = Udr::start();
    let target = Listener::start();
    let consumer = udr.watch(&[COUNTER]);
    consumer.script([303, 307, 308].map(|status| Reply::redirect(status, target.uri("/moved"))));
    count(&udr, 1..=3);
    for value in [1, 2, 3] {
        let moved = target.next();
        assert_eq!(
            (&*moved.method, &*moved.path, value_in(&moved)),
            ("POST", "/moved", value)
        );
    }
    consumer.respond_with(|_| Reply::redirect(307, "/again"));
    count(&udr, 4..=4);
    eventually("the loop to be given up", || outcomes(&udr, "refused") == 1);
}

#[test]
fn undelivered_notifications_and_their_subscription_survive_kill_9() {
    let mut udr = Udr::start_with(&["--notify-timeout", "3600"]);
    let down = udr.watch(&[COUNTER]);
    let stalled = udr.watch(&[COUNTER]);
    down.set_down(true);
    stalled.script([Reply::stall()]);
    count(&udr, 1..=20);
    assert_eq!(value_in(&stalled.next()), 1);
    udr.server.kill();
    down.set_down(false);
    udr.server.restart_with(["--workers", "1"]);
    count(&udr, 21..=21);
    assert_eq!(values_until(&down, 21), Vec::from_iter(1..=21));
    assert_eq!(values_until(&stalled, 21), Vec::from_iter(1..=21));
}

#[test]
fn dead_and_slow_consumers_delay_neither_writes_nor_a_live_one() {
    // Were anything to wait for the slow one, it would outlast the test's patience.
    let udr = Udr::start_with(&["--notify-timeout", "3600"]);
    let [dead, slow, live] = [(); 3].map(|()| udr.watch(&[COUNTER]));
    dead.set_down(true);
    slow.script([Reply::stall()]);
    count(&udr, 1..=30);
    let all = Vec::from_iter(1..=30);
    assert_eq!(values_until(&live, 30), all);
    assert_eq!(slow.wait_for(1).len(), 1);
    slow.release();
    dead.set_down(false);
    assert_eq!(values_until(&slow, 30), all);
    assert_eq!(values_until(&dead, 30), all);
}

#[test]
fn a_notification_without_an_answer_is_sent_again() {
    let udr = Udr::start_with(&["--notify-timeout", "1"]);
    let consumer = udr.watch(&[COUNTER]);
    consumer.script([Reply::stall()]);
    count(&udr, 1..=2);
    assert_eq!(values_until(&consumer, 2)[..2], [1, 1]);
}

#[test]
fn past_its_size_a_backlog_loses_its_oldest_entries() {
    let udr = Udr::start_with(&["--notify-backlog", "5"]);
    let consumer = udr.watch(&[COUNTER]);
    consumer.set_down(true);
    count(&udr, 1..=20);
    eventually("the drops to be counted", || outcomes(&udr, "size") == 15);
    udr.server
        .wait_for_log("undelivered notifications are dropped");
    eventually("the backlog to be measured", || {
        udr.metric("notification_backlog") == 5
    });
    consumer.set_down(false);
    assert_eq!(values_until(&consumer, 20), [16, 17, 18, 19, 20]);
}

#[test]
fn past_its_bytes_a_backlog_loses_its_oldest_entries() {
    let udr = Udr::start_with(&["--notify-backlog-bytes", "2KiB"]);
    let consumer = udr.watch(&[COUNTER]);
    consumer.set_down(true);
    count(&udr, 1..=40);
    eventually("the drops to be counted", || outcomes(&udr, "size") >= 30);
    consumer.set_down(false);
    assert!(values_until(&consumer, 40)[0] > 30);
}

#[test]
fn past_its_age_a_backlog_is_dropped() {
    let udr = Udr::start_with(&["--notify-max-age", "1"]);
    let consumer = udr.watch(&[COUNTER]);
    consumer.set_down(true);
    count(&udr, 1..=3);
    eventually("the drops to be counted", || outcomes(&udr, "age") == 3);
    udr.server
        .wait_for_log("undelivered notifications are dropped");
    consumer.set_down(false);
    udr.server.wait_for_deliveries();
    consumer.expect_no_more();
}

#[test]
fn a_callback_must_be_an_http_uri_of_an_allowed_host() {
    let consumer = Listener::start();
    let subscription = data_subscription(&consumer, &[COUNTER]);
    let refuse = |udr: &Udr, callback: String| {
        let refusal = udr.post(
            SUBSCRIPTIONS,
            &with(subscription.clone(), json!({"callbackReference": callback})),
        );
        refusal
            .expect(400)
            .expect_invalid_param("/callbackReference");
    };
    refuse(
        &Udr::start_with(&["--callback-allow", "*.core.invalid"]),
        consumer.uri("/"),
    );

    let udr = Udr::start_with(&["--callback-allow", "127.0.0.1"]);
    refuse(&udr, "/relative".into());
    refuse(&udr, udr.server.admin().origin());
    udr.create(SUBSCRIPTIONS, &subscription);
    count(&udr, 1..=1);
    assert_eq!(value_in(&consumer.next()), 1);
}
