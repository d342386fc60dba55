//! SUPIs and MSISDNs, read as people write them. An error is a phrase that follows the field's name.

use std::ops::RangeInclusive;

/// Of an IMSI or an MSISDN (TS 29.571 §5.3.2).
const DIGITS: RangeInclusive<usize> = 5..=15;
/// Most have 19 or 20, but a lab's cards are often shorter.
const ICCID_DIGITS: RangeInclusive<usize> = 10..=22;

pub const EXPONENT_FORM: &str = "is in exponent form: a spreadsheet took it for a number and \
    dropped digits; export the column as text";

pub fn is_supi(text: &str) -> bool {
    ["imsi-", "nai-", "gci-", "gli-"]
        .iter()
        .any(|kind| text.starts_with(kind))
}

/// Reads a SUPI, or an IMSI without `imsi-`.
pub fn supi(text: &str) -> Result<String, String> {
    let text = text.trim();
    if is_supi(text) && !text.starts_with("imsi-") && text.len() > "nai-".len() {
        return Ok(text.to_owned());
    }
    let digits = digits(without_prefix(text, "imsi-"), &[], DIGITS)?;
    Ok(format!("imsi-{digits}"))
}

/// Reads an IMSI that may have passed through a spreadsheet or a numeric field.
///
/// The 3GPP pattern admits an IMSI that has lost the zeros of MCC 001. Cards have 15 digits, or
/// rarely 14, so any other length needs the prefix `imsi-`, which no number can carry.
pub fn supi_of_card(text: &str) -> Result<String, String> {
    let supi = supi(text)?;
    if !text.trim().starts_with(|c: char| c.is_ascii_digit()) {
        return Ok(supi);
    }
    match &supi.as_bytes()["imsi-".len()..] {
        digits if digits.len() == 15 => Ok(supi),
        digits @ ([b'2'..=b'7' | b'9', ..] | [b'0', b'0', ..]) if digits.len() == 14 => Ok(supi),
        digits => Err(format!(
            "has {} digits, not 15: a spreadsheet may have dropped its leading zeros; export the \
             column as text (write imsi- before an IMSI that is really this short)",
            digits.len()
        )),
    }
}

/// Reads an MSISDN in international form, and gives its digits.
pub fn msisdn(text: &str) -> Result<String, String> {
    phone_number(text, DIGITS)
}

/// Like [`msisdn`], but also reads a number as short as a lab's extension.
pub fn msisdn_or_extension(text: &str) -> Result<String, String> {
    phone_number(text, 1..=*DIGITS.end())
}

/// Reads an ICCID (ITU-T E.118), without the F that pads it on a card.
pub fn iccid(text: &str) -> Result<String, String> {
    let text = without_prefix(text.trim(), "iccid-");
    digits(text.trim_end_matches(['f', 'F']), &['-'], ICCID_DIGITS)
}

fn phone_number(text: &str, lengths: RangeInclusive<usize>) -> Result<String, String> {
    let text = without_prefix(text.trim(), "msisdn-");
    digits(without_prefix(text, "+"), &['-', '(', ')'], lengths)
}

/// The identity `steps` after this one, with as many digits: `imsi-00109` is followed by `imsi-00110`.
pub fn advance(identity: &str, steps: u64) -> Result<String, String> {
    if steps == 0 {
        return Ok(identity.to_owned());
    }
    let digits = without_prefix(identity, "imsi-");
    let prefix = &identity[..identity.len() - digits.len()];
    let width = digits.len();
    digits
        .parse::<u64>()
        .ok()
        .and_then(|first| first.checked_add(steps))
        .map(|number| format!("{prefix}{number:0width$}"))
        .filter(|next| next.len() == identity.len())
        .ok_or_else(|| format!("{identity} cannot be counted up by {steps}"))
}

/// By how many steps [`advance`] gets from one IMSI to another.
pub fn distance(from: &str, to: &str) -> Option<u64> {
    let number = |imsi| without_prefix(imsi, "imsi-").parse::<u64>().ok();
    number(to)?
        .checked_sub(number(from)?)
        .filter(|_| from.len() == to.len())
}

/// Whether a spreadsheet has rewritten the text, as in `1.01E+12`, `1,01E+12` or `1E+12`.
pub fn is_exponent_form(text: &str) -> bool {
    text.split_once(['e', 'E'])
        .is_some_and(|(mantissa, power)| {
            (mantissa.contains(['.', ',']) || power.starts_with('+'))
                && mantissa.replace(',', ".").parse::<f64>().is_ok()
                && power.parse::<u16>().is_ok()
        })
}

fn without_prefix<'a>(text: &'a str, prefix: &str) -> &'a str {
    match text.split_at_checked(prefix.len()) {
        Some((head, rest)) if head.eq_ignore_ascii_case(prefix) => rest,
        _ => text,
    }
}

fn digits(
    text: &str,
    separators: &[char],
    lengths: RangeInclusive<usize>,
) -> Result<String, String> {
    if is_exponent_form(text) {
        return Err(EXPONENT_FORM.into());
    }
    let digits: String = text
        .chars()
        .filter(|c| !c.is_whitespace() && !separators.contains(c))
        .collect();
    if digits.is_empty() {
        Err("is empty".into())
    } else if digits.contains(['.', ',']) {
        Err("is written as a number with a point or comma; export the column as text".into())
    } else if !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        Err("must hold only digits".into())
    } else if !lengths.contains(&digits.len()) {
        let (min, max) = lengths.into_inner();
        Err(format!(
            "has {} digits, but needs {min} to {max}",
            digits.len()
        ))
    } else {
        Ok(digits)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn imsi_that_lost_digits_is_refused() {
        for damaged in [
            "1010000000007",
            "01010000000007",
            "1.01E+12",
            "1,01E+12",
            "1E+12",
        ] {
            let error = supi_of_card(damaged).unwrap_err();
            assert!(error.contains("as text"), "{damaged}: {error}");
        }
        assert_eq!(
            supi_of_card("26201123456789").unwrap(),
            "imsi-26201123456789"
        );
        assert_eq!(supi_of_card("IMSI-1010007").unwrap(), "imsi-1010007");
        assert_eq!(
            supi_of_card("001 01 0000000007").unwrap(),
            "imsi-001010000000007"
        );
    }

    #[test]
    fn ranges_keep_their_width() {
        assert_eq!(advance("imsi-00109", 1).unwrap(), "imsi-00110");
        assert_eq!(advance("0155500", 25).unwrap(), "0155525");
        assert!(advance("imsi-99999", 1).is_err());
        assert!(advance("nai-a@example.org", 1).is_err());
    }
}
