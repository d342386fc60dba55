//! The machine, the folders and the binary that all rows share.

use std::cell::{Cell, RefCell};
use std::collections::HashSet;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use nudra_load::scenario::Population;
use rustix::thread::{CpuSet, sched_getaffinity};
use serde_json::Value;
use tempfile::TempDir;

use crate::options::Options;
use crate::process::{Cores, Process, proc_field};

pub struct Rig {
    pub options: Options,
    pub nudra: PathBuf,
    pub population: Population,
    pub client_core: Cores,
    /// The one core of a confined server.
    pub server_core: Cores,
    /// On a machine with two cores, one of them is also the client's.
    pub two_server_cores: Cores,
    pub all_cores: Cores,
    pub out: PathBuf,
    pub datasets: PathBuf,
    /// The datasets that this run made, which `--fresh` does not make again.
    pub prepared: RefCell<HashSet<String>>,
    /// What the current row spent on preparing data.
    pub preparation: Cell<Duration>,
    scratch: PathBuf,
    _lock: File,
}

impl Rig {
    /// Moves this process, and so every client, to the first core. Servers get the last.
    pub fn new(options: Options) -> Result<Self> {
        let workspace = Path::new(env!("CARGO_MANIFEST_DIR"))
            .parent()
            .context("no workspace")?;
        let nudra = match &options.nudra {
            Some(path) => path.clone(),
            None => build_nudra(workspace)?,
        };
        let work = options
            .work
            .clone()
            .unwrap_or_else(|| workspace.join("target/bench"));
        let work = std::path::absolute(work)?;
        let out = options.out.clone().unwrap_or_else(|| work.clone());
        let datasets = work.join("nudra-datasets");
        let scratch = work.join("nudra-scratch");
        for folder in [&out, &datasets] {
            fs::create_dir_all(folder)
                .with_context(|| format!("cannot create {}", folder.display()))?;
        }
        let lock = File::create(work.join("nudra-bench.lock"))?;
        lock.try_lock()
            .map_err(|_| anyhow!("another run is using {}", work.display()))?;
        // Left by a run that was killed.
        crate::datasets::remove(&scratch)?;
        fs::create_dir(&scratch)?;

        let mask = sched_getaffinity(None)?;
        let all: Vec<usize> = (0..CpuSet::MAX_CPU)
            .filter(|&core| mask.is_set(core))
            .collect();
        let &[client, .., server] = all.as_slice() else {
            bail!("the benchmark needs two cores: one for the server and one for its clients");
        };
        let client_core = Cores(vec![client]);
        client_core.confine_this_thread()?;
        Ok(Self {
            options,
            nudra,
            population: Population::default(),
            client_core,
            server_core: Cores(vec![server]),
            two_server_cores: Cores(all[all.len() - 2..].to_vec()),
            all_cores: Cores(all),
            out,
            datasets,
            prepared: RefCell::default(),
            preparation: Cell::default(),
            scratch,
            _lock: lock,
        })
    }

    /// A folder on the measured disk, which is removed when dropped.
    pub fn scratch(&self) -> Result<TempDir> {
        Ok(tempfile::tempdir_in(&self.scratch)?)
    }

    /// Starts nudra with a command other than `serve`.
    pub fn command(&self, arguments: &[&str]) -> Result<Process> {
        Process::spawn(&self.nudra, arguments, &self.all_cores)
    }

    /// Measures each of `N` sides once a round. The order turns round each time, so that drift
    /// favours none.
    pub fn alternate<const N: usize, T>(
        &self,
        mut measure: impl FnMut(usize) -> Result<T>,
    ) -> Result<[Vec<T>; N]> {
        let mut samples = [const { Vec::new() }; N];
        for round in 0..self.options.rounds {
            for turn in 0..N {
                let side = if round % 2 == 0 { turn } else { N - 1 - turn };
                samples[side].push(measure(side)?);
            }
        }
        Ok(samples)
    }

    /// The hardware and the settings, for the head of the results.
    pub fn describe(&self) -> String {
        let field =
            |file, name| proc_field(Path::new(file), name).unwrap_or_else(|_| "unknown".into());
        let Options {
            rounds,
            size,
            scale_from,
            read_seconds,
            write_seconds,
            sustain_seconds,
            serve_arg,
            ..
        } = &self.options;
        format!(
            "{} cores of {}, {} of memory, Linux {}. Size {size}, scale from {scale_from}; {rounds} rounds of \
             {read_seconds:?} (reads), {write_seconds:?} (writes) and {sustain_seconds:?} (sustained).{}",
            self.all_cores.0.len(),
            field("/proc/cpuinfo", "model name"),
            field("/proc/meminfo", "MemTotal"),
            rustix::system::uname().release().to_string_lossy(),
            serve_arg
                .iter()
                .map(|argument| format!(" `{argument}`"))
                .collect::<String>(),
        )
    }
}

fn build_nudra(workspace: &Path) -> Result<PathBuf> {
    let output = Command::new(std::env::var_os("CARGO").unwrap_or("cargo".into()))
        .args(["build", "--release", "--package=nudra", "--bin=nudra"])
        .arg("--message-format=json-render-diagnostics")
        .current_dir(workspace)
        .stderr(Stdio::inherit())
        .output()
        .context("cannot run cargo; name a binary with --nudra")?;
    ensure!(output.status.success(), "nudra does not build");
    let messages = serde_json::Deserializer::from_slice(&output.stdout).into_iter::<Value>();
    let executables =
        messages.filter_map(|message| Some(message.ok()?["executable"].as_str()?.into()));
    executables.last().context("cargo named no binary")
}
