//! Paths and bodies that differ from one request to the next.

use std::sync::Arc;

/// What one run of a flow is about.
#[derive(Clone, Copy, Debug, Default)]
pub struct Draw {
    /// The number of the subscriber or record.
    pub key: u64,
    /// Grows with each flow and from run to run, so that every write changes its document.
    pub serial: u64,
}

type Render = dyn Fn(Draw, &mut Vec<u8>) + Send + Sync;
type Placeholder = fn(Draw, &mut Vec<u8>);

const PLACEHOLDERS: [(&str, Placeholder); 4] = [
    ("$key", |draw, out| decimal(draw.key, out)),
    ("$hash", |draw, out| hex(scatter(draw.key), 16, out)),
    ("$serial", |draw, out| hex(draw.serial, 12, out)),
    ("$micros", |draw, out| {
        padded(draw.serial % 1_000_000, 6, out)
    }),
];

/// Bytes that depend on a [`Draw`].
#[derive(Clone)]
pub struct Text(Arc<Render>);

impl Text {
    pub fn computed(render: impl Fn(Draw, &mut Vec<u8>) + Send + Sync + 'static) -> Self {
        Self(Arc::new(render))
    }

    /// `$key` is the key in ten digits, and `$hash` 16 hex digits that follow from it.
    /// `$serial` is the serial in 12 hex digits, and `$micros` its last six decimal digits.
    pub fn template(template: &str) -> Self {
        let mut pieces: Vec<(String, Placeholder)> = Vec::new();
        let mut rest = template;
        while let Some((at, name, placeholder)) = PLACEHOLDERS
            .iter()
            .filter_map(|(name, placeholder)| Some((rest.find(name)?, name, *placeholder)))
            .min_by_key(|(at, ..)| *at)
        {
            pieces.push((rest[..at].into(), placeholder));
            rest = &rest[at + name.len()..];
        }
        let tail = rest.to_owned();
        Self::computed(move |draw, out| {
            for (literal, placeholder) in &pieces {
                out.extend_from_slice(literal.as_bytes());
                placeholder(draw, out);
            }
            out.extend_from_slice(tail.as_bytes());
        })
    }

    pub fn append_to(&self, out: &mut Vec<u8>, draw: Draw) {
        (self.0)(draw, out);
    }

    pub fn render(&self, draw: Draw) -> Vec<u8> {
        let mut out = Vec::new();
        self.append_to(&mut out, draw);
        out
    }
}

impl<T: AsRef<str>> From<T> for Text {
    fn from(template: T) -> Self {
        Self::template(template.as_ref())
    }
}

fn decimal(number: u64, out: &mut Vec<u8>) {
    padded(number, 10, out);
}

fn padded(number: u64, width: usize, out: &mut Vec<u8>) {
    let mut buffer = itoa::Buffer::new();
    let digits = buffer.format(number);
    out.resize(out.len() + width.saturating_sub(digits.len()), b'0');
    out.extend_from_slice(digits.as_bytes());
}

fn hex(number: u64, digits: u32, out: &mut Vec<u8>) {
    let digit = |place: u32| b"0123456789abcdef"[(number >> (4 * place)) as usize & 15];
    out.extend((0..digits).rev().map(digit));
}

/// One to one, as the factor is odd.
fn scatter(key: u64) -> u64 {
    key.wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn placeholders_are_filled_and_the_rest_is_kept() {
        let text = Text::template("$serial {imsi-00101$key} $5 .$micros$key");
        let draw = Draw {
            key: 42,
            serial: 3_000_255,
        };
        assert_eq!(
            String::from_utf8(text.render(draw)).unwrap(),
            "0000002dc7bf {imsi-001010000000042} $5 .0002550000000042"
        );
    }
}
