//! Which column of a table holds what.

use super::cells::{Cells, is_key_like};
use super::heading::{Field, Heading};

#[derive(Clone, Copy, Debug)]
pub struct Column {
    pub field: Field,
    pub at: usize,
    pub is_encrypted: bool,
}

#[derive(Debug, Default)]
pub struct Layout {
    columns: Vec<Column>,
    /// The places and headings of the other columns that may say something of the subscriber.
    pub unused: Vec<(usize, String)>,
    pub unheeded_remarks: Vec<String>,
    pub width: usize,
    /// A row with fewer cells may have an OTA key where its Ki should be.
    pub width_min: usize,
    /// Whether a heading says that its column is encrypted. Then no other is.
    pub marks_encryption: bool,
    /// Whether `#` begins a comment even where a card's name follows it.
    pub has_comments: bool,
}

impl Layout {
    /// The layout that a header gives. `None` if the row is no header.
    pub fn of_header(cells: &Cells) -> Option<Result<Self, String>> {
        if cells.iter().any(|cell| is_key_like(cell)) {
            return None;
        }
        let width = cells.iter().rposition(|cell| !cell.is_empty())? + 1;
        let headings: Vec<_> = cells[..width]
            .iter()
            .map(|cell| Heading::of(cell))
            .collect();
        let has = |field| headings.iter().any(|heading| heading.field == Some(field));
        if !has(Field::Imsi) || !has(Field::Ki) {
            return None;
        }
        let has_service = [Field::Dnns, Field::Sst, Field::Slice].into_iter().any(has);
        let clear_keys: Vec<_> = [Field::Ki, Field::Opc, Field::Op, Field::OpOrOpc]
            .into_iter()
            .filter(|&key| {
                let is_clear = |other: &Heading| other.field == Some(key) && !other.is_encrypted;
                headings.iter().any(is_clear)
            })
            .collect();
        let last_secret = headings.iter().rposition(Heading::may_be_secret);
        // Unlike the heading of a column that numbers the rows.
        let is_comment = cells[0].starts_with('#') && cells[0] != "#";
        let mut layout = Self {
            width,
            width_min: last_secret.map_or(0, |at| at + 1),
            marks_encryption: headings.iter().any(|heading| heading.is_encrypted),
            has_comments: is_comment || has(Field::OpType),
            ..Self::default()
        };
        let has_opc = has(Field::Opc) || has(Field::OpOrOpc);
        for (at, heading) in headings.iter().enumerate() {
            if let Some(cause) = objection(heading, has_opc) {
                return Some(Err(format!("column {}: {cause}", at + 1)));
            }
            if heading.has_unknown_remark {
                layout.unheeded_remarks.push(cells[at].to_string());
            }
            let field = heading.field.filter(|&field| match field {
                // Alone, it is more likely the card's type.
                Field::SessionType => heading.name != "type" || has_service,
                // Some files have a key both in the clear and encrypted.
                _ => !(heading.is_encrypted && clear_keys.contains(&field)),
            });
            let earlier = field.and_then(|field| Some((field, layout.column(field)?.at)));
            match (field, earlier) {
                (
                    Some(field @ (Field::Addresses | Field::Ipv4 | Field::Ipv6 | Field::Routes)),
                    _,
                )
                | (Some(field), None) => {
                    layout.columns.push(Column {
                        field,
                        at,
                        is_encrypted: heading.is_encrypted,
                    });
                }
                (_, Some((field, first))) if must_be_single(field) => {
                    return Some(Err(format!(
                        "columns {} and {} both name the {}; remove one",
                        first + 1,
                        at + 1,
                        field.name()
                    )));
                }
                _ if heading.is_irrelevant() || is_comment && at == 0 => {}
                _ => layout.unused.push((at, cells[at].to_string())),
            }
        }
        Some(Ok(layout))
    }

    /// The layout that `pySim-prog --write-csv` writes without a header, if the row has it:
    /// name, ICCID, MCC, MNC, IMSI, SMSP, Ki, OPc.
    pub fn of_pysim_prog(cells: &Cells) -> Option<Self> {
        let code = |cell: &str| (1..=3).contains(&cell.len()) && is_number(cell);
        let [_, _, mcc, mnc, _, _, ki, opc, ..] = cells else {
            return None;
        };
        let columns = [
            (1, Field::Iccid),
            (4, Field::Imsi),
            (6, Field::Ki),
            (7, Field::Opc),
        ];
        (code(mcc) && code(mnc) && (is_key_like(ki) || is_key_like(opc))).then(|| Self {
            unused: (8..cells.len()).map(|at| (at, String::new())).collect(),
            ..Self::of_columns(columns, cells.len(), 8)
        })
    }

    /// Each of srsRAN's three layouts begins with a name, and has `op` or `opc` after the Ki.
    pub fn of_srsran(cells: &Cells) -> Option<Self> {
        use Field::{Algorithm, Amf, FiveQi, Imsi, Ipv4, Ki, OpOrOpc, OpType, Sd, Sqn, Sst};
        const SQN_DIGITS: usize = 12;
        let cell = |at: usize| cells.get(at).map_or("", |cell| cell);
        // The columns that each row has, and those that may follow.
        let (required, optional): (&[_], &[_]) = if is_op_type(cell(4)) {
            (
                &[Algorithm, Imsi, Ki, OpType, OpOrOpc, Amf, Sqn, FiveQi],
                &[Ipv4],
            )
        } else if !is_op_type(cell(3)) {
            return None;
        } else if cell(6).len() == SQN_DIGITS || is_number(cell(7)) {
            (&[Imsi, Ki, OpType, OpOrOpc, Amf, Sqn, FiveQi], &[Ipv4])
        } else {
            (&[Imsi, Ki, OpType, OpOrOpc, Amf, FiveQi], &[Ipv4, Sst, Sd])
        };
        // A row that ends before the address removes none.
        let columns = (1..cells.len()).zip(required.iter().chain(optional).copied());
        let width_min = 1 + required.len();
        Some(Self::of_columns(
            columns,
            width_min + optional.len(),
            width_min,
        ))
    }

    fn of_columns(
        columns: impl IntoIterator<Item = (usize, Field)>,
        width: usize,
        width_min: usize,
    ) -> Self {
        let columns = columns.into_iter().map(|(at, field)| Column {
            field,
            at,
            is_encrypted: false,
        });
        Self {
            columns: columns.collect(),
            width,
            width_min,
            ..Self::default()
        }
    }

    pub fn columns(&self, field: Field) -> impl Iterator<Item = Column> {
        let columns = self.columns.iter().copied();
        columns.filter(move |column| column.field == field)
    }

    pub fn column(&self, field: Field) -> Option<Column> {
        self.columns(field).next()
    }

    /// Empty if the table has no such column.
    pub fn cell<'a>(&self, cells: &'a Cells, field: Field) -> &'a str {
        let cell = self.column(field).and_then(|column| cells.get(column.at));
        cell.map_or("", |cell| cell)
    }

    pub fn has_encrypted_column(&self) -> bool {
        self.columns.iter().any(|column| column.is_encrypted)
    }
}

/// Why the table cannot be read past this column without the risk of wrong values.
fn objection(heading: &Heading, has_opc: bool) -> Option<String> {
    let cause = match (heading.field, &*heading.name) {
        (Some(_), _) => {
            return heading
                .contradicts
                .map(|rule| format!("{rule}, but the heading says otherwise"));
        }
        (None, "encrypted" | "isencrypted") => {
            "it may say that keys are encrypted under a transport key; remove it, and name such columns eKI and eOPc"
        }
        (None, "isop" | "isopc") => {
            "it may say which keys are OPc; name it OP_Type, with op or opc in each cell"
        }
        (None, name) if !has_opc && name.contains("opc") => {
            "it may hold the OPc; name it OPc, or remove it"
        }
        (None, _) => return None,
    };
    Some(cause.into())
}

/// Of another field's columns the first is used, and the rest are named.
fn must_be_single(field: Field) -> bool {
    use Field::{Amf, Imsi, Msisdn, OpType, Sqn};
    field.is_key() || matches!(field, Imsi | OpType | Amf | Sqn | Msisdn)
}

pub fn is_op_type(cell: &str) -> bool {
    cell.eq_ignore_ascii_case("op") || cell.eq_ignore_ascii_case("opc")
}

fn is_number(cell: &str) -> bool {
    !cell.is_empty() && cell.bytes().all(|byte| byte.is_ascii_digit())
}
