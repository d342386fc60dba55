//! HPACK header compression (RFC 7541).

mod decoder;
mod encoder;
mod field;
pub mod huffman;
mod table;

pub use decoder::Decoder;
pub use encoder::Encoder;
pub(crate) use encoder::unindexed;
pub use field::{Field, Kind};

/// The protocol's default size of a dynamic table, and the most that we use in either direction.
const TABLE_BYTES: usize = 4096;
/// What an entry costs beyond its name and value (RFC 7541 §4.1).
pub(crate) const ENTRY_OVERHEAD_BYTES: usize = 32;

/// A header block that cannot be decoded. The connection cannot go on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    #[error("the header block ends inside a field")]
    Truncated,
    #[error("an integer is too large")]
    IntegerOverflow,
    #[error("an index names no table entry")]
    UnknownIndex,
    #[error("a Huffman string has bad padding or holds EOS")]
    Huffman,
    #[error("a table size update is too large or follows a field")]
    TableSize,
}
