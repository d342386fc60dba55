//! The TOML file, whose keys are the names of flags.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail, ensure};
use clap::{Arg, ArgAction, Command, ValueHint};

use super::{CONFIG, first_line, map_flags};
use crate::operator::backup::MANIFEST;

pub struct ConfigFile {
    pub path: PathBuf,
    settings: Vec<Setting>,
}

struct Setting {
    flag: String,
    /// As the file spells it.
    key: String,
    values: Vec<String>,
}

impl ConfigFile {
    pub fn read(path: &Path, flags: &BTreeSet<String>) -> anyhow::Result<Self> {
        let text = std::fs::read_to_string(path)?;
        let table: toml::Table =
            text.trim_start_matches('\u{feff}')
                .parse()
                .map_err(|error: toml::de::Error| {
                    // The parser's own text quotes the line, which could hold a secret.
                    let line = error.span().map_or(1, |span| {
                        text[..span.start.min(text.len())].lines().count().max(1)
                    });
                    anyhow!("line {line}: {}", error.message())
                })?;
        let mut settings = Vec::new();
        for (key, value) in table {
            let flag = key.replace('_', "-");
            let values = texts(&value).with_context(|| format!("key `{key}`"))?;
            ensure!(
                flags.contains(&flag) && flag != CONFIG,
                "unknown key `{key}`; the keys are the flags that `nudra serve --help` lists"
            );
            if !values.is_empty() {
                settings.push(Setting { flag, key, values });
            }
        }
        Ok(Self {
            path: path.into(),
            settings,
        })
    }

    pub fn flags(&self) -> impl Iterator<Item = &str> {
        self.settings.iter().map(|setting| &*setting.flag)
    }

    fn setting(&self, flag: &str) -> Option<&Setting> {
        self.settings.iter().find(|setting| setting.flag == flag)
    }

    pub fn set_defaults(&self, command: Command) -> anyhow::Result<Command> {
        let mut first_error = None;
        let command = map_flags(command, &mut |flag| {
            let Some(setting) = self.setting(flag.get_long().unwrap_or_default()) else {
                return flag;
            };
            if let Err(error) = check(&flag, &setting.values) {
                first_error.get_or_insert(anyhow!("key `{}`: {error}", setting.key));
            }
            // A profile may be a name.
            let is_path = flag.get_value_hint() == ValueHint::AnyPath && setting.flag != "profile";
            let values = setting.values.iter().map(|value| match is_path {
                true => self
                    .locate(&setting.flag, Path::new(value))
                    .into_os_string(),
                false => value.into(),
            });
            flag.required(false).default_values(values)
        });
        first_error.map_or(Ok(command), Err)
    }

    pub fn path_beside(&self, flag: &str) -> Option<PathBuf> {
        Some(self.beside(Path::new(&self.setting(flag)?.values[0])))
    }

    fn beside(&self, path: &Path) -> PathBuf {
        self.path.with_file_name("").join(path)
    }

    /// A relative path starts at the current folder, unless it leads somewhere only from the file's.
    fn locate(&self, flag: &str, path: &Path) -> PathBuf {
        let is_there = |path: &Path| match flag {
            "data" => path.join(MANIFEST).exists(),
            _ => path.exists(),
        };
        let beside = self.beside(path);
        match !is_there(path) && is_there(&beside) {
            true => beside,
            false => path.into(),
        }
    }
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
    parsed.map(drop).map_err(|error| first_line(&error))
}
