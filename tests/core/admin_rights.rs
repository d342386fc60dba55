//! Who may use the admin listener, and what the audit lines say of it.

use std::fs;

use nudra_testkit::{Client, Pki, Program, ServerBuilder, Signal, Value, json, temp_dir};

use crate::subscriber::*;
use crate::{BINARY, logged, nudra, refuses_to_start};

const WARNING: &str = "every NF's certificate";

fn with_mutual_tls(core: &Pki) -> ServerBuilder {
    nudra().tls(core).arg("--tls-client-ca").arg(core.ca_file())
}

#[test]
fn an_admin_ca_keeps_the_nfs_out_and_its_own_clients_off_the_sbi() {
    let (core, operators) = (Pki::generate(), Pki::generate());
    let operator = core.client_config(Some(&operators.issue("provisioning")));
    let builder = with_mutual_tls(&core)
        .client_tls(operator)
        .args(["--log-format", "json"]);
    let server = provisioned(builder.arg("--admin-client-ca").arg(operators.ca_file()));
    let amf = core.client_config(Some(&core.issue("amf")));
    Client::with_tls(server.sbi_address(), amf.clone())
        .get(AUTHENTICATION)
        .expect(200);
    let stranger = Client::with_tls(server.admin_address(), amf);
    for path in ["/export", "/backup", AUTHENTICATION] {
        for client in [stranger.another(), stranger.over_http1()] {
            assert!(client.request("GET", path).try_send().is_err());
        }
    }
    assert!(
        server
            .sbi()
            .request("GET", AUTHENTICATION)
            .try_send()
            .is_err()
    );
    assert!(server.admin().get("/export").expect(200).text().contains(K));
    server.wait_for_log("/export");
    let lines = logged(&server, "audit");
    let export = lines.iter().find(|line| line["path"] == "/export").unwrap();
    assert_eq!(export["who"], "CN=provisioning");
    assert!(!server.logs().contains(WARNING));
    let ca = operators.ca_file();
    refuses_to_start(
        ["--admin-client-ca", ca.to_str().unwrap()],
        &["needs --tls-cert"],
    );
}

#[test]
fn a_shared_ca_without_a_token_works_and_is_warned_of() {
    let (core, other) = (Pki::generate(), Pki::generate());
    let bundle = other.ca_file().with_file_name("both.pem");
    let both = [&other, &core].map(|pki| fs::read(pki.ca_file()).unwrap());
    fs::write(&bundle, both.concat()).unwrap();
    let shared = with_mutual_tls(&core);
    for builder in [
        shared.clone(),
        shared.clone().arg("--admin-client-ca").arg(&bundle),
    ] {
        let server = builder.start();
        server.wait_for_log(WARNING);
        server.admin().get("/export").expect(200);
    }
    let token = bundle.with_file_name("token");
    fs::write(&token, "word").unwrap();
    let mut server = shared.arg("--admin-token-file").arg(token).start();
    for path in [
        "/export",
        "/backup",
        AUTHENTICATION,
        &format!("/subscribers/{SUPI}/trace?seconds=1"),
    ] {
        server.admin().get(path).expect(401);
    }
    server.terminate();
    assert!(!server.logs().contains(WARNING));
}

#[test]
fn sighup_reloads_the_token() {
    let directory = temp_dir();
    let file = directory.path().join("token");
    fs::write(&file, "first").unwrap();
    let mut server = nudra().arg("--admin-token-file").arg(&file).start();
    let clients = ["first", "second"].map(|token| {
        server
            .admin()
            .with_header("authorization", format!("Bearer {token}"))
    });
    let statuses = || {
        clients
            .each_ref()
            .map(|client| client.get("/export").status)
    };
    assert_eq!(statuses(), [200, 401]);
    fs::write(&file, "").unwrap();
    server.signal(Signal::HUP);
    server.wait_for_log("keeping the old admin token");
    assert_eq!(statuses(), [200, 401]);
    fs::write(&file, "second\n").unwrap();
    server.signal(Signal::HUP);
    server.wait_for_log("reloaded the admin token");
    assert_eq!(statuses(), [401, 200]);
    server.wait_for_log(r#"who="admin token""#);
    server.wait_for_log(r#"who="anonymous""#);
}

#[test]
fn audit_lines_name_the_changed_fields_and_each_read_of_a_key() {
    let server = provisioned(nudra().args(["--log-format", "json"]));
    let admin = server.admin();
    let subscriber = format!("/subscribers/{SUPI}");
    let am_path = format!("{PROVISIONED}/am-data");
    admin.get(&am_path).expect(200);
    admin
        .get(v1(AUTHENTICATION).replace("-subscription", "%2Dsubscription"))
        .expect(200);
    admin
        .patch(AUTHENTICATION, &replace("/encOpcKey", json!(K)))
        .expect_success();
    let same_amf = json!({"k": OPC, "opc": K, "amf": "8000"});
    admin
        .request("PATCH", &subscriber)
        .json(&same_amf)
        .send()
        .expect(200);
    let without_gpsis = json!({"nssai": {"defaultSingleNssais": [{"sst": 2}]}});
    admin.put(&am_path, &without_gpsis).expect_success();
    admin
        .merge_patch(&am_path, &json!({"rfspIndex": 3, K: 1}))
        .expect_success();
    admin.put(&am_path, &json!({"rfspIndex": "x"})).expect(400);
    server.wait_for_log(r#""status":400"#);
    let lines = logged(&server, "audit");
    let lines = lines.iter().skip_while(|line| line["method"] != "GET");
    let told: Value = lines
        .map(|line| json!([line["method"], line["fields"]]))
        .collect();
    let expected = json!([
        ["GET", null],
        ["PATCH", "encOpcKey"],
        ["PATCH", "k,opc"],
        ["PUT", "nssai/defaultSingleNssais/0/sst,gpsis"],
        ["PATCH", "rfspIndex,<hidden>"],
        ["PUT", null],
    ]);
    assert_eq!(told, expected);
    assert_shows_no_key(&server.logs());
}

#[test]
fn the_audit_line_of_a_command_names_only_what_it_was_given() {
    let server = provisioned(nudra().args(["--log-format", "json"]));
    for flags in [
        &["--amf", "9000"][..],
        &["--opc", K],
        &["--count", "1", "--msisdn", "15550177"],
    ] {
        let supi = SUPI.trim_start_matches("imsi-");
        let set = Program::new(BINARY).args(["subscriber", "set", supi]);
        set.args(flags)
            .args(["--admin", &server.admin().origin()])
            .run()
            .expect_success();
    }
    server.wait_for_log("dry-run=false");
    let lines = logged(&server, "audit");
    // A selection is tried as a whole before it is changed.
    let is_dry_run = |line: &Value| line["path"].to_string().contains("dry-run=true");
    let changes = lines
        .iter()
        .filter(|line| line["method"] == "PATCH" && !is_dry_run(line));
    let fields: Value = changes.map(|line| line["fields"].clone()).collect();
    assert_eq!(fields, json!(["amf", "opc", "msisdns"]));
}
