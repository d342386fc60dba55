//! Multipart bodies (RFC 2046 §5.1), written plainly and read strictly.

use memchr::memmem;
use serde_json::Value;

use crate::transport;

const BOUNDARY: &str = "nudra-test-7d1f0c9a52e4";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Part {
    pub headers: Vec<(String, String)>,
    pub body: Vec<u8>,
}

impl Part {
    pub fn new(content_id: &str, content_type: &str, body: impl Into<Vec<u8>>) -> Self {
        let headers = [
            ("Content-Id", content_id),
            ("Content-Type", content_type),
            ("Content-Transfer-Encoding", "binary"),
        ];
        Self {
            headers: headers.map(|(k, v)| (k.into(), v.into())).into(),
            body: body.into(),
        }
    }

    /// The first part of a UDSF record.
    pub fn meta(meta: &Value) -> Self {
        Self::new("meta", "application/json", meta.to_string())
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        let found = self
            .headers
            .iter()
            .find(|(present, _)| present.eq_ignore_ascii_case(name));
        found.map(|(_, value)| value.as_str())
    }

    /// The Content-Id, without angle brackets.
    pub fn id(&self) -> Option<&str> {
        self.header("content-id")
            .map(|id| id.trim_matches(['<', '>']))
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        transport::json(&self.body, &transport::excerpt(&self.body))
    }
}

/// The Content-Type and the body of a `multipart/mixed` message.
pub fn write(parts: &[Part]) -> (String, Vec<u8>) {
    let mut body = Vec::new();
    for part in parts {
        let headers: String = part
            .headers
            .iter()
            .map(|(k, v)| format!("{k}: {v}\r\n"))
            .collect();
        body.extend(format!("--{BOUNDARY}\r\n{headers}\r\n").bytes());
        body.extend(&part.body);
        body.extend(b"\r\n");
    }
    body.extend(format!("--{BOUNDARY}--\r\n").bytes());
    (format!("multipart/mixed; boundary={BOUNDARY}"), body)
}

pub fn parse(content_type: &str, body: &[u8]) -> Result<Vec<Part>, String> {
    let boundary = content_type
        .split(';')
        .find_map(|p| p.trim().strip_prefix("boundary="));
    let delimiter = format!("\r\n--{}", boundary.ok_or("no boundary")?.trim_matches('"'));
    let body = [b"\r\n", body].concat();
    let starts: Vec<usize> = memmem::find_iter(&body, &delimiter).collect();
    if !starts
        .last()
        .is_some_and(|last| body[last + delimiter.len()..].starts_with(b"--"))
    {
        return Err("no closing delimiter".into());
    }
    let part = |text: &[u8]| {
        let blank = memmem::find(text, b"\r\n\r\n").ok_or("a part without a blank line")?;
        let header = |line: &str| {
            let (name, value) = line.split_once(':').ok_or("a part's header has no colon")?;
            Ok((name.to_owned(), value.trim().to_owned()))
        };
        let head = String::from_utf8_lossy(&text[..blank]);
        let headers = head
            .split("\r\n")
            .skip(1)
            .map(header)
            .collect::<Result<_, String>>()?;
        Ok(Part {
            headers,
            body: text[blank + 4..].into(),
        })
    };
    starts
        .windows(2)
        .map(|pair| part(&body[pair[0] + delimiter.len()..pair[1]]))
        .collect()
}
