//! `nudra backup`, `restore`, `verify` and `key`

use std::io::{self, IsTerminal, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use clap::{Args, Subcommand};
use nudra_storage::Options;
use nudra_storage::backup::Reader;

use super::table::counted;
use super::target::{self, Access, Target, TargetArgs};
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
    target: TargetArgs,
}

impl BackupArgs {
    pub fn run(self) -> Result<()> {
        if self.file == Path::new("-") {
            ensure!(
                !io::stdout().is_terminal(),
                "a backup is not for a terminal: name a file, or pipe it"
            );
            return self.write(&mut io::stdout().lock());
        }
        let name = self.file.display();
        ensure!(
            self.force || !self.file.exists(),
            "{name} exists; --force replaces it"
        );
        let bytes = write_atomically(&self.file, self.force, |file| {
            self.write(file)?;
            Ok(file.metadata()?.len())
        })?;
        Ok(writeln!(
            io::stdout(),
            "wrote {name}, {}",
            indicatif::HumanBytes(bytes)
        )?)
    }

    fn write(&self, out: &mut impl Write) -> Result<()> {
        self.target.with(Access::Copy, |target| match target {
            Target::Offline(node) => {
                backup::write(&node.data, out)?;
                backup::record_time(node.data.store.dir());
                Ok(())
            }
            Target::Live(client) => {
                // Checked as it arrives, so that what is called a backup can be restored.
                let mut backup = Reader::new(Copying {
                    from: client.download("/backup")?,
                    to: &mut *out,
                })?;
                while backup.next_entry()?.is_some() {}
                Ok(out.flush()?)
            }
        })
    }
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
    /// A data directory that no server has open
    #[arg(long, value_name = "DIR")]
    data: PathBuf,
    /// Also open every sealed value with this key
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
}

impl VerifyArgs {
    pub fn run(self) -> Result<()> {
        target::check_owner(&self.data)?;
        let found = backup::verify(&self.data, target::keyring(self.key_file.as_deref())?)?;
        found.faults.iter().for_each(terminal::remark);
        let dir = self.data.display();
        ensure!(
            found.fault_count == 0,
            "{dir} is damaged: {}",
            counted(found.fault_count, "fault")
        );
        if found.unopened > 0 {
            terminal::note(format_args!(
                "without --key-file, the seals of {} are not checked",
                counted(found.unopened, "value")
            ));
        }
        let shards = counted(found.shards as u64, "shard");
        let values = counted(found.values, "value");
        Ok(writeln!(
            io::stdout(),
            "{dir} is sound: {shards}, {values}, index entries: {}",
            found.index_entries
        )?)
    }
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
