//! Data directories, prepared once and kept in the work folder.

use std::fs::{self, File};
use std::io::{self, BufReader};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use nudra_load::Step;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::Rig;
use crate::process::Process;
use crate::servers::nudra::Serve;

pub struct Dataset {
    pub dir: PathBuf,
    /// What was measured when it was made.
    facts: Value,
}

impl Dataset {
    pub fn fact(&self, name: &str) -> Result<f64> {
        self.facts[name]
            .as_f64()
            .with_context(|| format!("{} has no {name}; use --fresh", self.dir.display()))
    }
}

impl Rig {
    /// What `step` stores for each key from 1 to `count`, on top of `base` if that is given.
    pub fn filled(
        &self,
        name: &str,
        base: Option<&Dataset>,
        step: Step,
        count: u64,
    ) -> Result<Dataset> {
        self.dataset(&format!("{name}-{count}"), |dir| {
            if let Some(base) = base {
                copy(&base.dir, dir)?;
            }
            let nudra = Serve::new(self, dir).on(&self.all_cores).start()?;
            nudra.fill(step, count)?;
            nudra.stop()?;
            Ok(json!({}))
        })
    }

    /// For a row that would leave the dataset changed.
    pub fn copy_of(&self, dataset: &Dataset) -> Result<TempDir> {
        self.preparing(|| {
            let scratch = self.scratch()?;
            copy(&dataset.dir, scratch.path())?;
            Ok(scratch)
        })
    }

    /// Writes generated subscribers to `file`.
    pub fn generate(&self, count: u64, file: &Path) -> Result<()> {
        let arguments = ["generate", &count.to_string()];
        let out = Some(File::create(file)?.into());
        Process::spawn_with(&self.nudra, &arguments, &self.all_cores, out)?
            .finish()
            .map(drop)
    }

    /// Leaves `work` out of the row's time.
    pub fn preparing<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let start = Instant::now();
        let before = self.preparation.get();
        let outcome = work();
        self.preparation.set(before + start.elapsed());
        outcome
    }

    /// The file of facts is written last, so a preparation that was cut short is done again.
    pub fn dataset(
        &self,
        name: &str,
        prepare: impl FnOnce(&Path) -> Result<Value>,
    ) -> Result<Dataset> {
        let dir = self.datasets.join(name);
        let facts_file = dir.with_extension("json");
        let is_stale = self.options.fresh && self.prepared.borrow_mut().insert(name.into());
        self.preparing(|| {
            if is_stale && facts_file.exists() {
                fs::remove_file(&facts_file)?;
            }
            if !facts_file.exists() {
                eprintln!("  preparing {name}");
                let start = Instant::now();
                remove(&dir)?;
                let facts = prepare(&dir).with_context(|| format!("preparing {name}"))?;
                fs::write(&facts_file, facts.to_string())?;
                eprintln!(
                    "  prepared in {:.0?}: {} MiB",
                    start.elapsed(),
                    disk_bytes(&dir)? >> 20
                );
            }
            load_into_page_cache(&dir)?;
            Ok(Dataset {
                facts: serde_json::from_slice(&fs::read(&facts_file)?)?,
                dir,
            })
        })
    }
}

pub fn text(path: &Path) -> Result<&str> {
    path.to_str()
        .with_context(|| format!("{} is not UTF-8", path.display()))
}

pub fn remove(dir: &Path) -> io::Result<()> {
    match fs::remove_dir_all(dir) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        other => other,
    }
}

/// The blocks that the files take, preallocated ones included.
pub fn disk_bytes(dir: &Path) -> Result<u64> {
    files(dir)?
        .iter()
        .map(|file| Ok(file.metadata()?.blocks() * 512))
        .sum()
}

/// All that has been written to the device under `dir`. A process's own count would be too high:
/// it includes the whole of each large folio in which a page is changed.
pub fn device_written_bytes(dir: &Path) -> Result<u64> {
    const SECTOR_BYTES: u64 = 512;
    let device = dir.metadata()?.dev();
    let (major, minor) = (rustix::fs::major(device), rustix::fs::minor(device));
    let counters = fs::read_to_string(format!("/sys/dev/block/{major}:{minor}/stat"))
        .with_context(|| format!("{} lies on no block device; use --work", dir.display()))?;
    let sectors = counters
        .split_whitespace()
        .nth(6)
        .context("no count of written sectors")?;
    Ok(sectors.parse::<u64>()? * SECTOR_BYTES)
}

pub fn evict_from_page_cache(dir: &Path) -> Result<()> {
    for file in files(dir)? {
        let file = File::open(file)?;
        file.sync_all()?;
        rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed)?;
    }
    Ok(())
}

fn load_into_page_cache(dir: &Path) -> Result<()> {
    for file in files(dir)? {
        io::copy(
            &mut BufReader::with_capacity(1 << 20, File::open(file)?),
            &mut io::sink(),
        )?;
    }
    Ok(())
}

/// Synced, so that writing it back does not slow the row's own syncs.
pub fn copy(from: &Path, to: &Path) -> Result<()> {
    let status = Command::new("cp")
        .args(["--archive", "--no-target-directory"])
        .args([from, to])
        .status()?;
    ensure!(status.success(), "cannot copy {}", from.display());
    files(to)?
        .iter()
        .try_for_each(|file| File::open(file)?.sync_all())?;
    load_into_page_cache(to)
}

fn files(dir: &Path) -> Result<Vec<PathBuf>> {
    let mut found = Vec::new();
    for entry in fs::read_dir(dir)? {
        let path = entry?.path();
        if path.is_dir() {
            found.extend(files(&path)?);
        } else if path.is_file() {
            found.push(path);
        }
    }
    Ok(found)
}
