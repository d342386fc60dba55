//! What an import found and did.

use std::{fmt, io};

use serde::{Deserialize, Serialize};

use crate::base::message::hide_secrets;
use crate::operator::provisioning::notes::Notes;

/// How many faults a report spells out. The rest are counted.
const FAULTS_MAX: usize = 100;
const NOTES_MAX: usize = 20;

/// A line of one of the import's files.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    /// An index into [`Report::files`].
    pub file: u16,
    pub line: u64,
}

impl Place {
    pub const BYTES: usize = 8;

    pub fn to_bytes(self) -> [u8; Self::BYTES] {
        (u64::from(self.file) << 48 | self.line).to_le_bytes()
    }

    /// Splits the place off the front of a spooled value.
    pub fn split_off(value: &[u8]) -> (Self, &[u8]) {
        let (bytes, rest) = value
            .split_first_chunk()
            .expect("a spooled value begins with its place");
        let packed = u64::from_le_bytes(*bytes);
        (
            Self {
                file: (packed >> 48) as u16,
                line: packed & ((1 << 48) - 1),
            },
            rest,
        )
    }
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Report {
    pub files: Vec<String>,
    /// Whether the data was written: not after a dry run, nor by default after a fault.
    pub imported: bool,
    /// Subscribers without a fault.
    pub subscribers: u64,
    /// Documents without a fault that belong to no subscriber.
    pub other_documents: u64,
    /// Subscribers whose stored SQN was higher than the file's, and stayed.
    pub sqns_kept: u64,
    /// Stored subscribers that the input does not name.
    #[serde(default)]
    pub lacking_subscribers: u64,
    /// Whether those were removed.
    #[serde(default)]
    pub pruned: bool,
    pub fault_count: u64,
    pub faults: Vec<Fault>,
    /// What was mended or left out.
    pub notes: Vec<String>,
    #[serde(skip)]
    pub(super) mends: Notes,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Fault {
    pub file: String,
    pub line: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub column: Option<usize>,
    pub cause: String,
}

impl Report {
    /// Gives the file's number for a [`Place`].
    pub fn add_file(&mut self, name: &str) -> io::Result<u16> {
        let number = u16::try_from(self.files.len()).map_err(io::Error::other)?;
        self.files.push(name.to_owned());
        Ok(number)
    }

    pub fn fault(&mut self, place: Place, column: Option<usize>, cause: &str) {
        self.fault_count += 1;
        if self.faults.len() < FAULTS_MAX {
            self.faults.push(Fault {
                file: self.files[usize::from(place.file)].clone(),
                line: place.line,
                column,
                cause: hide_secrets(cause),
            });
        }
    }

    pub fn note(&mut self, note: &str) {
        let note = hide_secrets(note);
        if self.notes.contains(&note) {
            return;
        }
        match self.notes.len() {
            ..NOTES_MAX => self.notes.push(note),
            _ => self.mends.add("further notes", note),
        }
    }

    /// Notes one more case of `what`.
    pub fn mend(&mut self, what: &'static str, case: impl fmt::Display) {
        self.mends.add(what, case);
    }

    pub(super) fn finish(mut self) -> Self {
        self.notes.extend(self.mends.lines());
        self.faults
            .sort_by(|a, b| (&a.file, a.line).cmp(&(&b.file, b.line)));
        self
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}: line {}", self.file, self.line)?;
        if let Some(column) = self.column {
            write!(f, ", column {column}")?;
        }
        write!(f, ": {}", self.cause)
    }
}
