//! The command line.
//!
//! It may use `base`, `functions`, `interfaces`, `provisioning`, `import`, `backup`, `mongo` and
//! `admin`.

mod backup;
mod client;
mod cluster;
mod compact;
mod config;
mod export;
mod import;
mod known_certificate;
mod profile;
mod salvage;
mod serve;
mod subscriber;
mod table;
mod target;
mod terminal;
mod trace;

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::{CommandFactory, FromArgMatches, Parser, value_parser};

use self::salvage::Incomplete;
use crate::operator::provisioning::generated;

/// The data layer of a 5G core: UDR and UDSF
#[derive(Parser)]
#[command(name = "nudra", version)]
enum Command {
    /// Serve the UDR and the UDSF
    Serve(Box<serve::ServeArgs>),
    /// Add, show, list, change, suspend, swap and delete subscribers
    #[command(subcommand)]
    Subscriber(Box<subscriber::Command>),
    /// Keep named sets of slices, DNNs, QoS and bit rates
    #[command(subcommand)]
    Profile(Box<profile::Command>),
    /// Import SIM cards, another core's subscribers, or an export
    Import(Box<import::ImportArgs>),
    /// Print all data, or one subscriber, as JSON Lines, permanent keys included
    Export(Box<export::ExportArgs>),
    /// Print made-up subscribers as JSON Lines
    Generate {
        #[arg(value_name = "N", value_parser = value_parser!(u64).range(..=generated::COUNT_MAX))]
        count: u64,
    },
    /// Write all data to one checksummed file, while writes go on
    Backup(backup::BackupArgs),
    /// Make a data directory from a backup
    Restore(backup::RestoreArgs),
    /// Check a data directory or a backup
    Verify(backup::VerifyArgs),
    /// Convert a data directory to the present format, and shrink it
    Compact(compact::CompactArgs),
    /// Make and rotate the key that seals permanent keys
    #[command(subcommand)]
    Key(backup::KeyCommand),
    /// Show a cluster's state, and add and remove nodes
    #[command(subcommand)]
    Cluster(Box<cluster::Command>),
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
    /// Write the manual pages into a folder
    #[command(hide = true)]
    ManPages { folder: PathBuf },
}

impl Command {
    fn changes_data(&self) -> bool {
        match self {
            Self::Subscriber(command) => command.changes_data(),
            Self::Profile(command) => matches!(
                **command,
                profile::Command::Set { .. } | profile::Command::Delete { .. }
            ),
            Self::Cluster(command) => !matches!(**command, cluster::Command::Status { .. }),
            Self::Import(_)
            | Self::Backup(_)
            | Self::Restore(_)
            | Self::Compact(_)
            | Self::Key(_) => true,
            Self::Serve(_)
            | Self::Export(_)
            | Self::Generate { .. }
            | Self::Verify(_)
            | Self::Completions { .. }
            | Self::ManPages { .. } => false,
        }
    }
}

pub fn run() -> ExitCode {
    parse_and_run().unwrap_or_else(|error| {
        format!("error: {error:#}")
            .lines()
            .for_each(terminal::remark);
        match error.is::<Incomplete>() {
            true => ExitCode::from(Incomplete::EXIT_STATUS),
            false => ExitCode::FAILURE,
        }
    })
}

fn parse_and_run() -> Result<ExitCode> {
    let config::Parsed {
        matches,
        mut implied,
        warnings,
    } = config::parse(Command::command(), std::env::args_os().collect())?;
    let mut command = Command::from_arg_matches(&matches)?;
    // The server writes them to its log.
    if !matches!(command, Command::Serve(_)) {
        for warning in &warnings {
            terminal::remark(format_args!("warning: {warning}"));
        }
    }
    if let Command::Subscriber(command) = &mut command {
        command.drop_implied(&mut implied);
    }
    if command.changes_data() {
        implied.print();
    }
    let outcome = match command {
        Command::Serve(arguments) => return serve::run(*arguments, warnings),
        Command::Subscriber(command) => quiet_if_unread(command.run()),
        Command::Profile(command) => quiet_if_unread(command.run()),
        Command::Import(arguments) => arguments.run(),
        Command::Export(arguments) => quiet_if_unread(arguments.run()),
        Command::Generate { count } => quiet_if_unread(export::generate(count)),
        Command::Backup(arguments) => arguments.run(),
        Command::Restore(arguments) => arguments.run(),
        Command::Verify(arguments) => arguments.run(),
        Command::Compact(arguments) => arguments.run(),
        Command::Key(command) => command.run(),
        Command::Cluster(command) => quiet_if_unread(command.run()),
        Command::Completions { shell } => quiet_if_unread(completions(shell)),
        Command::ManPages { folder } => man_pages(&folder),
    };
    outcome.map(|()| ExitCode::SUCCESS)
}

fn completions(shell: clap_complete::Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(
        shell,
        &mut config::complete(Command::command()),
        "nudra",
        &mut script,
    );
    Ok(io::stdout().write_all(&script)?)
}

fn man_pages(folder: &Path) -> Result<()> {
    let command = config::complete(Command::command());
    clap_mangen::generate_to(command, folder)
        .with_context(|| format!("cannot write in {}", folder.display()))
}

/// A reader such as `head` may stop early, which is no error.
fn quiet_if_unread(outcome: Result<()>) -> Result<()> {
    outcome.or_else(|error| match error.downcast_ref::<io::Error>() {
        Some(cause) if cause.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        _ => Err(error),
    })
}

/// `-` is standard input.
fn open_input(path: &Path) -> io::Result<Box<dyn Read>> {
    Ok(match path.to_str() {
        Some("-") => Box::new(io::stdin()),
        _ => Box::new(File::open(path)?),
    })
}
