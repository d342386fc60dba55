//! Replays what the NFs of real cores exchanged with their own UDR.

mod free5gc;
mod open5gs;

use nudra_testkit::{Program, Request, Server, Value, shared_dir};

const BINARY: &str = env!("CARGO_BIN_EXE_nudra");

/// A server in this dialect that has imported the core's `export`.
fn server_with(export: &str, dialect: &str) -> Server {
    let server = Server::builder(BINARY).args(["--compat", dialect]).start();
    Program::new(BINARY)
        .arg("import")
        .arg(shared_dir().join("interop").join(export))
        .args(["--admin", &server.admin().origin()])
        .run()
        .expect_success();
    server
}

fn recording(name: &str) -> Vec<Value> {
    let text = std::fs::read_to_string(shared_dir().join("interop").join(name)).unwrap();
    text.lines().map(|line| line.parse().unwrap()).collect()
}

fn request_of(server: &Server, exchange: &Value) -> Request {
    let text = |name: &str| exchange[name].as_str();
    let client = match text("http") {
        Some("1.1") => server.sbi().over_http1(),
        _ => server.sbi(),
    };
    let mut request = client.request(text("method").unwrap(), text("path").unwrap());
    for (name, value) in exchange["headers"].as_object().unwrap() {
        if name != "content-length" && name != "host" {
            request = request.header(name, value.as_str().unwrap());
        }
    }
    match (text("raw_body"), &exchange["body"]) {
        (Some(raw), _) => request.bytes(raw),
        (None, Value::Null) => request,
        (None, body) => request.bytes(body.to_string()),
    }
}
