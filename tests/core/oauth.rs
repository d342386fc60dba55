//! Access tokens, and the rules for NF types.

use std::fs;
use std::path::PathBuf;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use nudra_testkit::{
    Client, Pki, Response, Server, ServerBuilder, Signal, TempDir, Value, json, temp_dir, wait_for,
};
use ring::rand::SystemRandom;
use ring::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair};

use crate::jwt::{self, RSA_PUBLIC_KEY, fixture, now, signed_with_rsa};
use crate::subscriber::{AUTHENTICATION, POLICY, PROVISIONED, STATUS, auth_event, provisioned, v1};
use crate::{UDM_ID, UDR_ID, nudra, refuses_to_start};

const RECORD: &str = "/nudsf-dr/v1/default/default/records/absent";

pub struct Issuer {
    key: rcgen::KeyPair,
    directory: TempDir,
}

impl Issuer {
    pub fn new() -> Self {
        let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
        let directory = temp_dir();
        let issuer = Self { key, directory };
        fs::write(issuer.key_file(), issuer.key.public_key_pem()).unwrap();
        issuer
    }

    fn key_file(&self) -> PathBuf {
        self.directory.path().join("nrf.pub")
    }

    pub fn guard(&self) -> ServerBuilder {
        let builder = nudra().args(["--nf-instance-id", UDR_ID, "--oauth-key"]);
        builder.arg(self.key_file())
    }

    /// A token for `nudr-dr`, with `changes` to its claims.
    pub fn token(&self, changes: Value) -> String {
        let message = unsigned("ES256", changes);
        let random = SystemRandom::new();
        let der = self.key.serialize_der();
        let key = EcdsaKeyPair::from_pkcs8(&ECDSA_P256_SHA256_FIXED_SIGNING, &der, &random);
        let signature = key.unwrap().sign(&random, message.as_bytes()).unwrap();
        format!("{message}.{}", URL_SAFE_NO_PAD.encode(signature))
    }
}

/// A change to null removes the claim.
fn claims(changes: Value) -> Value {
    let defaults = json!({"iss": UDR_ID, "sub": UDM_ID, "aud": "UDR", "scope": "nudr-dr", "exp": now() + 3600});
    let mut claims = defaults.as_object().unwrap().clone();
    claims.extend(changes.as_object().unwrap().clone());
    claims.retain(|_, value| !value.is_null());
    claims.into()
}

fn unsigned(algorithm: &str, changes: Value) -> String {
    jwt::message(algorithm, &claims(changes))
}

pub fn bearing(server: &Server, token: &str) -> Client {
    server
        .sbi()
        .with_header("authorization", format!("Bearer {token}"))
}

#[track_caller]
pub fn expect_challenge(response: Response, status: u16, error: &str) {
    let response = response.expect(status);
    assert_eq!(response.media_type(), Some("application/problem+json"));
    let challenge = response.header("www-authenticate").unwrap();
    assert!(challenge.starts_with("Bearer realm=\"http"), "{challenge}");
    assert!(challenge.contains(error), "{challenge}");
}

#[test]
fn no_operation_is_served_without_a_token() {
    let issuer = Issuer::new();
    let server = provisioned(issuer.guard());
    let groups = "/nudr-group-id-map/v1/nf-group-ids";
    let timer = "/nudsf-timer/v1/default/default/timers/absent";
    for path in [AUTHENTICATION, &v1(AUTHENTICATION), groups, RECORD, timer] {
        expect_challenge(server.sbi().get(path), 401, "");
    }
    let basic = server.sbi().with_header("authorization", "Basic dTpw");
    expect_challenge(basic.put(STATUS, &auth_event()), 401, "");
    let member = bearing(&server, &issuer.token(json!({})));
    member.get(STATUS).expect(404);
    member.put(STATUS, &auth_event()).expect(204);
}

#[test]
fn invalid_tokens_get_401() {
    let issuer = Issuer::new();
    let server = provisioned(issuer.guard().args(["--workers", "1"]));
    let valid = issuer.token(json!({}));
    bearing(&server, &valid).get(AUTHENTICATION).expect(200);
    let (message, signature) = valid.rsplit_once('.').unwrap();
    let keyed_with_the_public_key = {
        let message = unsigned("HS256", json!({}));
        let secret = fs::read(issuer.key_file()).unwrap();
        let key = ring::hmac::Key::new(ring::hmac::HMAC_SHA256, &secret);
        let tag = ring::hmac::sign(&key, message.as_bytes());
        format!("{message}.{}", URL_SAFE_NO_PAD.encode(tag))
    };
    for token in [
        issuer.token(json!({"exp": now() - 1})),
        issuer.token(json!({"exp": null})),
        issuer.token(json!({"nbf": now() + 600})),
        issuer.token(json!({"aud": "UDM"})),
        issuer.token(json!({"aud": "UDSF"})),
        issuer.token(json!({"aud": [UDM_ID]})),
        issuer.token(json!({"aud": null})),
        issuer.token(json!({"iss": null})),
        issuer.token(json!({"iss": ""})),
        issuer.token(json!({"sub": null})),
        issuer.token(json!({"sub": ""})),
        issuer.token(json!({"producerNfServiceSetId": format!("set1.snnudr-dr.nfi{UDM_ID}.5gc.mnc001.mcc001")})),
        issuer.token(json!({"producerNfSetId": "set9.udrset.5gc.mnc001.mcc001"})),
        Issuer::new().token(json!({})),
        format!("{}.", unsigned("none", json!({}))),
        format!("{message}."),
        format!("{}.{signature}", unsigned("ES256", json!({"sub": UDR_ID}))),
        keyed_with_the_public_key,
        "garbage".into(),
    ] {
        let answer = bearing(&server, &token).get(AUTHENTICATION);
        expect_challenge(answer, 401, r#"error="invalid_token""#);
    }
}

#[test]
fn the_audience_may_be_the_type_or_the_instance() {
    let issuer = Issuer::new();
    let server = provisioned(issuer.guard());
    let by_instance = issuer.token(json!({"aud": [UDM_ID, UDR_ID], "scope": "nudr-dr nudsf-dr"}));
    bearing(&server, &by_instance)
        .get(AUTHENTICATION)
        .expect(200);
    bearing(&server, &by_instance).get(RECORD).expect(401);
    let for_udsf = issuer.token(json!({"aud": "UDSF", "scope": "nudsf-dr"}));
    bearing(&server, &for_udsf).get(RECORD).expect(404);
}

#[test]
fn another_services_scope_gets_403() {
    let issuer = Issuer::new();
    let server = provisioned(issuer.guard());
    for scope in ["nudr-group-id-map", "nudr-dr2", "nudr-dr:policy-data", ""] {
        let answer = bearing(&server, &issuer.token(json!({"scope": scope}))).get(AUTHENTICATION);
        expect_challenge(
            answer,
            403,
            r#"error="insufficient_scope", scope="nudr-dr""#,
        );
    }
}

#[test]
fn strict_scopes_demand_the_data_set_and_the_resource() {
    const READ_KEYS: &str = "nudr-dr:subscription-data:authentication-subscription:read";
    let issuer = Issuer::new();
    let server = provisioned(issuer.guard().arg("--oauth-strict-scopes"));
    let with = |more: &str| {
        bearing(
            &server,
            &issuer.token(json!({"scope": format!("nudr-dr {more}")})),
        )
    };
    expect_challenge(with("").get(AUTHENTICATION), 403, READ_KEYS);
    with("nudr-dr:subscription-data")
        .get(AUTHENTICATION)
        .expect(403);
    with(READ_KEYS).get(AUTHENTICATION).expect(200);
    with(READ_KEYS)
        .patch(AUTHENTICATION, &json!([]))
        .expect(403);
    with("nudr-dr:policy-data")
        .put(STATUS, &auth_event())
        .expect(403);
    with("nudr-dr:subscription-data")
        .put(STATUS, &auth_event())
        .expect(204);
}

#[test]
fn narrower_scopes_bind_whenever_a_token_has_them() {
    let issuer = Issuer::new();
    let server = provisioned(issuer.guard());
    let am_data = format!("{PROVISIONED}/am-data");
    let sm_policy = format!("{POLICY}/sm-data");
    for (narrower, statuses) in [
        ("", [200, 200, 200]),
        ("nudsf-dr nudsf-dr:record:read", [200, 200, 200]),
        ("nudr-dr:subscription-data", [200, 200, 403]),
        (
            "nudr-dr:subscription-data:authentication-subscription:read",
            [200, 403, 403],
        ),
        (
            "nudr-dr:subscription-data:authentication-subscription:modify",
            [403, 403, 403],
        ),
        (
            "nudr-dr:subscription-data:registrations:write",
            [403, 403, 403],
        ),
        (
            "nudr-dr:subscription-data nudr-dr:subscription-data:registrations:write",
            [200, 200, 403],
        ),
        ("nudr-dr:policy-data", [403, 403, 200]),
        (
            "nudr-dr:policy-data nudr-dr:policy-data:ues:sm-data:read",
            [403, 403, 200],
        ),
        (
            "nudr-dr:policy-data nudr-dr:policy-data:ues:am-data:read",
            [403, 403, 403],
        ),
        ("nudr-dr:policy-data:ues:sm-data:read", [403, 403, 200]),
        ("nudr-dr:subscription", [403, 403, 403]),
    ] {
        let token = issuer.token(json!({"scope": format!("nudr-dr {narrower}")}));
        let client = bearing(&server, &token);
        let answers = [AUTHENTICATION, &am_data, &sm_policy].map(|path| client.get(path).status);
        assert_eq!(answers, statuses, "{narrower}");
    }
    let token = issuer.token(json!({"aud": "UDSF", "scope": "nudsf-dr nudsf-dr:record:read"}));
    bearing(&server, &token).get(RECORD).expect(404);
    let refusal = bearing(&server, &token).delete(RECORD);
    expect_challenge(refusal, 403, r#"scope="nudsf-dr nudsf-dr:record:modify""#);
}

#[test]
fn the_issuer_and_the_plmn_are_compared_once_they_are_named() {
    let issuer = Issuer::new();
    let home = json!({"mcc": "001", "mnc": "01"});
    let abroad = json!({"mcc": "001", "mnc": "001"});
    let unnamed = provisioned(issuer.guard());
    let flags = ["--oauth-issuer", UDR_ID, "--oauth-plmn", "999-70,001-01"];
    let named = provisioned(issuer.guard().args(flags));
    for (changes, status) in [
        (json!({}), 200),
        (json!({"iss": UDR_ID.to_uppercase()}), 200),
        (json!({"iss": UDM_ID}), 401),
        (json!({"consumerPlmnId": home}), 200),
        (
            json!({"consumerPlmnId": abroad, "producerPlmnId": home}),
            200,
        ),
        (json!({"consumerPlmnId": abroad}), 401),
        (json!({"producerPlmnId": abroad}), 401),
        (json!({"producerPlmnId": {}}), 401),
    ] {
        let token = issuer.token(changes);
        bearing(&unnamed, &token).get(AUTHENTICATION).expect(200);
        bearing(&named, &token).get(AUTHENTICATION).expect(status);
    }
    refuses_to_start(["--oauth-issuer", UDR_ID], &["needs --oauth-key"]);
}

#[test]
fn a_cached_token_still_expires() {
    let issuer = Issuer::new();
    let server = provisioned(issuer.guard());
    let client = wait_for("a short-lived token to be accepted", || {
        let client = bearing(&server, &issuer.token(json!({"exp": now() + 2})));
        client.get(AUTHENTICATION).is_success().then_some(client)
    });
    let refusal = wait_for("its expiry", || {
        Some(client.get(AUTHENTICATION)).filter(|answer| !answer.is_success())
    });
    expect_challenge(refusal, 401, "has expired");
}

#[test]
fn keys_rotate_and_a_withdrawn_key_takes_its_cached_tokens_along() {
    let old = Issuer::new();
    let new = Issuer::new();
    let mut server = provisioned(old.guard().arg("--oauth-key").arg(fixture("rs256.pub")));
    let rs256 = fs::read_to_string(fixture("rs256.jwt")).unwrap();
    let clients = [
        rs256.trim().into(),
        old.token(json!({})),
        new.token(json!({})),
    ]
    .map(|token| bearing(&server, &token));
    let statuses = || {
        clients
            .each_ref()
            .map(|client| client.get(AUTHENTICATION).status)
    };
    assert_eq!(statuses(), [200, 200, 401]);

    fs::write(old.key_file(), "half written").unwrap();
    server.signal(Signal::HUP);
    server.wait_for_log("holds no public key");
    assert_eq!(statuses(), [200, 200, 401]);

    let parameters = rcgen::CertificateParams::new(["nrf.example".into()]).unwrap();
    fs::write(
        old.key_file(),
        parameters.self_signed(&new.key).unwrap().pem(),
    )
    .unwrap();
    server.signal(Signal::HUP);
    server.wait_for_log("reloaded the OAuth2 keys");
    assert_eq!(statuses(), [200, 401, 200]);
}

#[test]
fn a_wrong_key_stops_the_start_and_is_named() {
    let pki = Pki::generate();
    let p384 = pki.ca_file().with_file_name("p384.pub");
    let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P384_SHA384).unwrap();
    fs::write(&p384, key.public_key_pem()).unwrap();
    for (file, cause) in [
        (fixture("absent.pub"), "cannot be read"),
        (fixture("rs256.jwt"), "holds no public key"),
        (fixture("rsa1024.pub"), "2048"),
        (pki.issue("nrf").key_file, "holds a private key"),
        (p384, "P-256"),
        (
            pki.issue_for_years("old", 2000..2001).cert_file,
            "has expired",
        ),
    ] {
        let file = file.to_str().unwrap();
        refuses_to_start(["--oauth-key", file], &[file, cause]);
    }
    refuses_to_start(["--oauth-strict-scopes"], &["needs --oauth-key"]);
    refuses_to_start(
        ["--allow-nf", "secrets=UDM"],
        &["--allow-nf", "policy-data"],
    );
}

#[test]
fn a_data_set_with_a_rule_is_open_only_to_its_nf_types() {
    let server = provisioned(nudra().args(["--allow-nf", "subscription-data=UDM,HSS"]));
    let called = |name| server.sbi().with_header("user-agent", name);
    for name in ["UDM", "UDM-0b00 udm.example", "HSS"] {
        called(name).get(AUTHENTICATION).expect(200);
    }
    for stranger in [called("PCF"), called("UDMX"), server.sbi()] {
        stranger
            .get(AUTHENTICATION)
            .expect_problem(403, "NF_TYPE_NOT_ALLOWED");
        stranger.get(format!("{POLICY}/sm-data")).expect(200);
    }
}

#[test]
fn a_rule_for_an_instance_goes_by_the_tokens_subject() {
    let issuer = Issuer::new();
    let rule = format!("subscription-data={UDM_ID}");
    let server = provisioned(issuer.guard().args(["--allow-nf", &rule]));
    bearing(&server, &issuer.token(json!({})))
        .get(AUTHENTICATION)
        .expect(200);
    let other = bearing(&server, &issuer.token(json!({"sub": UDR_ID})));
    let other = other.with_header("user-agent", format!("UDM-{UDM_ID}"));
    other
        .get(AUTHENTICATION)
        .expect_problem(403, "NF_TYPE_NOT_ALLOWED");
    server.wait_for_log("is not open to the NF instance that the access token");
}

#[test]
fn the_key_decides_the_family_of_algorithms() {
    let server = provisioned(nudra().arg("--oauth-key").arg(fixture(RSA_PUBLIC_KEY)));
    for algorithm in ["RS256", "RS384", "RS512", "PS256"] {
        let token = signed_with_rsa(algorithm, &claims(json!({})));
        bearing(&server, &token).get(AUTHENTICATION).expect(200);
    }
    for algorithm in ["ES256", "HS512", "none"] {
        let token = signed_with_rsa(algorithm, &claims(json!({})));
        bearing(&server, &token).get(AUTHENTICATION).expect(401);
    }
}

#[test]
fn an_empty_audience_opens_only_nudr_and_only_under_the_free5gc_dialects() {
    let token = |audience: &str| {
        let changes = json!({"iss": "", "aud": audience, "scope": "nudr-dr nudsf-dr"});
        signed_with_rsa("RS512", &claims(changes))
    };
    for (flags, status) in [
        (&["--compat", "free5gc"][..], 200),
        (&["--compat", "free5gc-array"], 200),
        (&["--compat", "open5gs"], 401),
        (&[], 401),
    ] {
        let guarded = nudra().arg("--oauth-key").arg(fixture(RSA_PUBLIC_KEY));
        let server = provisioned(guarded.args(flags));
        bearing(&server, &token(""))
            .get(AUTHENTICATION)
            .expect(status);
        bearing(&server, &token("")).get(RECORD).expect(401);
        bearing(&server, &token("UDM"))
            .get(AUTHENTICATION)
            .expect(401);
    }
}
