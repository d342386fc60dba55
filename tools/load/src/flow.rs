//! What to ask, and what a right answer looks like.

use crate::{Draw, Text};

/// How much of a problem is quoted.
const QUOTED_BYTES_MAX: usize = 300;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Header {
    pub(crate) name: String,
    pub(crate) value: String,
    pub(crate) indexed: bool,
}

impl Header {
    /// Sent once on each connection, and then named by its HPACK index.
    pub fn new(name: &str, value: &str) -> Self {
        Self {
            name: name.to_ascii_lowercase(),
            value: value.into(),
            indexed: true,
        }
    }

    /// Sent in full with each request, as nghttp2 sends `authorization`.
    pub fn never_indexed(name: &str, value: &str) -> Self {
        Self {
            indexed: false,
            ..Self::new(name, value)
        }
    }

    pub fn name(&self) -> &str {
        &self.name
    }
}

/// One request, with the check of its answer.
#[derive(Clone)]
pub struct Step {
    pub(crate) name: String,
    pub(crate) method: &'static str,
    pub(crate) path: Text,
    pub(crate) headers: Vec<Header>,
    pub(crate) body: Option<Text>,
    statuses: &'static [u16],
    holds: Option<Text>,
    pub(crate) sheddable: bool,
}

impl Step {
    pub fn get(name: &str, path: impl Into<Text>) -> Self {
        Self::new(name, "GET", path, &[200])
    }

    /// An answer with any of `statuses` is right.
    pub fn new(
        name: &str,
        method: &'static str,
        path: impl Into<Text>,
        statuses: &'static [u16],
    ) -> Self {
        Self {
            name: name.into(),
            method,
            path: path.into(),
            headers: Vec::new(),
            body: None,
            statuses,
            holds: None,
            sheddable: false,
        }
    }

    /// The same request about the key that `map` gives for the drawn one.
    pub fn with_keys_mapped(self, map: impl Fn(u64) -> u64 + Copy + Send + Sync + 'static) -> Self {
        let mapped = |text: Text| {
            Text::computed(move |draw, out| {
                let key = map(draw.key);
                text.append_to(out, Draw { key, ..draw });
            })
        };
        Self {
            path: mapped(self.path),
            body: self.body.map(mapped),
            holds: self.holds.map(mapped),
            ..self
        }
    }

    pub fn is_read(&self) -> bool {
        self.method == "GET"
    }

    pub fn named(self, name: &str) -> Self {
        Self {
            name: name.into(),
            ..self
        }
    }

    pub fn at(self, path: impl Into<Text>) -> Self {
        Self {
            path: path.into(),
            ..self
        }
    }

    pub fn header(mut self, header: Header) -> Self {
        self.headers.push(header);
        self
    }

    pub fn body(mut self, media_type: &str, body: impl Into<Text>) -> Self {
        self.body = Some(body.into());
        self.header(Header::new("content-type", media_type))
    }

    /// The body of a right answer contains `text`.
    pub fn answer_holds(self, text: impl Into<Text>) -> Self {
        Self {
            holds: Some(text.into()),
            ..self
        }
    }

    /// Counts a 503 as shed load rather than as an error.
    pub fn sheddable(self) -> Self {
        Self {
            sheddable: true,
            ..self
        }
    }

    pub(crate) fn check(
        &self,
        draw: Draw,
        status: u16,
        body: &[u8],
        scratch: &mut Vec<u8>,
    ) -> Result<(), String> {
        if !self.statuses.contains(&status) {
            // Only problems are quoted: a successful answer may hold a subscriber's keys.
            let quoted_bytes = if status >= 400 {
                body.len().min(QUOTED_BYTES_MAX)
            } else {
                0
            };
            let quote = String::from_utf8_lossy(&body[..quoted_bytes]);
            return Err(format!(
                "status {status}, expected {:?} {quote}",
                self.statuses
            ));
        }
        if let Some(holds) = &self.holds {
            scratch.clear();
            holds.append_to(scratch, draw);
            if memchr::memmem::find(body, scratch).is_none() {
                let wanted = String::from_utf8_lossy(scratch);
                return Err(format!("the answer of {} bytes lacks {wanted}", body.len()));
            }
        }
        Ok(())
    }
}

/// Steps for one key, each sent once the one before it is answered.
#[derive(Clone)]
pub struct Flow {
    pub steps: Vec<Step>,
    /// How often this flow is chosen, relative to the plan's others.
    pub weight: u32,
}

impl Flow {
    pub fn weighted(weight: u32, step: Step) -> Self {
        Self {
            steps: vec![step],
            weight,
        }
    }
}

impl From<Step> for Flow {
    fn from(step: Step) -> Self {
        Self::weighted(1, step)
    }
}
