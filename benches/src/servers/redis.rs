//! Redis, answering a write only once it is synced.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

use super::free_addresses;
use crate::Rig;
use crate::datasets::text;
use crate::process::Process;

/// Redis reads 16 KiB from a connection between two syncs, so for large values these 256 in flight
/// suit it better than four long pipelines.
const CONNECTIONS: u64 = 32;
const PIPELINE: u64 = 8;
const REPLY_TIMEOUT: Duration = Duration::from_secs(60);

pub struct Redis {
    process: Process,
    address: SocketAddr,
    _dir: TempDir,
}

/// The commands of one transaction, each a list of words.
pub type Transaction = Vec<Vec<Vec<u8>>>;

impl Redis {
    pub fn start(rig: &Rig) -> Result<Self> {
        let dir = rig.scratch()?;
        let address = free_addresses(1)?[0];
        let port = address.port().to_string();
        let arguments = [
            ["--bind", "127.0.0.1"],
            ["--port", &port],
            ["--dir", text(dir.path())?],
            ["--save", ""],
            ["--appendonly", "yes"],
            ["--appendfsync", "always"],
        ];
        let mut process =
            Process::spawn("redis-server", arguments.as_flattened(), &rig.server_core)?;
        process.until(|_| info(address, "uptime_in_seconds:"))?;
        Ok(Self {
            process,
            address,
            _dir: dir,
        })
    }

    /// SETs a second from `redis-benchmark -c 4 -P 64`, which cannot run for a given time by itself.
    pub fn set_rate(
        &mut self,
        rig: &Rig,
        keys: u64,
        value_bytes: usize,
        time: Duration,
    ) -> Result<f64> {
        let sets = || info(self.address, "cmdstat_set:calls=");
        let idle = sets().unwrap_or(0);
        let arguments = format!(
            "-h 127.0.0.1 -p {} -t set -c 4 -P 64 -r {keys} -d {value_bytes} -n {} -q",
            self.address.port(),
            i32::MAX,
        );
        let mut client = Process::spawn(
            "redis-benchmark",
            &arguments.split(' ').collect::<Vec<_>>(),
            &rig.client_core,
        )?;
        let first = client.until(|_| {
            sets()
                .ok()
                .filter(|&sets| sets > idle)
                .context("no SET arrives")
        })?;
        let start = Instant::now();
        thread::sleep(time);
        let last = sets()?;
        let rate = (last - first) as f64 / start.elapsed().as_secs_f64();
        client.until(|_| {
            sets()
                .ok()
                .filter(|&sets| sets > last)
                .context("the SETs ended early")
        })?;
        drop(client);
        self.wait_until_idle()?;
        Ok(rate)
    }

    /// Transactions a second, with 256 in flight, until `transaction` gives none for a number.
    pub fn transaction_rate(
        &mut self,
        transaction: impl Fn(u64) -> Option<Transaction> + Sync,
    ) -> Result<f64> {
        let start = Instant::now();
        let address = self.address;
        let transaction = &transaction;
        let done = thread::scope(|scope| {
            let spawn = |share| {
                scope.spawn(move || {
                    pipeline(
                        address,
                        (share..)
                            .step_by(CONNECTIONS as usize)
                            .map_while(transaction),
                    )
                })
            };
            let clients: Vec<_> = (0..CONNECTIONS).map(spawn).collect();
            clients
                .into_iter()
                .map(|client| client.join().expect("a client panicked"))
                .sum::<Result<usize>>()
        })?;
        let rate = done as f64 / start.elapsed().as_secs_f64();
        self.wait_until_idle()?;
        Ok(rate)
    }

    /// A rewrite of its log would take the core from the other side's round.
    fn wait_until_idle(&mut self) -> Result<()> {
        let address = self.address;
        self.process.check_confined()?;
        self.process.wait_until_idle()?;
        self.process.until(|_| {
            ensure!(
                info(address, "aof_rewrite_in_progress:")? == 0,
                "it still rewrites its log"
            );
            Ok(())
        })
    }
}

fn connect(address: SocketAddr) -> Result<BufReader<TcpStream>> {
    let stream = TcpStream::connect(address)?;
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(REPLY_TIMEOUT))?;
    Ok(BufReader::with_capacity(1 << 16, stream))
}

/// The number that follows `label` in the answer to INFO.
fn info(address: SocketAddr, label: &str) -> Result<u64> {
    let mut stream = connect(address)?;
    stream
        .get_mut()
        .write_all(b"INFO server persistence commandstats\r\nQUIT\r\n")?;
    let mut answer = String::new();
    stream.read_to_string(&mut answer)?;
    let (_, rest) = answer
        .split_once(label)
        .with_context(|| format!("INFO has no {label}"))?;
    Ok(rest.split([',', '\r']).next().unwrap_or_default().parse()?)
}

/// Returns how many transactions were done. Each command must have a reply of one line.
fn pipeline(
    address: SocketAddr,
    mut transactions: impl Iterator<Item = Transaction>,
) -> Result<usize> {
    let mut stream = connect(address)?;
    let mut done = 0;
    let mut out = Vec::new();
    let mut line = String::new();
    loop {
        let mut reply_lines = 0;
        for commands in transactions.by_ref().take(PIPELINE as usize) {
            out.extend_from_slice(b"*1\r\n$5\r\nMULTI\r\n");
            for words in &commands {
                write!(out, "*{}\r\n", words.len())?;
                for word in words {
                    write!(out, "${}\r\n", word.len())?;
                    out.extend_from_slice(word);
                    out.extend_from_slice(b"\r\n");
                }
            }
            out.extend_from_slice(b"*1\r\n$4\r\nEXEC\r\n");
            // OK, QUEUED for each command, the array's length, and each command's result.
            reply_lines += 2 + 2 * commands.len();
            done += 1;
        }
        if out.is_empty() {
            return Ok(done);
        }
        stream.get_mut().write_all(&out)?;
        out.clear();
        for _ in 0..reply_lines {
            line.clear();
            stream.read_line(&mut line)?;
            ensure!(line.starts_with(['+', ':', '*']), "Redis answered {line:?}");
        }
    }
}
