//! SIM vendors' CSV files. Only the columns of [`Field`] are read: PINs, PUKs and OTA keys never
//! leave this module, and no message repeats a cell.

mod layout;

use std::io::{self, BufRead};

use self::layout::{Cells, Field, Layout, Table, is_key_like};
use super::{Mark, Place, Report, Sink};
use crate::operator::provisioning::credentials::Secret;
use crate::operator::provisioning::edit::Edit;
use crate::operator::provisioning::identity;

pub fn read(
    file: u16,
    mut text: impl BufRead,
    op: Option<Secret>,
    sink: &mut impl Sink,
) -> io::Result<()> {
    let table = layout::find_table(text.fill_buf()?).and_then(|table| {
        match table.layout.column(Field::Opc).or(table.layout.column(Field::Op)) {
            None if op.is_none() => Err((table.first_line, "the header has no column OPc or OP; if the cards share one OP, give it with --op-file".into())),
            _ => Ok(table),
        }
    });
    let Table {
        separator,
        mut layout,
        first_line,
    } = match table {
        Ok(table) => table,
        Err((line, cause)) => {
            sink.report().fault(Place { file, line }, None, &cause);
            return Ok(());
        }
    };
    let mut reader = layout::reader(separator, text);
    let mut record = csv::ByteRecord::new();
    while reader.read_byte_record(&mut record)? {
        // A record's own position is that of the empty lines before it.
        let inner_lines = memchr::memchr_iter(b'\n', record.as_slice()).count() as u64;
        let is_ended = !record.as_slice().ends_with(b"\n");
        let line = reader.position().line() - inner_lines - u64::from(is_ended);
        let place = Place { file, line };
        let cells = layout::cells(&record);
        let swallows_card = |cell: &[u8]| {
            cell.trim_ascii().contains(&b'\n') && is_key_like(&String::from_utf8_lossy(cell))
        };
        if inner_lines > 0
            && let Some(at) = record.iter().position(swallows_card)
        {
            sink.report().fault(
                place,
                Some(at + 1),
                "a quote that opens here is not closed on its line",
            );
            continue;
        }
        if holds_no_card(&cells, &layout, line < first_line) {
            continue;
        }
        // Files that were joined bring their own headers.
        match Layout::of_header(&cells) {
            Some(Ok(next)) => layout = next,
            Some(Err(cause)) => sink.report().fault(place, None, &cause),
            None => {
                let mut row = Row {
                    place,
                    cells: &cells,
                    layout: &layout,
                    report: sink.report(),
                    sound: true,
                };
                match row.card(op) {
                    Some((supi, card)) if row.sound => sink.card(place, &supi, card)?,
                    Some((supi, _)) => sink.mark(place, &supi, Mark::Excluded)?,
                    None => {}
                }
            }
        }
    }
    Ok(())
}

/// Empty rows, titles, comments and totals. Any other row must be a card, so that none is lost.
fn holds_no_card(cells: &Cells, layout: &Layout, above_table: bool) -> bool {
    let Some(first) = cells.iter().find(|cell| !cell.is_empty()) else {
        return true;
    };
    let cell = |field| {
        layout
            .column(field)
            .and_then(|at| cells.get(at))
            .map_or("", |cell| cell)
    };
    let imsi_like = cell(Field::Imsi).starts_with(|c: char| c.is_ascii_digit());
    if above_table {
        // Sorting a sheet can move cards above the header.
        let ki = cell(Field::Ki);
        let has_key = cells.iter().any(|cell| is_key_like(cell))
            || !ki.is_empty() && ki.bytes().all(|byte| byte.is_ascii_hexdigit());
        return !(imsi_like && has_key);
    }
    // Unlike `#N/A` or `#7`, which a spreadsheet or a person may leave in a card's first cell.
    let comment = cells[0].strip_prefix('#').is_some_and(|rest| {
        rest.starts_with(' ')
            || rest.bytes().take_while(u8::is_ascii_digit).count() >= 10
            || cells.len() == 1
    });
    let total = ["total", "sum", "count"].iter().any(|word| {
        first
            .get(..word.len())
            .is_some_and(|start| start.eq_ignore_ascii_case(word))
    });
    comment
        || first.starts_with("```")
        || total && cell(Field::Ki).is_empty() && cell(Field::Opc).is_empty()
}

struct Row<'a> {
    place: Place,
    cells: &'a Cells<'a>,
    layout: &'a Layout,
    report: &'a mut Report,
    sound: bool,
}

impl Row<'_> {
    /// Reports every fault of the row. `None` if even the subscriber is unknown.
    fn card(&mut self, shared_op: Option<Secret>) -> Option<(String, Edit)> {
        let count = self.cells.len();
        let width = self.layout.width();
        let surplus = self.cells.iter().skip(width).any(|cell| !cell.is_empty());
        if surplus || count < self.layout.width_min {
            let mut cause = format!("the row has {count} cells, but the table has {width} columns");
            // A decimal comma that was saved without quotes splits the IMSI in two.
            if self
                .cells
                .iter()
                .any(|cell| identity::is_exponent_form(cell))
            {
                cause += &format!(", and a cell {}", identity::EXPONENT_FORM);
            }
            self.report
                .fault(self.place, Some(count.min(width) + 1), &cause);
            return None;
        }
        let supi = self.required(Field::Imsi, identity::supi_of_card);
        let k: Option<Secret> = self.required(Field::Ki, str::parse);
        let opc = self.optional(Field::Opc, str::parse);
        let op = self
            .optional(Field::Op, str::parse)
            .or(shared_op.filter(|_| opc.is_none()));
        let opc = k.filter(|_| self.sound).and_then(|k| {
            k.choose_opc(opc, op)
                .inspect_err(|cause| self.fault(Field::Opc, cause))
                .ok()
        });
        let card = Edit {
            k,
            opc,
            amf: self.optional(Field::Amf, str::parse),
            sqn: self.optional(Field::Sqn, str::parse),
            msisdns: self
                .optional(Field::Msisdn, identity::msisdn)
                .map(|msisdn| vec![msisdn]),
            ..Edit::default()
        };
        Some((supi?, card))
    }

    fn cell(&self, field: Field) -> &str {
        self.layout
            .column(field)
            .and_then(|at| self.cells.get(at))
            .map_or("", |cell| cell)
    }

    fn optional<T>(
        &mut self,
        field: Field,
        parse: impl Fn(&str) -> Result<T, String>,
    ) -> Option<T> {
        match self.cell(field) {
            "" => None,
            _ => self.required(field, parse),
        }
    }

    fn required<T>(
        &mut self,
        field: Field,
        parse: impl Fn(&str) -> Result<T, String>,
    ) -> Option<T> {
        parse(self.cell(field))
            .inspect_err(|cause| self.fault(field, cause))
            .ok()
    }

    fn fault(&mut self, field: Field, cause: &str) {
        self.sound = false;
        let column = self.layout.column(field).map(|at| at + 1);
        self.report
            .fault(self.place, column, &format!("the {} {cause}", field.name()));
    }
}
