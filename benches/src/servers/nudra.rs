//! `nudra serve`.

use std::ffi::OsString;
use std::ops::Deref;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use nudra_load::{Step, Target};

use super::CALL_TIMEOUT;
use crate::Rig;
use crate::measure::Server;
use crate::process::{Cores, Process};

/// How to start a server: by default with one worker, confined to one core.
#[derive(Clone)]
pub struct Serve {
    binary: PathBuf,
    arguments: Vec<OsString>,
    workers: usize,
    cores: Cores,
    certificate: Option<PathBuf>,
}

impl Serve {
    pub fn new(rig: &Rig, data: &Path) -> Self {
        let serve = Self {
            binary: rig.nudra.clone(),
            arguments: Vec::new(),
            workers: 1,
            cores: rig.server_core.clone(),
            certificate: None,
        };
        serve
            .with([
                "serve",
                "--listen",
                "127.0.0.1:0",
                "--admin",
                "127.0.0.1:0",
                "--data",
            ])
            .with([data])
            .with(&rig.options.serve_arg)
    }

    pub fn with(mut self, arguments: impl IntoIterator<Item = impl Into<OsString>>) -> Self {
        self.arguments.extend(arguments.into_iter().map(Into::into));
        self
    }

    pub fn binary(self, binary: &Path) -> Self {
        Self {
            binary: binary.into(),
            ..self
        }
    }

    pub fn workers(self, workers: usize) -> Self {
        Self { workers, ..self }
    }

    pub fn on(self, cores: &Cores) -> Self {
        Self {
            cores: cores.clone(),
            ..self
        }
    }

    /// The certificate is self-signed, so clients trust it as their CA.
    pub fn tls(self, certificate: &Path, key: &Path) -> Self {
        let serve = Self {
            certificate: Some(certificate.into()),
            ..self
        };
        serve.with([
            "--tls-cert".as_ref(),
            certificate,
            "--tls-key".as_ref(),
            key,
        ])
    }

    pub fn start(&self) -> Result<Nudra> {
        self.await_ready(self.spawn()?)
    }

    pub fn spawn(&self) -> Result<Process> {
        let serve = self.clone().with(["--workers", &self.workers.to_string()]);
        Process::spawn(&self.binary, &serve.arguments, &self.cores)
    }

    pub fn await_ready(&self, mut process: Process) -> Result<Nudra> {
        let mut url =
            |listener: &str| process.until(|process| announced_url(&process.log(), listener));
        let sbi_url = url("SBI")?;
        let admin_url = url("Admin")?;
        let target = |url: &str| {
            let ca = self
                .certificate
                .as_deref()
                .filter(|_| url.starts_with("https:"));
            Target::with_tls(url, ca, None)
        };
        let admin = target(&admin_url)?;
        process.until(|_| admin.call(&Step::get("ready", "/readyz"), 0, CALL_TIMEOUT))?;
        Ok(Nudra {
            server: Server {
                process,
                target: target(&sbi_url)?,
            },
            admin,
            admin_url,
        })
    }
}

fn announced_url(log: &str, listener: &str) -> Result<String> {
    let announcement = log.split_once(&format!("{listener} listening on "));
    let url = announcement.and_then(|(_, rest)| rest.split_once(char::is_whitespace));
    Ok(url.context("it has not said where it listens")?.0.into())
}

pub struct Nudra {
    pub server: Server,
    admin: Target,
    pub admin_url: String,
}

impl Nudra {
    pub fn stop(self) -> Result<()> {
        self.server.process.stop()
    }

    /// The body of the answer to `step` for the first key.
    pub fn fetch(&self, step: &Step) -> Result<Vec<u8>> {
        self.target.call(step, 1, CALL_TIMEOUT)
    }

    pub fn gauge(&self, name: &str) -> Result<f64> {
        let metrics = String::from_utf8(self.admin.call(
            &Step::get("metrics", "/metrics"),
            0,
            CALL_TIMEOUT,
        )?)?;
        let value = metrics
            .lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
        Ok(value
            .with_context(|| format!("/metrics has no {name}"))?
            .parse()?)
    }
}

impl Deref for Nudra {
    type Target = Server;

    fn deref(&self) -> &Server {
        &self.server
    }
}
