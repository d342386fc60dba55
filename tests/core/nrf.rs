//! Registration at the NRF, the UDM found there, and calls through an SCP.

use nudra_testkit::{
    Client, Listener, Pki, Reply, Value, eventually, json, openapi, shared_dir, temp_dir,
};

use crate::jwt::{RSA_PUBLIC_KEY, fixture};
use crate::stand_in::Nrf;
use crate::subscriber::{AMF, AUTHENTICATION, PROVISIONED, SUPI, amf_registration, provisioned};
use crate::{UDM_ID, UDR_ID, nudra, refuses_to_start};

const DESCRIPTION: [&str; 12] = [
    "--nf-instance-id",
    UDR_ID,
    "--supi-range",
    "001010000000000-001010000099999 ^nai-.+@example\\.org$",
    "--gpsi-range",
    "15550000-15559999",
    "--group-id",
    "east",
    "--nf-set-id",
    "set1.udrset.5gc.mnc001.mcc001",
    "--advertise",
    "udr.example.org:8443",
];

fn service_names(profile: &Value) -> Vec<&str> {
    let services = profile["nfServices"].as_array().unwrap().iter();
    services
        .map(|service| service["serviceName"].as_str().unwrap())
        .collect()
}

fn id_of(profile: &Value) -> String {
    profile["nfInstanceId"].as_str().unwrap().into()
}

#[test]
fn the_profiles_say_what_is_served_and_where() {
    let nrf = Nrf::start();
    let _server = nudra()
        .args(["--nrf", &nrf.url()])
        .args(DESCRIPTION)
        .start();
    let udr = nrf.profile("UDR");
    let udsf = nrf.profile("UDSF");
    assert_eq!(udr["nfInstanceId"], UDR_ID);
    assert_eq!(service_names(&udr), ["nudr-dr", "nudr-group-id-map"]);
    assert_eq!(service_names(&udsf), ["nudsf-dr", "nudsf-timer"]);
    let supis = json!([
        {"start": "001010000000000", "end": "001010000099999"},
        {"pattern": "^nai-.+@example\\.org$"},
    ]);
    let expected = json!({
        "groupId": "east",
        "supiRanges": supis,
        "gpsiRanges": [{"start": "15550000", "end": "15559999"}],
        "supportedDataSets": udr["udrInfo"]["supportedDataSets"],
    });
    let data_sets = udr["udrInfo"]["supportedDataSets"].as_array().unwrap();
    for name in ["SUBSCRIPTION", "POLICY", "AIOT", "A_PFD", "P_GROUP"] {
        assert!(data_sets.contains(&name.into()), "{name}");
    }
    let features =
        |profile: &Value, name| profile["nfServiceList"][name]["supportedFeatures"].clone();
    assert!(
        features(&udr, "nudr-dr")
            .as_str()
            .unwrap()
            .ends_with("DFFF")
    );
    assert_eq!(features(&udr, "nudr-group-id-map"), "0");
    assert_eq!(features(&udsf, "nudsf-dr"), "7F");
    assert_eq!(features(&udsf, "nudsf-timer"), "7");
    assert_eq!(udr["nfServices"][0].get("allowedOperationsPerNfType"), None);
    assert_eq!(udr["udrInfo"], expected);
    assert_eq!(udsf["udsfInfo"]["supiRanges"], supis);
    let storages = json!({"default": [{"pattern": "^default$"}]});
    assert_eq!(udsf["udsfInfo"]["storageIdRanges"], storages);
    assert_eq!(udr["nfSetIdList"], json!(["set1.udrset.5gc.mnc001.mcc001"]));
    assert_eq!(
        udsf["nfSetIdList"],
        json!(["set1.udsfset.5gc.mnc001.mcc001"])
    );
    assert_eq!(udr["fqdn"], "udr.example.org");
    assert_eq!(
        udr["nfServiceList"]["nudr-dr"]["ipEndPoints"][0]["port"],
        8443
    );
    // Consumers and tokens know the UDSF by this id, so its derivation must never change.
    assert_eq!(udsf["nfInstanceId"], "cc7c8065-ef7f-4642-9e6d-041087ed55ed");
}

#[test]
fn with_strict_scopes_the_profile_says_who_may_have_which() {
    let nrf = Nrf::start();
    let rule = format!("subscription-data=HSS,{UDM_ID}");
    let _server = nudra()
        .args(["--nrf", &nrf.url(), "--allow-nf", &rule])
        .args(["--oauth-strict-scopes", "--oauth-key"])
        .arg(fixture(RSA_PUBLIC_KEY))
        .start();
    let service = &nrf.profile("UDR")["nfServiceList"]["nudr-dr"];
    let by_type = &service["allowedOperationsPerNfType"];
    let has = |scopes: &Value, scope: &str| scopes.as_array().unwrap().contains(&scope.into());
    let read_keys = "nudr-dr:subscription-data:authentication-subscription:read";
    for scope in ["nudr-dr", "nudr-dr:subscription-data", read_keys] {
        assert!(has(&by_type["HSS"], scope));
        assert!(has(
            &service["allowedOperationsPerNfInstance"][UDM_ID],
            scope
        ));
    }
    assert!(has(&by_type["PCF"], "nudr-dr:policy-data"));
    assert!(!has(&by_type["PCF"], read_keys));
    assert_eq!(by_type.get("UDM"), None);
    let timers = &nrf.profile("UDSF")["nfServiceList"]["nudsf-timer"];
    assert!(has(
        &timers["allowedOperationsPerNfType"]["AMF"],
        "nudsf-timer"
    ));
}

#[test]
fn with_https_the_profile_has_the_certificates_name_or_its_lack_is_logged() {
    let nrf = Nrf::start();
    let pki = Pki::generate();
    let unnamed = nudra().args(["--nrf", &nrf.url()]).tls(&pki);
    unnamed.start().wait_for_log("need an FQDN");

    let nrf = Nrf::start();
    let names = ["*.udr.invalid", "udr", "udr.core.invalid"].map(String::from);
    let issued = rcgen::generate_simple_self_signed(names).unwrap();
    let directory = temp_dir();
    let [cert, key] = ["cert", "key"].map(|name| directory.path().join(name));
    std::fs::write(&cert, issued.cert.pem()).unwrap();
    std::fs::write(&key, issued.signing_key.serialize_pem()).unwrap();
    let _server = nudra()
        .client_tls(pki.client_config(None))
        .args(["--nrf", &nrf.url(), "--tls-cert"])
        .arg(cert)
        .arg("--tls-key")
        .arg(key)
        .start();
    let profile = nrf.profile("UDR");
    assert_eq!(profile["fqdn"], "udr.core.invalid");
    assert_eq!(profile["ipv4Addresses"], json!(["127.0.0.1"]));
}

#[test]
fn an_instance_id_of_another_version_gets_a_warning() {
    let id = "5d1c0e6a-7b52-1c1e-9a40-0000000000d1";
    let server = nudra().args(["--nf-instance-id", id]).start();
    server.wait_for_log("is no UUID of version 4");
}

#[test]
fn a_wildcard_listener_registers_an_address_that_works() {
    let nrf = Nrf::start();
    let _server = provisioned(nudra().args(["--nrf", &nrf.url(), "--listen", "0.0.0.0:0"]));
    let end_point = &nrf.profile("UDR")["nfServices"][0]["ipEndPoints"][0];
    assert_eq!(end_point["ipv4Address"], "127.0.0.1");
    let address = format!("127.0.0.1:{}", end_point["port"]).parse().unwrap();
    Client::new(address).get(AUTHENTICATION).expect(200);
}

#[test]
fn ids_survive_a_restart_and_shutdown_deregisters() {
    let nrf = Nrf::start();
    let mut server = nudra().args(["--nrf", &nrf.url()]).start();
    let ids = || ["UDR", "UDSF"].map(|nf_type| id_of(&nrf.profile(nf_type)));
    let first = ids();
    assert_ne!(first[0], first[1]);
    assert!(server.terminate().success());
    eventually("the deregistration", || nrf.is_empty());
    server.restart();
    assert_eq!(ids(), first);
}

#[test]
fn heartbeats_follow_the_granted_interval() {
    let nrf = Nrf::start();
    let _server = nudra()
        .args(["--nrf", &nrf.url(), "--nf-instance-id", UDR_ID])
        .start();
    eventually("three heartbeats", || nrf.calls("PATCH", UDR_ID).len() >= 3);
    let registered_at = nrf.calls("PUT", UDR_ID)[0].at;
    let taken = nrf.calls("PATCH", UDR_ID)[2]
        .at
        .duration_since(registered_at)
        .unwrap();
    // nudra itself proposes ten seconds.
    assert!((2..25).contains(&taken.as_secs()), "{taken:?}");
}

#[test]
fn it_serves_without_the_nrf_and_registers_whenever_it_is_unknown_there() {
    let nrf = Nrf::start();
    nrf.listener.set_down(true);
    let server = provisioned(nudra().args(["--nrf", &nrf.url()]));
    server.wait_for_log("cannot register the UDR");
    server.sbi().get(AUTHENTICATION).expect(200);
    let registers = || ["UDR", "UDSF"].map(|nf_type| id_of(&nrf.profile(nf_type)));
    nrf.listener.set_down(false);
    let ids = registers();

    nrf.forget_all();
    assert_eq!(registers(), ids);

    nrf.listener.set_down(true);
    nrf.forget_all();
    let tries = nrf.listener.connections();
    eventually("more tries", || nrf.listener.connections() > tries + 1);
    nrf.listener.set_down(false);
    assert_eq!(registers(), ids);
}

#[test]
fn a_silent_nrf_does_not_hold_up_the_shutdown() {
    let nrf = Listener::start();
    nrf.respond_with(|_| Reply::stall());
    let mut server = nudra().args(["--nrf", &nrf.uri("")]).start();
    nrf.next();
    assert!(server.terminate().success());
}

#[test]
fn a_redirecting_nrf_is_followed() {
    let front = Listener::start();
    let nrf = Nrf::start();
    let url = nrf.url();
    front.respond_with(move |call| Reply::redirect(307, format!("{url}{}", call.path)));
    let _server = nudra()
        .args(["--nrf", &front.uri("/"), "--nf-instance-id", UDR_ID])
        .start();
    assert_eq!(id_of(&nrf.profile("UDR")), UDR_ID);
}

/// Registers an AMF, and changes the subscriber's data as the operator.
pub fn provision_a_change(server: &nudra_testkit::Server) {
    server.sbi().put(AMF, &amf_registration()).expect(201);
    let change = json!({"rfspIndex": 7});
    server
        .admin()
        .put(format!("{PROVISIONED}/am-data"), &change)
        .expect_success();
}

#[test]
fn the_udm_at_the_nrf_hears_of_provisioning_unless_one_is_configured() {
    let nrf = Nrf::start();
    let udm = Listener::start();
    nrf.add(
        "UDM",
        UDM_ID,
        "DATA_CHANGE_NOTIFICATION",
        &udm.uri("/found"),
    );
    let server = provisioned(nudra().args(["--nrf", &nrf.url()]));
    server.wait_for_log("hears of provisioning");
    provision_a_change(&server);
    let call = udm.next();
    assert_eq!(
        (call.path.as_str(), &call.json()["ueId"]),
        ("/found", &json!(SUPI))
    );
    drop(server);

    let flags = [
        "--nrf",
        &nrf.url(),
        "--implicit-udm",
        &udm.uri("/configured"),
    ];
    let server = provisioned(nudra().args(flags));
    server.wait_for_log("registered the UDR");
    provision_a_change(&server);
    assert_eq!(udm.next().path, "/configured");
}

#[test]
fn every_outbound_call_goes_through_the_scp() {
    let scp = Nrf::start();
    let target = Listener::start();
    let flags = [
        "--scp",
        &scp.url(),
        "--nrf",
        &target.uri(""),
        "--nf-instance-id",
        UDR_ID,
    ];
    let callback = target.uri("/changes?from=udr");
    let mut server = provisioned(nudra().args(flags).args(["--implicit-udm", &callback]));
    scp.profile("UDR");
    provision_a_change(&server);
    eventually("the notification", || {
        scp.listener.next().path == "/changes?from=udr"
    });
    for call in scp.listener.received() {
        assert_eq!(
            call.header("3gpp-sbi-target-apiroot"),
            Some(&*target.uri(""))
        );
    }
    assert!(server.terminate().success());
    target.expect_no_more();
}

#[test]
fn wrong_settings_stop_the_start() {
    for (flag, value) in [
        ("--nrf", "nrf.example:7777"),
        ("--nrf", "http://127.0.0.1:99999"),
        ("--scp", "ftp://scp.example"),
        ("--nf-instance-id", "udr-1"),
        ("--nf-set-id", "east"),
        ("--advertise", "udr.example/path"),
        ("--supi-range", "9-1"),
        ("--supi-range", "^imsi-("),
        ("--partition-peer", "http://udr.example"),
    ] {
        refuses_to_start([flag, value], &[flag, value]);
    }
}

#[test]
#[ignore = "needs ../shared"]
fn the_calls_fit_ts_29510_and_what_open5gs_sends() {
    let recording =
        std::fs::read_to_string(shared_dir().join("interop/open5gs-nrf.jsonl")).unwrap();
    let recorded = |step: &str| {
        let mut lines = recording.lines().map(|line| line.parse::<Value>().unwrap());
        lines.find(|line| line["step"] == step).unwrap()
    };
    let plain = ["--nf-instance-id", UDR_ID];
    let free5gc = [
        &plain[..],
        &["--compat", "free5gc", "--advertise", "[::1]:80"],
    ]
    .concat();
    for flags in [&DESCRIPTION[..], &plain, &free5gc] {
        let nrf = Nrf::start();
        let mut server = nudra().args(["--nrf", &nrf.url()]).args(flags).start();
        for nf_type in ["UDR", "UDSF"] {
            openapi::schema("TS29510_Nnrf_NFManagement.NFProfile")
                .check(&nrf.profile(nf_type))
                .unwrap();
        }
        eventually("a heartbeat", || !nrf.calls("PATCH", UDR_ID).is_empty());
        server.terminate();
        for step in ["register", "heartbeat", "deregister"].map(recorded) {
            let ours = &nrf.calls(step["method"].as_str().unwrap(), UDR_ID)[0];
            let (collection, _) = step["path"].as_str().unwrap().rsplit_once('/').unwrap();
            assert_eq!(ours.path, format!("{collection}/{UDR_ID}"));
            assert_eq!(
                ours.header("content-type"),
                step["headers"]["content-type"].as_str()
            );
            assert!(ours.header("user-agent").unwrap().starts_with("UDR"));
        }
        let mut heartbeat = nrf.calls("PATCH", UDR_ID)[0].json();
        heartbeat[1]["value"] = json!(0);
        assert_eq!(heartbeat, recorded("heartbeat")["body"]);
    }
}
