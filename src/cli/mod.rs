//! The command line.

mod config;
mod serve;

use clap::{CommandFactory, FromArgMatches, Parser};

/// The data layer of a 5G core: UDR and UDSF
#[derive(Parser)]
#[command(name = "nudra", version)]
enum Command {
    /// Serve the UDR and the UDSF
    Serve(Box<serve::ServeArgs>),
}

pub fn run() -> anyhow::Result<()> {
    let matches = config::parse(Command::command(), std::env::args_os().collect())?;
    match Command::from_arg_matches(&matches)? {
        Command::Serve(arguments) => serve::run(*arguments),
    }
}
