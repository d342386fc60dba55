//! Header blocks to fields (RFC 7541 §6).

use super::table::Table;
use super::{DecodeError, Field, Kind, TABLE_BYTES, huffman};

/// Scratch space beyond this is given back after the block that needed it.
const SCRATCH_KEPT_BYTES: usize = 4096;
/// Bounds what a connection keeps of its last path and its last token.
const REMEMBERED_PATH_BYTES: usize = 1024;
const REMEMBERED_TOKEN_BYTES: usize = 4096;

/// The decoding side of one connection.
#[derive(Default)]
pub struct Decoder {
    table: Table,
    name_scratch: Vec<u8>,
    values: Values,
}

/// Where Huffman-coded values are decoded to.
#[derive(Default)]
struct Values {
    scratch: Vec<u8>,
    /// For paths only: other values may be secrets, whose shared prefixes timing must not reveal.
    paths: huffman::PrefixDecoder,
    token: LastToken,
}

/// nghttp2 never indexes `authorization`, so the same long token comes with every request.
#[derive(Default)]
struct LastToken {
    coded: Vec<u8>,
    decoded: Vec<u8>,
}

impl LastToken {
    fn decode(&mut self, coded: &[u8], scratch: &mut Vec<u8>) -> Result<&[u8], DecodeError> {
        // Without an early exit, so that the time tells nothing of where two tokens differ.
        let difference = |sum, (a, b): (&u8, &u8)| sum | (a ^ b);
        if coded.len() != self.coded.len() || coded.iter().zip(&self.coded).fold(0, difference) != 0
        {
            huffman::decode(coded, scratch)?.clone_into(&mut self.decoded);
            coded.clone_into(&mut self.coded);
        }
        Ok(&self.decoded)
    }
}

impl Values {
    /// Reads the value of the field called `name`.
    #[inline]
    fn field<'a, 'b: 'a>(
        &'a mut self,
        (name, name_kind): (&'a [u8], Kind),
        input: &mut &'b [u8],
    ) -> Result<Field<'a>, DecodeError> {
        let value = string(input, |coded| match name {
            b":path" if coded.len() <= REMEMBERED_PATH_BYTES => self.paths.decode(coded),
            b"authorization" if coded.len() <= REMEMBERED_TOKEN_BYTES => {
                self.token.decode(coded, &mut self.scratch)
            }
            _ => huffman::decode(coded, &mut self.scratch),
        })?;
        Ok(Field {
            name,
            value,
            kind: Kind::of(name, name_kind, value),
        })
    }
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
        for scratch in [&mut self.name_scratch, &mut self.values.scratch] {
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
            0 => new_name(input, &mut self.name_scratch)?,
            index => self.table.name(index)?,
        };
        self.values.field(name, input)
    }

    fn indexed_literal<'a, 'b: 'a>(
        &'a mut self,
        input: &mut &'b [u8],
    ) -> Result<Field<'a>, DecodeError> {
        let (name, name_kind) = match integer(input, 6)? {
            0 => new_name(input, &mut self.name_scratch)?,
            index => {
                // A copy, because the insertion may evict the entry that lends its name.
                let (name, kind) = self.table.name(index)?;
                name.clone_into(&mut self.name_scratch);
                (self.name_scratch.as_slice(), kind)
            }
        };
        let field = self.values.field((name, name_kind), input)?;
        self.table.insert(field, name_kind);
        Ok(field)
    }
}

fn new_name<'a, 'b: 'a>(
    input: &mut &'b [u8],
    scratch: &'a mut Vec<u8>,
) -> Result<(&'a [u8], Kind), DecodeError> {
    let name = string(input, |coded| huffman::decode(coded, scratch))?;
    Ok((name, Kind::of_name(name)))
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
#[inline]
fn string<'a, 'b: 'a>(
    input: &mut &'b [u8],
    decode_huffman: impl FnOnce(&[u8]) -> Result<&'a [u8], DecodeError>,
) -> Result<&'a [u8], DecodeError> {
    let is_huffman = matches!(input, [0x80..=0xff, ..]);
    let len = integer(input, 7)?;
    let text = input.split_off(..len).ok_or(DecodeError::Truncated)?;
    if is_huffman {
        decode_huffman(text)
    } else {
        Ok(text)
    }
}
