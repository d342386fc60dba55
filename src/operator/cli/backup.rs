//! `nudra backup`, `restore`, `verify` and `key`

use std::io::{self, IsTerminal, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::{Args, Subcommand};
use nudra_storage::Options;

use super::salvage::{Incomplete, Salvage};
use super::table::counted;
use super::target::{self, Target, TargetArgs};
use super::terminal;
use crate::base::data::Keyring;
use crate::operator::backup::{self, Purpose, write_atomically};

#[derive(Args)]
pub struct BackupArgs {
    /// The file to write, or - for standard output
    file: PathBuf,
    /// Replace the file if it exists, once the new backup is complete
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    salvage: Salvage,
    #[command(flatten)]
    target: TargetArgs,
}

impl BackupArgs {
    pub fn run(mut self) -> Result<()> {
        if self.file == Path::new("-") {
            ensure!(
                !io::stdout().is_terminal(),
                "a backup is not for a terminal: name a file, or pipe it"
            );
            write(&self.target, &mut self.salvage, &mut io::stdout().lock())?;
            return self.salvage.finish("backup");
        }
        let name = self.file.display();
        ensure!(
            self.force || !self.file.exists(),
            "{name} exists; --force replaces it"
        );
        let bytes = write_atomically(&self.file, self.force, |file| {
            write(&self.target, &mut self.salvage, file)?;
            Ok(file.metadata()?.len())
        })?;
        writeln!(
            io::stdout(),
            "wrote {name}, {}",
            indicatif::HumanBytes(bytes)
        )?;
        self.salvage.finish("backup")
    }
}

fn write(target: &TargetArgs, salvage: &mut Salvage, out: &mut impl Write) -> Result<()> {
    target.with(salvage.access(false), |target| match target {
        Target::Offline(node) => Ok(backup::write(
            &node.data,
            out,
            salvage.on_damage(),
            |what| {
                salvage.note_loss(what);
            },
        )?),
        Target::Live(client) => {
            let from = client.download(&salvage.target("/backup"))?;
            // Checked as it arrives, so that what is called a backup can be restored.
            let copying = Copying {
                from,
                to: &mut *out,
            };
            let checked = backup::verify_file(copying, None, |what| salvage.note_loss(what));
            checked.map_err(|error| salvage.explain(error))?;
            Ok(out.flush()?)
        }
    })
}

/// Writes down all that is read through it.
struct Copying<R, W> {
    from: R,
    to: W,
}

impl<R: Read, W: Write> Read for Copying<R, W> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let length = self.from.read(into)?;
        self.to.write_all(&into[..length]).map(|()| length)
    }
}

#[derive(Args)]
pub struct RestoreArgs {
    /// The backup, or - for standard input
    file: PathBuf,
    /// The data directory to make; it must be empty or absent
    #[arg(long, value_name = "DIR")]
    data: PathBuf,
    /// The shard count [default: one for each core]
    #[arg(long, value_name = "N")]
    shards: Option<usize>,
    /// Check that this key opens the backup, or seal an unsealed one with it
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
}

impl RestoreArgs {
    pub fn run(self) -> Result<()> {
        target::check_owner(&self.data)?;
        let keyring = target::keyring(self.key_file.as_deref())?;
        let needs_key = keyring.is_none();
        let restore = || {
            let input = io::BufReader::new(super::open_input(&self.file)?);
            backup::restore(
                input,
                &self.data,
                self.shards.unwrap_or_else(target::default_shards),
                keyring,
            )
        };
        let restored =
            restore().with_context(|| format!("cannot restore {}", self.file.display()))?;
        if restored.is_sealed && needs_key {
            terminal::note(
                "the keys are sealed, so serve with the --key-file of the backup's server",
            );
        }
        if restored.losses > 0 {
            terminal::note(format_args!(
                "the backup was made of data that was damaged in {}; `nudra verify {}` names what it lacks",
                counted(restored.losses, "place"),
                self.file.display()
            ));
        }
        let subscribers = counted(restored.subscribers, "subscriber");
        Ok(writeln!(
            io::stdout(),
            "restored {subscribers} into {}",
            self.data.display()
        )?)
    }
}

#[derive(Args)]
pub struct VerifyArgs {
    /// A backup to check instead of a data directory, or - for standard input
    #[arg(conflicts_with = "data")]
    file: Option<PathBuf>,
    /// A data directory that no server has open
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
    /// Also open every sealed value with this key
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
}

impl VerifyArgs {
    pub fn run(self) -> Result<()> {
        let keyring = target::keyring(self.key_file.as_deref())?;
        let (verdict, unopened) = match (&self.file, &self.data) {
            (Some(file), _) => verify_file(file, keyring)?,
            (None, Some(dir)) => verify_directory(dir, keyring)?,
            (None, None) => bail!("name a backup, or a data directory with --data"),
        };
        if unopened > 0 {
            terminal::note(format_args!(
                "without --key-file, the seals of {} are not checked",
                counted(unopened, "value")
            ));
        }
        Ok(writeln!(io::stdout(), "{verdict}")?)
    }
}

/// Gives the verdict, and the number of values that stayed sealed.
fn verify_directory(dir: &Path, keyring: Option<Keyring>) -> Result<(String, u64)> {
    let found = backup::verify(dir, keyring, |fault| terminal::remark(fault))?;
    let dir = dir.display();
    let faults = counted(found.fault_count, "fault");
    ensure!(found.fault_count == 0, "{dir} is damaged: {faults}");
    let shards = counted(found.shards as u64, "shard");
    let values = counted(found.values, "value");
    let index_entries = found.index_entries;
    let verdict = format!("{dir} is sound: {shards}, {values}, index entries: {index_entries}");
    Ok((verdict, found.unopened))
}

fn verify_file(file: &Path, keyring: Option<Keyring>) -> Result<(String, u64)> {
    let name = file.display();
    ensure!(
        !file.is_dir(),
        "{name} is a directory: check it with --data"
    );
    let verify = || {
        let input = io::BufReader::new(super::open_input(file)?);
        backup::verify_file(input, keyring, |what| {
            terminal::remark(format_args!("lost: {what}"))
        })
    };
    let found = verify().with_context(|| name.to_string())?;
    if found.fault_count > 0 {
        let places = counted(found.fault_count, "place");
        bail!(Incomplete(format!(
            "{name} can be restored, but was made of data that was damaged in {places}"
        )));
    }
    let values = counted(found.values, "value");
    Ok((format!("{name} is sound: {values}"), found.unopened))
}

#[derive(Subcommand)]
pub enum KeyCommand {
    /// Write a new random key, which also serves as an admin token
    Generate { file: PathBuf },
    /// Seal a data directory with a new key
    Rotate {
        /// A data directory that no server has open
        #[arg(long, value_name = "DIR")]
        data: PathBuf,
        /// The key that seals it now, if any
        #[arg(long, value_name = "FILE")]
        key_file: Option<PathBuf>,
        /// The key that is to seal it
        #[arg(long, value_name = "FILE")]
        new_key_file: PathBuf,
    },
}

impl KeyCommand {
    pub fn run(self) -> Result<()> {
        match self {
            Self::Generate { file } => {
                let random = ring::rand::generate::<[u8; 32]>(&ring::rand::SystemRandom::new());
                let key = random
                    .map_err(|_| anyhow!("the system gives no random bytes"))?
                    .expose();
                write_atomically(&file, false, |file| {
                    Ok(writeln!(file, "{}", hex::encode(key))?)
                })
            }
            Self::Rotate {
                data,
                key_file,
                new_key_file,
            } => {
                target::check_owner(&data)?;
                let keyring = Keyring::load(&new_key_file, key_file.as_slice())?;
                let options = Options {
                    create: false,
                    ..Options::default()
                };
                backup::open(&data, options, Some(keyring), Purpose::Write)?;
                Ok(writeln!(
                    io::stdout(),
                    "{} is sealed with {}",
                    data.display(),
                    new_key_file.display()
                )?)
            }
        }
    }
}
