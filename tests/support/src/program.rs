//! Runs the binary and captures what it prints.

use std::ffi::{OsStr, OsString};
use std::fmt;
use std::io::{Read, Write};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

use serde_json::Value;

use crate::wait_for;

/// A command line: `Program::new(binary).args(["export", "--data"]).arg(dir).run()`.
/// It does not inherit `NUDRA_*` variables.
#[derive(Clone, Debug)]
pub struct Program {
    /// The executable and its arguments.
    pub(crate) words: Vec<OsString>,
    pub(crate) environment: Vec<(OsString, OsString)>,
    stdin: Vec<u8>,
}

impl Program {
    pub fn new(binary: impl AsRef<OsStr>) -> Self {
        Self {
            words: vec![binary.as_ref().into()],
            environment: Vec::new(),
            stdin: Vec::new(),
        }
    }

    pub fn arg(self, argument: impl AsRef<OsStr>) -> Self {
        self.args([argument])
    }

    pub fn args(mut self, arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        self.words.extend(
            arguments
                .into_iter()
                .map(|argument| argument.as_ref().into()),
        );
        self
    }

    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.environment.push((name.into(), value.as_ref().into()));
        self
    }

    pub fn stdin(self, input: impl Into<Vec<u8>>) -> Self {
        Self {
            stdin: input.into(),
            ..self
        }
    }

    /// For a test that handles the process itself.
    pub fn command(&self) -> Command {
        let mut command = Command::new(&self.words[0]);
        for (name, _) in std::env::vars_os() {
            if name.as_encoded_bytes().starts_with(b"NUDRA_") {
                command.env_remove(name);
            }
        }
        command
            .args(&self.words[1..])
            .envs(self.environment.iter().cloned());
        command
    }

    /// Waits for it to end.
    #[track_caller]
    pub fn run(&self) -> Outcome {
        self.spawn().wait()
    }

    pub(crate) fn spawn(&self) -> Process {
        let mut command = self.command();
        command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        let mut child = command
            .spawn()
            .unwrap_or_else(|error| panic!("{command:?}: {error}"));
        let mut stdin = child.stdin.take().unwrap();
        let input = self.stdin.clone();
        // A program may end without reading its input.
        std::thread::spawn(move || stdin.write_all(&input).ok());
        let stdout = Capture::of(child.stdout.take().unwrap());
        let stderr = Capture::of(child.stderr.take().unwrap());
        Process {
            child,
            stdout,
            stderr,
        }
    }
}

/// How a program ended.
#[derive(Clone, Debug)]
pub struct Outcome {
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

impl Outcome {
    #[track_caller]
    pub fn expect_success(self) -> Self {
        assert!(self.status.success(), "expected success: {self}");
        self
    }

    /// Demands an exit code other than 0, no panic, and `message` on stderr.
    #[track_caller]
    pub fn expect_failure(self, message: &str) -> Self {
        let is_orderly = self
            .status
            .code()
            .is_some_and(|code| code != 0 && code != 101);
        assert!(
            is_orderly && self.stderr.contains(message),
            "expected {message:?}: {self}"
        );
        self
    }

    /// Stdout as JSON Lines.
    #[track_caller]
    pub fn json_lines(&self) -> Vec<Value> {
        self.stdout
            .lines()
            .map(|line| crate::transport::json(line.as_bytes(), &line))
            .collect()
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{}\nstdout: {:.4000}\nstderr: {:.4000}",
            self.status, self.stdout, self.stderr
        )
    }
}

/// A running program, killed when dropped.
pub(crate) struct Process {
    pub child: Child,
    pub stdout: Capture,
    pub stderr: Capture,
}

impl Process {
    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().expect("waiting for a child process")
    }

    #[track_caller]
    pub fn wait(&mut self) -> Outcome {
        let status = wait_for("the program to end", || self.exit_status());
        Outcome {
            status,
            stdout: self.stdout.finish(),
            stderr: self.stderr.finish(),
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // These fail only if it has ended already.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Drains a pipe on a thread, so that the program never blocks on it.
pub(crate) struct Capture {
    bytes: Arc<Mutex<Vec<u8>>>,
    reader: Option<JoinHandle<()>>,
}

impl Capture {
    fn of(mut pipe: impl Read + Send + 'static) -> Self {
        let bytes = Arc::new(Mutex::new(Vec::new()));
        let shared = bytes.clone();
        let reader = std::thread::spawn(move || {
            let mut chunk = [0; 16 << 10];
            while let Ok(length @ 1..) = pipe.read(&mut chunk) {
                shared.lock().unwrap().extend_from_slice(&chunk[..length]);
            }
        });
        Self {
            bytes,
            reader: Some(reader),
        }
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.bytes.lock().unwrap()).into_owned()
    }

    fn finish(&mut self) -> String {
        if let Some(reader) = self.reader.take() {
            reader.join().expect("the reader of a pipe panicked");
        }
        self.text()
    }
}
