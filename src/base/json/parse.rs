//! Strict parsing of what clients send, with simd-json.

use std::cell::Cell;

use ahash::AHashSet;
use simd_json::{Buffers, ErrorType, Node};

use super::build::push_quoted;
use super::{DEPTH_CEILING, pointer};

/// A thread keeps its buffers for the next document, unless one this long has grown them.
const RETAINED_INPUT_BYTES_MAX: usize = 256 << 10;

/// Up to this many members, comparing names in pairs beats hashing them.
const PAIRWISE_MEMBERS_MAX: usize = 24;

/// Why text is not acceptable JSON. It never quotes the text, which may hold keys.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{cause} at byte {offset}")]
pub struct JsonError {
    pub cause: String,
    pub offset: usize,
}

impl From<simd_json::Error> for JsonError {
    fn from(error: simd_json::Error) -> Self {
        let cause = match error.error() {
            ErrorType::Eof => "the JSON text is empty or cut short",
            ErrorType::InvalidUtf8 => "invalid UTF-8 or an unpaired surrogate",
            ErrorType::InvalidEscape
            | ErrorType::InvalidUnicodeEscape
            | ErrorType::InvalidUnicodeCodepoint => "an invalid escape in a string",
            ErrorType::InvalidNumber | ErrorType::InvalidExponent | ErrorType::Overflow => {
                "a number that is malformed or does not fit 64 bits"
            }
            ErrorType::TrailingData => "more text after the JSON value",
            ErrorType::UnterminatedString => "a string without its closing quote",
            ErrorType::InputTooLarge => "the JSON text is too long",
            _ => "invalid JSON syntax",
        };
        Self {
            cause: cause.into(),
            offset: error.index(),
        }
    }
}

/// Makes the normalized text of a JSON document that nests at most `max_depth` containers.
pub fn normalize(text: &[u8], max_depth: usize) -> Result<String, JsonError> {
    parse(text, max_depth, |parsed| parsed.normalize())?
}

/// Parses `text` and lends the result to `visit`.
pub(crate) fn parse<R>(
    text: &[u8],
    max_depth: usize,
    visit: impl FnOnce(&Parsed) -> R,
) -> Result<R, JsonError> {
    thread_local! {
        static SCRATCH: Cell<Option<Box<Scratch>>> = const { Cell::new(None) };
    }
    let max_depth = max_depth.min(DEPTH_CEILING);
    let mut scratch = SCRATCH.take().unwrap_or_default();
    // simd-json unescapes strings in its input.
    scratch.input.clear();
    scratch.input.extend_from_slice(text);
    let mut tape = simd_json::Tape(std::mem::take(&mut scratch.nodes)).reset();
    let result = match simd_json::fill_tape(&mut scratch.input, &mut scratch.buffers, &mut tape) {
        Ok(()) => {
            let token_offsets = scratch.buffers.structural_indexes();
            Ok(visit(&Parsed {
                text,
                max_depth,
                token_offsets,
                nodes: &tape.0,
            }))
        }
        Err(error) if *error.error() == ErrorType::DepthLimitExceeded => {
            Err(too_deep(max_depth, error.index()))
        }
        Err(error) => Err(error.into()),
    };
    scratch.nodes = tape.reset().0;
    if text.len() <= RETAINED_INPUT_BYTES_MAX {
        SCRATCH.set(Some(scratch));
    }
    result
}

#[derive(Default)]
struct Scratch {
    input: Vec<u8>,
    buffers: Buffers,
    nodes: Vec<Node<'static>>,
}

fn too_deep(max_depth: usize, offset: usize) -> JsonError {
    JsonError {
        cause: format!("JSON nested deeper than {max_depth} levels"),
        offset,
    }
}

/// A document whose syntax is valid. Depth and duplicates are checked by [`Self::normalize`].
pub(crate) struct Parsed<'a> {
    text: &'a [u8],
    max_depth: usize,
    /// Where each scalar, bracket, comma and colon starts.
    token_offsets: &'a [u32],
    nodes: &'a [Node<'a>],
}

impl<'a> Parsed<'a> {
    pub fn tape(&self) -> Tape<'a> {
        Tape(self.nodes)
    }

    pub fn normalize(&self) -> Result<String, JsonError> {
        let text = simdutf8::compat::from_utf8(self.text).map_err(|error| JsonError {
            cause: "invalid UTF-8".into(),
            offset: error.valid_up_to(),
        })?;
        let has_escapes = memchr::memchr(b'\\', self.text).is_some();
        let duplicate = self.first_duplicate();
        if !has_escapes && duplicate.is_none() && self.is_surely_minified_and_shallow() {
            return Ok(text.into());
        }
        let mut out = String::with_capacity(text.len());
        // Text that is already normal is copied in runs, of which this one is pending.
        let mut run_start = self
            .token_offsets
            .first()
            .map_or(0, |&offset| offset as usize);
        let mut next_node = 0;
        let mut depth = 0;
        for (token, &start) in self.token_offsets.iter().enumerate() {
            let start = start as usize;
            let next = self
                .token_offsets
                .get(token + 1)
                .map_or(text.len(), |&at| at as usize);
            match self.text[start] {
                b',' | b':' => {}
                b'}' | b']' => depth -= 1,
                b'{' | b'[' if depth == self.max_depth => return Err(too_deep(depth, start)),
                b'{' | b'[' => (depth, next_node) = (depth + 1, next_node + 1),
                _ if duplicate == Some(next_node) => {
                    return Err(JsonError {
                        cause: "a duplicate member".into(),
                        offset: start,
                    });
                }
                _ => {
                    if has_escapes
                        && let Node::String(string) = self.nodes[next_node]
                        && self.text[start..next].contains(&b'\\')
                    {
                        out.push_str(&text[run_start..start]);
                        push_quoted(&mut out, string);
                        run_start = next;
                    }
                    next_node += 1;
                }
            }
            if self.text[next - 1] <= b' ' {
                out.push_str(text[run_start..next].trim_ascii_end());
                run_start = next;
            }
        }
        out.push_str(&text[run_start..]);
        Ok(out)
    }

    /// Most clients send such text, and this look takes a fifth of the time of walking its tokens.
    fn is_surely_minified_and_shallow(&self) -> bool {
        let is_container = |node: &&Node| matches!(node, Node::Object { .. } | Node::Array { .. });
        self.text
            .iter()
            .fold(u8::MAX, |lowest, &byte| lowest.min(byte))
            > b' '
            && self.nodes.iter().filter(is_container).count() <= self.max_depth
    }

    /// The node of a member name that its object already has.
    fn first_duplicate(&self) -> Option<usize> {
        let mut earlier = [""; PAIRWISE_MEMBERS_MAX];
        for (at, node) in self.nodes.iter().enumerate() {
            let &Node::Object { len: len @ 2.., .. } = node else {
                continue;
            };
            let mut members = Tape(&self.nodes[at..]).members();
            let repeated = if len <= PAIRWISE_MEMBERS_MAX {
                let mut seen = 0;
                members.find(|&(name, _)| {
                    earlier[seen] = name;
                    seen += 1;
                    earlier[..seen - 1].contains(&name)
                })
            } else {
                let mut seen = AHashSet::with_capacity(len);
                members.find(|&(name, _)| !seen.insert(name))
            };
            if let Some((_, value)) = repeated {
                return Some(self.nodes.len() - value.0.len() - 1);
            }
        }
        None
    }
}

/// A parsed value: its node, and all that follow it. Skipping a child takes constant time.
#[derive(Clone, Copy)]
pub(crate) struct Tape<'a>(&'a [Node<'a>]);

impl<'a> Tape<'a> {
    pub fn new(nodes: &'a [Node<'a>]) -> Self {
        Self(nodes)
    }

    /// How many nodes after this value's own that of `inner` comes.
    pub fn distance_to(self, inner: Tape) -> usize {
        self.0.len() - inner.0.len()
    }

    /// The JSON Pointer from this value to one inside it.
    pub fn pointer_to(mut self, inner: Tape) -> String {
        let holds_inner = |child: Tape| child.distance_to(inner) < child.nodes().len();
        let mut path = String::new();
        while self.distance_to(inner) > 0 {
            if let Some((name, member)) = self.members().find(|&(_, value)| holds_inner(value)) {
                pointer::push(&mut path, name);
                self = member;
            } else {
                let mut items = self.items().enumerate();
                let Some((index, item)) = items.find(|&(_, item)| holds_inner(item)) else {
                    break;
                };
                pointer::push(&mut path, itoa::Buffer::new().format(index));
                self = item;
            }
        }
        path
    }

    pub fn node(self) -> Node<'a> {
        self.0[0]
    }

    /// The nodes of this value alone.
    fn nodes(self) -> &'a [Node<'a>] {
        match self.node() {
            Node::Object { count, .. } | Node::Array { count, .. } => &self.0[..=count],
            _ => &self.0[..1],
        }
    }

    fn following(self) -> Self {
        Self(&self.0[self.nodes().len()..])
    }

    pub fn items(self) -> impl Iterator<Item = Tape<'a>> {
        let len = if let Node::Array { len, .. } = self.node() {
            len
        } else {
            0
        };
        let mut next = Self(&self.0[1..]);
        (0..len).map(move |_| {
            let item = next;
            next = item.following();
            item
        })
    }

    pub fn members(self) -> impl Iterator<Item = (&'a str, Tape<'a>)> {
        let len = if let Node::Object { len, .. } = self.node() {
            len
        } else {
            0
        };
        let mut next = Self(&self.0[1..]);
        (0..len).map_while(move |_| {
            let Node::String(name) = next.node() else {
                return None;
            };
            let value = Self(&next.0[1..]);
            next = value.following();
            Some((name, value))
        })
    }
}
