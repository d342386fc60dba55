//! Every flag can also be a `NUDRA_*` variable or a key of the TOML file. A flag wins over a
//! variable, and a variable over the file.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use clap::{Arg, ArgAction, ArgMatches, Command, value_parser};

const CONFIG: &str = "config";
const CONFIG_VARIABLE: &str = "NUDRA_CONFIG";

/// Parses the command line over the environment and the configuration file.
pub fn parse(command: Command, arguments: Vec<OsString>) -> anyhow::Result<ArgMatches> {
    let config = Arg::new(CONFIG)
        .long(CONFIG)
        .global(true)
        .value_name("FILE")
        .value_parser(value_parser!(PathBuf))
        .help("TOML file whose keys are the names of flags [env: NUDRA_CONFIG]");
    let mut command = map_flags(command, &mut with_variable).arg(config);
    if let Some(path) = config_path(&arguments) {
        command = with_file(command, &path)
            .with_context(|| format!("configuration file {}", path.display()))?;
    }
    Ok(command.get_matches_from(arguments))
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

fn with_variable(flag: Arg) -> Arg {
    let long = flag.get_long().unwrap_or_default();
    let variable = format!("NUDRA_{}", long.replace('-', "_").to_uppercase());
    let flag = flag.env(variable).hide_env_values(true);
    match flag.get_action() {
        ArgAction::SetTrue => flag.value_parser(clap::builder::BoolishValueParser::new()),
        _ => flag,
    }
}

fn with_file(command: Command, path: &Path) -> anyhow::Result<Command> {
    let text = std::fs::read_to_string(path)?;
    let table: toml::Table =
        text.trim_start_matches('\u{feff}')
            .parse()
            .map_err(|error: toml::de::Error| {
                // The parser's own text quotes the line, which could hold a secret.
                let line = error.span().map_or(1, |span| {
                    text[..span.start.min(text.len())].lines().count().max(1)
                });
                anyhow::anyhow!("line {line}: {}", error.message())
            })?;
    let mut settings = Vec::new();
    for (key, value) in &table {
        settings.push((
            key.replace('_', "-"),
            key,
            texts(value).with_context(|| format!("key `{key}`"))?,
        ));
    }
    let mut known = BTreeSet::new();
    let mut errors = Vec::new();
    let command = map_flags(command, &mut |flag| {
        let long = flag.get_long().unwrap_or_default().to_owned();
        let setting = settings.iter().find(|(name, ..)| *name == long);
        known.insert(long);
        let Some((_, key, values)) = setting.filter(|(.., values)| !values.is_empty()) else {
            return flag;
        };
        if let Err(error) = check(&flag, values) {
            errors.push(format!("key `{key}`: {error}"));
        }
        flag.required(false).default_values(values)
    });
    if let Some((_, key, _)) = settings.iter().find(|(name, ..)| !known.contains(name)) {
        bail!("unknown key `{key}`; the keys are the flags that `nudra serve --help` lists");
    }
    errors
        .into_iter()
        .next()
        .map_or(Ok(command), |error| Err(anyhow::anyhow!(error)))
}

fn texts(value: &toml::Value) -> anyhow::Result<Vec<String>> {
    let text = |value: &toml::Value| match value {
        toml::Value::String(text) => Ok(text.clone()),
        toml::Value::Array(_) | toml::Value::Table(_) => {
            bail!("expected a string, a number, a boolean or an array of them")
        }
        other => Ok(other.to_string()),
    };
    match value {
        toml::Value::Array(items) => items.iter().map(text).collect(),
        value => Ok(vec![text(value)?]),
    }
}

/// Runs the values through the flag's own parser, so that an error can name the key.
fn check(flag: &Arg, values: &[String]) -> Result<(), String> {
    if values.len() > 1 && !matches!(flag.get_action(), ArgAction::Append) {
        return Err("expected one value, not an array".into());
    }
    let probe = Arg::new("value")
        .long(flag.get_long().unwrap_or_default().to_owned())
        .action(ArgAction::Append)
        .value_delimiter(flag.get_value_delimiter())
        .value_parser(flag.get_value_parser().clone());
    let long = flag.get_long().unwrap_or_default();
    let arguments = values.iter().map(|value| format!("--{long}={value}"));
    let parsed = Command::new("nudra")
        .no_binary_name(true)
        .arg(probe)
        .try_get_matches_from(arguments);
    parsed.map(drop).map_err(|error| {
        let message = error.to_string();
        message
            .lines()
            .next()
            .unwrap_or_default()
            .trim_start_matches("error: ")
            .into()
    })
}
