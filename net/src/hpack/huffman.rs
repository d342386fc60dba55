//! Decoding of the Huffman code of RFC 7541 Appendix B.
//!
//! The code is canonical, so the code lengths determine it and every table is derived from them.

use super::DecodeError;

const EOS: usize = 256;
const CODE_BITS_MAX: usize = 30;
/// Two of the 5- and 6-bit codes that make up most of a URI fit in one look-up.
const WINDOW_BITS: usize = 12;
/// Paths differ from their UE on, which about this many rounds reach.
const MARKS_MAX: usize = 7;
/// A round takes as many steps as one [`peek`] has windows, and each step stores two bytes.
const ROUND_STEPS: usize = 4;
const ROUND_BYTES: usize = 2 * ROUND_STEPS;

/// Bits in the code of each byte, then of EOS.
const CODE_BITS: [u8; EOS + 1] = [
    13, 23, 28, 28, 28, 28, 28, 28, 28, 24, 30, 28, 28, 30, 28, 28, 28, 28, 28, 28, 28, 28, 30, 28,
    28, 28, 28, 28, 28, 28, 28, 28, 6, 10, 10, 12, 13, 6, 8, 11, 10, 10, 8, 11, 8, 6, 6, 6, 5, 5,
    5, 6, 6, 6, 6, 6, 6, 6, 7, 8, 15, 6, 12, 10, 13, 6, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7,
    7, 7, 7, 7, 7, 7, 7, 7, 8, 7, 8, 13, 19, 13, 14, 6, 15, 5, 6, 5, 6, 5, 6, 6, 6, 5, 7, 7, 6, 6,
    6, 5, 6, 7, 6, 5, 5, 6, 7, 7, 7, 7, 7, 15, 11, 14, 13, 28, 20, 22, 20, 20, 22, 22, 22, 23, 22,
    23, 23, 23, 23, 23, 24, 23, 24, 24, 22, 23, 24, 23, 23, 23, 23, 21, 22, 23, 22, 23, 23, 24, 22,
    21, 20, 22, 22, 23, 23, 21, 23, 22, 22, 24, 21, 22, 23, 23, 21, 21, 22, 21, 23, 22, 23, 23, 20,
    22, 22, 22, 23, 22, 22, 23, 26, 26, 20, 19, 22, 23, 22, 25, 26, 26, 26, 27, 27, 26, 24, 25, 19,
    21, 26, 27, 27, 26, 27, 24, 21, 21, 26, 26, 28, 27, 27, 27, 20, 24, 20, 21, 22, 21, 21, 23, 22,
    22, 25, 25, 24, 24, 26, 23, 26, 27, 26, 26, 27, 27, 27, 27, 27, 28, 27, 27, 27, 27, 27, 26, 30,
];

/// Every symbol with its code in the top bits, in ascending order of code.
static CODES: [(u32, u16); EOS + 1] = {
    let mut codes = [(0, 0); EOS + 1];
    let mut next_code = 0u32;
    let mut count = 0;
    let mut bits = 1;
    while bits <= CODE_BITS_MAX {
        let mut symbol = 0;
        while symbol <= EOS {
            if CODE_BITS[symbol] as usize == bits {
                codes[count] = (next_code, symbol as u16);
                next_code = next_code.wrapping_add(1 << (32 - bits));
                count += 1;
            }
            symbol += 1;
        }
        bits += 1;
    }
    codes
};

/// The symbols that lie wholly within one window of input.
#[derive(Clone, Copy)]
#[repr(C, align(4))]
struct Step {
    bits: u8,
    /// 0 if the first code is longer than the window.
    count: u8,
    symbols: [u8; 2],
}

static STEPS: [Step; 1 << WINDOW_BITS] = {
    let mut steps = [Step {
        bits: 0,
        count: 0,
        symbols: [0; 2],
    }; 1 << WINDOW_BITS];
    let mut window = 0;
    while window < steps.len() {
        let step = &mut steps[window];
        while step.count < 2 {
            let symbol = first_symbol((window as u32) << (32 - WINDOW_BITS) << step.bits);
            if (step.bits + CODE_BITS[symbol]) as usize > WINDOW_BITS {
                break;
            }
            step.symbols[step.count as usize] = symbol as u8;
            step.count += 1;
            step.bits += CODE_BITS[symbol];
        }
        window += 1;
    }
    steps
};

/// The symbol whose code begins `bits`, by binary search.
const fn first_symbol(bits: u32) -> usize {
    let mut low = 0;
    let mut high = CODES.len();
    while high - low > 1 {
        let middle = (low + high) / 2;
        if CODES[middle].0 <= bits {
            low = middle;
        } else {
            high = middle;
        }
    }
    CODES[low].1 as usize
}

/// At least 57 bits of `input` from bit `position`, in the top bits. Past the end they are ones.
#[inline]
fn peek(input: &[u8], position: usize) -> u64 {
    let rest = &input[position / 8..];
    let word = match (rest.first_chunk(), input.last_chunk()) {
        (Some(chunk), _) => u64::from_be_bytes(*chunk),
        (None, Some(last)) => {
            !(!u64::from_be_bytes(*last)).unbounded_shl(64 - 8 * rest.len() as u32)
        }
        (None, None) => rest
            .iter()
            .rfold(u64::MAX, |word, &byte| word >> 8 | u64::from(byte) << 56),
    };
    word << (position % 8)
}

/// A boundary between two codes.
#[derive(Clone, Copy, Default)]
struct Mark {
    /// Bits of input before it.
    position: usize,
    /// Bytes of output before it.
    written: usize,
}

/// Decodes strings that begin much like the one before, as the paths of one client do. The
/// shared beginning is not decoded again.
#[derive(Default)]
pub struct PrefixDecoder {
    input: Vec<u8>,
    output: Vec<u8>,
    marks: Vec<Mark>,
}

impl PrefixDecoder {
    pub fn decode(&mut self, input: &[u8]) -> Result<&[u8], DecodeError> {
        let words = input
            .as_chunks::<4>()
            .0
            .iter()
            .zip(self.input.as_chunks::<4>().0);
        let shared_bits = 32 * words.take_while(|(new, old)| new == old).count();
        let is_shared = |mark: &&Mark| mark.position <= shared_bits;
        let shared_marks = self.marks.iter().take_while(is_shared).count();
        self.marks.truncate(shared_marks);
        input.clone_into(&mut self.input);
        let from = self.marks.last().copied().unwrap_or_default();
        decode_from(from, input, &mut self.output, |mark| {
            if self.marks.len() < MARKS_MAX {
                self.marks.push(mark);
            }
        })
    }
}

/// Decodes `input` into the front of `scratch`, which grows as needed.
pub fn decode<'a>(input: &[u8], scratch: &'a mut Vec<u8>) -> Result<&'a [u8], DecodeError> {
    decode_from(Mark::default(), input, scratch, |_| {})
}

/// `scratch` already holds the output before `from`. Some later boundaries go to `passed`.
#[inline]
fn decode_from<'a>(
    from: Mark,
    input: &[u8],
    scratch: &'a mut Vec<u8>,
    mut passed: impl FnMut(Mark),
) -> Result<&'a [u8], DecodeError> {
    let end = input.len() * 8;
    // The shortest code has 5 bits.
    let room = end / 5 + ROUND_BYTES + 1;
    if scratch.len() < room {
        scratch.resize(room, 0);
    }
    let output = scratch.as_mut_slice();
    let Mark {
        mut position,
        mut written,
    } = from;
    loop {
        let mut word = peek(input, position);
        // Padding is the start of EOS.
        if end - position < 8 && word >> 56 == 0xff {
            return Ok(&output[..written]);
        }
        let start = position;
        let round = &mut output[written..][..=ROUND_BYTES];
        let mut count = 0;
        for _ in 0..ROUND_STEPS {
            let step = &STEPS[(word >> (64 - WINDOW_BITS)) as usize];
            // The remainder changes nothing, and spares a bounds check.
            round[count % ROUND_BYTES..][..2].copy_from_slice(&step.symbols);
            count += usize::from(step.count);
            position += usize::from(step.bits);
            word <<= step.bits;
        }
        written += count;
        if position > end {
            return Err(DecodeError::Huffman);
        }
        if position > start {
            passed(Mark { position, written });
            continue;
        }
        // No step applies, so the code is a long one.
        let symbol = first_symbol((word >> 32) as u32);
        position += usize::from(CODE_BITS[symbol]);
        if symbol == EOS || position > end {
            return Err(DecodeError::Huffman);
        }
        output[written] = symbol as u8;
        written += 1;
    }
}
