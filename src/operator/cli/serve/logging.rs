//! The log, on standard error.

use std::io::{self, IsTerminal};

use clap::ValueEnum;
use tracing::Dispatch;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::EnvFilter;

/// The targets that a filter may name without a level or a module.
const TARGETS: [&str; 8] = [
    "audit",
    "refusal",
    "outbound",
    "nudra",
    "nudra_net",
    "nudra_storage",
    "openraft",
    "h2",
];

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

/// tracing takes any other word, such as `warning`, for a target, and then logs nothing at all.
/// Beside a level, such a word can do no harm.
pub fn parse_filter(text: &str) -> Result<String, String> {
    let directives = text.split(',').map(str::trim);
    let directives: Vec<_> = directives.filter(|one| !one.is_empty()).collect();
    let has_level = directives
        .iter()
        .any(|one| one.parse::<LevelFilter>().is_ok());
    let is_known = |directive: &str| {
        has_level || directive.contains(['=', ':', '[', ']']) || TARGETS.contains(&directive)
    };
    if let Some(word) = directives.iter().find(|directive| !is_known(directive)) {
        return Err(format!(
            "`{word}` is no level: give error, warn, info, debug, trace or off, or TARGET=LEVEL"
        ));
    }
    let filter = match directives.is_empty() {
        true => "info".into(),
        false => directives.join(","),
    };
    EnvFilter::try_new(&filter).map_err(|error| error.to_string())?;
    Ok(filter)
}

pub fn start(filter: &str, format: LogFormat) {
    use tracing_subscriber::util::SubscriberInitExt;
    // openraft warns of every retry; the store logs what an operator must know.
    log(&format!("openraft=off,{filter}"), format).init();
}

/// Writes the error that ends the process as a line of JSON, whatever the filter is.
pub fn write_fatal_json(error: &anyhow::Error) {
    tracing::dispatcher::with_default(&log("error", LogFormat::Json), || {
        tracing::error!("{error:#}");
    });
}

fn log(filter: &str, format: LogFormat) -> Dispatch {
    let log = tracing_subscriber::fmt()
        .with_env_filter(EnvFilter::new(filter))
        .with_writer(io::stderr);
    // A log that cannot be written, as on a full disk, must not take the server down.
    let log = log.log_internal_errors(false);
    match format {
        LogFormat::Text => log.with_ansi(io::stderr().is_terminal()).into(),
        LogFormat::Json => log.json().flatten_event(true).into(),
    }
}
