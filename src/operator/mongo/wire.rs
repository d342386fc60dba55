//! MongoDB's wire protocol, without I/O: OP_MSG, and the OP_QUERY with which a driver greets.
//!
//! A command comes out, and a reply goes in, as Extended JSON.

use bson::RawDocument;

use super::error::{Code, Error};
use crate::base::json::{Json, push_quoted, quote};
use crate::operator::open5gs::extended::{self, Typed};

/// Drivers learn these two in the handshake, and split their batches accordingly.
pub const MESSAGE_BYTES_MAX: usize = 8 << 20;
pub const BSON_BYTES_MAX: usize = 4 << 20;
const HEADER_BYTES: usize = 16;

const OP_REPLY: i32 = 1;
const OP_QUERY: i32 = 2004;
const OP_MSG: i32 = 2013;

const MORE_TO_COME: i32 = 1 << 1;
/// A receiver must understand each of these flags that is set.
const REQUIRED_FLAGS: i32 = 0xFFFF;

pub struct Request {
    id: i32,
    is_query: bool,
    pub expects_reply: bool,
    /// With `$db`, and with each document sequence as an array.
    pub command: Result<String, Error>,
}

/// The length of the message that `input` begins with, once that is known. After an error the
/// connection is of no more use.
pub fn length(input: &[u8]) -> Result<Option<usize>, String> {
    let Some(length) = Input(input).int32() else {
        return Ok(None);
    };
    match usize::try_from(length) {
        Ok(length @ HEADER_BYTES..=MESSAGE_BYTES_MAX) => Ok(Some(length)),
        _ => Err(format!(
            "the message is not MongoDB's, or is larger than {MESSAGE_BYTES_MAX} bytes"
        )),
    }
}

impl Request {
    /// Fails for a whole `message` to which no reply would be understood.
    pub fn parse(message: &[u8]) -> Result<Self, String> {
        let mut input = Input(message);
        let [_, Some(id), _, Some(opcode), Some(flags)] = [(); 5].map(|()| input.int32()) else {
            return Err(CUT_SHORT.into());
        };
        let command = match opcode {
            OP_QUERY => input.query(),
            OP_MSG if flags & REQUIRED_FLAGS & !MORE_TO_COME == 0 => input.sections(),
            OP_MSG => Err("checksums and unknown flags are not supported".into()),
            _ => return Err(format!("the opcode {opcode} is not supported")),
        };
        Ok(Self {
            id,
            is_query: opcode == OP_QUERY,
            expects_reply: opcode == OP_QUERY || flags & MORE_TO_COME == 0,
            command: command.map_err(|cause| Code::InvalidBSON.because(cause)),
        })
    }

    /// Appends the message that answers with `reply`.
    pub fn answer(&self, reply: &str, out: &mut Vec<u8>) {
        let start = out.len();
        let opcode = if self.is_query { OP_REPLY } else { OP_MSG };
        for field in [0, 0, self.id, opcode, 0] {
            out.extend(field.to_le_bytes());
        }
        match self.is_query {
            // No cursor, and one document from its start.
            true => out.extend([0, 0, 0, 1].into_iter().flat_map(i32::to_le_bytes)),
            false => out.push(0),
        }
        match bson::serialize_to_vec(&Typed(Json::new(reply))) {
            Ok(document) => out.extend(document),
            Err(_) => {
                out.truncate(start);
                let error = Code::InternalError.because("a stored document does not fit BSON");
                return self.answer(&error.reply(), out);
            }
        }
        let length = (out.len() - start) as i32;
        out[start..start + 4].copy_from_slice(&length.to_le_bytes());
    }
}

const CUT_SHORT: &str = "the message is cut short";

#[derive(Clone, Copy)]
struct Input<'m>(&'m [u8]);

impl<'m> Input<'m> {
    fn int32(&mut self) -> Option<i32> {
        let bytes = self.0.split_off(..4)?;
        Some(i32::from_le_bytes(*bytes.first_chunk()?))
    }

    /// Takes something that begins with its own length.
    fn sized(&mut self) -> Result<&'m [u8], String> {
        let length = Input(self.0)
            .int32()
            .and_then(|length| length.try_into().ok());
        let bytes = length.and_then(|length: usize| self.0.split_off(..length));
        Ok(bytes.ok_or(CUT_SHORT)?)
    }

    fn name(&mut self) -> Result<&'m str, String> {
        let end = memchr::memchr(0, self.0).ok_or(CUT_SHORT)?;
        let name = str::from_utf8(&self.0[..end]).map_err(|_| "a name is not UTF-8")?;
        self.0 = &self.0[end + 1..];
        Ok(name)
    }

    fn document(&mut self, out: &mut String) -> Result<(), String> {
        let document = RawDocument::from_bytes(self.sized()?);
        extended::from_bson(document.map_err(|_| "the BSON is malformed")?, out)
    }

    fn query(mut self) -> Result<String, String> {
        let database = self.name()?.strip_suffix(".$cmd");
        let database = database.ok_or("OP_QUERY is supported only for commands")?;
        // How many documents to skip and to return.
        self.0.split_off(..8).ok_or(CUT_SHORT)?;
        let mut command = String::new();
        self.document(&mut command)?;
        let command = Json::new(&command);
        let command = command.get("$query").unwrap_or(command);
        Ok(command.with("$db", &quote(database)))
    }

    fn sections(mut self) -> Result<String, String> {
        let mut command = String::with_capacity(self.0.len() * 2);
        let mut sequences = String::new();
        while let Some(kind) = self.0.split_off_first() {
            match kind {
                0 if command.is_empty() => self.document(&mut command)?,
                1 => {
                    let mut section = Input(self.sized()?);
                    section.int32().ok_or(CUT_SHORT)?;
                    sequences.push(',');
                    push_quoted(&mut sequences, section.name()?);
                    sequences.push_str(":[");
                    while !section.0.is_empty() {
                        sequences.extend((!sequences.ends_with('[')).then_some(','));
                        section.document(&mut sequences)?;
                    }
                    sequences.push(']');
                }
                _ => return Err("the message has a second body or an unknown section".into()),
            }
        }
        if command.len() <= "{}".len() {
            return Err("the message has no command".into());
        }
        command.insert_str(command.len() - 1, &sequences);
        Ok(command)
    }
}
