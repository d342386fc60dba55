//! Names the formats that are not read, and says what to do about each.

use std::io;
use std::sync::LazyLock;

use regex::bytes::Regex;

/// What such a file has at which offset.
const SIGNATURES: [(usize, &[u8], &str); 12] = [
    (
        0,
        b"\xd0\xcf\x11\xe0",
        "an Excel 97 workbook (.xls), or one with a password; save the sheet as CSV, or as .xlsx without a password",
    ),
    (
        30,
        b"mimetypeapplication/vnd.oasis.opendocument",
        "an OpenDocument workbook (.ods); save the sheet as CSV or .xlsx",
    ),
    (
        0,
        b"\x6d\xe2\x99\x81",
        "an archive of mongodump; run mongodump without --archive, and import its folder",
    ),
    (257, b"ustar", "a tar archive; unpack it"),
    (0, b"7z\xbc\xaf", "a 7-Zip archive; unpack it"),
    (0, b"Rar!\x1a", "a RAR archive; unpack it"),
    (
        0,
        b"\x28\xb5\x2f\xfd",
        "compressed with Zstandard; pipe it through zstdcat into `nudra import -`",
    ),
    (
        0,
        b"\xfd7zXZ",
        "compressed with xz; pipe it through xzcat into `nudra import -`",
    ),
    (
        4,
        b"1AY&SY",
        "compressed with bzip2; pipe it through bzcat into `nudra import -`",
    ),
    (
        0,
        b"-----BEGIN PGP",
        "encrypted with PGP; pipe it through gpg -d into `nudra import -`",
    ),
    (0, b"%PDF", "a PDF file; ask the vendor for CSV"),
    (
        0,
        b"SQLite format 3",
        "an SQLite database; export its subscribers as CSV",
    ),
];

pub fn refusal(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("the file is {what}"))
}

pub fn check_signature(head: &[u8]) -> io::Result<()> {
    let found = SIGNATURES.iter().find(|(offset, signature, _)| {
        head.get(*offset..)
            .is_some_and(|rest| rest.starts_with(signature))
    });
    found.map_or(Ok(()), |(_, _, what)| Err(refusal(what)))
}

/// Comes before the search for a table, since a statement's list of columns looks like a header.
pub fn check_sql(head: &[u8]) -> io::Result<()> {
    static STATEMENT: LazyLock<Regex> = LazyLock::new(|| {
        let starts = r"(CREATE|DROP) (TABLE|DATABASE) |(INSERT( IGNORE)?|REPLACE) INTO |COPY .* FROM stdin|-- .*(SQL|MariaDB).* dump";
        Regex::new(&format!(r"(?im-u)^[ \t]*({starts})")).expect("the pattern is valid")
    });
    match STATEMENT.is_match(head) {
        true => Err(refusal(
            "an SQL dump, and SQL dumps are not read; export the subscribers as CSV",
        )),
        false => Ok(()),
    }
}

/// Comes after the search for a table, since a vendor's `name: value` lines look like YAML.
pub fn check_markup(head: &[u8]) -> io::Result<()> {
    static YAML: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(r#"(?-u)^(---$|- |["']?[\w.-]+["']?:( |$))"#).expect("the pattern is valid")
    });
    if head.trim_ascii().starts_with(b"<") {
        return Err(refusal(
            "XML or HTML, which is not read; export the subscribers as CSV",
        ));
    }
    let (yaml, other): (Vec<_>, Vec<_>) = head
        .split(|&byte| byte == b'\n')
        .map(<[u8]>::trim_ascii)
        .filter(|line| !matches!(line, [] | [b'#', ..]))
        .partition(|line| YAML.is_match(line));
    match yaml.len() > 2 * other.len() {
        true => Err(refusal(
            "YAML, and YAML is not read; write the subscribers as CSV, with the columns IMSI, Ki, OP/OPc and OP_Type",
        )),
        false => Ok(()),
    }
}
