//! Every flag can also be a `NUDRA_*` variable or a key of the TOML file. A flag wins over a
//! variable, and a variable over the file.

mod file;
mod implied;

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::OnceLock;

use anyhow::{Context, Result, anyhow};
use clap::{Arg, ArgAction, ArgMatches, Args, Command, value_parser};

use self::file::ConfigFile;
pub use self::implied::Implied;

const CONFIG: &str = "config";
const CONFIG_VARIABLE: &str = "NUDRA_CONFIG";
/// How alike two names must be for one to be suggested, by Jaro's measure.
const LIKENESS_MIN: f64 = 0.88;

/// It is read once, since it may be a pipe.
static FILE: OnceLock<ConfigFile> = OnceLock::new();

pub struct Parsed {
    pub matches: ArgMatches,
    pub implied: Implied,
    pub warnings: Vec<String>,
}

/// Adds `--config`, and each flag's variable.
pub fn complete(command: Command) -> Command {
    let config = Arg::new(CONFIG)
        .long(CONFIG)
        .global(true)
        .value_name("FILE")
        .value_parser(value_parser!(PathBuf))
        .help("TOML file whose keys are flags. Each flag is also a variable, such as NUDRA_CONFIG");
    map_flags(command, &mut with_variable).arg(config)
}

/// Parses the command line over the environment and the configuration file.
pub fn parse(command: Command, arguments: Vec<OsString>) -> Result<Parsed> {
    let mut command = complete(command);
    let flags = flags_of(&command);
    if let Some(path) = config_path(&arguments) {
        let context = || format!("configuration file {}", path.display());
        let file = ConfigFile::read(&path, &flags).with_context(context)?;
        let file = FILE.get_or_init(|| file);
        command = file.set_defaults(command).with_context(context)?;
    }
    let matches = command
        .try_get_matches_from_mut(arguments)
        .unwrap_or_else(|error| error.exit());
    Ok(Parsed {
        implied: Implied::find(&command, &matches, FILE.get()),
        warnings: unknown_variables(&flags),
        matches,
    })
}

/// Flags of `serve` as the variables and the file set them, for a command that acts as that server
/// would, or must reach it.
pub fn of_server<T: Args>() -> Result<T> {
    let mut command = complete(T::augment_args(Command::new("nudra")));
    if let Some(file) = FILE.get() {
        command = file.set_defaults(command)?;
    }
    let matches = command.try_get_matches_from(["nudra"]);
    let parsed = matches.and_then(|matches| T::from_arg_matches(&matches));
    parsed.map_err(|error| anyhow!("a NUDRA_* variable: {}", first_line(&error)))
}

/// The file's path for this flag, if that is taken from the file's own folder.
pub fn path_beside_file(flag: &str) -> Option<PathBuf> {
    FILE.get()?.path_beside(flag)
}

/// Warns of each key of the file that is no flag of `command`.
pub fn keys_unused_by(command: &Command) -> Vec<String> {
    let flags = flags_of(command);
    let keys = FILE.get().into_iter().flat_map(ConfigFile::flags);
    keys.filter(|key| !flags.contains(*key))
        .map(|key| format!("the configuration file's `{key}` means nothing to the server, but every other command that reads the file takes it"))
        .collect()
}

/// The file gives the flags their defaults, so it must be found before they are parsed.
fn config_path(arguments: &[OsString]) -> Option<PathBuf> {
    let mut arguments = arguments.iter().take_while(|argument| *argument != "--");
    while let Some(argument) = arguments.next() {
        if argument == "--config" {
            return arguments.next().map(PathBuf::from);
        }
        if let Some(path) = argument
            .to_str()
            .and_then(|text| text.strip_prefix("--config="))
        {
            return Some(path.into());
        }
    }
    std::env::var_os(CONFIG_VARIABLE)
        .filter(|path| !path.is_empty())
        .map(PathBuf::from)
}

/// Applies `change` to every long flag of every subcommand.
fn map_flags(command: Command, change: &mut dyn FnMut(Arg) -> Arg) -> Command {
    command
        .mut_args(|flag| {
            if flag.get_long().is_some() {
                change(flag)
            } else {
                flag
            }
        })
        .mut_subcommands(|subcommand| map_flags(subcommand, change))
}

/// The long flags of a command and its subcommands.
fn flags_of(command: &Command) -> BTreeSet<String> {
    let own = command.get_arguments().filter_map(Arg::get_long);
    own.map(str::to_owned)
        .chain(command.get_subcommands().flat_map(flags_of))
        .collect()
}

fn variable_of(flag: &str) -> String {
    format!("NUDRA_{}", flag.replace('-', "_").to_uppercase())
}

fn with_variable(flag: Arg) -> Arg {
    let variable = variable_of(flag.get_long().unwrap_or_default());
    let flag = flag.env(variable).hide_env(true);
    match flag.get_action() {
        ArgAction::SetTrue => flag.value_parser(clap::builder::BoolishValueParser::new()),
        _ => flag,
    }
}

/// A misspelt `NUDRA_KEY_FILE` would otherwise leave the keys unsealed without a word.
fn unknown_variables(flags: &BTreeSet<String>) -> Vec<String> {
    let known: Vec<_> = flags.iter().map(|flag| variable_of(flag)).collect();
    let warning = |name: String| {
        let likeness = |known: &String| strsim::jaro(known, &name.to_uppercase());
        let closest = known
            .iter()
            .filter(|known| likeness(known) >= LIKENESS_MIN)
            .max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
        let hint = closest.map(|closest| format!("; did you mean {closest}?"));
        format!(
            "the variable {name} names no flag and is ignored{}",
            hint.unwrap_or_default()
        )
    };
    std::env::vars_os()
        .map(|(name, _)| name.to_string_lossy().into_owned())
        .filter(|name| name.to_uppercase().starts_with("NUDRA_") && !known.contains(name))
        .map(warning)
        .collect()
}

fn first_line(error: &clap::Error) -> String {
    let message = error.to_string();
    let line = message.lines().next().unwrap_or_default();
    line.trim_start_matches("error: ").into()
}
