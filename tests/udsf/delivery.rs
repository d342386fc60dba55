//! Notifications of records and timers to a consumer that fails, moves or disowns them.

use nudra_testkit::{Listener, Reply, eventually};

use super::*;

fn subscribe(sbi: &Client, consumer: &Listener) {
    let client = json!({"nfId": "6f1c2a50-0001-41f0-8a11-5d0c3e7b9a01"});
    let body = json!({"clientId": client, "callbackReference": consumer.uri("/changed")});
    sbi.put(subscription("s"), &body).expect(201);
}

fn start_timer(sbi: &Client, id: &str, body: Value) {
    send_in_time(50, |time| {
        let mut body = body.clone();
        body["expires"] = time.into();
        sbi.put(timer(id), &body)
    });
}

#[test]
fn a_record_or_timer_whose_call_fails_or_hangs_holds_back_no_other() {
    for trouble in [Reply::status(500), Reply::stall()] {
        let server = start_with(&["--notify-timeout", "3600"]);
        let sbi = server.sbi();
        let consumer = Listener::start();
        let is_troubled = |body: &[u8]| String::from_utf8_lossy(body).contains("troubled");
        consumer.respond_with(move |call| match is_troubled(&call.body) {
            true => trouble.clone(),
            false => Reply::status(204),
        });
        subscribe(&sbi, &consumer);
        let callback = json!({"callbackReference": consumer.uri("/t")});
        put_tags(&sbi, "troubled", json!({"t": ["v"]}));
        start_timer(&sbi, "troubled", callback.clone());
        consumer.wait_for(2);
        for id in (0..20).map(|number| format!("n{number}")) {
            put_tags(&sbi, &id, json!({"t": ["v"]}));
            start_timer(&sbi, &id, callback.clone());
        }
        eventually("all the others", || {
            let calls = consumer.received().into_iter();
            calls.filter(|call| !is_troubled(&call.body)).count() >= 40
        });
    }
}

#[test]
fn what_waits_follows_the_callback_of_a_subscription_or_a_lasting_timer() {
    let server = start();
    let sbi = server.sbi();
    let [old, new] = [(); 2].map(|()| Listener::start());
    old.respond_with(|_| Reply::status(500));
    subscribe(&sbi, &old);
    put_tags(&sbi, "r", json!({"t": ["v"]}));
    let lasting = json!({"callbackReference": old.uri("/t"), "deleteAfter": 3600});
    start_timer(&sbi, "t", lasting);
    eventually("the timer", || {
        old.received().iter().any(|call| call.path == "/t")
    });
    for (path, to) in [(subscription("s"), "/records"), (timer("t"), "/timers")] {
        let patch = json!([{"op": "replace", "path": "/callbackReference", "value": new.uri(to)}]);
        sbi.patch(path, &patch).expect(204);
        assert_eq!(new.next().path, to);
    }
}

#[test]
fn a_subscription_that_its_consumer_disowns_ends() {
    let server = start();
    let sbi = server.sbi();
    let consumer = Listener::start();
    let disowned = json!({"cause": "SUBSCRIPTION_NOT_FOUND"});
    consumer.script([Reply::json(404, &disowned)]);
    subscribe(&sbi, &consumer);
    put_tags(&sbi, "r", json!({"t": ["v"]}));
    eventually("its end", || sbi.get(subscription("s")).status == 404);
}
