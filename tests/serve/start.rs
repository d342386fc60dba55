//! The time before `nudra serve` is ready, and the monitor.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::net::{SocketAddr, TcpListener};
use std::path::Path;
use std::process::{Child, Stdio};

use nudra_testkit::{Client, Pki, Program, Server, Signal, Value, eventually, temp_dir, wait_for};
use rustix::process::{Pid, kill_process};

use crate::{BINARY, authentication, demo};

/// A server that may not be ready yet.
struct Starting(Child);

impl Starting {
    fn spawn(data: &Path, flags: &[&str], stdout: impl Into<Stdio>) -> Self {
        let program = Program::new(BINARY)
            .args([
                "serve",
                "--workers",
                "1",
                "--listen",
                "127.0.0.1:0",
                "--data",
            ])
            .arg(data)
            .args(flags);
        let mut command = program.command();
        Self(
            command
                .stdout(stdout)
                .stderr(Stdio::null())
                .spawn()
                .unwrap(),
        )
    }

    fn monitor(&mut self) -> Client {
        let mut lines = BufReader::new(self.0.stdout.take().unwrap()).lines();
        monitor_of(&lines.next().unwrap().unwrap())
    }

    fn exit_code_after(&mut self, signal: Signal) -> Option<i32> {
        kill_process(Pid::from_child(&self.0), signal).unwrap();
        wait_for("the server to end", || self.0.try_wait().unwrap()).code()
    }
}

impl Drop for Starting {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn monitor_of(output: &str) -> Client {
    let (_, rest) = output.split_once("Monitor listening on http://").unwrap();
    Client::new(rest.lines().next().unwrap().parse().unwrap())
}

/// On a loopback address of its own, where no other test takes ports.
fn free_address(host: &str) -> SocketAddr {
    TcpListener::bind((host, 0)).unwrap().local_addr().unwrap()
}

#[test]
fn probes_answer_and_sigterm_is_obeyed_while_the_store_opens() {
    let data = temp_dir();
    // Reading a pipe that nobody writes takes for ever.
    let manifest = data.path().join("manifest");
    Program::new("mkfifo").arg(manifest).run().expect_success();
    let admin = free_address("127.0.17.1");
    let flags = ["--admin", &admin.to_string(), "--monitor", "127.0.0.1:0"];
    let mut server = Starting::spawn(data.path(), &flags, Stdio::piped());
    for listener in [server.monitor(), Client::new(admin)] {
        listener.get("/healthz").expect(200);
        listener.get("/readyz").expect(503);
        let metrics = listener.get("/metrics").expect(200);
        assert!(metrics.text().contains("nudra_ready 0"));
    }
    Client::new(admin).get("/subscribers").expect(503);
    assert_eq!(server.exit_code_after(Signal::TERM), Some(0));
}

#[test]
fn sigint_ends_a_long_demo_and_leaves_a_sound_directory() {
    let data = temp_dir();
    let flags = [
        "--admin=127.0.0.1:0",
        "--monitor=127.0.0.1:0",
        "--demo=999999999",
    ];
    let mut server = Starting::spawn(data.path(), &flags, Stdio::piped());
    let monitor = server.monitor();
    eventually("the store to open", || {
        monitor.get("/metrics").text().contains("nudra_subscribers")
    });
    assert_eq!(server.exit_code_after(Signal::INT), Some(0));
    let verify = Program::new(BINARY).args(["verify", "--data"]);
    verify.arg(data.path()).run().expect_success();
}

#[test]
fn a_full_standard_output_does_not_stop_the_server() {
    let data = temp_dir();
    let admin = free_address("127.0.17.2");
    let full = File::options().write(true).open("/dev/full").unwrap();
    let mut server = Starting::spawn(data.path(), &["--admin", &admin.to_string()], full);
    eventually("the listener", || {
        std::net::TcpStream::connect(admin).is_ok()
    });
    eventually("readiness", || {
        Client::new(admin).get("/readyz").status == 200
    });
    assert_eq!(server.exit_code_after(Signal::TERM), Some(0));
}

#[test]
fn monitor_serves_only_probes_and_metrics_and_demands_nothing() {
    let (pki, folder) = (Pki::generate(), temp_dir());
    let token = folder.path().join("token");
    fs::write(&token, "secret").unwrap();
    let server = demo()
        .tls(&pki)
        .args([Path::new("--tls-client-ca"), &pki.ca_file()])
        .args([Path::new("--admin-token-file"), &token])
        .args(["--monitor", "127.0.0.1:0"])
        .start();
    let monitor = monitor_of(&server.logs());
    monitor.get("/healthz").expect(200);
    monitor.get("/readyz").expect(200);
    let metrics = monitor.get("/metrics").expect(200);
    assert!(metrics.text().contains("nudra_subscribers 3"));
    for path in [
        "/export",
        "/backup",
        "/subscribers",
        "/cluster",
        &authentication(),
    ] {
        monitor.get(path).expect(404);
    }
    monitor.delete("/metrics").expect(405);
}

#[test]
fn a_busy_port_is_found_before_the_directory_is_made() {
    let busy = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = busy.local_addr().unwrap().to_string();
    let folder = temp_dir();
    let data = folder.path().join("data");
    for flag in ["--listen", "--admin", "--monitor"] {
        let refusal = demo().data_dir(&data).args([flag, &address]).try_start();
        refusal.err().expect(flag).expect_failure(flag);
        assert!(!data.exists(), "{flag}");
    }
    let node = ["--node-id", "1", "--peers", &format!("1={address}")];
    let refusal = demo().data_dir(&data).args(node).try_start();
    refusal.err().expect("no start").expect_failure(&address);
    assert!(!data.exists());
}

#[test]
fn a_fatal_error_is_json_in_a_json_log() {
    let flags = [
        "--log-format=json",
        "--log-level=off",
        "--key-file=absent.key",
    ];
    let refusal = demo().args(flags).try_start().err().expect("no start");
    let line: Value = refusal.expect_failure("absent.key").stderr.parse().unwrap();
    assert_eq!(line["level"], "ERROR");
}

#[test]
fn a_log_level_that_is_none_stops_the_start() {
    for filter in ["warning", "critical,audit=info", "audit=loud"] {
        let refusal = demo().args(["--log-level", filter]).try_start();
        refusal.err().expect(filter).expect_failure("--log-level");
    }
    for filter in ["WARN,audit", "audit", "info,rustls"] {
        demo().args(["--log-level", filter]).start();
    }
}

#[test]
fn a_thread_is_pinned_only_if_its_core_is_no_arbitrary_choice() {
    let cores_of = |task: &Path| {
        let status = fs::read_to_string(task.join("status")).unwrap();
        let list = status.split_once("Cpus_allowed_list:").unwrap().1;
        list.split_whitespace().next().unwrap().to_owned()
    };
    let cores_of_thread = |thread: &str, flags: &[&str]| {
        let server = Server::builder(BINARY).args(flags).start();
        let tasks = fs::read_dir(format!("/proc/{}/task", server.pid())).unwrap();
        let mut tasks = tasks.map(|task| task.unwrap().path());
        let is_wanted = |name: String| name.trim_end() == thread;
        let found = tasks.find(|task| fs::read_to_string(task.join("comm")).is_ok_and(is_wanted));
        cores_of(&found.unwrap())
    };
    let cores_of_worker = |flags: &[&str]| cores_of_thread("worker-0", flags);
    let all = cores_of(Path::new("/proc/self"));
    let first = all.split([',', '-']).next().unwrap();
    let count = rustix::thread::sched_getaffinity(None).unwrap().count();
    assert_eq!(cores_of_worker(&["--workers", "1"]), all);
    assert_eq!(
        cores_of_worker(&["--workers", "1", "--cores", first]),
        first
    );
    assert_eq!(
        cores_of_worker(&["--workers", &count.to_string(), "--shards", "1"]),
        first
    );
    let last = all.rsplit([',', '-']).next().unwrap();
    let divided = ["--cores", first, "--storage-cores", last];
    assert_eq!(cores_of_worker(&divided), first);
    assert_eq!(cores_of_thread("log-0", &divided), last);
    assert_eq!(cores_of_thread("checkpoint-0", &divided), last);
}
