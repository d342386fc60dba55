//! Workers behind real sockets.

use std::fs::File;
use std::io::{Read, Seek, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, Output};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use nudra_net::engine::frame::{Reason, U31_MAX, flag, kind};
use nudra_net::{Limits, Replies, Requests, Server, ServerConfig, Service, Worker};
use rustix::process::{Resource, Rlimit, Signal, getrlimit, setrlimit};

use crate::support::pattern;
use crate::support::peer::*;
use crate::support::service::ok;
use crate::support::sockets::*;

const IN_CHILD: &str = "NET_TEST_CHILD";

/// Runs the calling test alone in a child process. In that child it returns `None`.
fn rerun_in_child() -> Option<Output> {
    let name = thread::current().name().unwrap().to_owned();
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args(["--exact", &name]).env(IN_CHILD, "1");
    std::env::var_os(IN_CHILD)
        .is_none()
        .then(|| command.output().unwrap())
}

#[track_caller]
fn assert_passed(output: &Output) {
    let report = String::from_utf8_lossy(&output.stdout);
    assert!(
        output.status.success() && !report.contains(" 0 passed"),
        "{report}"
    );
}

#[test]
fn socket_tests_pass_on_epoll_too() {
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args([
        "server::",
        "tls::",
        "client::",
        "allocations::",
        "--skip",
        "on_epoll_too",
    ]);
    assert_passed(
        &command
            .env("MONOIO_FORCE_LEGACY_DRIVER", "1")
            .output()
            .unwrap(),
    );
}

#[test]
fn connections_are_spread_evenly() {
    let server = TestServer::start(ServerConfig {
        workers: 3,
        ..one_worker()
    });
    let mut wires: Vec<Wire> = (0..6).map(|_| Wire::connect(server.address)).collect();
    let workers: Vec<String> = wires
        .iter_mut()
        .map(|wire| wire.get(1, "/worker"))
        .collect();
    assert_eq!(workers, ["0", "1", "2", "0", "1", "2"]);
    wires.remove(1);
    server.await_connections(5);
    assert_eq!(Wire::connect(server.address).get(1, "/worker"), "1");
}

#[test]
fn workers_are_pinned_only_on_request() {
    let all_cores = rustix::thread::sched_getaffinity(None).unwrap().count();
    for (pin, cores) in [(true, 1), (false, all_cores)] {
        let server = TestServer::start(ServerConfig {
            pin,
            ..one_worker()
        });
        assert_eq!(
            Wire::connect(server.address).get(1, "/cores"),
            cores.to_string()
        );
    }
}

/// Counts its wakes, and wakes itself again for ever.
struct Restless {
    worker: Worker,
    wakes: Arc<AtomicUsize>,
}

impl Service for Restless {
    fn serve(&mut self, requests: &Requests, replies: &mut Replies<'_>) {
        requests
            .iter()
            .for_each(|request| replies.send(&request, 200, &[], b"served"));
    }

    fn woken(&mut self) {
        self.wakes.fetch_add(1, SeqCst);
        self.worker.wake();
    }
}

#[test]
fn impossible_settings_are_named() {
    for (config, cause) in [
        (
            ServerConfig {
                workers: 0,
                ..one_worker()
            },
            "at least one worker",
        ),
        (
            ServerConfig {
                pin: true,
                cores: vec![99_999],
                ..one_worker()
            },
            "core 99999",
        ),
    ] {
        let make = |worker| Restless {
            worker,
            wakes: Arc::default(),
        };
        let error = Server::start(TcpListener::bind("127.0.0.1:0").unwrap(), config, make)
            .err()
            .unwrap();
        assert!(error.to_string().contains(cause), "{error}");
    }
}

#[test]
fn service_that_always_wakes_itself_starves_nobody_and_outlives_the_drain() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let wakes = Arc::<AtomicUsize>::default();
    let counter = wakes.clone();
    let (handles, handle) = mpsc::channel();
    let make = move |worker: Worker| {
        handles.send(worker.clone()).unwrap();
        Restless {
            worker,
            wakes: counter.clone(),
        }
    };
    let server = Server::start(listener, one_worker(), make).unwrap();
    handle.recv().unwrap().wake();
    wait_until("the wake is heard", || wakes.load(SeqCst) > 0);
    assert_eq!(Wire::connect(address).get(1, "/"), "served");
    server.drain(PATIENCE);
    let before = wakes.load(SeqCst);
    wait_until("a wake follows the drain", || wakes.load(SeqCst) > before);
    server.stop();
    assert_eq!(Arc::strong_count(&wakes), 1, "the service was not dropped");
}

#[test]
fn tickets_come_back_from_any_thread() {
    for busy_poll in [Duration::ZERO, Duration::from_micros(200)] {
        let server = TestServer::start(ServerConfig {
            busy_poll,
            ..one_worker()
        });
        let mut wire = Wire::connect(server.address);
        for stream in (1..200).step_by(4) {
            assert_eq!(wire.get(stream, "/woken"), "woken");
            wire.send(&[get(stream + 2, "/hold")]);
            server.await_tickets(1).remove(0).complete(ok("late"));
            wire.expect(&answer(stream + 2, 200, "late"));
        }
    }
}

#[test]
fn ticket_of_a_closed_connection_never_answers_its_successor() {
    let server = TestServer::start(one_worker());
    Wire::connect(server.address).send(&[get(1, "/hold")]);
    let stale = server.await_tickets(1).remove(0);
    let mut wire = Wire::connect(server.address);
    wire.send(&[get(1, "/hold")]);
    let fresh = server.await_tickets(1).remove(0);
    stale.complete(ok("stale"));
    fresh.complete(ok("fresh"));
    wire.expect(&answer(1, 200, "fresh"));
    server.await_connections(1);
    wait_until("nothing is counted", || {
        server.server.stats().buffered_bytes() == 0
    });
}

#[test]
fn flooding_client_delays_neither_others_nor_tickets() {
    let server = TestServer::start(one_worker());
    let mut flooder = Wire::connect(server.address);
    let mut wire = Wire::connect(server.address);
    let done = AtomicBool::new(false);
    flooder.send(&[begin_put(1, "/echo")]);
    let flood = frame(kind::DATA, 0, 1, &[]).repeat(10_000);
    flooder.stream.write_all(&flood).unwrap();
    thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(SeqCst) {
                flooder.stream.write_all(&flood).unwrap();
            }
        });
        let served = scope.spawn(|| {
            assert_eq!(wire.get(1, "/woken"), "woken");
            wire.send(&[get(3, "/hold")]);
            server.await_tickets(1).remove(0).complete(ok("late"));
            wire.expect(&answer(3, 200, "late"));
        });
        let outcome = served.join();
        done.store(true, SeqCst);
        outcome.unwrap();
    });
}

#[test]
fn late_reader_gets_every_byte() {
    const LEN: usize = 20 << 20;
    let server = TestServer::start(one_worker());
    let mut wire = Wire::connect(server.address);
    wire.send(&[open_windows(), get(1, &format!("/bytes={LEN}"))]);
    wait_until("the response is buffered", || {
        server.server.stats().buffered_bytes() >= LEN
    });
    assert_eq!(Wire::connect(server.address).get(1, "/other"), "/other");
    let mut body = Vec::new();
    while body.len() < LEN {
        if let Frame::Data { bytes, .. } = wire.next_frame().unwrap() {
            body.extend(bytes);
        }
    }
    assert!(body == pattern(LEN));
}

#[test]
fn client_that_never_reads_is_paused_and_then_cut() {
    let server = TestServer::with(Limits {
        write_timeout: Duration::from_millis(200),
        ..Limits::default()
    });
    let mut wire = Wire::connect(server.address);
    let pings = frame(kind::PING, 0, 0, &[0; 8]).repeat(4096);
    wire.stream
        .set_write_timeout(Some(Duration::from_millis(50)))
        .unwrap();
    let mut offset = 0;
    wait_until("the connection is cut", || {
        assert!(server.server.stats().buffered_bytes() < 300 << 10);
        offset = (offset + wire.stream.write(&pings[offset..]).unwrap_or(0)) % pings.len();
        server.server.stats().connections() == 0
    });
    assert_eq!(server.server.stats().buffered_bytes(), 0);
}

#[test]
fn silent_client_is_closed() {
    let server = TestServer::with(Limits {
        handshake_timeout: Duration::from_millis(50),
        ..Limits::default()
    });
    let mut wire = Wire::silent(server.address);
    assert_eq!(wire.next_frame(), None);
    server.await_connections(0);
}

#[test]
fn connection_past_the_limit_is_closed() {
    let server = TestServer::with(Limits {
        connections: 1,
        ..Limits::default()
    });
    let mut first = Wire::connect(server.address);
    assert_eq!(Wire::silent(server.address).next_frame(), None);
    assert_eq!(first.get(1, "/first"), "/first");
    drop(first);
    server.await_connections(0);
    assert_eq!(Wire::connect(server.address).get(1, "/next"), "/next");
}

#[test]
fn http1_client_reads_its_answer_despite_an_unread_body() {
    let server = TestServer::start(one_worker());
    let mut wire = Wire::silent(server.address);
    wire.send(&[
        b"POST / HTTP/1.1\r\ncontent-length: 40000\r\n\r\n".to_vec(),
        vec![b' '; 40_000],
    ]);
    let mut text = String::new();
    wire.stream.read_to_string(&mut text).unwrap();
    assert!(text.starts_with("HTTP/1.1 505"), "{text}");
}

#[test]
fn drain_closes_the_listener_and_finishes_requests() {
    let server = TestServer::start(one_worker());
    let mut wire = Wire::connect(server.address);
    wire.send(&[begin_put(1, "/echo"), get(3, "/hold")]);
    let ticket = server.await_tickets(1).remove(0);
    thread::scope(|scope| {
        scope.spawn(|| server.server.drain(PATIENCE));
        wire.expect(&[goaway(U31_MAX, Reason::NoError), Frame::Ping { ack: false }]);
        wait_until("the port is closed", || {
            TcpStream::connect(server.address).is_err()
        });
        wire.send(&[
            frame(kind::PING, flag::ACK, 0, b"draining"),
            data(1, b"rest", true),
        ]);
        wire.expect(&[vec![goaway(3, Reason::NoError)], answer(1, 200, "rest")].concat());
        ticket.complete(ok("late"));
        wire.expect(&answer(3, 200, "late"));
        assert_eq!(wire.next_frame(), None);
    });
    assert_eq!(server.server.stats().connections(), 0);
}

#[test]
fn drain_cuts_what_outlasts_the_grace_period() {
    let server = TestServer::start(one_worker());
    let mut wire = Wire::connect(server.address);
    wire.send(&[get(1, "/hold")]);
    let ticket = server.await_tickets(1).remove(0);
    server.server.drain(Duration::from_millis(20));
    while let Some(frame) = wire.next_frame() {
        assert!(
            matches!(frame, Frame::GoAway { .. } | Frame::Ping { .. }),
            "{frame:?}"
        );
    }
    server.server.stop();
    ticket.complete(ok("after the end"));
}

#[test]
fn dead_worker_aborts_the_process() {
    if let Some(output) = rerun_in_child() {
        return assert_eq!(output.status.signal(), Some(Signal::ABORT.as_raw()));
    }
    setrlimit(
        Resource::Core,
        Rlimit {
            current: Some(0),
            maximum: Some(0),
        },
    )
    .unwrap();
    let server = TestServer::start(one_worker());
    let mut wire = Wire::connect(server.address);
    wire.send(&[get(1, "/panic")]);
    thread::sleep(PATIENCE);
}

/// The status file of this process's thread with that name.
fn thread_status(name: &str) -> File {
    let threads = std::fs::read_dir("/proc/self/task").unwrap();
    let mut threads = threads.map(|thread| thread.unwrap().path());
    let thread = threads.find(|path| {
        std::fs::read_to_string(path.join("comm")).is_ok_and(|comm| comm.trim_end() == name)
    });
    File::open(thread.unwrap().join("status")).unwrap()
}

/// How often that thread has gone to sleep. Reading it takes no new descriptor.
fn sleep_count(mut status: &File) -> u64 {
    status.rewind().unwrap();
    let text = std::io::read_to_string(status).unwrap();
    let count = text
        .lines()
        .find_map(|line| line.strip_prefix("voluntary_ctxt_switches:"));
    count.unwrap().trim().parse().unwrap()
}

#[test]
fn server_survives_having_no_descriptors_and_leaks_none() {
    if let Some(output) = rerun_in_child() {
        return assert_passed(&output);
    }
    let open_descriptors = || std::fs::read_dir("/proc/self/fd").unwrap().count();
    let at_start = open_descriptors();
    let server = TestServer::start(one_worker());
    let mut old = Wire::connect(server.address);
    assert_eq!(old.get(1, "/before"), "/before");
    let acceptor = thread_status("acceptor");

    setrlimit(
        Resource::Nofile,
        Rlimit {
            current: Some(64),
            ..getrlimit(Resource::Nofile)
        },
    )
    .unwrap();
    let spare = rustix::net::socket(
        rustix::net::AddressFamily::INET,
        rustix::net::SocketType::STREAM,
        None,
    )
    .unwrap();
    let hoard: Vec<_> = std::iter::from_fn(|| spare.try_clone().ok()).collect();
    rustix::net::connect(&spare, &server.address).unwrap();
    // The count stands still both if the acceptor spins and if it has stopped trying.
    let sleeps_before = sleep_count(&acceptor);
    wait_until("the acceptor has slept between five attempts", || {
        sleep_count(&acceptor) >= sleeps_before + 5
    });
    assert_eq!(old.get(3, "/old"), "/old");

    drop(hoard);
    assert_eq!(Wire::connect(server.address).get(1, "/new"), "/new");
    drop((old, spare, acceptor, server));
    wait_until("all descriptors are closed", || {
        open_descriptors() == at_start
    });
}
