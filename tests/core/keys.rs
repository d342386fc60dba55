//! Each way by which a permanent key could leave the process, tried with a credential that may
//! not have it. The admin listener is in `admin_rights`, traces are in `diagnosis`, and peers are
//! in `tests/cluster/strangers.rs`.

use nudra::base::contract::{Api, Method, contract};
use nudra_testkit::{Client, Listener, Program, Server, Value, json};

use crate::BINARY;
use crate::oauth::{Issuer, bearing};
use crate::subscriber::*;

const STRICT: &str = "--oauth-strict-scopes";
const NEW_K: &str = "f0f1f2f3f4f5f6f7f8f9fafbfcfdfeff";

/// It has every scope of Nudr but the one for reading keys.
fn all_but_key_reader(server: &Server, issuer: &Issuer) -> Client {
    let operations = contract().operations();
    let scopes = operations.flat_map(|operation| operation.scopes.concat());
    let mut scopes: Vec<_> = scopes.collect();
    scopes.retain(|scope| !scope.ends_with("authentication-subscription:read"));
    scopes.retain(|scope| scope.starts_with("nudr-dr") && !scope.contains("application-data:"));
    scopes.sort();
    scopes.dedup();
    bearing(server, &issuer.token(json!({"scope": scopes.join(" ")})))
}

fn subscribe(client: &Client, consumer: &Listener, uris: &[&str]) -> String {
    let subscription = json!({
        "callbackReference": consumer.uri("/n"),
        "monitoredResourceUris": uris,
        "immediateReport": true,
        "additionalDataRefs": [{"monitoredResourceUris": [STATUS], "additionalDataUris": [AUTHENTICATION]}],
    });
    client
        .post(SUBSCRIPTIONS, &subscription)
        .expect(201)
        .text()
        .into()
}

#[test]
fn no_read_but_that_of_the_authentication_subscription_has_a_key() {
    let issuer = Issuer::new();
    for dialect in [&[][..], &["--compat", "free5gc"], &["--compat", "open5gs"]] {
        let server = provisioned(issuer.guard().arg(STRICT).args(dialect));
        let client = all_but_key_reader(&server, &issuer);
        let mut served = 0;
        for resource in contract().resources() {
            if resource.api != Api::DataRepository || resource.operation(Method::Get).is_none() {
                continue;
            }
            let path = format!("{}{}", resource.api.root(), resource.template);
            let path = path
                .replace("{servingPlmnId}", "00101")
                .replace("{ueId}", SUPI);
            let path = path.replace(['{', '}'], "");
            for query in ["", "?fields=/encPermanentKey", "?dataset-names=AM,AUTH"] {
                for path in [
                    v1(&path),
                    path.replace(SUPI, "msisdn-15550001"),
                    path.clone(),
                ] {
                    let answer = client.get(format!("{path}{query}"));
                    assert_shows_no_key(&answer.text());
                    served += usize::from(answer.is_success());
                }
            }
        }
        assert!(served > 15, "{served}");
        for path in ["/export", "/backup", "/subscribers"] {
            assert!(!client.get(path).is_success());
        }
    }
}

#[test]
fn a_patch_can_neither_copy_a_key_nor_test_a_guess() {
    let issuer = Issuer::new();
    let server = provisioned(issuer.guard().args([STRICT, "--log-level", "trace"]));
    let client = all_but_key_reader(&server, &issuer);
    for operation in [
        json!({"op": "copy", "from": "/encPermanentKey", "path": "/sequenceNumber/copy"}),
        json!({"op": "move", "from": "", "path": "/sequenceNumber/copy"}),
        json!({"op": "test", "path": "/encPermanentKey", "value": K}),
        json!({"op": "test", "path": "/encPermanentKey", "value": NEW_K}),
        json!({"op": "replace", "path": "/sequenceNumber/sqn", "value": K}),
    ] {
        let answer = client.patch(AUTHENTICATION, &json!([operation]));
        assert!(!answer.is_success(), "{operation}");
        assert_shows_no_key(&answer.text());
    }
    let stepped = client.patch(
        AUTHENTICATION,
        &replace("/sequenceNumber/sqn", json!("000000000060")),
    );
    assert_shows_no_key(&stepped.expect_success().text());
    client.patch(AUTHENTICATION, &replace(&format!("/{K}"), json!(1)));
    client.get(format!("{UE}/{K}?k={OPC}")).expect(404);
    server.wait_for_log("RESOURCE_URI_STRUCTURE_NOT_FOUND");
    assert_shows_no_key(&server.logs());
}

#[test]
fn under_strict_scopes_reports_and_notifications_have_no_key() {
    let issuer = Issuer::new();
    let mut server = provisioned(issuer.guard().arg(STRICT));
    let client = all_but_key_reader(&server, &issuer);
    let consumer = Listener::start();
    let next = || {
        let notification = consumer.next().json();
        assert_shows_no_key(&notification.to_string());
        assert!(!notification.to_string().contains(NEW_K), "{notification}");
        notification
    };
    let change = |notification: Value| notification["notifyItems"][0]["changes"][0].clone();
    assert_shows_no_key(&subscribe(&client, &consumer, &[AUTHENTICATION, STATUS]));

    client.put(STATUS, &auth_event()).expect(204);
    let additional = &next()["additionalData"][AUTHENTICATION];
    assert_eq!(additional["authenticationMethod"], "5G_AKA");

    let rekey = json!({"encPermanentKey": NEW_K});
    server
        .admin()
        .merge_patch(AUTHENTICATION, &rekey)
        .expect_success();
    assert_eq!(
        change(next()),
        json!({"op": "REPLACE", "path": "/encPermanentKey"})
    );

    // A command on the directory knows nothing of the server's flags.
    server.terminate();
    let set = Program::new(BINARY).args(["subscriber", "set", SUPI, "--k", K, "--opc", OPC]);
    set.arg("--data")
        .arg(server.data_dir())
        .run()
        .expect_success();
    server.restart();
    assert_eq!(change(next())["path"], "/encPermanentKey");

    let everybody = Listener::start();
    let client = all_but_key_reader(&server, &issuer);
    assert_shows_no_key(&subscribe(
        &client,
        &everybody,
        &["/nudr-dr/v2/subscription-data"],
    ));
    let other = AUTHENTICATION.replace(SUPI, "imsi-001010000000002");
    let keys = json!({
        "authenticationMethod": "5G_AKA", "encPermanentKey": K, "encOpcKey": OPC, "encTopcKey": K,
        "permanentKey": {"permanentKeyValue": K}, "opc": {"opcValue": OPC}, "topc": {"topcValue": K},
        "milenage": {"op": {"opValue": K}}, "tuak": {"top": {"topValue": K}},
    });
    server.admin().put(&other, &keys).expect_success();
    server.admin().delete(&other).expect_success();
    for value in ["newValue", "origValue"] {
        let told = change(everybody.next().json());
        assert_eq!(told[value], json!({"authenticationMethod": "5G_AKA"}));
    }
}

#[test]
fn otherwise_only_a_token_that_reads_keys_may_subscribe_to_them() {
    let issuer = Issuer::new();
    let server = provisioned(issuer.guard());
    let with = |scope: &str| {
        bearing(
            &server,
            &issuer.token(json!({"scope": format!("nudr-dr {scope}")})),
        )
    };
    let consumer = Listener::start();
    let uri = consumer.uri("/n");
    let subscription = json!({"callbackReference": uri, "notificationUri": uri, "monitoredResourceUris": [AUTHENTICATION]});
    for scope in [
        "nudr-dr:policy-data",
        "nudr-dr:exposure-data",
        "nudr-dr:subscription-data:registrations:write",
    ] {
        with(scope).get(AUTHENTICATION).expect(403);
        for data_set in ["subscription-data", "policy-data", "exposure-data"] {
            let path = format!("/nudr-dr/v2/{data_set}/subs-to-notify");
            assert!(!with(scope).post(path, &subscription).is_success());
        }
    }
    subscribe(
        &with("nudr-dr:subscription-data"),
        &consumer,
        &[AUTHENTICATION],
    );
    let rekey = json!({"encPermanentKey": NEW_K});
    server
        .admin()
        .merge_patch(AUTHENTICATION, &rekey)
        .expect_success();
    assert!(consumer.next().json().to_string().contains(NEW_K));
}
