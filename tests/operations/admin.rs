//! Who may use the admin listener, and what it logs.

use std::io::{Read, Write};
use std::net::TcpStream;

use nudra_testkit::{Pki, Server, Value, json};

use crate::support::*;

/// Sends an HTTP/1.1 GET with these header lines, and gives the status.
fn status(server: &Server, path: &str, headers: &str) -> String {
    let mut socket = TcpStream::connect(server.admin_address()).unwrap();
    write!(
        socket,
        "GET {path} HTTP/1.1\r\n{headers}\r\nConnection: close\r\n\r\n"
    )
    .unwrap();
    let mut answer = String::new();
    socket.read_to_string(&mut answer).unwrap();
    answer[9..12].to_owned()
}

#[test]
fn web_page_cannot_use_the_listener() {
    let server = serve().start();
    for (headers, expected) in [
        ("Host: localhost:7778", "200"),
        ("Host: [::1]:7778", "200"),
        ("Host: rebound.example:7778", "403"),
        ("Host: localhost.example", "403"),
        ("Host: 127.0.0.1\r\nOrigin: https://site.example", "403"),
        ("Host: 127.0.0.1\r\nOrigin: null", "403"),
        ("Host: 127.0.0.1\r\nSec-Fetch-Site: cross-site", "403"),
    ] {
        assert_eq!(status(&server, "/export", headers), expected, "{headers}");
    }
}

#[test]
fn token_guards_all_but_the_probes() {
    let site = Site::new();
    let token = site.path("token");
    nudra("key generate").arg(&token).run().expect_success();
    let server = serve().arg("--admin-token-file").arg(&token).start();
    for path in [
        "/subscribers",
        "/metrics",
        "/export",
        "/backup",
        &authentication(1),
    ] {
        assert_eq!(
            server
                .admin()
                .get(path)
                .expect(401)
                .header("www-authenticate"),
            Some("Bearer")
        );
        server
            .admin()
            .with_header("authorization", "Bearer wrong")
            .get(path)
            .expect(401);
    }
    server.admin().get("/healthz").expect(200);
    server.admin().get("/readyz").expect(200);
    live(&server, "import -")
        .run()
        .expect_failure("admin token");
    live(&server, "profile list")
        .arg("--admin-token-file")
        .arg(&token)
        .run()
        .expect_success();
    assert!(
        !server
            .logs()
            .contains(std::fs::read_to_string(token).unwrap().trim())
    );
}

#[test]
fn open_address_or_empty_token_stops_the_start() {
    let refusal = serve()
        .args(["--admin", "0.0.0.0:0"])
        .try_start()
        .err()
        .unwrap();
    refusal.expect_failure("--admin-token-file");
    let site = Site::new();
    let refusal = serve()
        .arg("--admin-token-file")
        .arg(site.file("token", "\n"))
        .try_start();
    refusal.err().unwrap().expect_failure("must hold one word");
}

#[test]
fn every_change_has_an_audit_line_without_keys() {
    let server = serve().args(["--log-format", "json"]).start();
    let admin = server.admin();
    admin
        .post(
            "/subscribers",
            &json!({"supi": imsi(1), "k": K, "opc": OPC}),
        )
        .expect(201);
    admin
        .put(authentication(1), &admin.get(authentication(1)).json())
        .expect(204);
    admin.delete(format!("/subscribers/{K}")).expect(400);
    server.wait_for_log("DELETE");
    let logs = server.logs();
    let lines = logs
        .lines()
        .filter_map(|line| serde_json::from_str::<Value>(line).ok());
    let audit: Vec<_> = lines
        .filter(|line| line["target"] == "audit")
        .map(|line| json!([line["method"], line["path"], line["status"]]))
        .collect();
    assert_eq!(
        json!(audit),
        json!([
            ["POST", "/subscribers", 201],
            ["GET", authentication(1), 200],
            ["PUT", authentication(1), 204],
            ["DELETE", "/subscribers/<hidden>", 400]
        ])
    );
    assert!(logs.contains("/subscribers/imsi-001010000000001"));
    assert_shows_no_key(&logs);
}

#[test]
fn openapi_description_has_exactly_the_served_methods() {
    let server = serve().args(["--demo", "1"]).start();
    let description = server.admin().get("/openapi.json").expect(200).json();
    let refusal = server.admin().get("/groups").expect(404);
    assert!(refusal.text().contains("/nf-groups"), "{refusal}");
    for (template, item) in description["paths"].as_object().unwrap() {
        let path = template
            .replace("{supi}", &imsi(1))
            .replace("{name}", "default");
        for method in ["get", "put", "patch", "post", "delete"] {
            let status = server
                .admin()
                .request(&method.to_uppercase(), &path)
                .send()
                .status;
            assert_eq!(status != 405, item.get(method).is_some(), "{method} {path}");
            assert!(status != 404 && status < 500, "{method} {path}: {status}");
        }
    }
}

#[test]
fn configuration_of_a_server_leads_commands_to_it_or_to_its_directory() {
    let site = Site::new();
    let mut server = site.serve().args(["--demo", "1"]).start();
    let config = site.file(
        "nudra.toml",
        format!(
            "data = {:?}\nadmin = '{}'",
            site.data(),
            server.admin_address()
        ),
    );
    let export = || documents(nudra("export --config").arg(&config));
    assert_eq!(export().len(), 6);
    site.offline("export").run().expect_failure("--admin URL");
    server.terminate();
    assert_eq!(export().len(), 6);
}

#[test]
fn packaged_configuration_has_only_known_keys() {
    let packaged = include_str!("../../packaging/nudra.toml").lines();
    let all_set: Vec<_> = packaged
        .map(|line| {
            line.strip_prefix('#')
                .filter(|rest| rest.starts_with(char::is_lowercase))
                .unwrap_or(line)
        })
        .collect();
    let site = Site::new();
    let config = site.file("nudra.toml", all_set.join("\n"));
    let script = nudra("completions bash --config")
        .arg(config)
        .run()
        .expect_success()
        .stdout;
    assert!(script.contains("--admin-token-file"));
}

#[test]
fn commands_reach_the_listener_over_mutual_tls() {
    let pki = Pki::generate();
    let site = Site::new();
    let server = serve()
        .tls(&pki)
        .arg("--tls-client-ca")
        .arg(pki.ca_file())
        .start();
    let client = pki.issue("operator");
    let anonymous = |words| live(&server, words).arg("--admin-ca").arg(pki.ca_file());
    let known = |words| {
        anonymous(words)
            .arg("--admin-client-cert")
            .arg(&client.cert_file)
            .arg("--admin-client-key")
            .arg(&client.key_file)
    };
    known("import -")
        .stdin(nudra("generate 100").run().stdout)
        .run()
        .expect_success();
    assert_eq!(documents(known("export")).len(), 6 * 100);
    known("backup")
        .arg(site.path("backup"))
        .run()
        .expect_success();
    assert_eq!(
        anonymous("export")
            .run()
            .expect_failure("admin listener")
            .stdout,
        ""
    );
    let other_ca = Pki::generate();
    live(&server, "export")
        .arg("--admin-ca")
        .arg(other_ca.ca_file())
        .run()
        .expect_failure("certificate");
}
