//! What the operator is told besides the result: one line for each kind of thing, so that a
//! common kind cannot crowd out a rare one.

use std::fmt;

use crate::base::message::hide_secrets;

/// How many cases a note names. The rest are counted.
const CASES_MAX: usize = 10;

#[derive(Debug, Default)]
pub struct Notes(Vec<(&'static str, Cases)>);

impl Notes {
    /// Notes one more case of `what`.
    pub fn add(&mut self, what: &'static str, case: impl fmt::Display) {
        let known = self.0.iter().position(|(known, _)| *known == what);
        let at = known.unwrap_or_else(|| {
            self.0.push((what, Cases::default()));
            self.0.len() - 1
        });
        self.0[at].1.add(case);
    }

    pub fn lines(&self) -> Vec<String> {
        self.0
            .iter()
            .map(|(what, cases)| format!("{what}: {cases}"))
            .collect()
    }
}

/// The first few of any number of things that one note is about.
#[derive(Debug, Default)]
pub struct Cases {
    named: Vec<String>,
    pub count: u64,
}

impl Cases {
    pub fn add(&mut self, case: impl fmt::Display) {
        self.count += 1;
        if self.named.len() < CASES_MAX {
            self.named.push(hide_secrets(&case.to_string()));
        }
    }
}

impl fmt::Display for Cases {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.named.join(", "))?;
        match self.count - self.named.len() as u64 {
            0 => Ok(()),
            more => write!(f, " and {more} more"),
        }
    }
}
