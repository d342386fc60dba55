//! `nudra serve` as a child process.

use std::ffi::{OsStr, OsString};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::ExitStatus;
use std::sync::Arc;

use rustix::process::{Pid, Signal, kill_process};
use rustls::ClientConfig;
use tempfile::TempDir;

use crate::load::Endpoints;
use crate::multipart::Part;
use crate::program::Process;
use crate::{Client, Listener, Outcome, Pki, Program, Reply, eventually, json, temp_dir, wait_for};

/// Unless told otherwise: a fresh data directory, two workers and free loopback ports.
#[derive(Clone)]
pub struct ServerBuilder {
    program: Program,
    launcher: Vec<OsString>,
    data_dir: PathBuf,
    /// Holds the default data directory.
    scratch: Arc<TempDir>,
    omitted: Vec<String>,
    client_tls: Option<Arc<ClientConfig>>,
}

impl ServerBuilder {
    pub fn arg(self, argument: impl AsRef<OsStr>) -> Self {
        self.args([argument])
    }

    /// A flag given here, or its variable, takes the place of the default.
    pub fn args(self, arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        Self {
            program: self.program.args(arguments),
            ..self
        }
    }

    pub fn env(self, name: &str, value: impl AsRef<OsStr>) -> Self {
        Self {
            program: self.program.env(name, value),
            ..self
        }
    }

    /// Leaves out a default, such as `--workers`, so that a configuration file can set it.
    pub fn without(mut self, flag: &str) -> Self {
        self.omitted.push(flag.into());
        self
    }

    pub fn data_dir(self, path: impl AsRef<Path>) -> Self {
        Self {
            data_dir: path.as_ref().into(),
            ..self
        }
    }

    /// Starts it through a program that executes its arguments, such as `prlimit --nofile=64`.
    pub fn launcher(self, words: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        Self {
            launcher: words.into_iter().map(|word| word.as_ref().into()).collect(),
            ..self
        }
    }

    /// Serves TLS with a certificate from `pki`. The clients have one too.
    pub fn tls(self, pki: &Pki) -> Self {
        let own = pki.issue("server");
        self.client_tls(pki.client_config(Some(&pki.issue("client"))))
            .args([
                Path::new("--tls-cert"),
                &own.cert_file,
                Path::new("--tls-key"),
                &own.key_file,
            ])
    }

    /// What the clients use where the server announces `https`.
    pub fn client_tls(self, config: Arc<ClientConfig>) -> Self {
        Self {
            client_tls: Some(config),
            ..self
        }
    }

    /// Returns once both listeners are up.
    #[track_caller]
    pub fn start(self) -> Server {
        match self.try_start() {
            Ok(server) => server,
            Err(outcome) => panic!("the server did not start: {outcome}"),
        }
    }

    /// For when it may refuse to start.
    #[track_caller]
    pub fn try_start(self) -> Result<Server, Outcome> {
        let mut process = self.command_line().spawn();
        let endpoints = wait_for("the server to listen", || {
            let has_ended = process.exit_status().is_some();
            let stdout = process.stdout.text();
            let both = self
                .endpoint(&stdout, "SBI")
                .zip(self.endpoint(&stdout, "Admin"));
            (has_ended || both.is_some()).then_some(both)
        });
        match endpoints {
            Some((sbi, admin)) => Ok(Server {
                builder: self,
                process,
                sbi,
                admin,
                earlier_logs: String::new(),
            }),
            None => Err(process.wait()),
        }
    }

    fn command_line(&self) -> Program {
        let mut program = self.program.clone();
        for (name, default) in [
            ("data", self.data_dir.as_os_str()),
            ("listen", "127.0.0.1:0".as_ref()),
            ("admin", "127.0.0.1:0".as_ref()),
            ("workers", "2".as_ref()),
        ] {
            let flag = format!("--{name}");
            let variable = format!("NUDRA_{}", name.to_uppercase());
            let is_flag = |word: &OsString| word.to_string_lossy().split('=').next() == Some(&flag);
            if !self.omitted.contains(&flag)
                && !program.words.iter().any(is_flag)
                && !program.environment.iter().any(|(set, _)| *set == *variable)
            {
                program = program.arg(flag).arg(default);
            }
        }
        program.words.splice(..0, self.launcher.iter().cloned());
        program
    }

    fn endpoint(&self, stdout: &str, name: &str) -> Option<(SocketAddr, Client)> {
        let (_, rest) = stdout.split_once(&format!("{name} listening on "))?;
        let (line, _) = rest.split_once('\n')?;
        let (scheme, address) = line.split_whitespace().next()?.split_once("://")?;
        let address = address
            .parse()
            .expect("the server announces a socket address");
        let tls = self.client_tls.clone().filter(|_| scheme == "https");
        Some((
            address,
            tls.map_or(Client::new(address), |tls| Client::with_tls(address, tls)),
        ))
    }
}

/// A running server. Dropping it kills it, and prints its logs if the test is failing.
pub struct Server {
    builder: ServerBuilder,
    process: Process,
    sbi: (SocketAddr, Client),
    admin: (SocketAddr, Client),
    earlier_logs: String,
}

impl Server {
    /// `binary` is `env!("CARGO_BIN_EXE_nudra")`.
    pub fn builder(binary: impl AsRef<OsStr>) -> ServerBuilder {
        let scratch = Arc::new(temp_dir());
        ServerBuilder {
            program: Program::new(binary).arg("serve"),
            launcher: Vec::new(),
            data_dir: scratch.path().join("data"),
            scratch,
            omitted: Vec::new(),
            client_tls: None,
        }
    }

    /// A client of the service-based interface. A restart changes the port, so ask again then.
    pub fn sbi(&self) -> Client {
        self.sbi.1.clone()
    }

    pub fn admin(&self) -> Client {
        self.admin.1.clone()
    }

    pub fn endpoints(&self) -> Endpoints {
        Endpoints {
            sbi: self.sbi(),
            admin: self.admin(),
        }
    }

    /// The sum of a metric over all its labels.
    #[track_caller]
    pub fn metric(&self, name: &str) -> f64 {
        let metrics = self.admin().get("/metrics").expect(200);
        let values = metrics
            .text()
            .lines()
            .filter(|line| line.split(['{', ' ']).next() == Some(name))
            .filter_map(|line| line.rsplit(' ').next()?.parse::<f64>().ok())
            .reduce(|sum, value| sum + value);
        values.expect("no such metric")
    }

    /// Waits until every notification stored so far has been delivered or given up. It takes two
    /// seconds, so prefer a later notification about the same resource where there can be one.
    ///
    /// The backlog is measured only once a second, so a zero may be out of date. A marker that is
    /// held back and then let through makes it rise and fall, and the last zero is then fresh.
    /// The marker is a UDSF record that expires at once, so a subscription to the whole default
    /// storage hears of it.
    #[track_caller]
    pub fn wait_for_deliveries(&self) {
        let backlog = || self.metric("nudra_notification_backlog");
        eventually("an empty backlog", || backlog() == 0.0);
        let marker = Listener::start();
        marker.script([Reply::stall()]);
        marker.respond_with(|_| Reply::status(503));
        let expired = json!({"ttl": "2001-01-01T00:00:00Z", "callbackReference": marker.uri("/")});
        self.sbi()
            .request("PUT", "/nudsf-dr/v1/default/default/records/marker")
            .parts(&[Part::meta(&expired)])
            .send()
            .expect(201);
        marker.next();
        eventually("the marker in the backlog", || backlog() > 0.0);
        marker.respond_with(|_| Reply::status(204));
        marker.release();
        eventually("the backlog to empty again", || backlog() == 0.0);
    }

    pub fn sbi_address(&self) -> SocketAddr {
        self.sbi.0
    }

    pub fn admin_address(&self) -> SocketAddr {
        self.admin.0
    }

    pub fn data_dir(&self) -> &Path {
        &self.builder.data_dir
    }

    /// A path for a file of the test's own, removed with the server.
    pub fn scratch_file(&self, name: &str) -> PathBuf {
        self.builder.scratch.path().join(name)
    }

    pub fn pid(&self) -> u32 {
        self.process.child.id()
    }

    /// Stdout and stderr so far, across restarts.
    pub fn logs(&self) -> String {
        format!(
            "{}{}{}",
            self.earlier_logs,
            self.process.stdout.text(),
            self.process.stderr.text()
        )
    }

    #[track_caller]
    pub fn wait_for_log(&self, text: &str) {
        eventually(&format!("{text:?} in the logs"), || {
            self.logs().contains(text)
        });
    }

    pub fn is_running(&mut self) -> bool {
        self.process.exit_status().is_none()
    }

    /// Does nothing if the process has ended.
    pub fn signal(&mut self, signal: Signal) {
        if self.is_running() {
            kill_process(Pid::from_child(&self.process.child), signal).expect("sending a signal");
        }
    }

    /// Waits for it to end by itself.
    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        self.process.wait().status
    }

    /// `kill -9`.
    #[track_caller]
    pub fn kill(&mut self) {
        self.signal(Signal::KILL);
        self.wait();
    }

    /// Sends SIGTERM and waits.
    #[track_caller]
    pub fn terminate(&mut self) -> ExitStatus {
        self.signal(Signal::TERM);
        self.wait()
    }

    /// Starts it again on the same data. If it still runs, it must first end well on SIGTERM.
    #[track_caller]
    pub fn restart(&mut self) {
        self.restart_from(self.builder.clone());
    }

    /// Likewise, with these arguments in the place of the earlier ones.
    #[track_caller]
    pub fn restart_with(&mut self, arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) {
        let mut builder = self.builder.clone();
        builder.program.words.truncate(["nudra", "serve"].len());
        self.restart_from(builder.args(arguments));
    }

    #[track_caller]
    fn restart_from(&mut self, builder: ServerBuilder) {
        if self.is_running() {
            let status = self.terminate();
            assert!(status.success(), "SIGTERM ended the server with {status}");
        }
        let mut next = builder.start();
        next.earlier_logs = self.logs();
        *self = next;
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // Before the data directory goes.
        let _ = self.process.child.kill();
        let _ = self.process.child.wait();
        if std::thread::panicking() {
            let logs = self.logs();
            let tail = &logs[logs.floor_char_boundary(logs.len().saturating_sub(8000))..];
            eprintln!("--- the server's logs ---\n{tail}");
        }
    }
}
