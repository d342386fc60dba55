//! TLS on both listeners and on outbound calls.

use std::fs;
use std::path::Path;

use nudra_testkit::{Client, Listener, Pki, Signal, json};

use crate::stand_in::Nrf;
use crate::subscriber::{AUTHENTICATION, STATUS, auth_event, provisioned};
use crate::{nudra, refuses_to_start, sample};

fn is_served(client: &Client) -> bool {
    client.request("GET", AUTHENTICATION).try_send().is_ok()
}

#[test]
fn both_listeners_speak_tls_and_nothing_else() {
    let pki = Pki::generate();
    let server = provisioned(nudra().tls(&pki));
    for (name, address) in [
        ("SBI", server.sbi_address()),
        ("Admin", server.admin_address()),
    ] {
        server.wait_for_log(&format!("{name} listening on https://{address}"));
        let anonymous = Client::with_tls(address, pki.client_config(None));
        anonymous.get(AUTHENTICATION).expect(200);
        assert!(!is_served(&Client::new(address)));
    }
}

#[test]
fn mutual_tls_refuses_a_client_without_a_certificate_of_the_ca() {
    let pki = Pki::generate();
    let other = Pki::generate();
    let server = provisioned(nudra().tls(&pki).arg("--tls-client-ca").arg(pki.ca_file()));
    for address in [server.sbi_address(), server.admin_address()] {
        let showing = |identity| Client::with_tls(address, pki.client_config(identity));
        let member = pki.issue("udm");
        let stranger = other.issue("udm");
        assert!(!is_served(&showing(None)));
        assert!(!is_served(&showing(Some(&stranger))));
        showing(Some(&member)).get(AUTHENTICATION).expect(200);
    }
}

#[test]
fn sighup_reloads_the_certificate_and_keeps_connections() {
    let old = Pki::generate();
    let new = Pki::generate();
    let mut server = provisioned(nudra().tls(&old));
    let connected = server.sbi();
    connected.get(AUTHENTICATION).expect(200);
    let files = old.issue("server");
    let next = new.issue("server");

    fs::write(&files.cert_file, "half written").unwrap();
    server.signal(Signal::HUP);
    server.wait_for_log("holds no certificate");
    connected.another().get(AUTHENTICATION).expect(200);

    fs::copy(&next.cert_file, &files.cert_file).unwrap();
    fs::copy(&next.key_file, &files.key_file).unwrap();
    server.signal(Signal::HUP);
    server.wait_for_log("reloaded the certificates");
    for address in [server.sbi_address(), server.admin_address()] {
        assert!(is_served(&Client::with_tls(
            address,
            new.client_config(None)
        )));
    }
    // It trusts only the old authority, so this works only on its old connection.
    connected.get(AUTHENTICATION).expect(200);
    assert!(!is_served(&connected.another()));
}

#[test]
fn sighup_without_anything_to_reload_is_harmless() {
    let mut server = provisioned(nudra());
    server.signal(Signal::HUP);
    server.wait_for_log("SIGHUP");
    server.sbi().get(AUTHENTICATION).expect(200);
    assert!(server.terminate().success());
}

#[test]
fn outbound_calls_trust_the_cores_ca_and_no_other() {
    let pki = Pki::generate();
    let other = Pki::generate();
    let nrf = Nrf::on(Listener::start_with_tls(pki.server_config()));
    let builder = nudra().tls(&pki).arg("--tls-client-ca").arg(pki.ca_file());
    let server = provisioned(builder.args(["--nrf", &nrf.url()]));
    assert_eq!(nrf.profile("UDR")["nfServices"][0]["scheme"], "https");

    let [trusted, untrusted] =
        [&pki, &other].map(|pki| Listener::start_with_tls(pki.server_config()));
    for consumer in [&trusted, &untrusted] {
        let subscription =
            json!({"callbackReference": consumer.uri("/n"), "monitoredResourceUris": [STATUS]});
        let subscriptions = "/nudr-dr/v2/subscription-data/subs-to-notify";
        server.sbi().post(subscriptions, &subscription).expect(201);
    }
    server.sbi().put(STATUS, &auth_event()).expect(204);
    assert_eq!(trusted.next().path, "/n");
    nudra_testkit::eventually("a second try", || untrusted.connections() >= 2);
    assert!(untrusted.received().is_empty());
}

#[test]
fn a_wrong_file_stops_the_start_and_is_named() {
    let pki = Pki::generate();
    let own = pki.issue("own");
    let other = pki.issue("other");
    let missing = pki.ca_file().with_file_name("missing.pem");
    let [cert, key, ca] = ["--tls-cert", "--tls-key", "--tls-client-ca"].map(Path::new);
    let own_cert = own.cert_file.as_path();
    let own_key = own.key_file.as_path();
    refuses_to_start(
        [cert, &missing, key, own_key],
        &["missing.pem", "cannot be read"],
    );
    refuses_to_start(
        [cert, own_cert, key, &other.key_file],
        &["other.key", "does not match"],
    );
    refuses_to_start(
        [cert, own_cert, key, own_key, ca, &other.key_file],
        &["other.key", "holds no certificate"],
    );
    for (years, cause) in [
        (2000..2001, "has expired"),
        (3000..3001, "is not valid yet"),
    ] {
        let dated = pki.issue_for_years("dated", years);
        refuses_to_start(
            [cert, &dated.cert_file, key, &dated.key_file],
            &["dated.crt", cause],
        );
        refuses_to_start(
            [cert, own_cert, key, own_key, ca, &dated.cert_file],
            &["dated.crt", cause],
        );
    }
    refuses_to_start([cert, own_cert], &["needs --tls-key"]);
    refuses_to_start([ca, own_cert], &["needs --tls-cert"]);
}

#[test]
fn failed_handshakes_are_counted_for_each_listener() {
    let pki = Pki::generate();
    let server = provisioned(nudra().tls(&pki).arg("--tls-client-ca").arg(pki.ca_file()));
    for (listener, address) in [
        ("sbi", server.sbi_address()),
        ("admin", server.admin_address()),
    ] {
        let series = format!(r#"nudra_tls_handshake_failures_total{{listener="{listener}"}}"#);
        assert_eq!(sample(&server, &series), 0);
        assert!(!is_served(&Client::with_tls(
            address,
            pki.client_config(None)
        )));
        nudra_testkit::eventually("the count", || sample(&server, &series) > 0);
    }
    server.wait_for_log("audit: the TLS handshake failed");
}

#[test]
fn the_expiry_metric_is_of_the_certificate_in_use() {
    const YEAR_2200: u64 = 7_258_118_400;
    const YEAR_2300: u64 = 10_413_792_000;
    let pki = Pki::generate();
    let builder = nudra().tls(&pki);
    let file = pki.issue_for_years("server", 2000..2200).cert_file;
    let mut server = builder.start();
    let series = format!("nudra_certificate_expiry_timestamp_seconds{{file={file:?}}}");
    pki.issue_for_years("server", 2000..2300);
    assert_eq!(sample(&server, &series), YEAR_2200);
    server.signal(Signal::HUP);
    server.wait_for_log("reloaded the certificates");
    assert_eq!(sample(&server, &series), YEAR_2300);
}

#[test]
fn an_open_sbi_beyond_loopback_is_warned_of() {
    const WARNING: &str = "anyone who can reach it";
    let pki = Pki::generate();
    let everywhere = nudra().args(["--listen", "0.0.0.0:0"]);
    everywhere.clone().start().wait_for_log(WARNING);
    let mutual = everywhere
        .tls(&pki)
        .arg("--tls-client-ca")
        .arg(pki.ca_file());
    for quiet in [nudra(), mutual] {
        let mut server = quiet.start();
        server.terminate();
        assert!(!server.logs().contains(WARNING));
    }
}
