//! Cards in an Excel workbook.

use std::io::{Cursor, Write};

use nudra_testkit::json;
use zip::write::SimpleFileOptions;

use crate::support::*;
use crate::tables::keys_in;

/// Each sheet is given by its attributes and its rows.
pub fn workbook(sheets: &[(&str, String)]) -> Vec<u8> {
    const RELATIONS: &str = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";
    let relation = |id: usize, kind: &str, target: &str| {
        format!(r#"<Relationship Id="r{id}" Type="{RELATIONS}/{kind}" Target="{target}"/>"#)
    };
    let mut archive = zip::ZipWriter::new(Cursor::new(Vec::new()));
    let mut add = |name: &str, text: String| {
        archive
            .start_file(name, SimpleFileOptions::default())
            .unwrap();
        archive.write_all(text.as_bytes()).unwrap();
    };
    let mut list = String::new();
    let mut relations = String::new();
    for (id, (attributes, rows)) in sheets.iter().enumerate() {
        list += &format!(r#"<sheet {attributes} r:id="r{id}"/>"#);
        relations += &relation(id, "worksheet", &format!("worksheets/{id}.xml"));
        add(
            &format!("xl/worksheets/{id}.xml"),
            format!("<worksheet><sheetData>{rows}</sheetData></worksheet>"),
        );
    }
    let root = relation(0, "officeDocument", "xl/workbook.xml");
    add(
        "_rels/.rels",
        format!("<Relationships>{root}</Relationships>"),
    );
    add(
        "xl/_rels/workbook.xml.rels",
        format!("<Relationships>{relations}</Relationships>"),
    );
    add(
        "xl/workbook.xml",
        format!(r#"<workbook xmlns:r="{RELATIONS}"><sheets>{list}</sheets></workbook>"#),
    );
    archive.finish().unwrap().into_inner()
}

/// From column C on. A cell that begins with `=` is a number.
pub fn row(number: u32, cells: &[&str]) -> String {
    let cells = ('C'..)
        .zip(cells)
        .map(|(column, cell)| match cell.strip_prefix('=') {
            Some(digits) => format!(r#"<c r="{column}{number}"><v>{digits}</v></c>"#),
            None => format!(r#"<c r="{column}{number}" t="inlineStr"><is><t>{cell}</t></is></c>"#),
        });
    format!(r#"<row r="{number}">{}</row>"#, cells.collect::<String>())
}

#[test]
fn every_visible_sheet_of_a_workbook_is_read() {
    let header = row(300, &["IMSI", "Ki\n(hex)", "OPc", "MSISDN", "ICCID"]);
    let sheet = |cells: &[&str]| row(1, &["Lot 7"]) + &header + &row(302, cells);
    let number = [
        "=2.62010000000001E14",
        K,
        OPC,
        "=491555010000001",
        "=8.9001010000000001E+18",
    ];
    let site = Site::new();
    let file = workbook(&[
        (r#"name="About""#, row(1, &["Delivered in May"])),
        (r#"name="A""#, sheet(&[&imsi(1), K, OPC])),
        (r#"name="B""#, sheet(&number)),
        (r#"name="Old" state="hidden""#, sheet(&[&imsi(3), K, OPC])),
    ]);
    let outcome = site.import("", file).expect_success();
    assert_eq!(outcome.stdout, "imported 2 subscribers\n");
    for note in [
        "left out: About",
        "left out: Old",
        "ICCID is in exponent form",
    ] {
        assert!(outcome.stderr.contains(note), "{note}: {outcome}");
    }
    let stored = site.export();
    assert_eq!(keys_in(&stored, 1), [K, OPC]);
    let am_data =
        "/nudr-dr/v2/subscription-data/imsi-262010000000001/default/provisioned-data/am-data";
    assert_eq!(stored[am_data]["gpsis"], json!(["msisdn-491555010000001"]));

    let damaged = workbook(&[
        (r#"name="A""#, sheet(&["=1010000000004", K, OPC])),
        (r#"name="B""#, row(2, &[&imsi(5), K, OPC])),
    ]);
    site.import("", damaged)
        .expect_failure("sheet A: line 302, column 3: the IMSI has 13 digits")
        .expect_failure("sheet B: line 1");
}

#[test]
fn cells_that_only_seem_to_have_a_value_get_a_note() {
    let table = row(1, &["IMSI", "Ki", "OPc", "MSISDN"]) + &row(2, &[&imsi(1), K, OPC]);
    let formula = table.replace(
        &format!("{OPC}</t></is></c>"),
        &format!(r#"{OPC}</t></is></c><c r="F2"><f>C2+1</f><v></v></c>"#),
    );
    let merged = |cells: &str| {
        format!(
            r#"{table}</sheetData><mergeCells><mergeCell ref="{cells}"/></mergeCells><sheetData>"#
        )
    };
    for (rows, notes) in [
        (formula, [true, false]),
        (merged("F2:F3"), [false, true]),
        (merged("F2:G2"), [false, false]),
    ] {
        let file = workbook(&[(r#"name="A""#, rows)]);
        let outcome = Site::new().import("", file).expect_success();
        let noted = ["a formula", "merged across rows"].map(|note| outcome.stderr.contains(note));
        assert_eq!(noted, notes, "{outcome}");
    }
}

#[test]
fn workbook_that_is_too_large_or_expands_hugely_is_refused() {
    let site = Site::new();
    let padded = workbook(&[(r#"name="A""#, " ".repeat(5 << 20))]);
    site.import("", &*padded)
        .expect_failure("expands more than 250 times");

    let mut understated = padded;
    let size = (5u32 << 20) + "<worksheet><sheetData></sheetData></worksheet>".len() as u32;
    while let Some(at) = understated
        .windows(4)
        .position(|bytes| bytes == size.to_le_bytes())
    {
        understated[at + 2] = 0;
    }
    site.import("", understated).expect_failure("archive");

    let far_cells =
        (1..400).map(|row| format!(r#"<row r="{row}"><c r="XFD{row}"><v>1</v></c></row>"#));
    site.import("", workbook(&[(r#"name="A""#, far_cells.collect())]))
        .expect_failure("expands more than 250 times");

    let large = site.file("large.xlsx", b"PK\x03\x04");
    let file = std::fs::File::options().write(true).open(&large).unwrap();
    file.set_len(65 << 20).unwrap();
    site.offline("import")
        .arg(large)
        .run()
        .expect_failure("larger than 64 MiB");
}
