//! The input is a file's name on one line, and then its contents. Those of `rows.xml` are
//! packed into a workbook first, since a changed byte of an archive only fails its checksum.

use std::io::{Cursor, Read, Write};

use nudra::operator::import::{Cipher, Error, Import, Options, Report, Transport};
use zip::write::{SimpleFileOptions, ZipWriter};

use super::{node, split_line};

/// Every fault has a cause and a line of the file, a dry run writes nothing, and the report does
/// not depend on how the file arrives.
pub fn import_files(input: &[u8]) {
    let (name, contents) = split_line(input);
    let name = String::from_utf8_lossy(name);
    let packed = (name == "rows.xml").then(|| workbook(contents));
    let contents = packed.as_deref().unwrap_or(contents);
    let (first, second) = contents.split_at(contents.len() / 3);
    let [whole, in_pieces] = [review(&name, contents), review(&name, first.chain(second))];
    assert_eq!(serde_json::json!(whole), serde_json::json!(in_pieces));
    let Some(report) = whole else {
        return;
    };
    // A workbook, a dump and gzip have no lines of their own.
    let lines = match contents.contains(&0) || contents.starts_with(b"\x1f\x8b") {
        true => u64::MAX,
        false => contents.split(|byte| b"\r\n".contains(byte)).count() as u64,
    };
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
        transport: name
            .ends_with(".out")
            .then(|| Transport::new(Cipher::TripleDesCbc, &"1f".repeat(16), None).unwrap()),
        ..Options::default()
    };
    let mut import = Import::new(node(), options).unwrap();
    match import.read(name, contents) {
        Err(Error::Input { .. }) => return None,
        other => other.unwrap(),
    }
    match import.finish(|_, _| {}) {
        Err(Error::Empty(_)) => None,
        other => Some(other.unwrap()),
    }
}

fn workbook(rows: &[u8]) -> Vec<u8> {
    let relation = |kind: &str, target: &str| {
        let kind =
            format!("http://schemas.openxmlformats.org/officeDocument/2006/relationships/{kind}");
        format!(
            r#"<Relationships><Relationship Id="a" Type="{kind}" Target="{target}"/></Relationships>"#
        )
    };
    let sheets = r#"<workbook><sheets><sheet name="A" r:id="a"/></sheets></workbook>"#;
    let sheet = [b"<worksheet><sheetData>", rows, b"</sheetData></worksheet>"].concat();
    let mut archive = ZipWriter::new(Cursor::new(Vec::new()));
    for (name, bytes) in [
        (
            "_rels/.rels",
            relation("officeDocument", "xl/workbook.xml").into(),
        ),
        (
            "xl/_rels/workbook.xml.rels",
            relation("worksheet", "worksheets/a.xml").into(),
        ),
        ("xl/workbook.xml", sheets.into()),
        ("xl/worksheets/a.xml", sheet),
    ] {
        archive
            .start_file(name, SimpleFileOptions::default())
            .unwrap();
        archive.write_all(&bytes).unwrap();
    }
    archive.finish().unwrap().into_inner()
}
