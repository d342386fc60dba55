//! The string formats of OpenAPI.

#[derive(Clone, Copy, Debug)]
pub(super) enum Format {
    DateTime,
    Uuid,
    Base64,
}

impl Format {
    pub fn description(self) -> &'static str {
        match self {
            Self::DateTime => "a date and time with its offset (RFC 3339)",
            Self::Uuid => "a UUID",
            Self::Base64 => "base64",
        }
    }

    pub fn admits(self, text: &str) -> bool {
        match self {
            Self::DateTime => is_date_time(text.as_bytes()),
            Self::Uuid => has_shape(text.as_bytes(), b"xxxxxxxx-xxxx-xxxx-xxxx-xxxxxxxxxxxx"),
            Self::Base64 => is_base64(text),
        }
    }
}

/// In `shape`, `9` stands for a digit and `x` for a hexadecimal one.
#[inline]
pub(super) fn has_shape<const BYTES: usize>(text: &[u8], shape: &[u8; BYTES]) -> bool {
    // Without a branch, the compiler takes many bytes at a time.
    let fits = |all, (&byte, &wanted): (&u8, &u8)| {
        let is_letter = (byte | 0x20).wrapping_sub(b'a') < 6;
        all & (((wanted == b'9') | (wanted == b'x')) & byte.is_ascii_digit()
            | (wanted == b'x') & is_letter
            | (wanted != b'x') & (byte == wanted))
    };
    text.len() == BYTES && text.iter().zip(shape).fold(true, fits)
}

/// RFC 3339 §5.6. jiff's parser takes much more of ISO 8601, which a peer might not read back.
fn is_date_time(text: &[u8]) -> bool {
    let Some((head, mut rest)) = text.split_first_chunk::<19>() else {
        return false;
    };
    if !has_shape(&head[..10], b"9999-99-99")
        || !head[10].eq_ignore_ascii_case(&b'T')
        || !has_shape(&head[11..], b"99:99:99")
    {
        return false;
    }
    if let [b'.', b'0'..=b'9', fraction @ ..] = rest {
        rest = &fraction[fraction
            .iter()
            .take_while(|byte| byte.is_ascii_digit())
            .count()..];
    }
    let pair = |digits: &[u8], at: usize| ((digits[at] - b'0') * 10 + digits[at + 1] - b'0') as i8;
    let is_clock = |digits: &[u8]| pair(digits, 0) < 24 && pair(digits, 3) < 60;
    let has_offset = match rest {
        [b'Z' | b'z'] => true,
        [b'+' | b'-', offset @ ..] => has_shape(offset, b"99:99") && is_clock(offset),
        _ => false,
    };
    let year = i16::from(pair(head, 0)) * 100 + i16::from(pair(head, 2));
    has_offset
        && is_clock(&head[11..])
        && pair(head, 17) <= 60
        && jiff::civil::Date::new(year, pair(head, 5), pair(head, 8)).is_ok()
}

/// Either alphabet of RFC 4648, since such values also stand in paths; padding is optional.
fn is_base64(text: &str) -> bool {
    let digits = text.trim_end_matches('=');
    let is_digit = |byte: u8| byte.is_ascii_alphanumeric() || b"+/-_".contains(&byte);
    digits.len() % 4 != 1
        && [digits.len(), digits.len().next_multiple_of(4)].contains(&text.len())
        && digits.bytes().all(is_digit)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn formats_admit_what_their_rfcs_do() {
        let times = "2026-12-22T23:41:00.634771+00:00 2024-02-29t00:00:60.123456789z";
        let bad_times = "2026-02-29T00:00:00Z 2026-01-01T24:00:00Z 2026-01-01T00:00:00 \
                         2026-01-01T00:00:00.Z 2026-01-01T00:00:00+0100 2026-01-01";
        let uuid = "6F1C2A50-0001-41f0-8a11-5d0c3e7b9a01";
        for (format, right, wrong) in [
            (Format::DateTime, times, bad_times),
            (Format::Uuid, uuid, "6f1c2a50000141f08a115d0c3e7b9a01"),
            (Format::Base64, "YQ== YQ YWI= +/-_", "Y YQ= Y=Q= ==== YW!="),
        ] {
            right
                .split(' ')
                .for_each(|text| assert!(format.admits(text), "{text}"));
            wrong
                .split(' ')
                .for_each(|text| assert!(!format.admits(text), "{text}"));
        }
    }
}
