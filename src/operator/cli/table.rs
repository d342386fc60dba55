//! Output for people, and for scripts.

use std::io::{self, Write};

use comfy_table::{Table, presets};
use serde_json::Value;

use super::terminal::{printable, printable_lines};

/// Prints aligned columns, under `header` unless that is empty.
pub fn print(header: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> io::Result<()> {
    let rows = rows
        .into_iter()
        .map(|row| Vec::from_iter(row.iter().map(|cell| printable(cell))));
    let mut table = Table::new();
    table.load_style(presets::NOTHING).add_rows(rows);
    if !header.is_empty() {
        table.set_header(header);
    }
    for column in table.column_iter_mut() {
        column.set_padding((0, 2));
    }
    writeln!(io::stdout(), "{}", table.trim_fmt())
}

pub fn print_json(value: &Value) -> io::Result<()> {
    writeln!(io::stdout(), "{}", printable_lines(&format!("{value:#}")))
}

/// A JSON value as a cell: a list with commas, and nothing as a dash.
pub fn cell(value: &Value) -> String {
    match value {
        Value::Null => "-".into(),
        Value::String(text) => text.clone(),
        Value::Array(items) if items.is_empty() => "-".into(),
        Value::Array(items) => items.iter().map(cell).collect::<Vec<_>>().join(", "),
        other => other.to_string(),
    }
}

/// `1 subscriber`, `2 subscribers`.
pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
