//! The input is a file's name on one line, and then its contents.

use std::io::Read;

use nudra::operator::import::{Error, Import, Options, Report};

use super::{node, split_line};

/// Every fault has a cause and a line of the file, a dry run writes nothing, and the report does
/// not depend on how the file arrives.
pub fn import_files(input: &[u8]) {
    let (name, contents) = split_line(input);
    let name = String::from_utf8_lossy(name);
    let (first, second) = contents.split_at(contents.len() / 3);
    let [whole, in_pieces] = [review(&name, contents), review(&name, first.chain(second))];
    assert_eq!(serde_json::json!(whole), serde_json::json!(in_pieces));
    let Some(report) = whole else {
        return;
    };
    let lines = contents.split(|byte| b"\r\n".contains(byte)).count() as u64;
    assert!(!report.imported && report.faults.len() as u64 <= report.fault_count);
    for fault in &report.faults {
        assert!(
            fault.line <= lines && !fault.cause.is_empty(),
            "line {}: {}",
            fault.line,
            fault.cause
        );
    }
}

/// Nothing if the file is refused as a whole.
fn review(name: &str, contents: impl Read) -> Option<Report> {
    let options = Options {
        dry_run: true,
        ..Options::default()
    };
    let mut import = Import::new(node(), options).unwrap();
    match import.read(name, contents) {
        Err(Error::Input { .. }) => return None,
        other => other.unwrap(),
    }
    Some(import.finish(|_, _| {}).unwrap())
}
