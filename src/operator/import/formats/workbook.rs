//! Turns each sheet of an Excel workbook into CSV, with a line for each row.
//!
//! A ZIP archive is read from its end, so the whole file is held in memory. A temporary file
//! would put the keys on the disk.

use std::collections::BTreeSet;
use std::io::{self, Cursor, Read};

use calamine::{DataRef, Reader, SheetType, SheetVisible, Xlsx, XlsxError};
use zip::ZipArchive;

use super::foreign::refusal;
use super::gzip::check_expansion;

pub const SIGNATURE: &[u8] = b"PK\x03\x04";
const FILE_BYTES_MAX: u64 = 64 << 20;
/// Of the archive's members, and again of its sheets as CSV.
const UNPACKED_BYTES_MAX: u64 = 256 << 20;
/// A spreadsheet keeps 15 digits of a number.
const EXACT_BELOW: f64 = 1e15;

pub struct Sheet {
    pub name: String,
    pub is_hidden: bool,
    pub csv: Vec<u8>,
    /// Why some cells are empty here, though a spreadsheet would show a value in them.
    pub gaps: BTreeSet<&'static str>,
}

/// The sheets that are not empty.
pub fn sheets(input: impl Read) -> io::Result<Vec<Sheet>> {
    let mut file = Vec::new();
    if input.take(FILE_BYTES_MAX + 1).read_to_end(&mut file)? as u64 > FILE_BYTES_MAX {
        return Err(too_large(FILE_BYTES_MAX, ""));
    }
    check_archive(&file)?;
    let mut workbook = Xlsx::new(Cursor::new(&file[..])).map_err(unreadable)?;
    let mut sheets = Vec::new();
    let mut size = Size::of(&file);
    for sheet in workbook.sheets_metadata().to_vec() {
        if sheet.typ != SheetType::WorkSheet {
            continue;
        }
        let mut gaps = BTreeSet::new();
        let csv = to_csv(&mut workbook, &sheet.name, &mut size, &mut gaps)?;
        let merged = workbook.merge_cells_by_sheet_name(&sheet.name);
        if merged
            .map_err(unreadable)?
            .iter()
            .any(|cells| cells.start.0 < cells.end.0)
        {
            gaps.insert("cells that are merged across rows count only for the first row");
        }
        if !csv.is_empty() {
            sheets.push(Sheet {
                name: sheet.name,
                is_hidden: sheet.visible != SheetVisible::Visible,
                csv,
                gaps,
            });
        }
    }
    Ok(sheets)
}

/// The library's own error may quote a cell.
fn unreadable<E>(_: E) -> io::Error {
    refusal(
        "a ZIP archive, but no .xlsx workbook that can be read; save the sheet as CSV, or unpack the archive",
    )
}

fn too_large(limit: u64, state: &str) -> io::Error {
    refusal(&format!(
        "a workbook that is larger than {} MiB{state}, which is the limit; save the sheet as CSV, which may have any size",
        limit >> 20
    ))
}

/// Counts what a file expands to.
struct Size {
    packed: u64,
    unpacked: u64,
}

impl Size {
    fn of(file: &[u8]) -> Self {
        Self {
            packed: file.len() as u64,
            unpacked: 0,
        }
    }

    fn add(&mut self, bytes: u64) -> io::Result<()> {
        self.unpacked = self.unpacked.saturating_add(bytes);
        check_expansion(self.packed, self.unpacked)?;
        match self.unpacked > UNPACKED_BYTES_MAX {
            true => Err(too_large(UNPACKED_BYTES_MAX, " when unpacked")),
            false => Ok(()),
        }
    }
}

/// Bounds the sizes that the archive states, and then holds each member to its own.
fn check_archive(file: &[u8]) -> io::Result<()> {
    let mut archive = ZipArchive::new(Cursor::new(file)).map_err(unreadable)?;
    let mut size = Size::of(file);
    for at in 0..archive.len() {
        size.add(archive.by_index_raw(at).map_err(unreadable)?.size())?;
    }
    for at in 0..archive.len() {
        let member = archive.by_index(at).map_err(unreadable)?;
        let stated = member.size();
        if io::copy(&mut member.take(stated + 1), &mut io::sink()).map_err(unreadable)? > stated {
            return Err(refusal("an archive that expands beyond the size it states"));
        }
    }
    Ok(())
}

fn to_csv(
    workbook: &mut Xlsx<Cursor<&[u8]>>,
    name: &str,
    size: &mut Size,
    gaps: &mut BTreeSet<&'static str>,
) -> io::Result<Vec<u8>> {
    let mut cells = workbook.worksheet_cells_reader(name).map_err(unreadable)?;
    let mut csv = Vec::new();
    let mut last = None;
    while let Some(cell) = cells
        .next_cell_with_formula_metadata()
        .map_err(unreadable::<XlsxError>)?
    {
        if cell.formula.is_some() && cell.value == DataRef::Empty {
            gaps.insert("a formula without a saved result counts as an empty cell");
        }
        let text = text_of(&cell.value);
        if text.is_empty() {
            continue;
        }
        let (row, column) = cell.pos;
        let (rows, columns) = match last.replace((row, column)) {
            None => (row, column),
            Some((above, _)) if above < row => (row - above, column),
            Some((same, left)) if same == row && left < column => (0, column - left),
            Some(_) => return Err(unreadable(())),
        };
        // A far cell, or one long text in many cells, takes few bytes of the archive.
        size.add(u64::from(rows) + u64::from(columns) + text.len() as u64 + 2)?;
        csv.resize(csv.len() + rows as usize, b'\n');
        csv.resize(csv.len() + columns as usize, b',');
        csv.push(b'"');
        csv.extend(text.bytes().map(|byte| match byte {
            b'\n' | b'\r' | b'"' => b' ',
            other => other,
        }));
        csv.push(b'"');
    }
    if !csv.is_empty() {
        csv.push(b'\n');
    }
    Ok(csv)
}

fn text_of(value: &DataRef<'_>) -> String {
    match value {
        // Its last digits are lost, and the exponent form gets the message that says so.
        DataRef::Float(number) if number.abs() >= EXACT_BELOW => {
            format!("{number:E}").replace('E', "E+")
        }
        DataRef::DateTime(_) => "#DATE".into(),
        other => calamine::Data::from(other.clone()).to_string(),
    }
}
