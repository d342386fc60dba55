//! Header blocks to fields (RFC 7541 §6).

use super::table::Table;
use super::{DecodeError, Field, Kind, TABLE_BYTES, huffman};

/// Scratch space beyond this is given back after the block that needed it.
const SCRATCH_KEPT_BYTES: usize = 4096;

/// The decoding side of one connection.
#[derive(Default)]
pub struct Decoder {
    table: Table,
    name_scratch: Vec<u8>,
    value_scratch: Vec<u8>,
}

impl Decoder {
    /// Hands each field of a whole header block to `visit`.
    #[inline]
    pub fn decode(
        &mut self,
        mut block: &[u8],
        mut visit: impl FnMut(Field<'_>),
    ) -> Result<(), DecodeError> {
        let input = &mut block;
        while let [0x20..=0x3f, ..] = input {
            match integer(input, 5)? {
                size @ ..=TABLE_BYTES => self.table.resize(size),
                _ => return Err(DecodeError::TableSize),
            }
        }
        while let Some(&first) = input.first() {
            let field = match first {
                0x80.. => self.table.get(integer(input, 7)?)?,
                0x40.. => self.indexed_literal(input)?,
                0x20.. => return Err(DecodeError::TableSize),
                _ => self.unindexed_literal(input)?,
            };
            visit(field);
        }
        for scratch in [&mut self.name_scratch, &mut self.value_scratch] {
            if scratch.capacity() > SCRATCH_KEPT_BYTES {
                *scratch = Vec::new();
            }
        }
        Ok(())
    }

    fn unindexed_literal<'a, 'b: 'a>(
        &'a mut self,
        input: &mut &'b [u8],
    ) -> Result<Field<'a>, DecodeError> {
        let name = match integer(input, 4)? {
            0 => string(input, &mut self.name_scratch)?,
            index => self.table.get(index)?.name,
        };
        let value = string(input, &mut self.value_scratch)?;
        Ok(Field {
            name,
            value,
            kind: Kind::of(name, value),
        })
    }

    fn indexed_literal<'a, 'b: 'a>(
        &'a mut self,
        input: &mut &'b [u8],
    ) -> Result<Field<'a>, DecodeError> {
        let name = match integer(input, 6)? {
            0 => string(input, &mut self.name_scratch)?,
            index => {
                // A copy, because the insertion may evict the entry that lends its name.
                self.name_scratch.clear();
                self.name_scratch
                    .extend_from_slice(self.table.get(index)?.name);
                &self.name_scratch
            }
        };
        let value = string(input, &mut self.value_scratch)?;
        let field = Field {
            name,
            value,
            kind: Kind::of(name, value),
        };
        self.table.insert(field);
        Ok(field)
    }
}

/// RFC 7541 §5.1.
#[inline]
fn integer(input: &mut &[u8], prefix_bits: u32) -> Result<usize, DecodeError> {
    let mut next = || {
        input
            .split_off_first()
            .map(|&byte| usize::from(byte))
            .ok_or(DecodeError::Truncated)
    };
    let prefix_max = (1 << prefix_bits) - 1;
    let mut value = next()? & prefix_max;
    if value < prefix_max {
        return Ok(value);
    }
    for shift in [0, 7, 14, 21] {
        let byte = next()?;
        value += (byte & 0x7f) << shift;
        if byte < 0x80 {
            return Ok(value);
        }
    }
    Err(DecodeError::IntegerOverflow)
}

/// RFC 7541 §5.2.
fn string<'a, 'b: 'a>(
    input: &mut &'b [u8],
    scratch: &'a mut Vec<u8>,
) -> Result<&'a [u8], DecodeError> {
    let is_huffman = matches!(input, [0x80..=0xff, ..]);
    let len = integer(input, 7)?;
    let text = input.split_off(..len).ok_or(DecodeError::Truncated)?;
    if is_huffman {
        huffman::decode(text, scratch)
    } else {
        Ok(text)
    }
}
