//! The generator against a server on the `h2` crate, which shares no code with its client.

use std::process::Command;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use h2::server::SendResponse;
use http::{Request, Response};
use nudra_load::{Flow, Header, Keys, Limit, Pace, Plan, Step, Target};
use tokio::net::TcpListener;
use tokio::runtime::Runtime;

enum Reply {
    Now(u16, String),
    After(Duration),
    Reset,
}

fn ok() -> Reply {
    Reply::Now(200, r#"{"authenticationMethod":"5G_AKA"}"#.into())
}

type Seen = Request<Vec<u8>>;

struct Server {
    url: String,
    seen: Arc<Mutex<Vec<Seen>>>,
    _runtime: Runtime,
}

impl Server {
    fn start(decide: fn(&Seen) -> Reply) -> Self {
        Self::with(h2::server::Builder::new(), decide)
    }

    fn with(builder: h2::server::Builder, decide: fn(&Seen) -> Reply) -> Self {
        let runtime = Runtime::new().unwrap();
        let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let seen = Arc::new(Mutex::new(Vec::new()));
        let log = seen.clone();
        runtime.spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                socket.set_nodelay(true).unwrap();
                let mut connection = builder.handshake(socket).await.unwrap();
                let log = log.clone();
                tokio::spawn(async move {
                    while let Some(Ok((request, respond))) = connection.accept().await {
                        tokio::spawn(answer(request, respond, decide, log.clone()));
                    }
                });
            }
        });
        Self {
            url,
            seen,
            _runtime: runtime,
        }
    }

    /// One flow for each of the keys from 1 to `count`.
    fn plan(&self, flow: impl Into<Flow>, count: u64) -> Plan {
        Plan::new(
            &Target::new(&self.url).unwrap(),
            flow,
            Keys::Sequential(1..=count),
            Limit::Flows(count),
        )
    }

    fn paths(&self) -> Vec<String> {
        self.seen
            .lock()
            .unwrap()
            .iter()
            .map(|request| request.uri().path().into())
            .collect()
    }

    /// The command line's exit code and output.
    fn load(&self, arguments: &str) -> (Option<i32>, String) {
        let mut command = Command::new(env!("CARGO_BIN_EXE_nudra-load"));
        let output = command
            .arg(&self.url)
            .args(arguments.split(' '))
            .output()
            .unwrap();
        (
            output.status.code(),
            String::from_utf8(output.stdout).unwrap(),
        )
    }
}

async fn answer(
    request: Request<h2::RecvStream>,
    mut respond: SendResponse<Bytes>,
    decide: fn(&Seen) -> Reply,
    log: Arc<Mutex<Vec<Seen>>>,
) -> Result<(), h2::Error> {
    let (head, mut incoming) = request.into_parts();
    let mut body = Vec::new();
    while let Some(data) = incoming.data().await.transpose()? {
        incoming.flow_control().release_capacity(data.len())?;
        body.extend_from_slice(&data);
    }
    let request = Request::from_parts(head, body);
    let reply = decide(&request);
    log.lock().unwrap().push(request);
    let (status, body) = match reply {
        Reply::Now(status, body) => (status, body),
        Reply::After(delay) => {
            tokio::time::sleep(delay).await;
            (200, String::new())
        }
        Reply::Reset => {
            respond.send_reset(h2::Reason::INTERNAL_ERROR);
            return Ok(());
        }
    };
    let response = Response::builder().status(status).body(()).unwrap();
    respond
        .send_response(response, false)?
        .send_data(body.into(), true)
}

fn key_of(request: &Seen) -> u64 {
    request
        .uri()
        .path()
        .rsplit('/')
        .next()
        .unwrap()
        .parse()
        .unwrap()
}

fn get() -> Step {
    Step::get("get", "/$key")
}

#[test]
fn threads_share_the_keys_without_gap_or_repeat() {
    let server = Server::start(|_| ok());
    let report = Plan {
        threads: 3,
        ..server.plan(get(), 1000)
    }
    .run()
    .unwrap();
    assert_eq!((report.requests(), report.errors), (1000, 0));
    assert!(report.rate().unwrap() > 0.0);
    let mut paths = server.paths();
    paths.sort();
    assert_eq!(
        paths,
        (1..=1000)
            .map(|key| format!("/{key:010}"))
            .collect::<Vec<_>>()
    );
}

#[test]
fn one_wrong_answer_of_any_kind_voids_the_rate() {
    let server = Server::start(|request| match key_of(request) {
        150 => Reply::Now(404, "USER_NOT_FOUND".into()),
        250 => Reply::Now(200, "secret".into()),
        350 => Reply::Reset,
        450 => Reply::Now(503, String::new()),
        550 => Reply::Now(201, "secret".into()),
        key => Reply::Now(200, format!("{key:010}")),
    });
    for (first, cause) in [
        (100, "USER_NOT_FOUND"),
        (200, "lacks 0000000250"),
        (300, "reset"),
        (400, "503"),
        (500, "201"),
    ] {
        let plan = server.plan(get().answer_holds("$key"), 100);
        let report = Plan {
            keys: Keys::Sequential(first..=first + 99),
            ..plan
        }
        .run()
        .unwrap();
        assert_eq!(
            (report.requests(), report.errors, report.rate()),
            (99, 1, None)
        );
        let text = report.to_string();
        assert!(
            text.contains(cause) && !text.contains("requests/s"),
            "{text}"
        );
        assert!(!text.contains("secret"), "{text}");
    }
}

#[test]
fn shed_requests_are_counted_apart() {
    let server = Server::start(|request| match key_of(request) % 4 {
        0 => Reply::Now(503, String::new()),
        _ => ok(),
    });
    let report = server.plan(get().sheddable(), 100).run().unwrap();
    let step = report.steps().next().unwrap();
    assert_eq!((step.count(), step.shed, report.errors), (75, 25, 0));
}

#[test]
fn unanswered_request_ends_the_run_without_a_rate() {
    let server = Server::start(|_| Reply::After(Duration::from_secs(3600)));
    let plan = Plan {
        timeout: Duration::from_secs(3),
        connections: 1,
        ..server.plan(get(), 1)
    };
    let report = plan.run().unwrap();
    assert_eq!(report.rate(), None);
    assert!(report.first_errors[0].contains("unanswered"), "{report}");
}

/// All flows are due within 0.1 s, behind one that holds the only stream for a second.
#[test]
fn fixed_rate_latency_counts_from_the_intended_time() {
    let server = Server::start(|request| match key_of(request) {
        1 => Reply::After(Duration::from_secs(1)),
        _ => ok(),
    });
    let plan = Plan {
        connections: 1,
        streams: 1,
        ..server.plan(get(), 100)
    };
    let fixed = Plan {
        pace: Pace::Fixed(1000.0),
        ..plan.clone()
    }
    .run()
    .unwrap();
    assert_eq!(fixed.requests(), 100);
    assert!(fixed.flows.latency_us(0.0) >= 899_000.0, "{fixed}");

    let closed = plan.run().unwrap();
    assert!(closed.flows.latency_us(0.5) < 899_000.0, "{closed}");

    let offered = Plan {
        pace: Pace::Offered(1000.0),
        ..plan
    }
    .run()
    .unwrap();
    assert!(offered.unsent > 0);
    assert_eq!(offered.requests() + offered.unsent, 100);
}

#[test]
fn fixed_rate_sends_its_schedule_and_never_runs_ahead() {
    let server = Server::start(|_| ok());
    let limit = Limit::Time(Duration::from_millis(499));
    let report = Plan {
        pace: Pace::Fixed(200.0),
        limit,
        threads: 2,
        ..server.plan(get(), 10)
    }
    .run()
    .unwrap();
    assert_eq!(report.requests(), 100);
    assert!(report.elapsed >= Duration::from_millis(495));
}

#[test]
fn steps_go_in_order_and_stop_at_an_error() {
    let server = Server::start(|request| match request.uri().path() {
        "/b/0000000002" => Reply::Now(500, String::new()),
        _ => ok(),
    });
    let steps = ["a", "b", "c"]
        .map(|name| Step::get(name, format!("/{name}/$key")))
        .to_vec();
    let report = server.plan(Flow { steps, weight: 1 }, 2).run().unwrap();
    assert_eq!((report.flows.count(), report.errors), (1, 1));
    let letters = |key| -> String {
        server
            .paths()
            .iter()
            .filter(|path| path.ends_with(key))
            .map(|path| &path[1..2])
            .collect()
    };
    assert_eq!([letters("1"), letters("2")], ["abc", "ab"]);
}

#[test]
fn flows_are_chosen_by_weight() {
    let server = Server::start(|_| ok());
    let flows = vec![Flow::weighted(4, get()), Flow::weighted(1, get())];
    let report = Plan {
        flows,
        seed: 1,
        ..server.plan(get(), 2000)
    }
    .run()
    .unwrap();
    let rare = report.steps().last().unwrap().count();
    assert!((340..460).contains(&rare), "{rare}");
}

#[test]
fn large_requests_arrive_whole_within_the_limits_of_the_server() {
    for table_bytes in [0, 200, 4096] {
        let mut limits = h2::server::Builder::new();
        limits
            .initial_window_size(30_000)
            .max_concurrent_streams(3)
            .header_table_size(table_bytes);
        let server = Server::with(limits, |request| {
            Reply::Now(200, String::from_utf8(request.body().clone()).unwrap())
        });
        let body = "x".repeat(100_000) + "$key";
        let token = "token".repeat(100);
        let step = Step::new("put", "PUT", "/$key", &[200])
            .body("text/plain", &body)
            .header(Header::never_indexed("Authorization", &token))
            .header(Header::new("x-long", &token))
            .answer_holds("x$key");
        let report = Plan {
            connections: 1,
            ..server.plan(step, 10)
        }
        .run()
        .unwrap();
        assert_eq!(report.requests(), 10, "{report}");
        for request in server.seen.lock().unwrap().iter() {
            assert_eq!(request.method(), "PUT");
            assert_eq!(
                request.body(),
                body.replace("$key", &request.uri().path()[1..]).as_bytes()
            );
            for (name, value) in [
                ("authorization", &*token),
                ("x-long", &token),
                ("user-agent", "UDM"),
            ] {
                assert_eq!(request.headers()[name], value);
            }
        }
    }
}

#[test]
fn command_line_reports_json_and_fails_on_wrong_answers() {
    let server = Server::start(|_| ok());
    let (code, output) = server.load("--each-key --keys 20 --first-key 7 -H user-agent:PCF --json");
    let report: serde_json::Value = serde_json::from_str(&output).unwrap();
    assert_eq!((code, &report["requests"]), (Some(0), &20.into()));
    assert!(report["steps"][0]["latency_us"]["p99"].as_f64().unwrap() > 0.0);
    assert!(
        server
            .paths()
            .iter()
            .any(|path| path.contains("/imsi-001010000000026/"))
    );
    let agents = |request: &Seen| request.headers().get_all("user-agent").iter().eq(["PCF"]);
    assert!(server.seen.lock().unwrap().iter().all(agents));

    let (code, output) = server.load("--each-key --keys 20 --scenario sm-data --json");
    let report: serde_json::Value = serde_json::from_str(&output).unwrap();
    assert_eq!((code, &report["errors"]), (Some(1), &20.into()));
    assert!(report["requests_per_second"].is_null());
}

#[test]
fn command_line_has_no_default_target() {
    let output = Command::new(env!("CARGO_BIN_EXE_nudra-load"))
        .output()
        .unwrap();
    assert_eq!(output.status.code(), Some(2));
    assert!(String::from_utf8_lossy(&output.stderr).contains("<URL>"));
}

#[test]
fn command_line_takes_a_warm_up_of_zero() {
    let server = Server::start(|_| ok());
    let (code, output) = server.load("--warm-up 0 --seconds 0.05 --connections 1");
    assert_eq!(code, Some(0), "{output}");
}
