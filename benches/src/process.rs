//! A child process on chosen cores, and what `/proc` says that it costs.

use std::ffi::OsStr;
use std::fmt::{self, Display};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Pid, Signal, kill_process};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use tempfile::NamedTempFile;

/// For a server to start, stop or come to rest.
const TIMEOUT: Duration = Duration::from_secs(180);
/// For a command such as an import to finish.
const COMMAND_TIME_MAX: Duration = Duration::from_secs(4 * 3600);
const HEAP_SAMPLE_INTERVAL: Duration = Duration::from_millis(20);
const LOG_LINES_QUOTED: usize = 8;
/// Fields of /proc/PID/stat, numbered as in proc(5).
const UTIME: usize = 14;
const STIME: usize = 15;
const CUTIME: usize = 16;

#[derive(Clone)]
pub struct Cores(pub Vec<usize>);

impl Cores {
    pub fn confine_this_thread(&self) -> Result<()> {
        let mut mask = CpuSet::new();
        self.0.iter().for_each(|&core| mask.set(core));
        Ok(sched_setaffinity(None, &mask)?)
    }
}

impl Display for Cores {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let numbers: Vec<String> = self.0.iter().map(usize::to_string).collect();
        out.write_str(&numbers.join(","))
    }
}

/// Killed when dropped, and by the kernel if the benchmark dies.
pub struct Process {
    name: String,
    child: Child,
    cores: Cores,
    log: NamedTempFile,
}

impl Process {
    pub fn spawn(
        program: impl AsRef<Path>,
        arguments: &[impl AsRef<OsStr>],
        cores: &Cores,
    ) -> Result<Self> {
        Self::spawn_with(program.as_ref(), arguments, cores, None)
    }

    /// Output goes to `stdout` if that is given, and else to the log.
    pub fn spawn_with(
        program: &Path,
        arguments: &[impl AsRef<OsStr>],
        cores: &Cores,
        stdout: Option<Stdio>,
    ) -> Result<Self> {
        let log = NamedTempFile::new()?;
        let mut command = Command::new("setpriv");
        command.args([
            "--pdeathsig",
            "KILL",
            "taskset",
            "--cpu-list",
            &cores.to_string(),
        ]);
        command.arg(program).args(arguments).stdin(Stdio::null());
        command
            .stdout(stdout.unwrap_or(log.as_file().try_clone()?.into()))
            .stderr(log.as_file().try_clone()?);
        // Settings of the caller's own servers must not reach these.
        for (name, _) in std::env::vars_os() {
            if ["NUDRA_", "ETCD_"]
                .iter()
                .any(|prefix| name.to_string_lossy().starts_with(prefix))
            {
                command.env_remove(name);
            }
        }
        let child = command
            .spawn()
            .context("cannot run setpriv, which is part of util-linux")?;
        Ok(Self {
            name: program.display().to_string(),
            child,
            cores: cores.clone(),
            log,
        })
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.log.path()).unwrap_or_default()).into()
    }

    pub fn log_tail(&self) -> String {
        let log = self.log();
        let lines: Vec<&str> = log.lines().collect();
        lines[lines.len().saturating_sub(LOG_LINES_QUOTED)..].join("\n")
    }

    /// Tries `attempt` until it succeeds, as long as the process lives.
    pub fn until<T>(&mut self, mut attempt: impl FnMut(&Self) -> Result<T>) -> Result<T> {
        let start = Instant::now();
        loop {
            let error = match attempt(self) {
                Ok(value) => return Ok(value),
                Err(error) => error,
            };
            if let Some(status) = self.child.try_wait()? {
                bail!("{} ended ({status}): {}", self.name, self.log_tail());
            }
            ensure!(
                start.elapsed() < TIMEOUT,
                "gave up on {}: {error:#}: {}",
                self.name,
                self.log_tail()
            );
            // Waits of any length are timed to about a hundredth.
            thread::sleep((start.elapsed() / 100).max(Duration::from_micros(200)));
        }
    }

    /// Waits for a successful end, and returns the output.
    pub fn finish(self) -> Result<String> {
        self.finish_within(COMMAND_TIME_MAX)
    }

    /// SIGTERM, which must lead to a successful end.
    pub fn stop(self) -> Result<()> {
        kill_process(Pid::from_child(&self.child), Signal::TERM)?;
        self.finish_within(TIMEOUT).map(drop)
    }

    /// Keeps this process stopped during another's turn. Left to run, an idle nudra would start a
    /// checkpoint on the other's core, and so have the other pay for its writes.
    pub fn paused<T>(&self, turn: impl FnOnce() -> Result<T>) -> Result<T> {
        kill_process(Pid::from_child(&self.child), Signal::STOP)?;
        let outcome = turn();
        kill_process(Pid::from_child(&self.child), Signal::CONT)?;
        outcome
    }

    fn finish_within(mut self, time: Duration) -> Result<String> {
        let start = Instant::now();
        while start.elapsed() < time {
            if let Some(status) = self.child.try_wait()? {
                ensure!(
                    status.success(),
                    "{} failed ({status}): {}",
                    self.name,
                    self.log_tail()
                );
                return Ok(self.log());
            }
            thread::sleep(Duration::from_millis(2));
        }
        bail!("{} did not end in {time:?}: {}", self.name, self.log_tail())
    }

    /// SIGKILL.
    pub fn kill(&mut self) {
        // Both fail only if the process is gone already.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    fn proc(&self, file: &str) -> PathBuf {
        format!("/proc/{}/{file}", self.child.id()).into()
    }

    /// User and system time of all threads, ended ones and io_uring's workers included.
    pub fn cpu(&self) -> Result<Duration> {
        let stat = fs::read_to_string(self.proc("stat"))?;
        Ok(from_ticks(stat_sum(&stat, [UTIME, STIME])?))
    }

    /// Waits for as long as the process lives.
    pub fn wait_for_log(&mut self, text: &str) -> Result<()> {
        while !self.log().contains(text) && self.child.try_wait()?.is_none() {
            thread::sleep(Duration::from_secs(1));
        }
        Ok(())
    }

    /// Follows the peak of the process's anonymous resident memory, which leaves out mapped files.
    pub fn watch_heap(&self) -> HeapWatch {
        let status = self.proc("status");
        let (stop, stopped) = mpsc::channel();
        let thread = thread::spawn(move || {
            let mut peak_kib = 0;
            loop {
                let is_last = stopped.recv_timeout(HEAP_SAMPLE_INTERVAL)
                    != Err(mpsc::RecvTimeoutError::Timeout);
                let field = proc_field(&status, "RssAnon").unwrap_or_default();
                peak_kib = peak_kib.max(field.trim_end_matches(" kB").parse().unwrap_or(0));
                if is_last {
                    return peak_kib;
                }
            }
        });
        HeapWatch { stop, thread }
    }

    /// A thread can widen its own mask, and the kernel gives io_uring's workers one of their own.
    pub fn check_confined(&self) -> Result<()> {
        for task in fs::read_dir(self.proc("task"))? {
            let task = task?;
            let id = task.file_name().to_string_lossy().parse()?;
            // A thread may have ended since it was listed.
            let Ok(mask) = sched_getaffinity(Pid::from_raw(id)) else {
                continue;
            };
            if let Some(core) =
                (0..CpuSet::MAX_CPU).find(|core| mask.is_set(*core) && !self.cores.0.contains(core))
            {
                let thread = fs::read_to_string(task.path().join("comm")).unwrap_or_default();
                bail!(
                    "thread {} of {} may run on core {core}, outside {}",
                    thread.trim(),
                    self.name,
                    self.cores
                );
            }
        }
        Ok(())
    }

    /// Waits until work in the background, such as a checkpoint, is over.
    pub fn wait_until_idle(&self) -> Result<()> {
        const WINDOW: Duration = Duration::from_millis(200);
        let start = Instant::now();
        while start.elapsed() < TIMEOUT {
            let before = self.cpu()?;
            thread::sleep(WINDOW);
            if self.cpu()? - before <= WINDOW / 8 {
                return Ok(());
            }
        }
        bail!("{} does not become idle", self.name)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}

pub struct HeapWatch {
    stop: mpsc::Sender<()>,
    thread: thread::JoinHandle<u64>,
}

impl HeapWatch {
    pub fn peak_mib(self) -> Result<f64> {
        drop(self.stop);
        let peak_kib = self.thread.join().expect("the watch does not panic");
        ensure!(peak_kib > 0, "the process ended before its heap was read");
        Ok(peak_kib as f64 / 1024.0)
    }
}

/// The value of a `name: value` line.
pub fn proc_field(file: &Path, name: &str) -> Result<String> {
    let text = fs::read_to_string(file)?;
    let field = text
        .lines()
        .filter_map(|line| line.split_once(':'))
        .find(|(key, _)| key.trim() == name);
    Ok(field
        .with_context(|| format!("{} has no {name}", file.display()))?
        .1
        .trim()
        .into())
}

/// The user time of everything on the machine but this process and its ended children, in seconds.
pub fn others_cpu_seconds() -> Result<f64> {
    let machine = fs::read_to_string("/proc/stat")?;
    let user_and_nice = machine.split_whitespace().skip(1).take(2);
    let all = user_and_nice.map(str::parse::<u64>).sum::<Result<_, _>>()?;
    let ours = stat_sum(&fs::read_to_string("/proc/self/stat")?, [UTIME, CUTIME])?;
    Ok(from_ticks(all).as_secs_f64() - from_ticks(ours).as_secs_f64())
}

/// Field 2, the name, may hold spaces and brackets.
fn stat_sum(stat: &str, numbers: [usize; 2]) -> Result<u64> {
    let field = |number: usize| {
        let text = stat.rsplit_once(") ")?.1.split(' ').nth(number - 3)?;
        text.parse::<u64>().ok()
    };
    let sum: Option<u64> = numbers.into_iter().map(field).sum();
    sum.context("cannot read /proc/PID/stat")
}

fn from_ticks(ticks: u64) -> Duration {
    Duration::from_secs_f64(ticks as f64 / rustix::param::clock_ticks_per_second() as f64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cpu_time_is_user_plus_system_whatever_the_name() {
        let stat = "7 (a) b (c) S 1 7 7 0 -1 4194304 90 0 0 0 120 34 5 6 20 0 3 0 100";
        assert_eq!(stat_sum(stat, [UTIME, STIME]).unwrap(), 154);
        assert_eq!(stat_sum(stat, [UTIME, CUTIME]).unwrap(), 125);
    }
}
