//! Who may connect, what is audited, and what is bounded.

use std::io::{ErrorKind, Read, Write};

use nudra_testkit::{Pki, eventually};

use super::client::{OP_MSG, address, body, message};
use super::*;

#[track_caller]
fn assert_closed<T: std::fmt::Debug>(outcome: std::io::Result<T>) {
    assert_ne!(outcome.unwrap_err().kind(), ErrorKind::WouldBlock);
}

#[test]
fn off_loopback_it_needs_a_list_or_certificates_and_a_list_admits_nobody_else() {
    let open = Server::builder(BINARY).args(["--mongo-listen", "0.0.0.0:0"]);
    let outcome = open.try_start().err().expect("it must not start");
    outcome.expect_failure("--mongo-allow");
    let server = serve()
        .args(["--mongo-allow", "127.0.0.2,127.9.0.0/16"])
        .start();
    assert_closed(Mongo::of(&server).try_run(doc! {"ping": 1}));
    server.wait_for_log("--mongo-allow lacks it");
    let server = serve().args(["--mongo-allow", "127.0.0.0/30"]).start();
    Mongo::of(&server).run(doc! {"ping": 1});
}

#[test]
fn with_a_client_ca_it_demands_a_certificate_of_that_ca_and_audits_its_name() {
    let sbi = Pki::generate();
    let own = Pki::generate();
    let server = serve()
        .tls(&sbi)
        .arg("--mongo-client-ca")
        .arg(own.ca_file())
        .start();
    let connect = |identity| {
        let name = "localhost".try_into().unwrap();
        let tls = rustls::ClientConnection::new(sbi.client_config(identity), name).unwrap();
        Mongo(rustls::StreamOwned::new(tls, Mongo::of(&server).0))
    };
    assert_closed(connect(None).try_run(doc! {"ping": 1}));
    let stranger = sbi.issue("udm");
    assert_closed(connect(Some(&stranger)).try_run(doc! {"ping": 1}));
    let hss = own.issue("hss");
    connect(Some(&hss)).insert("subscribers", &written());
    server.wait_for_log(r#"who="CN=hss""#);
}

#[test]
fn each_write_is_audited_without_a_key_or_a_session_id() {
    let (server, mut mongo) = start();
    mongo.update(IMSI, doc! {"$inc": {"security.sqn": 32i64}});
    mongo.update(IMSI, doc! {"$set": {"security.k": OP, "msisdn": []}});
    mongo.insert("sessions", &doc! {"_id": "the-cookie"});
    mongo.find("subscribers", doc! {});
    mongo.run(doc! {"findAndModify": "subscribers", "query": {"imsi": IMSI}, "remove": true});
    let subject = format!(r#"collection="subscribers" imsi="{IMSI}""#);
    for line in [
        format!(r#"action="insert" {subject}"#),
        format!(r#"action="update" {subject} fields="security.sqn""#),
        format!(r#"action="update" {subject} fields="msisdn,security.k""#),
        r#"action="insert" collection="sessions""#.into(),
        "MongoDB listing of subscribers".into(),
        format!(r#"action="delete" {subject}"#),
    ] {
        server.wait_for_log(&line);
    }
    let logs = server.logs().to_lowercase();
    for secret in [&K[..8], &OP[..8], &OPC[..8], "the-cookie"] {
        assert!(!logs.contains(secret), "{logs}");
    }
}

#[test]
fn messages_are_bounded_and_may_come_in_any_pieces() {
    let (server, mut mongo) = start();
    let ping = message(OP_MSG, 0, &body(&doc! {"ping": 1}));
    for start in [
        &(9i32 << 20).to_le_bytes()[..],
        b"GET / HTTP/1.1\r\n",
        &message(2012, 0, &[]),
    ] {
        assert_closed(Mongo::of(&server).exchange(start));
    }
    let deep = (0..40).fold(doc! {}, |inner, _| doc! {"a": inner});
    assert_refused(
        &mut mongo,
        doc! {"find": "subscribers", "filter": deep},
        22,
        "deeper",
    );
    let cut = mongo.exchange(&message(OP_MSG, 0, &ping[20..ping.len() - 1]));
    assert_eq!(cut.unwrap().get_i32("code").unwrap(), 22);

    // A write that wants no reply, and the start of the next message, in one piece.
    let step = body(&updating(IMSI, doc! {"$inc": {"security.sqn": 32}}));
    mongo
        .0
        .write_all(&[&message(OP_MSG, 2, &step), &ping[..3]].concat())
        .unwrap();
    eventually("the write", || Mongo::of(&server).sqn(IMSI) == 96);
    assert_eq!(mongo.exchange(&ping[3..]).unwrap(), doc! {"ok": 1.0});
}

#[test]
fn connections_are_bounded_and_idle_ones_do_not_delay_a_stop() {
    let mut server = serve().start();
    let address = address(&server);
    let mut open: Vec<_> = (0..512).map(|_| Mongo::at(address)).collect();
    open.iter_mut()
        .for_each(|mongo| drop(mongo.run(doc! {"ping": 1})));
    assert_closed(Mongo::at(address).try_run(doc! {"ping": 1}));
    open.pop();
    eventually("room", || {
        Mongo::at(address).try_run(doc! {"ping": 1}).is_ok()
    });
    assert!(server.terminate().success());
    assert_eq!(open[0].0.read(&mut [0]).unwrap(), 0);
    assert!(!server.logs().contains("broken off"));
}
