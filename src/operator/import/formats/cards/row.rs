//! Reads one row of a table into a card.

use std::io;

use super::cells::Cells;
use super::heading::Field;
use super::layout::{Column, Layout, is_op_type};
use crate::operator::import::Options;
use crate::operator::import::formats::{Mark, Place, Sink};
use crate::operator::provisioning::credentials::Secret;
use crate::operator::provisioning::edit::Edit;
use crate::operator::provisioning::identity;

const OTHER_ALGORITHMS: [&str; 3] = ["xor", "tuak", "comp128"];
const ACTIVE: [&str; 4] = ["ACTIVE", "ACTIVATED", "ENABLED", "SERVICE_GRANTED"];
const INACTIVE: [&str; 8] = [
    "INACTIVE",
    "DEACTIVATED",
    "DISABLED",
    "SUSPENDED",
    "BLOCKED",
    "BARRED",
    "TERMINATED",
    "OPERATOR_DETERMINED_BARRING",
];

pub struct Row<'a, S> {
    place: Place,
    cells: &'a Cells<'a>,
    pub layout: &'a Layout,
    options: &'a Options,
    sink: &'a mut S,
    is_sound: bool,
}

impl<'a, S: Sink> Row<'a, S> {
    pub fn new(
        place: Place,
        cells: &'a Cells<'a>,
        layout: &'a Layout,
        options: &'a Options,
        sink: &'a mut S,
    ) -> Self {
        Self {
            place,
            cells,
            layout,
            options,
            sink,
            is_sound: true,
        }
    }

    /// Hands the card over, or reports every fault of the row. Unless the table `has_gaps` for
    /// empty cells, any missing cell shifts those after it.
    pub fn read(mut self, has_gaps: bool) -> io::Result<()> {
        if !self.has_its_cells(has_gaps) {
            return Ok(());
        }
        let supi = self.required(Field::Imsi, supi);
        if let Some(supi) = &supi
            && let Some(status) = self.inactive_status()
        {
            let what = "a card that is not active is left out";
            self.sink
                .report()
                .mend(what, format_args!("{supi} ({status})"));
            return self.sink.mark(self.place, supi, Mark::Keyless);
        }
        self.check_algorithm();
        let k = self.key(Field::Ki);
        let card = Edit {
            k,
            opc: self.opc(k),
            amf: self.optional(Field::Amf, str::parse),
            sqn: self.optional(Field::Sqn, str::parse),
            msisdns: self
                .optional(Field::Msisdn, identity::msisdn)
                .map(|msisdn| vec![msisdn]),
            own: self.settings(),
            ..Edit::default()
        };
        match supi {
            Some(supi) if self.is_sound => self.sink.card(self.place, &supi, card),
            Some(supi) => self.sink.mark(self.place, &supi, Mark::Excluded),
            None => Ok(()),
        }
    }

    fn has_its_cells(&mut self, has_gaps: bool) -> bool {
        let count = self.cells.len();
        let width = self.layout.width;
        let surplus = self.cells.iter().skip(width).any(|cell| !cell.is_empty());
        if !surplus
            && count
                >= if has_gaps {
                    self.layout.width_min
                } else {
                    width
                }
        {
            return true;
        }
        let mut cause = format!("the row has {count} cells, but the table has {width} columns");
        // A decimal comma that was saved without quotes splits the IMSI in two.
        if self
            .cells
            .iter()
            .any(|cell| identity::is_exponent_form(cell))
        {
            cause += &format!(", and a cell {}", identity::EXPONENT_FORM);
        }
        self.fault_at(Some(count.min(width)), &cause);
        false
    }

    fn inactive_status(&mut self) -> Option<&'static str> {
        let status = self.cell(Field::Status);
        let is_status = |known: &&str| known.eq_ignore_ascii_case(status);
        let inactive = INACTIVE.into_iter().find(is_status);
        if inactive.is_none() && !status.is_empty() && !ACTIVE.iter().any(is_status) {
            self.pass_over(Field::Status, "is neither ACTIVE nor INACTIVE");
        }
        inactive
    }

    fn check_algorithm(&mut self) {
        let name = self.cell(Field::Algorithm).to_lowercase();
        match OTHER_ALGORITHMS.iter().find(|other| name.contains(*other)) {
            _ if name.is_empty() || name == "mil" || name.contains("milenage") => {}
            Some(other) => self.fault(
                Field::Algorithm,
                &format!("is {other}, but only MILENAGE cards are imported"),
            ),
            None => self.pass_over(Field::Algorithm, "is not known, so MILENAGE is taken"),
        }
    }

    /// The key in the clear.
    fn key(&mut self, field: Field) -> Option<Secret> {
        let key = self.required(field, str::parse)?;
        let is_encrypted = match self.layout.marks_encryption {
            true => self.layout.column(field)?.is_encrypted,
            false => true,
        };
        let transport = self.options.transport.as_ref().filter(|_| is_encrypted);
        Some(transport.map_or(key, |transport| transport.decrypt(key)))
    }

    fn opc(&mut self, k: Option<Secret>) -> Option<Secret> {
        let mut opc = None;
        let mut op = None;
        for field in [Field::Opc, Field::Op, Field::OpOrOpc] {
            if self.cell(field).is_empty() {
                continue;
            }
            let is_op = self.holds_op(field)?;
            if is_op && self.options.transport.is_some() && !self.layout.marks_encryption {
                self.fault(
                    field,
                    "may or may not be under the transport key; write (encrypted) after the heading of each column that is",
                );
            }
            let key = self.key(field);
            if std::mem::replace(if is_op { &mut op } else { &mut opc }, key).is_some() {
                self.fault(field, "is given twice");
            }
        }
        let op = op.or(self.options.op.filter(|_| opc.is_none()));
        let chosen = k.filter(|_| self.is_sound)?.choose_opc(opc, op);
        chosen
            .inspect_err(|cause| self.fault(Field::Opc, cause))
            .ok()
    }

    /// Whether the field's cell is an OP rather than an OPc. The row knows better than the heading.
    fn holds_op(&mut self, field: Field) -> Option<bool> {
        let says_type = |at: &usize| self.cells.get(*at).is_some_and(|cell| is_op_type(cell));
        if let Some(at) = self.layout.unused.iter().map(|(at, _)| *at).find(says_type) {
            let cause = "the cell says op or opc; if that tells which of the two the card has, name this column OP_Type";
            self.fault_at(Some(at), cause);
            return None;
        }
        if self.layout.column(Field::OpType).is_none() {
            return Some(field == Field::Op);
        }
        let is_op = self.required(Field::OpType, |cell| match is_op_type(cell) {
            true => Ok(cell.eq_ignore_ascii_case("op")),
            false => Err("must be op or opc".into()),
        })?;
        let has_both = [Field::Op, Field::Opc].map(|field| self.layout.column(field).is_some());
        if has_both != [true; 2] {
            return Some(is_op);
        }
        if self
            .cell(if is_op { Field::Op } else { Field::Opc })
            .is_empty()
        {
            self.fault(Field::OpType, "names a column whose cell is empty");
            return None;
        }
        Some(field == Field::Op)
    }

    pub fn cell(&self, field: Field) -> &'a str {
        self.layout.cell(self.cells, field)
    }

    pub fn cell_in(&self, column: Column) -> &'a str {
        self.cells.get(column.at).map_or("", |cell| cell)
    }

    pub fn optional<T>(
        &mut self,
        field: Field,
        parse: impl Fn(&str) -> Result<T, String>,
    ) -> Option<T> {
        match self.cell(field) {
            "" => None,
            _ => self.required(field, parse),
        }
    }

    pub fn required<T>(
        &mut self,
        field: Field,
        parse: impl Fn(&str) -> Result<T, String>,
    ) -> Option<T> {
        parse(self.cell(field))
            .inspect_err(|cause| self.fault(field, cause))
            .ok()
    }

    /// Notes a cell that the card can do without.
    pub fn pass_over(&mut self, field: Field, cause: &str) {
        self.sink.report().mend(
            "a cell that cannot be read is left out",
            format_args!("line {} (the {} {cause})", self.place.line, field.name()),
        );
    }

    pub fn fault(&mut self, field: Field, cause: &str) {
        let at = self.layout.column(field).map(|column| column.at);
        self.fault_at(at, &format!("the {} {cause}", field.name()));
    }

    pub fn fault_at(&mut self, at: Option<usize>, cause: &str) {
        self.is_sound = false;
        let column = at.map(|at| at + 1);
        self.sink.report().fault(self.place, column, cause);
    }
}

/// Magma writes `IMSI001010000000001`.
fn supi(cell: &str) -> Result<String, String> {
    match cell.split_at_checked("IMSI".len()) {
        Some((prefix, digits))
            if prefix.eq_ignore_ascii_case("imsi") && !digits.starts_with('-') =>
        {
            identity::supi(digits)
        }
        _ => identity::supi_of_card(cell),
    }
}
