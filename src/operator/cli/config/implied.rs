//! The flags that a command got from a variable or from the file, where they are easily forgotten.

use clap::parser::ValueSource;
use clap::{ArgMatches, Command};

use super::file::ConfigFile;
use super::variable_of;
use crate::base::message::hide_secrets;
use crate::operator::cli::terminal;

const SECRET_FLAGS: [&str; 3] = ["k", "opc", "op"];

pub struct Implied(Vec<Flag>);

struct Flag {
    long: String,
    value: String,
    /// The variable or the file.
    source: String,
}

impl Implied {
    pub(super) fn find(command: &Command, matches: &ArgMatches, file: Option<&ConfigFile>) -> Self {
        if let Some((name, matches)) = matches.subcommand()
            && let Some(command) = command.find_subcommand(name)
        {
            return Self::find(command, matches, file);
        }
        let flags = command.get_arguments().filter_map(|flag| {
            let id = flag.get_id().as_str();
            let long = flag.get_long()?;
            let values = matches.try_get_raw(id).ok()??;
            let source = match matches.value_source(id)? {
                ValueSource::EnvVariable => variable_of(long),
                ValueSource::DefaultValue => {
                    let file = file.filter(|file| file.flags().any(|key| key == long))?;
                    file.path.display().to_string()
                }
                _ => return None,
            };
            let values: Vec<_> = values.map(|value| value.to_string_lossy()).collect();
            Some(Flag {
                long: long.into(),
                value: values.join(","),
                source,
            })
        });
        Self(flags.collect())
    }

    pub fn contains(&self, long: &str) -> bool {
        self.0.iter().any(|flag| flag.long == long)
    }

    /// Whether the flag's variable is set, even if the command line overrides it.
    pub fn has_variable(long: &str) -> bool {
        std::env::var_os(variable_of(long)).is_some()
    }

    /// Returns the flag's variable or file, if it came from one.
    pub fn remove(&mut self, long: &str) -> Option<String> {
        let at = self.0.iter().position(|flag| flag.long == long)?;
        Some(self.0.remove(at).source)
    }

    pub fn print(&self) {
        for Flag {
            long,
            value,
            source,
        } in &self.0
        {
            let value = match SECRET_FLAGS.contains(&long.as_str()) {
                true => String::new(),
                false => format!("={}", hide_secrets(value)),
            };
            terminal::note(format_args!("taking --{long}{value} from {source}"));
        }
    }
}
