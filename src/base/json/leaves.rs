//! Counts the leaves of JSON text before it is parsed.

use super::scan::string_end;

/// Whether `text` has more than `most` scalars and empty containers. On text that is no JSON the
/// answer means nothing.
pub fn has_more_leaves(text: &[u8], most: usize) -> bool {
    // A tree has one leaf, and one more for each comma between siblings.
    let mut leaves = 1;
    let mut at = 0;
    while leaves <= most
        && let Some(found) = memchr::memchr2(b',', b'"', &text[at..])
    {
        at += found;
        if text[at] == b'"' {
            at = string_end(text, at).0;
        } else {
            leaves += 1;
            at += 1;
        }
    }
    leaves > most
}
