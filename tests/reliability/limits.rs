//! Each limit, at its default and as configured, under a cap on the heap.

use nudra_testkit::load::Step;
use nudra_testkit::raw::{self, RawClient};

use super::*;

pub fn capped_server(arguments: &[&str]) -> Server {
    server_under("-d 1048576")
        .args(["--demo", "1"])
        .args(arguments)
        .start()
}

/// Runs `trial` while a second client reads and writes. That client must be answered during the
/// trial and after it, and never be refused.
pub fn beside_a_bystander(server: &Server, trial: impl FnOnce()) {
    let sbi = server.sbi().another();
    let mut turns = 0;
    let mut slowest = Duration::ZERO;
    let mut visit = || {
        let began = Instant::now();
        turns += 1;
        set_sqn(&sbi, turns).send().expect(204);
        assert_eq!(sqn(&sbi), turns);
        slowest = slowest.max(began.elapsed());
        thread::sleep(Duration::from_millis(5));
    };
    visit();
    repeat_during([Box::new(&mut visit) as Step], trial);
    visit();
    println!(
        "the second client's slowest of {turns} turns: {slowest:.0?}; peak memory {:.0} MiB",
        memory_mib(server, "VmHWM")
    );
}

struct Limit {
    flag: &'static str,
    default: usize,
    configured: usize,
    status: u16,
    /// Sends a request of about this size, and no smaller.
    send: fn(&Server, usize) -> Response,
}

const LIMITS: [Limit; 10] = [
    Limit {
        flag: "--max-body-bytes",
        default: 16 << 20,
        configured: 100_000,
        status: 413,
        send: body,
    },
    Limit {
        flag: "--max-body-bytes",
        default: 16 << 20,
        configured: 100_000,
        status: 413,
        send: growth_by_copy,
    },
    Limit {
        flag: "--max-uri-bytes",
        default: 16 << 10,
        configured: 4000,
        status: 414,
        send: uri,
    },
    Limit {
        flag: "--max-header-list-bytes",
        default: 64 << 10,
        configured: 8000,
        status: 431,
        send: header_list,
    },
    Limit {
        flag: "--max-json-depth",
        default: 64,
        configured: 32,
        status: 400,
        send: json_depth,
    },
    Limit {
        flag: "--max-patch-operations",
        default: 1024,
        configured: 20,
        status: 413,
        send: patch_length,
    },
    Limit {
        flag: "--udsf-max-filter-depth",
        default: 30,
        configured: 8,
        status: 400,
        send: filter_depth,
    },
    Limit {
        flag: "--udsf-max-filter-units",
        default: 256,
        configured: 10,
        status: 400,
        send: filter_units,
    },
    Limit {
        flag: "--udsf-max-blocks",
        default: 1024,
        configured: 10,
        status: 413,
        send: blocks,
    },
    Limit {
        flag: "--udsf-max-tag-values",
        default: 1024,
        configured: 10,
        status: 413,
        send: tag_values,
    },
];

fn register(server: &Server, extra: &str) -> Response {
    let text = load::registration("extra", json!("?"))
        .to_string()
        .replace("\"?\"", extra);
    server
        .sbi()
        .request("PUT", path(1, AMF))
        .body("application/json", text)
        .send()
}

fn body(server: &Server, bytes: usize) -> Response {
    register(server, &format!("\"{}\"", "x".repeat(bytes)))
}

fn growth_by_copy(server: &Server, bytes: usize) -> Response {
    register(server, &format!("[\"{}\"]", "x".repeat(1000))).expect_success();
    let doubling = json!({"op": "copy", "from": "/extra", "path": "/extra/-"});
    let doublings = bytes.div_ceil(1000).next_power_of_two().ilog2();
    server
        .sbi()
        .patch(path(1, AMF), &json!(vec![doubling; doublings as usize]))
}

fn uri(server: &Server, bytes: usize) -> Response {
    let target = format!("{}?x={}", path(1, AUTHENTICATION), "x".repeat(bytes));
    RawClient::connect(server.sbi_address()).get(&target)
}

fn header_list(server: &Server, bytes: usize) -> Response {
    let headers = [("x-padding", &*"x".repeat(bytes))];
    RawClient::connect(server.sbi_address()).request("GET", &path(1, AUTHENTICATION), &headers, &[])
}

fn json_depth(server: &Server, depth: usize) -> Response {
    register(server, &("[".repeat(depth) + &"]".repeat(depth)))
}

fn patch_length(server: &Server, operations: usize) -> Response {
    register(server, "0").expect_success();
    let operation = json!({"op": "replace", "path": "/extra", "value": 1});
    server
        .sbi()
        .patch(path(1, AMF), &json!(vec![operation; operations]))
}

const COMPARISON: &str = r#"{"op":"EQ","tag":"a","value":"b"}"#;

fn search(server: &Server, filter: String) -> Response {
    RawClient::connect(server.sbi_address()).get(&format!("{RECORDS}?filter={filter}"))
}

fn filter_depth(server: &Server, depth: usize) -> Response {
    search(
        server,
        r#"{"cond":"NOT","units":["#.repeat(depth) + COMPARISON + &"]}".repeat(depth),
    )
}

fn filter_units(server: &Server, units: usize) -> Response {
    search(
        server,
        format!(
            r#"{{"cond":"OR","units":[{}]}}"#,
            vec![COMPARISON; units].join(",")
        ),
    )
}

fn put_parts(server: &Server, meta: Value, blocks: usize) -> Response {
    let blocks = (0..blocks).map(|id| Part::new(&id.to_string(), "text/plain", "x"));
    let parts = Vec::from_iter([Part::meta(&meta)].into_iter().chain(blocks));
    server
        .sbi()
        .request("PUT", format!("{RECORDS}/r"))
        .parts(&parts)
        .send()
}

fn blocks(server: &Server, count: usize) -> Response {
    put_parts(server, json!({}), count)
}

fn tag_values(server: &Server, count: usize) -> Response {
    put_parts(
        server,
        json!({"tags": {"t": Vec::from_iter((0..count).map(|n| n.to_string()))}}),
        0,
    )
}

fn expect_refusal(server: &Server, limit: &Limit, size: usize) {
    let began = Instant::now();
    let answer = (limit.send)(server, size + 1).expect(limit.status);
    println!(
        "{} {size}: {} in {:.0?}",
        limit.flag,
        limit.status,
        began.elapsed()
    );
    assert_eq!(
        answer.media_type(),
        Some("application/problem+json"),
        "{answer}"
    );
    assert_eq!(answer.json()["status"], limit.status);
}

#[test]
fn past_each_default_limit_the_answer_is_a_problem() {
    let server = capped_server(&[]);
    beside_a_bystander(&server, || {
        for limit in &LIMITS {
            (limit.send)(&server, limit.configured + 1).expect_success();
            expect_refusal(&server, limit, limit.default);
        }
        (LIMITS[4].send)(&server, 4_000_000).expect(400);
    });
}

#[test]
fn each_limit_can_be_configured() {
    let mut flags = Vec::from_iter(
        LIMITS
            .iter()
            .map(|limit| format!("{}={}", limit.flag, limit.configured)),
    );
    flags.dedup();
    let server = capped_server(&Vec::from_iter(flags.iter().map(String::as_str)));
    for limit in &LIMITS {
        (limit.send)(&server, limit.configured / 2).expect_success();
        expect_refusal(&server, limit, limit.configured);
    }
}

#[test]
fn stream_past_the_limit_is_refused() {
    const REFUSED_STREAM: u32 = 7;
    let server = capped_server(&["--max-streams", "4"]);
    let mut client = RawClient::connect(server.sbi_address());
    let block = raw::header_block("PUT", &path(1, AMF), &[]);
    let streams = [(); 5].map(|()| client.send_headers(&block, false).unwrap());
    let reset = client.read_until(raw::RST_STREAM).unwrap();
    assert_eq!(
        (reset.stream, reset.error_code()),
        (streams[4], Some(REFUSED_STREAM))
    );
}

#[test]
fn at_the_connection_limit_an_idle_client_gives_way_and_a_busy_one_stays() {
    let server = capped_server(&["--max-connections", "2", "--stall-timeout", "5"]);
    let [mut idle, mut busy] = [(); 2].map(|()| RawClient::connect(server.sbi_address()));
    let keys = path(1, AUTHENTICATION);
    idle.get(&keys).expect(200);
    eventually("a newcomer to be served", || {
        busy.get(&keys).expect(200);
        server
            .sbi()
            .another()
            .request("GET", &keys)
            .try_send()
            .is_ok()
    });
    server.wait_for_log("the limit of 2 is reached");
    assert_eq!(idle.read_until(raw::GOAWAY).unwrap().error_code(), Some(0));
}

#[test]
fn failed_tls_handshake_is_logged_with_its_reason() {
    let server = server().tls(&nudra_testkit::Pki::generate()).start();
    let _in_the_clear = RawClient::connect(server.sbi_address());
    server.wait_for_log("the TLS handshake with 127.");
}
