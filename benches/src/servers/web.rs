//! Web servers that hand out one static file.

use std::fs;

use anyhow::{Context, Result};
use nudra_load::{Step, Target};
use tempfile::TempDir;

use super::nudra::Nudra;
use super::{CALL_TIMEOUT, free_addresses};
use crate::Rig;
use crate::datasets::text;
use crate::measure::Server;
use crate::process::Process;

pub struct StaticFile {
    root: TempDir,
    /// nudra's request with the key moved into the query: it is as long and varies as much, and
    /// yet always names the one file.
    pub step: Step,
}

impl StaticFile {
    /// The first subscriber's keys, as `nudra` serves them.
    pub fn like_plain_get(rig: &Rig, nudra: &Nudra) -> Result<Self> {
        let population = &rig.population;
        let document = nudra.fetch(&population.auth())?;
        let (path, supi) = (population.auth_path(), population.supi());
        Self::like(rig, population.auth(), &path, &supi, &document)
    }

    /// `path` is the template of `step`'s path, in which `key_segment` varies.
    pub fn like(
        rig: &Rig,
        step: Step,
        path: &str,
        key_segment: &str,
        content: &[u8],
    ) -> Result<Self> {
        let root = rig.scratch()?;
        let fixed_path = path.replacen(&format!("/{key_segment}"), "", 1);
        let file = root.path().join(fixed_path.trim_start_matches('/'));
        fs::create_dir_all(file.parent().context("the path is empty")?)?;
        fs::write(file, content)?;
        Ok(Self {
            root,
            step: step.at(format!("{fixed_path}?{key_segment}")),
        })
    }

    pub fn nghttpd(&self, rig: &Rig) -> Result<Server> {
        let port = free_addresses(1)?[0].port();
        let arguments = [
            "--no-tls",
            "--address=127.0.0.1",
            "--htdocs",
            text(self.root.path())?,
            &port.to_string(),
        ];
        self.await_ready(
            Process::spawn("nghttpd", &arguments, &rig.server_core)?,
            port,
        )
    }

    pub fn h2o(&self, rig: &Rig) -> Result<Server> {
        let port = free_addresses(1)?[0].port();
        let root = self.root.path();
        // Started by root, it would become nobody, who cannot read the folder.
        let user = if rustix::process::geteuid().is_root() {
            "user: root\n"
        } else {
            ""
        };
        let configuration = root.join("h2o.conf");
        fs::write(
            &configuration,
            format!(
                "{user}num-threads: 1\nlisten: {{host: 127.0.0.1, port: {port}}}\n\
                 hosts: {{default: {{paths: {{/: {{file.dir: {root:?}}}}}}}}}\n"
            ),
        )?;
        self.await_ready(
            Process::spawn("h2o", &["--conf", text(&configuration)?], &rig.server_core)?,
            port,
        )
    }

    fn await_ready(&self, mut process: Process, port: u16) -> Result<Server> {
        let target = Target::new(&format!("http://127.0.0.1:{port}"))?;
        process.until(|_| target.call(&self.step, 1, CALL_TIMEOUT))?;
        Ok(Server { process, target })
    }
}
