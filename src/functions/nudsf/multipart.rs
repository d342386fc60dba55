//! Multipart bodies (RFC 2046 §5.1): read as clients write them, written in one strict form.

use std::borrow::Cow;

use base64::Engine;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use memchr::{memchr, memmem};

/// RFC 2046 allows 70; some clients go past it.
const BOUNDARY_BYTES_MAX: usize = 200;
/// Used unless a part contains it. Short, since every stored part repeats it, and constant, so
/// that the `Content-Type` of a response is too.
const USUAL_BOUNDARY: &str = "nudra-7f3c9e";
const USUAL_MIXED_TYPE: &str = "multipart/mixed; boundary=nudra-7f3c9e";

/// Why a multipart body was refused. Parts are numbered from 1.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum MultipartError {
    #[error("the Content-Type has no boundary parameter of 1 to {BOUNDARY_BYTES_MAX} characters")]
    NoBoundary,
    #[error("the boundary of the Content-Type does not occur in the body")]
    NoDelimiter,
    #[error("the body ends without its closing boundary")]
    Unterminated,
    #[error("the body has more parts than the limit of {0}")]
    TooManyParts(usize),
    #[error("part {0} has a malformed header line, or no empty line after its headers")]
    BadHeader(usize),
    #[error("part {0} repeats its {1} header")]
    RepeatedHeader(usize, &'static str),
    #[error("part {0} has the unknown Content-Transfer-Encoding {1:?}")]
    UnknownEncoding(usize, String),
    #[error("part {0} is not valid {1}")]
    BadEncoding(usize, &'static str),
}

/// One body part, with its transfer encoding undone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Part<'a> {
    /// The `Content-Id`, without angle brackets.
    pub id: Option<Cow<'a, str>>,
    pub media_type: Option<Cow<'a, str>>,
    pub content: Cow<'a, [u8]>,
}

/// Splits `body` at the boundary that `content_type` names.
pub fn parse<'a>(
    content_type: &str,
    body: &'a [u8],
    parts_max: usize,
) -> Result<Vec<Part<'a>>, MultipartError> {
    let boundary = boundary(content_type).ok_or(MultipartError::NoBoundary)?;
    split(boundary, body, parts_max)
}

/// The boundary parameter of a `Content-Type`, quoted or not.
fn boundary(content_type: &str) -> Option<&str> {
    let mut rest = content_type.split_once(';')?.1;
    loop {
        let (name, after) = rest.split_once('=')?;
        let after = after.trim_start();
        let (value, next) = match after.strip_prefix('"') {
            Some(quoted) => quoted.split_at(closing_quote(quoted)?),
            None => after.split_at(after.find(';').unwrap_or(after.len())),
        };
        let name = name.rsplit(';').next()?.trim();
        if name.eq_ignore_ascii_case("boundary") {
            let value = value.trim_end();
            return (1..=BOUNDARY_BYTES_MAX)
                .contains(&value.len())
                .then_some(value);
        }
        rest = next.split_once(';')?.1;
    }
}

fn closing_quote(quoted: &str) -> Option<usize> {
    let mut escaped = false;
    quoted.bytes().position(|byte| {
        let closes = byte == b'"' && !escaped;
        escaped = byte == b'\\' && !escaped;
        closes
    })
}

/// A line that holds the boundary.
struct Delimiter {
    /// Where its leading dashes are.
    start: usize,
    /// Where the next part begins; `None` after the last.
    next: Option<usize>,
}

fn find_delimiter(boundary: &memmem::Finder, body: &[u8], mut from: usize) -> Option<Delimiter> {
    loop {
        let found = from + boundary.find(&body[from..])?;
        let before = &body[..found];
        if before != b"--" && !before.ends_with(b"\n--") {
            // Only a line's start can hold a delimiter, and skipping the line keeps this linear.
            from = found + memchr(b'\n', &body[found..])? + 1;
            continue;
        }
        let start = found - 2;
        from = found + boundary.needle().len();
        let closes = body[from..].starts_with(b"--");
        let mut end = from + if closes { 2 } else { 0 };
        while matches!(body.get(end), Some(b' ' | b'\t' | b'\r')) {
            end += 1;
        }
        match (closes, body.get(end)) {
            (true, None | Some(b'\n')) => return Some(Delimiter { start, next: None }),
            (false, Some(b'\n')) => {
                let next = Some(end + 1);
                return Some(Delimiter { start, next });
            }
            // Content that merely begins like the boundary.
            _ => {}
        }
    }
}

pub(super) fn split<'a>(
    boundary: &str,
    body: &'a [u8],
    parts_max: usize,
) -> Result<Vec<Part<'a>>, MultipartError> {
    let finder = memmem::Finder::new(boundary);
    let mut delimiter = find_delimiter(&finder, body, 0).ok_or(MultipartError::NoDelimiter)?;
    let mut parts = Vec::new();
    while let Some(start) = delimiter.next {
        if parts.len() == parts_max {
            return Err(MultipartError::TooManyParts(parts_max));
        }
        delimiter = find_delimiter(&finder, body, start).ok_or(MultipartError::Unterminated)?;
        // The line break before a delimiter belongs to it. Where lines end in a bare LF, a CR
        // before it is content.
        let raw = &body[start..delimiter.start];
        let mut raw = raw.strip_suffix(b"\n").unwrap_or(raw);
        if body[..start].ends_with(b"\r\n") {
            raw = raw.strip_suffix(b"\r").unwrap_or(raw);
        }
        parts.push(read_part(raw, parts.len() + 1)?);
    }
    Ok(parts)
}

fn read_part(raw: &[u8], number: usize) -> Result<Part<'_>, MultipartError> {
    const KEPT: [&str; 3] = ["Content-Id", "Content-Type", "Content-Transfer-Encoding"];
    let mut values: [Option<Cow<str>>; 3] = [None, None, None];
    let mut rest = raw;
    loop {
        let (line, after) = header_line(rest);
        rest = after;
        if line.is_empty() {
            break;
        }
        let colon = memchr(b':', line).ok_or(MultipartError::BadHeader(number))?;
        let name = line[..colon].trim_ascii_end();
        if name.is_empty() || !name.iter().all(|&byte| is_token(byte)) {
            return Err(MultipartError::BadHeader(number));
        }
        let is_name = |kept: &&str| name.eq_ignore_ascii_case(kept.as_bytes());
        if let Some(slot) = KEPT.iter().position(is_name) {
            let value = unfold(&line[colon + 1..]).ok_or(MultipartError::BadHeader(number))?;
            if values[slot].replace(value).is_some() {
                return Err(MultipartError::RepeatedHeader(number, KEPT[slot]));
            }
        }
    }
    let [id, media_type, encoding] = values;
    Ok(Part {
        id: id.map(unbracket).filter(|id| !id.is_empty()),
        media_type: media_type.filter(|media_type| !media_type.is_empty()),
        content: decode(encoding.as_deref().unwrap_or("binary"), rest, number)?,
    })
}

fn is_token(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&byte)
}

/// One header with its continuation lines (RFC 5322 §2.2.3), and what follows it.
fn header_line(raw: &[u8]) -> (&[u8], &[u8]) {
    let mut from = 0;
    while let Some(found) = memchr(b'\n', &raw[from..]) {
        let line = &raw[..from + found];
        let rest = &raw[from + found + 1..];
        let line = line.strip_suffix(b"\r").unwrap_or(line);
        if line.is_empty() || !matches!(rest.first(), Some(b' ' | b'\t')) {
            return (line, rest);
        }
        from += found + 1;
    }
    (raw, &[])
}

fn unfold(value: &[u8]) -> Option<Cow<'_, str>> {
    let value = str::from_utf8(value.trim_ascii()).ok()?;
    if is_header_text(value) {
        return Some(value.into());
    }
    let joined: String = value.lines().collect();
    is_header_text(&joined).then_some(joined.into())
}

/// Whether `text` can stand in a header without ending it.
pub(super) fn is_header_text(text: &str) -> bool {
    text.bytes()
        .all(|byte| !byte.is_ascii_control() || byte == b'\t')
}

pub(super) fn unbracket(id: Cow<'_, str>) -> Cow<'_, str> {
    match id {
        _ if !is_bracketed(&id) => id,
        Cow::Borrowed(id) => id[1..id.len() - 1].into(),
        Cow::Owned(id) => id[1..id.len() - 1].to_owned().into(),
    }
}

fn is_bracketed(id: &str) -> bool {
    id.starts_with('<') && id.ends_with('>')
}

fn decode<'a>(
    encoding: &str,
    content: &'a [u8],
    number: usize,
) -> Result<Cow<'a, [u8]>, MultipartError> {
    let is = |name: &str| encoding.eq_ignore_ascii_case(name);
    let (name, decoded) = if is("binary") || is("8bit") || is("7bit") {
        return Ok(content.into());
    } else if is("base64") {
        ("base64", decode_base64(content))
    } else if is("quoted-printable") {
        ("quoted-printable", decode_quoted_printable(content))
    } else {
        return Err(MultipartError::UnknownEncoding(number, encoding.into()));
    };
    decoded
        .map(Cow::Owned)
        .ok_or(MultipartError::BadEncoding(number, name))
}

pub(super) fn decode_base64(content: &[u8]) -> Option<Vec<u8>> {
    const ANY_PADDING: GeneralPurpose = GeneralPurpose::new(
        &base64::alphabet::STANDARD,
        GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
    );
    let mut symbols = content.to_vec();
    symbols.retain(|byte| !byte.is_ascii_whitespace());
    ANY_PADDING.decode(symbols).ok()
}

/// RFC 2045 §6.7.
fn decode_quoted_printable(content: &[u8]) -> Option<Vec<u8>> {
    let mut decoded = Vec::with_capacity(content.len());
    for line in content.split_inclusive(|&byte| byte == b'\n') {
        let text = line.trim_ascii_end();
        let continued = text.strip_suffix(b"=");
        let mut pieces = continued.unwrap_or(text).split(|&byte| byte == b'=');
        decoded.extend_from_slice(pieces.next()?);
        for piece in pieces {
            let (digits, literal) = piece.split_at_checked(2)?;
            let mut byte = [0];
            hex::decode_to_slice(digits, &mut byte).ok()?;
            decoded.extend(byte.iter().chain(literal));
        }
        if continued.is_none() && line.ends_with(b"\n") {
            decoded.extend_from_slice(b"\r\n");
        }
    }
    Some(decoded)
}

/// A part to be written. Its id and media type must be [header text](is_header_text).
#[derive(Clone, Copy)]
pub(super) struct OutPart<'a> {
    pub id: &'a str,
    pub media_type: &'a str,
    pub content: &'a [u8],
    /// TS 29.598 §6.1.2.4: blocks state their transfer encoding, JSON parts do not.
    pub is_block: bool,
}

impl<'a> OutPart<'a> {
    pub fn json(id: &'a str, content: &'a [u8]) -> Self {
        Self {
            id,
            media_type: "application/json",
            content,
            is_block: false,
        }
    }

    /// An upper bound on the bytes that this part adds to a body.
    pub fn size_bytes(&self) -> usize {
        const FRAMING_BYTES: usize = 110;
        FRAMING_BYTES + self.id.len() + self.media_type.len() + self.content.len()
    }
}

/// An upper bound on the bytes of a body beside those of its parts.
pub(super) const CLOSING_BYTES: usize = 40;

/// Writes a body whose first line tells its boundary to [`written_boundary`].
pub(super) fn write(parts: &[OutPart]) -> Vec<u8> {
    let mut boundary = Cow::Borrowed(USUAL_BOUNDARY);
    while parts
        .iter()
        .any(|part| memmem::find(part.content, boundary.as_bytes()).is_some())
    {
        boundary = format!("nudra-{:016x}", fastrand::u64(..)).into();
    }
    let size_bytes = parts.iter().map(OutPart::size_bytes).sum::<usize>() + CLOSING_BYTES;
    let mut body = Vec::with_capacity(size_bytes);
    for part in parts {
        // Brackets keep an id whole that reading would otherwise trim.
        let bare = !is_bracketed(part.id) && part.id.trim_ascii() == part.id;
        let (open, close) = if bare { ("", "") } else { ("<", ">") };
        let encoding = match part.is_block {
            true => "\r\nContent-Transfer-Encoding: binary",
            false => "",
        };
        let id = ["--", &boundary, "\r\nContent-Id: ", open, part.id, close];
        let kind = ["\r\nContent-Type: ", part.media_type, encoding, "\r\n\r\n"];
        for text in id.iter().chain(&kind) {
            body.extend_from_slice(text.as_bytes());
        }
        body.extend_from_slice(part.content);
        body.extend_from_slice(b"\r\n");
    }
    for text in ["--", &boundary, "--\r\n"] {
        body.extend_from_slice(text.as_bytes());
    }
    body
}

/// The boundary of a body that [`write()`] made from one part or more.
pub(super) fn written_boundary(body: &[u8]) -> Option<&str> {
    let line = body.strip_prefix(b"--")?;
    str::from_utf8(&line[..memchr(b'\r', line)?]).ok()
}

/// The `Content-Type` of a `multipart/mixed` body that [`write()`] made.
pub(super) fn mixed_type(body: &[u8]) -> Cow<'static, str> {
    match written_boundary(body).unwrap_or_default() {
        USUAL_BOUNDARY => USUAL_MIXED_TYPE.into(),
        other => format!("multipart/mixed; boundary={other}").into(),
    }
}

/// A media type without its parameters.
pub(super) fn essence(media_type: &str) -> &str {
    media_type.split(';').next().unwrap_or_default().trim()
}

/// The content of the first part of a body that [`write()`] made, if it is one line of text.
pub(super) fn written_first_line(body: &[u8]) -> Option<&[u8]> {
    body.split(|&byte| byte == b'\n')
        .nth(4)?
        .strip_suffix(b"\r")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn contents(content_type: &str, body: &str) -> Result<Vec<String>, MultipartError> {
        let parts = parse(content_type, body.as_bytes(), 3)?;
        let text = |part: Part| String::from_utf8(part.content.into()).unwrap();
        Ok(parts.into_iter().map(text).collect())
    }

    #[test]
    fn boundary_is_found_among_other_parameters() {
        for (content_type, expected) in [
            ("multipart/mixed;boundary=b", Some("b")),
            ("multipart/mixed; BOUNDARY=\"a b;=c\"; x=y", Some("a b;=c")),
            (
                r#"multipart/mixed; x="\";boundary=no"; boundary=b"#,
                Some("b"),
            ),
            ("multipart/mixed; flag; boundary = b ; x=y", Some("b")),
            ("multipart/mixed; xboundary=b", None),
            ("multipart/mixed; boundary=\"\"", None),
            ("multipart/mixed; boundary=\"open", None),
            ("multipart/mixed", None),
        ] {
            assert_eq!(boundary(content_type), expected, "{content_type}");
        }
    }

    #[test]
    fn delimiters_are_told_from_content() {
        for (body, expected) in [
            ("pre\r\n--b \t\r\n\r\none\r\n--b--\r\npost", vec!["one"]),
            ("--b\n\none\r\n--b\n\ntwo\n--b--", vec!["one\r", "two"]),
            (
                "--b\r\n\r\n--bb\r\nx--b\r\n--b--x\r\n--b--",
                vec!["--bb\r\nx--b\r\n--b--x"],
            ),
            (
                "--b\r\nA: b\r\n\r\n--b\r\n--b\r\n\r\n\r\n\r\n--b--",
                vec!["", "", "\r\n"],
            ),
        ] {
            assert_eq!(
                contents("m/m;boundary=b", body).unwrap(),
                expected,
                "{body:?}"
            );
        }
    }

    #[test]
    fn transfer_encodings_are_undone() {
        let body = "--b\r\ncontent-transfer-encoding: BASE64\r\n\r\naGVs\r\nbG8\r\n\
            --b\r\nContent-Transfer-Encoding:\r\n quoted-printable\r\n\r\na=3Db=\r\nc \r\nd\r\n--b--";
        assert_eq!(
            contents("m/m;boundary=b", body).unwrap(),
            ["hello", "a=bc\r\nd"]
        );
    }

    #[test]
    fn each_defect_is_named() {
        use MultipartError::*;
        let encoded = |name| format!("--b\r\nContent-Transfer-Encoding: {name}\r\n\r\n=*\r\n--b--");
        for (body, expected) in [
            ("--c\r\n\r\n--c--".into(), NoDelimiter),
            ("--b\r\n\r\ncut".into(), Unterminated),
            ("--b\r\n".repeat(5), TooManyParts(3)),
            ("--b\r\n{\"a\":1}\r\n--b--".into(), BadHeader(1)),
            ("--b\r\nContent-Id: a\rb\r\n\r\n--b--".into(), BadHeader(1)),
            (
                "--b\nContent-Id: a\nCONTENT-ID: b\n\n--b--".into(),
                RepeatedHeader(1, "Content-Id"),
            ),
            (encoded("rot13"), UnknownEncoding(1, "rot13".into())),
            (encoded("base64"), BadEncoding(1, "base64")),
            (
                encoded("quoted-printable"),
                BadEncoding(1, "quoted-printable"),
            ),
        ] {
            assert_eq!(contents("m/m;boundary=b", &body), Err(expected), "{body:?}");
        }
    }

    #[test]
    fn any_content_survives_writing_and_reading() {
        let pieces = ["\r\n", "\n", "\r", "--", USUAL_BOUNDARY, " ", "x", "\0"];
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let content: String = (0..random.usize(..10))
                .map(|_| pieces[random.usize(..pieces.len())])
                .collect();
            let block = OutPart {
                id: ["a", "<a>", " a", "<", "é"][random.usize(..5)],
                media_type: "text/plain; x=\"y\"",
                content: content.as_bytes(),
                is_block: true,
            };
            let written = [OutPart::json("meta", b"{}"), block];
            let body = write(&written);
            assert!(body.len() <= written[0].size_bytes() + block.size_bytes() + CLOSING_BYTES);
            assert_eq!(written_first_line(&body), Some(&b"{}"[..]));
            let parts = parse(&mixed_type(&body), &body, 2).unwrap();
            assert_eq!(parts[1].id.as_deref(), Some(block.id));
            assert_eq!(parts[1].media_type.as_deref(), Some(block.media_type));
            assert_eq!(parts[1].content, block.content);
        }
    }
}
