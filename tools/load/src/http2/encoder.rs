//! Request headers to HPACK (RFC 7541), coded as nghttp2 does it so that the server has its usual
//! work: the path is a Huffman-coded literal, and fields that repeat go into the dynamic table.

use crate::{Header, Target};

const TABLE_BYTES: usize = 4096;
const ENTRY_OVERHEAD_BYTES: usize = 32;
const FIRST_DYNAMIC_INDEX: usize = 62;
const PATH_INDEX: usize = 4;
const CONTENT_LENGTH_INDEX: usize = 28;
/// The entries of the static table that requests use (Appendix A).
const STATIC_FIELDS: [(&str, &str, usize); 9] = [
    (":authority", "", 1),
    (":method", "GET", 2),
    (":method", "POST", 3),
    (":scheme", "http", 6),
    (":scheme", "https", 7),
    ("accept", "", 19),
    ("authorization", "", 23),
    ("content-type", "", 31),
    ("user-agent", "", 58),
];

/// Names the headers that a kind of request always has.
#[derive(Clone, Copy)]
pub struct Block(usize);

struct Field {
    header: Header,
    /// A literal that leaves the table alone, or an index of the static table.
    plain: Vec<u8>,
    /// A literal that adds the field to the table, if it is to go there.
    inserting: Option<Vec<u8>>,
    /// How many entries went into the table before this one.
    position: Option<usize>,
}

/// Entries are never evicted: what does not fit stays a literal.
pub struct Encoder {
    origin: [Header; 2],
    prefix: String,
    fields: Vec<Field>,
    /// Indexes into `fields`, the pseudo-headers first.
    blocks: Vec<Vec<usize>>,
    entries: usize,
    capacity_bytes: usize,
    used_bytes: usize,
    resized: bool,
    scratch: Vec<u8>,
}

impl Encoder {
    pub fn new(target: &Target) -> Self {
        let scheme = if target.tls.is_some() {
            "https"
        } else {
            "http"
        };
        Self {
            origin: [
                Header::new(":scheme", scheme),
                Header::new(":authority", &target.authority),
            ],
            prefix: target.prefix.clone(),
            fields: Vec::new(),
            blocks: Vec::new(),
            entries: 0,
            capacity_bytes: TABLE_BYTES,
            used_bytes: 0,
            resized: false,
            scratch: Vec::new(),
        }
    }

    /// Follows the server's SETTINGS_HEADER_TABLE_SIZE.
    pub fn limit_table(&mut self, limit_bytes: usize) {
        if limit_bytes < self.capacity_bytes {
            self.fields
                .iter_mut()
                .for_each(|field| field.position = None);
            self.entries = 0;
            self.used_bytes = 0;
            self.capacity_bytes = limit_bytes;
            self.resized = true;
        }
    }

    pub fn prepare(&mut self, method: &str, headers: &[Header]) -> Block {
        let headers = [&[Header::new(":method", method)][..], &self.origin, headers].concat();
        let block = headers
            .into_iter()
            .map(|header| self.field(header))
            .collect();
        self.blocks.push(block);
        Block(self.blocks.len() - 1)
    }

    fn field(&mut self, header: Header) -> usize {
        if let Some(known) = self.fields.iter().position(|field| field.header == header) {
            return known;
        }
        let mut named = STATIC_FIELDS
            .iter()
            .filter(|(name, ..)| *name == header.name);
        let name_index = named.clone().next().map_or(0, |&(.., index)| index);
        let literal = |pattern, prefix_bits| {
            let mut out = Vec::new();
            integer(name_index, pattern, prefix_bits, &mut out);
            if name_index == 0 {
                string(header.name.as_bytes(), &mut out);
            }
            string(header.value.as_bytes(), &mut out);
            out
        };
        let (plain, inserting) = match named.find(|(_, value, _)| *value == header.value) {
            Some(&(.., index)) => (vec![0x80 | index as u8], None),
            None if header.indexed => (literal(0x00, 4), Some(literal(0x40, 6))),
            None => (literal(0x10, 4), None),
        };
        self.fields.push(Field {
            header,
            plain,
            inserting,
            position: None,
        });
        self.fields.len() - 1
    }

    pub fn encode(
        &mut self,
        block: Block,
        path: &[u8],
        body_len: Option<usize>,
        out: &mut Vec<u8>,
    ) {
        if std::mem::take(&mut self.resized) {
            // Going through zero empties the server's copy of the table (§4.2).
            integer(0, 0x20, 5, out);
            integer(self.capacity_bytes, 0x20, 5, out);
        }
        integer(PATH_INDEX, 0x00, 4, out);
        self.scratch.clear();
        self.scratch.extend_from_slice(self.prefix.as_bytes());
        self.scratch.extend_from_slice(path);
        string(&self.scratch, out);
        for &index in &self.blocks[block.0] {
            let field = &mut self.fields[index];
            let entry_bytes =
                field.header.name.len() + field.header.value.len() + ENTRY_OVERHEAD_BYTES;
            match (field.position, &field.inserting) {
                (Some(position), _) => integer(
                    FIRST_DYNAMIC_INDEX + self.entries - 1 - position,
                    0x80,
                    7,
                    out,
                ),
                (None, Some(inserting)) if self.used_bytes + entry_bytes <= self.capacity_bytes => {
                    out.extend_from_slice(inserting);
                    field.position = Some(self.entries);
                    self.entries += 1;
                    self.used_bytes += entry_bytes;
                }
                (None, _) => out.extend_from_slice(&field.plain),
            }
        }
        if let Some(len) = body_len {
            integer(CONTENT_LENGTH_INDEX, 0x00, 4, out);
            string(itoa::Buffer::new().format(len).as_bytes(), out);
        }
    }
}

/// Huffman-coded if that is shorter (§5.2).
fn string(text: &[u8], out: &mut Vec<u8>) {
    let start = out.len();
    let coded = httlib_huffman::encode(text, out).is_ok() && out.len() - start < text.len();
    if !coded {
        out.truncate(start);
        out.extend_from_slice(text);
    }
    // The length is known only now, and is moved in front.
    let end = out.len();
    integer(end - start, if coded { 0x80 } else { 0x00 }, 7, out);
    let length_bytes = out.len() - end;
    out[start..].rotate_right(length_bytes);
}

/// §5.1.
fn integer(value: usize, pattern: u8, prefix_bits: u32, out: &mut Vec<u8>) {
    let prefix_max = (1 << prefix_bits) - 1;
    out.push(pattern | value.min(prefix_max) as u8);
    let mut rest = value.checked_sub(prefix_max);
    while let Some(bits) = rest {
        rest = Some(bits >> 7).filter(|higher| *higher > 0);
        out.push(bits as u8 & 0x7f | u8::from(rest.is_some()) << 7);
    }
}
