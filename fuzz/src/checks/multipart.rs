//! The input is a Content-Type on one line, and then a body.

use nudra::functions::nudsf::multipart::parse;

use super::split_line;

const PARTS_MAX: usize = 8;

/// No part brings a line break into a header, the limit on parts holds, and parts that are written
/// out plainly read back the same.
pub fn multipart(input: &[u8]) {
    let (content_type, body) = split_line(input);
    let content_type = String::from_utf8_lossy(content_type);
    let Ok(parts) = parse(&content_type, body, PARTS_MAX) else {
        return;
    };
    assert!(parts.len() <= PARTS_MAX);
    if let Some(fewer) = parts.len().checked_sub(1) {
        assert!(parse(&content_type, body, fewer).is_err());
    }
    // An input can hardly hold a boundary that depends on all its bytes.
    let boundary = format!(
        "{:x}-{}",
        input.iter().map(|&byte| u64::from(byte)).sum::<u64>(),
        input.len()
    );
    let mut plain = Vec::new();
    for part in &parts {
        plain.extend(format!("--{boundary}\r\n").bytes());
        let id = part.id.as_ref().map(|id| format!("Content-Id: <{id}>"));
        let media_type = part
            .media_type
            .as_ref()
            .map(|name| format!("Content-Type: {name}"));
        for header in id.iter().chain(&media_type) {
            assert!(!header.contains(['\r', '\n', '\0']));
            plain.extend(format!("{header}\r\n").bytes());
        }
        plain.extend([b"\r\n", &*part.content, b"\r\n"].concat());
    }
    plain.extend(format!("--{boundary}--\r\n").bytes());
    let content_type = format!("multipart/mixed; boundary={boundary}");
    assert_eq!(parse(&content_type, &plain, PARTS_MAX), Ok(parts));
}
