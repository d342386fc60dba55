//! JSON as it is stored: read, filtered and patched in place, without building a tree.
//!
//! A stored document is *normalized* text: valid, minified, free of duplicate members and with
//! canonical string escapes. Member order and the spelling of numbers are kept. [`normalize`]
//! makes such text from what a client sent; everything else here reads and returns it.
//!
//! It may use no other module.

mod block;
mod build;
mod cursor;
mod diff;
mod fields;
mod leaves;
mod member_map;
mod merge;
mod parse;
mod patch;
pub(crate) mod pointer;
mod scan;
#[cfg(test)]
mod tests;

pub(crate) use build::push_quoted;
pub use build::{Array, Object, quote};
pub use cursor::Json;
pub use diff::{Difference, diff};
pub use fields::select_fields;
pub use leaves::has_more_leaves;
pub use merge::merge_patch;
pub use parse::{JsonError, normalize};
pub(crate) use parse::{Tape, parse};
pub use patch::{PatchError, PatchErrorKind, PatchRules, apply_patch, apply_patch_discarding};

/// No document nests deeper than this, whatever limit is asked for. It bounds all recursion.
pub const DEPTH_CEILING: usize = 256;
